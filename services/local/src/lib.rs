//! The key server, the storage server and the auditor in one process, on SQLite.
//!
//! They talk over the same gRPC and mutual TLS as they do apart.

mod cli;
mod cloud;
mod demo;

pub use crate::{cli::main, cloud::Cloud};
