//! What a check of every byte found, and what a repair made of it.

use std::ops::Range;

use holdproof_records::Verdict;

/// The result of a check of every byte.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Checked {
    /// `Unanswered` if the only trouble is chunks that the server cannot read.
    pub verdict: Verdict,
    /// The first thing found that is the server's fault.
    pub reason: Option<String>,
    /// The bytes of the file that are in damaged or unreadable chunks, with neighbours joined.
    pub damaged: Vec<Range<u64>>,
    /// How many such chunks there are.
    pub damaged_chunks: u64,
    /// How many of those are parity.
    pub damaged_parity_chunks: u64,
    /// The parity chunks that the file has. No more chunks than this can be rebuilt.
    pub parity_chunks: u64,
    /// Of chunks, tags, proofs and lists.
    pub bytes_received: u64,
}

/// The result of a repair.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub struct Repaired {
    /// The check that it ended with. The file is whole only if that has passed.
    pub checked: Checked,
    /// Whether there was anything to repair.
    pub was_damaged: bool,
    /// The chunks that are whole again.
    pub chunks: u64,
    /// Of chunks, tags and attachments.
    pub bytes_sent: u64,
}
