//! The verifier's side of an audit, which the owner and the auditor share.
//!
//! [`Verifier::audit`] collects what the server owes, opens a challenge or takes up the one left open,
//! asks the server, and judges the answer. [`ledger::record`] then closes it, in whatever transaction
//! the caller needs. [`walk`] checks a log, and [`health`] and [`evidence`] say what logs add up to.

mod audit;
mod chain;
mod collect;
mod coverage;
mod debt;
pub mod evidence;
mod exchange;
mod finding;
mod framing;
pub mod health;
mod inquiry;
mod judge;
mod lease;
pub mod ledger;
mod locate;
#[cfg(test)]
mod model;
mod outside;
mod pending;
pub mod providers;
mod publication;
mod ruling;
mod sweep;
mod totals;
pub mod walk;

use std::time::Duration;

use holdproof_proto::v1::storage_client::StorageClient;
use holdproof_runtime::{Link, MAX_REPLY, Transport, db};
use holdproof_schemes::Registry;

use crate::ledger::Subject;
pub use crate::{
    chain::Chain,
    coverage::{Coverage, Logged},
    exchange::SKEW,
    finding::{Finding, Successor},
    judge::{Refusal, read_refusal},
    ledger::Watched,
    locate::{Located, Unproved},
    publication::Publication,
};

/// Audits the files in one ledger.
#[derive(Clone)]
pub struct Verifier {
    /// Holds the ledger.
    pub db: db::Db,
    /// To the storage server.
    pub link: Link,
    /// To the key server, for leasing tokens.
    pub keys: Link,
    /// The schemes it can check.
    pub registry: Registry,
    /// How long the server has to answer, before the allowance for the bytes it must read.
    pub patience: Duration,
}

/// Why no audit took place. None of these says anything about the server.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The ledger has no such file, or no longer has its key.
    #[error("the file is not, or is no longer, in this verifier's care")]
    NotWatched,
    /// Every token has been used.
    #[error("its audit tokens are spent")]
    TokensSpent,
    /// More tokens are needed, and the key server did not lease any.
    #[error("it needs another lease of tokens from {0}")]
    NoLease(String),
    /// There are tokens, but they sample fewer blocks than was asked.
    #[error("that needs {needed} blocks an audit, and its tokens were made for {have}")]
    TokensTooWeak {
        /// Blocks for the strength asked.
        needed: u64,
        /// Blocks in the strongest token.
        have: u64,
    },
    /// The scheme cannot do it.
    #[error(transparent)]
    Scheme(#[from] holdproof_schemes::Error),
    /// The ledger cannot be read or written.
    #[error(transparent)]
    Database(#[from] db::Error),
}

impl Verifier {
    /// A client of the storage server.
    pub fn storage(&self) -> StorageClient<Transport> {
        StorageClient::new(self.link.transport()).max_decoding_message_size(MAX_REPLY)
    }
}
