//! The vocabulary that every party shares: ids, keys, chunks, the record table, signed statements
//! and verdicts. Nothing here does I/O, apart from reading the clock and the system's randomness.

mod challenge;
mod checkpoint;
#[doc(hidden)]
pub mod checksum;
pub mod chunk;
mod generation;
mod health;
mod ids;
mod keys;
mod listing;
mod log;
mod manifest;
mod mask;
pub mod oprf;
mod outline;
pub mod parity;
mod pause;
pub mod recipe;
mod share;
mod signed;
mod statements;
mod table;
mod time;
mod verified;

pub use challenge::{Batch, Challenge, Scope, Token};
pub use checkpoint::{Checkpoint, Counts};
pub use generation::{Generation, GenerationId};
pub use health::{Health, Mark, Standing, Verdict};
pub use ids::{ChunkId, Digest, FileId, PartyId, Root};
pub use keys::{Secret, SigningKey, random};
pub use listing::{Asked, BlockRun, Listing};
pub use log::{LogEntry, Seal};
pub use manifest::{Folder, Manifest, Surroundings};
pub use mask::Mask;
#[doc(hidden)]
pub use outline::{Excerpt, Outline};
pub use pause::Pause;
pub use share::{ParseShareError, Share};
pub use signed::{Signed, Statement};
pub use statements::{
    Answer, Commit, Deletion, Enrolment, Extent, Grant, Parent, Receipt, Response, Revocation,
    Version,
};
pub use table::{Row, Table, TableBuilder};
pub use time::Timestamp;

/// Why bytes from a peer or a file were refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// They do not decode as the thing named.
    #[error("malformed {0}")]
    Malformed(&'static str),
    /// They decode, but the signature is not their signer's.
    #[error("bad signature on the {0}")]
    BadSignature(&'static str),
    /// They are well-formed, but belong to something else.
    #[error("{0}")]
    Mismatch(&'static str),
    /// A later release wrote them.
    #[error("the {0} has a newer format than this release reads; upgrade Holdproof")]
    NewerFormat(&'static str),
}
