//! What one audit concluded, and what all of them add up to.

use std::fmt;

use holdproof_proto::v1 as pb;

use crate::{Error, Timestamp};

/// The result of one audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The proof checked out.
    Passed,
    /// It did not, or the server lacks data that it gave a receipt for.
    Failed,
    /// The server was offline, slow or in error. The challenge stays open.
    Unanswered,
    /// The owner has since changed or deleted the file. No blame, and no pass.
    Superseded,
}

/// What is known of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// No audit has passed or failed yet.
    Unchecked,
    /// Audits pass.
    Intact,
    /// A check failed, and no check of every byte has passed since.
    Damaged,
    /// No verdict has come for three periods, a challenge stays unanswered, or the tokens are spent.
    Overdue,
}

/// Which version a check was of, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// The version's number.
    pub version: u64,
    /// When a pass was first asked for, or a failure seen.
    pub time: Timestamp,
}

/// The tally of a file's audits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// How many passed.
    pub passed: u64,
    /// How many failed.
    pub failed: u64,
    /// When the latest pass was first asked.
    pub last_passed: Option<Timestamp>,
    /// The highest version and the latest time of any failure.
    pub last_failed: Option<Mark>,
    /// The latest passed check of every byte, of the highest version that has had one.
    pub last_cleared: Option<Mark>,
}

impl Mark {
    /// The message.
    pub fn to_wire(self) -> pb::Mark {
        pb::Mark { version: self.version, time: self.time.0 }
    }

    /// Reads the message.
    pub fn from_wire(wire: pb::Mark) -> Self {
        Self { version: wire.version, time: Timestamp(wire.time) }
    }

    /// The mark that is behind none of these, in version or in time.
    fn beyond(marks: impl IntoIterator<Item = Option<Self>>) -> Option<Self> {
        let both =
            |a: Self, b: Self| Self { version: a.version.max(b.version), time: a.time.max(b.time) };
        marks.into_iter().flatten().reduce(both)
    }
}

impl Standing {
    /// Counts a pass.
    pub fn pass(&mut self, asked: Mark, every_byte: bool) {
        self.passed += 1;
        self.last_passed = self.last_passed.max(Some(asked.time));
        if every_byte {
            self.clear(asked);
        }
    }

    /// Counts a failure. It outranks every earlier pass, even if the clock was set back.
    pub fn fail(&mut self, seen: Mark) {
        self.failed += 1;
        self.last_failed = Mark::beyond([self.last_failed, self.last_cleared, Some(seen)]);
    }

    /// Notes that a check of every byte has passed.
    pub fn clear(&mut self, began: Mark) {
        self.last_cleared = self.last_cleared.max(Some(began));
    }

    /// Damage is sticky. A lucky sample does not clear it; nor does a full check that began before
    /// it was seen, or that was of an older version, such as one that the server went back to.
    pub fn is_damaged(&self) -> bool {
        self.last_failed.is_some_and(|failed| {
            !self
                .last_cleared
                .is_some_and(|it| it.version >= failed.version && it.time > failed.time)
        })
    }

    /// The file's health, given whether its audits have fallen behind.
    pub fn health(&self, overdue: bool) -> Health {
        match self.last_passed.or(self.last_cleared.map(|it| it.time)) {
            _ if self.is_damaged() => Health::Damaged,
            _ if overdue => Health::Overdue,
            Some(_) => Health::Intact,
            None => Health::Unchecked,
        }
    }

    /// What two verifiers know together. Their times must be on one clock.
    pub fn merge(self, other: Self) -> Self {
        Self {
            passed: self.passed.saturating_add(other.passed),
            failed: self.failed.saturating_add(other.failed),
            last_passed: self.last_passed.max(other.last_passed),
            last_failed: Mark::beyond([self.last_failed, other.last_failed]),
            last_cleared: self.last_cleared.max(other.last_cleared),
        }
    }
}

impl Verdict {
    /// The message, which is also the stored form.
    pub fn to_wire(self) -> pb::Verdict {
        match self {
            Self::Passed => pb::Verdict::Passed,
            Self::Failed => pb::Verdict::Failed,
            Self::Unanswered => pb::Verdict::Unanswered,
            Self::Superseded => pb::Verdict::Superseded,
        }
    }

    /// Reads the message.
    pub fn from_wire(wire: pb::Verdict) -> Result<Self, Error> {
        match wire {
            pb::Verdict::Passed => Ok(Self::Passed),
            pb::Verdict::Failed => Ok(Self::Failed),
            pb::Verdict::Unanswered => Ok(Self::Unanswered),
            pb::Verdict::Superseded => Ok(Self::Superseded),
            pb::Verdict::Unspecified => Err(Error::Malformed("verdict")),
        }
    }
}

impl Health {
    /// The message.
    pub fn to_wire(self) -> pb::Health {
        match self {
            Self::Unchecked => pb::Health::Unchecked,
            Self::Intact => pb::Health::Intact,
            Self::Damaged => pb::Health::Damaged,
            Self::Overdue => pb::Health::Overdue,
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::Unanswered => "unanswered",
            Self::Superseded => "superseded",
        })
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unchecked => "unchecked",
            Self::Intact => "intact",
            Self::Damaged => "damaged",
            Self::Overdue => "overdue",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mark(version: u64, time: i64) -> Mark {
        Mark { version, time: Timestamp(time) }
    }

    #[test]
    fn a_check_of_one_version_and_a_later_check_of_an_older_one_clear_nothing_together() {
        let (mut ours, mut theirs) = (Standing::default(), Standing::default());
        theirs.pass(mark(2, 1), true);
        theirs.fail(mark(2, 2));
        ours.pass(mark(1, 3), true);
        assert!(ours.merge(theirs).is_damaged());
        ours.pass(mark(3, 4), true);
        assert!(!ours.merge(theirs).is_damaged());
    }

    #[test]
    fn only_a_later_check_of_every_byte_clears_damage() {
        let mut standing = Standing::default();
        assert_eq!(standing.health(false), Health::Unchecked);
        standing.fail(mark(1, 10));
        standing.pass(mark(1, 11), false);
        assert_eq!(standing.health(false), Health::Damaged, "a lucky sample");
        standing.pass(mark(1, 9), true);
        assert_eq!(standing.health(true), Health::Damaged, "a late answer to an early question");
        standing.pass(mark(1, 12), true);
        assert_eq!(standing.health(false), Health::Intact);
        assert_eq!(standing.health(true), Health::Overdue);
    }

    #[test]
    fn a_clock_set_back_does_not_hide_a_failure() {
        let mut standing = Standing::default();
        standing.pass(mark(1, 3_600_000), true);
        standing.fail(mark(1, 5));
        assert_eq!(standing.health(false), Health::Damaged);
    }
}
