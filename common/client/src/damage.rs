//! What a check of every byte found, and what a repair made of it.

use std::{collections::HashSet, ops::Range};

use holdproof_records::{ChunkId, Verdict};

use crate::name::SnapshotId;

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
    /// What is hurt in a collection, in the order of the paths.
    pub damaged_files: Vec<DamagedFile>,
    pub(crate) lost: HashSet<ChunkId>,
}

/// A file of a collection with content in a damaged chunk, or a folder with its listing in one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DamagedFile {
    /// Within the collection; empty for its top folder.
    pub path: Vec<u8>,
    /// Those in which it is hurt, oldest first.
    pub snapshots: Vec<SnapshotId>,
}

/// A file that is not what it should be.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mismatch {
    /// Within the tree; empty for its top folder.
    pub path: Vec<u8>,
    /// How, in words.
    pub reason: String,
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

/// The one of two verdicts that matters more.
pub(crate) fn worse(one: Verdict, other: Verdict) -> Verdict {
    let order = [Verdict::Failed, Verdict::Superseded, Verdict::Unanswered];
    order.into_iter().find(|it| [one, other].contains(it)).unwrap_or(Verdict::Passed)
}

impl Checked {
    /// Of no volume at all.
    pub(crate) fn nothing() -> Self {
        Self {
            verdict: Verdict::Passed,
            reason: None,
            damaged: Vec::new(),
            damaged_chunks: 0,
            damaged_parity_chunks: 0,
            parity_chunks: 0,
            bytes_received: 0,
            damaged_files: Vec::new(),
            lost: HashSet::new(),
        }
    }

    /// Takes in the check of another volume.
    pub(crate) fn add(&mut self, other: Self) {
        self.verdict = worse(self.verdict, other.verdict);
        self.reason = self.reason.take().or(other.reason);
        self.damaged_chunks += other.damaged_chunks;
        self.damaged_parity_chunks += other.damaged_parity_chunks;
        self.parity_chunks += other.parity_chunks;
        self.bytes_received += other.bytes_received;
        self.lost.extend(other.lost);
    }

    /// Takes in a loss that is in no volume's table, if there is one.
    pub(crate) fn despite(mut self, missing: Option<String>) -> Self {
        if missing.is_some() {
            (self.verdict, self.reason) = (Verdict::Failed, missing);
        }
        self
    }
}
