//! Holding checkpoints to what the owner has seen.
//!
//! Across a checkpoint, the link between entries is only the auditor's word. So the owner remembers what
//! the log added up to, and a reading that crosses a checkpoint of entries that it has seen goes on to
//! the start of the log, and must add up to the same.

use std::ops::RangeInclusive;

use holdproof_proto::v1 as pb;
use holdproof_records::{Checkpoint, Counts, LogEntry, Signed, random};

/// Adds up a log as it is read.
pub(crate) struct Totals {
    /// The number of the newest entry that was seen before, and the sum up to there.
    known: Option<(u64, Sum)>,
    key: u64,
    /// What lies before that entry or ends with it, the checkpoint that spans it, and what lies after.
    parts: [Sum; 3],
    has_checkpoint_of_known: bool,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    counts: Counts,
    /// The XOR of the hashes of the entries that last. The auditor never sees the key or a hash, so it
    /// cannot choose other entries with the same sum.
    lasting: u64,
}

impl Totals {
    /// `known` is what [`Self::finish`] gave when the entry `seen` was the newest.
    pub(crate) fn new(seen: u64, known: Option<pb::LogTotals>) -> Self {
        let sum =
            |it: pb::LogTotals| Sum { counts: Counts::from_wire(it.counts), lasting: it.lasting };
        Self {
            known: known.map(|it| (seen, sum(it))),
            key: known.map_or_else(|| u64::from_le_bytes(random()), |it| it.key),
            parts: Default::default(),
            has_checkpoint_of_known: false,
        }
    }

    pub(crate) fn add_entry(&mut self, entry: &Signed<LogEntry>) {
        let mut hash = [0; 8];
        if entry.lasts() {
            let mut hasher = blake3::Hasher::new_derive_key("holdproof v1 lasting entry");
            hasher
                .update(&self.key.to_le_bytes())
                .update(&entry.digest().0)
                .finalize_xof()
                .fill(&mut hash);
        }
        let (number, lasting) = (entry.audit.number, u64::from_le_bytes(hash));
        self.add(&(number..=number), Sum { counts: Counts::of(entry), lasting });
    }

    pub(crate) fn add_checkpoint(&mut self, Checkpoint { entries, counts, .. }: &Checkpoint) {
        self.has_checkpoint_of_known |=
            self.known.is_some_and(|(seen, _)| *entries.start() <= seen);
        self.add(entries, Sum { counts: *counts, lasting: 0 });
    }

    /// Whether the log must be read to its start.
    pub(crate) fn needs_all(&self) -> bool {
        self.known.is_none() || self.has_checkpoint_of_known
    }

    /// What to remember. `None` if something that was seen is no longer accounted for.
    pub(crate) fn finish(&self) -> Option<pb::LogTotals> {
        let [before, spanning, after] = self.parts;
        let known = self.known.unwrap_or_default().1;
        let so_far = if self.needs_all() { before.plus(spanning) } else { known };
        let holds = so_far.lasting == known.lasting
            && before.counts.is_within(known.counts)
            && known.counts.is_within(so_far.counts);
        let Sum { counts, lasting } = so_far.plus(after);
        holds.then_some(pb::LogTotals { counts: Some(counts.to_wire()), key: self.key, lasting })
    }

    fn add(&mut self, entries: &RangeInclusive<u64>, sum: Sum) {
        let seen = self.known.map_or(0, |(seen, _)| seen);
        let part = usize::from(*entries.start() > seen) + usize::from(*entries.end() > seen);
        self.parts[part] = self.parts[part].plus(sum);
    }
}

impl Sum {
    fn plus(self, other: Self) -> Self {
        Self { counts: self.counts + other.counts, lasting: self.lasting ^ other.lasting }
    }
}
