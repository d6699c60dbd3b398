//! The audit schemes, and the seam between them and the services.
//!
//! A scheme implements the typed traits [`Scheme`], [`Tagger`] and [`Prover`]. The [`Registry`]
//! erases those types once, and the services see only a [`Plugin`] and opaque bytes. Nothing here
//! does I/O or is async: the services read the chunks and bring the threads.

mod algebraic;
mod bls;
mod capdp;
mod kzg;
mod layout;
pub mod plan;
mod plugin;
mod profile;
mod query;
mod registry;
mod roles;
mod sample;
mod sampling;
mod schedule;
mod secdpos;
mod zss;

pub use layout::{FixedLayout, Geometry, Layout, Span};
pub use plugin::{Claim, Plugin, Proving, Tagging};
pub use profile::{Audits, Dedup, Profile};
pub use query::Query;
pub use registry::{Registry, scheme_id, scheme_name};
pub use roles::{Chunk, Kept, Prover, Run, Scheme, Setup, TagJob, Tagger, TokenOrder, Wire};

/// Why a scheme could not do its part. None of these is the prover's fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// No registered scheme has the name.
    #[error("unknown scheme {name:?}; this release has {known}")]
    Unknown {
        /// The name asked for.
        name: String,
        /// The names there are.
        known: String,
    },
    /// The file's bytes are in a format that this release does not have.
    #[error("the file uses format {1} of `{0}`, which this release cannot read; upgrade Holdproof")]
    Format(&'static str, u32),
    /// Parameters, keys or tokens do not decode.
    #[error("the scheme's {0} is malformed")]
    Malformed(&'static str),
    /// The request is past a limit, or does not fit the file.
    #[error("{0}")]
    Unsupported(String),
}

/// The proof does not show that the server has the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Rejected(pub &'static str);

/// The sum of some hashes, which does not depend on the order in which threads found them.
fn xor_all(values: impl IntoIterator<Item = [u8; 32]>) -> [u8; 32] {
    values.into_iter().fold([0; 32], |sum, value| std::array::from_fn(|i| sum[i] ^ value[i]))
}
