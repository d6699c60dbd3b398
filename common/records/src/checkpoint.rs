//! What stands in a log for a run of old entries.

use std::ops::{Add, RangeInclusive};

use holdproof_proto::v1 as pb;

use crate::{Digest, Error, FileId, LogEntry, Signed, Statement, Timestamp, Verdict};

/// The keeper of a log: "these entries have left it, and none was one that [lasts](LogEntry::lasts)".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Checkpoint {
    /// The file.
    pub file: FileId,
    /// Their numbers.
    pub entries: RangeInclusive<u64>,
    /// The entry before the oldest, if there is one.
    pub previous: Option<Digest>,
    /// The digest of the newest.
    pub head: Digest,
    /// From the earliest of their times to the latest.
    pub time: RangeInclusive<Timestamp>,
    /// What they were.
    pub counts: Counts,
}

/// How many audits ended in each way but failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Those that passed.
    pub passed: u64,
    /// The passes that were of every block.
    pub full: u64,
    /// Those that got no answer.
    pub unanswered: u64,
    /// Those that were superseded, and the starts and ends of pauses.
    pub superseded: u64,
}

impl Checkpoint {
    /// For this entry alone.
    pub fn of(entry: &Signed<LogEntry>) -> Self {
        let (number, time) = (entry.audit.number, entry.mark().time);
        Self {
            file: entry.file,
            entries: number..=number,
            previous: entry.previous,
            head: entry.digest(),
            time: time..=time,
            counts: Counts::of(entry),
        }
    }

    /// One for both, if `older` ends just where this begins.
    pub fn joined(&self, older: &Self) -> Option<Self> {
        let meets = self.previous == Some(older.head)
            && self.entries.start() - 1 == *older.entries.end()
            && self.file == older.file;
        let (ours, theirs) = (&self.time, &older.time);
        meets.then(|| Self {
            entries: *older.entries.start()..=*self.entries.end(),
            previous: older.previous,
            time: *ours.start().min(theirs.start())..=*ours.end().max(theirs.end()),
            counts: self.counts + older.counts,
            ..*self
        })
    }
}

impl Counts {
    /// Of one entry.
    pub fn of(LogEntry { verdict, audit, .. }: &LogEntry) -> Self {
        let is = |wanted| u64::from(*verdict == wanted && !audit.is_part);
        Self {
            passed: is(Verdict::Passed),
            full: is(Verdict::Passed) * u64::from(audit.blocks_checked == audit.blocks_total),
            unanswered: is(Verdict::Unanswered),
            superseded: is(Verdict::Superseded),
        }
    }

    /// How many audits that is.
    pub fn audits(self) -> u64 {
        self.passed.saturating_add(self.unanswered).saturating_add(self.superseded)
    }

    /// Whether `other` has at least as many of each.
    pub fn is_within(self, other: Self) -> bool {
        self.passed <= other.passed
            && self.full <= other.full
            && self.unanswered <= other.unanswered
            && self.superseded <= other.superseded
    }

    /// The message.
    pub fn to_wire(self) -> pb::AuditCounts {
        let Self { passed, full, unanswered, superseded } = self;
        pb::AuditCounts { passed, full, unanswered, superseded }
    }

    /// Reads the message.
    pub fn from_wire(wire: Option<pb::AuditCounts>) -> Self {
        let pb::AuditCounts { passed, full, unanswered, superseded } = wire.unwrap_or_default();
        Self { passed, full, unanswered, superseded }
    }
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            passed: self.passed.saturating_add(other.passed),
            full: self.full.saturating_add(other.full),
            unanswered: self.unanswered.saturating_add(other.unanswered),
            superseded: self.superseded.saturating_add(other.superseded),
        }
    }
}

impl Statement for Checkpoint {
    const NAME: &'static str = "checkpoint";
    type Wire = pb::Checkpoint;

    fn to_wire(&self) -> pb::Checkpoint {
        pb::Checkpoint {
            file: self.file.to_vec(),
            first: *self.entries.start(),
            last: *self.entries.end(),
            previous: self.previous.map(|digest| digest.to_vec()).unwrap_or_default(),
            head: self.head.to_vec(),
            from: self.time.start().0,
            to: self.time.end().0,
            counts: Some(self.counts.to_wire()),
        }
    }

    fn from_wire(wire: pb::Checkpoint) -> Result<Self, Error> {
        let (counts, pb::Checkpoint { first, last, from, to, .. }) =
            (Counts::from_wire(wire.counts), &wire);
        let adds_up = (1..=*last).contains(first)
            && (*first == 1) == wire.previous.is_empty()
            && from <= to
            && counts.full <= counts.passed
            && counts.audits() <= last - first + 1;
        if !adds_up {
            return Err(Error::Malformed(Self::NAME));
        }
        Ok(Self {
            file: FileId::parse(&wire.file)?,
            entries: *first..=*last,
            previous: (*first > 1).then(|| Digest::parse(&wire.previous)).transpose()?,
            head: Digest::parse(&wire.head)?,
            time: Timestamp(*from)..=Timestamp(*to),
            counts,
        })
    }
}
