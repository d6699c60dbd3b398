//! The database, one module for each family of tables.
//!
//! Every transaction that changes a file first locks the file's row, then the row of any shared
//! chunks that it touches, and last its owner's usage. So they queue, and never deadlock.

pub(crate) mod attachments;
pub(crate) mod chunks;
pub(crate) mod files;
pub(crate) mod garbage;
pub(crate) mod landmarks;
pub(crate) mod released;
pub(crate) mod shared;
pub(crate) mod store;
pub(crate) mod usage;
pub(crate) mod versions;

use holdproof_records::{FileId, PartyId, Root};
use holdproof_runtime::db::{Schema, Value};

pub(crate) const SCHEMA: Schema = Schema {
    name: "storage",
    migrations: &[
        include_str!("../../migrations/0001_index.sql"),
        include_str!("../../migrations/0002_store.sql"),
        include_str!("../../migrations/0003_healed.sql"),
        include_str!("../../migrations/0004_places.sql"),
        include_str!("../../migrations/0005_bounds.sql"),
        include_str!("../../migrations/0006_pages.sql"),
    ],
};

/// What chunks, record tables and attachments are kept under.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Holder(Vec<u8>);

impl Holder {
    /// Longer than a file id, so no owner can name a file that would have these chunks.
    pub(crate) fn shared(scheme: &str, root: Root) -> Self {
        Self(
            blake3::derive_key(
                "holdproof v1 shared chunks",
                &[&root.0, scheme.as_bytes()].concat(),
            )
            .into(),
        )
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.0.len() != size_of::<FileId>()
    }
}

impl From<FileId> for Holder {
    fn from(file: FileId) -> Self {
        Self(file.to_vec())
    }
}

impl From<PartyId> for Holder {
    fn from(owner: PartyId) -> Self {
        Self(owner.to_vec())
    }
}

impl From<&Holder> for Value {
    fn from(holder: &Holder) -> Self {
        holder.0.clone().into()
    }
}
