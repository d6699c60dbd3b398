//! The database, one module for each family of tables.
//!
//! Every transaction that changes a file first locks the file's row, so they queue and never
//! deadlock.

pub(crate) mod chunks;
pub(crate) mod files;
pub(crate) mod garbage;
pub(crate) mod versions;

use holdproof_runtime::db::Schema;

pub(crate) const SCHEMA: Schema =
    Schema { name: "storage", migrations: &[include_str!("../../migrations/0001_index.sql")] };
