//! The result of an audit, or of any other check.

use std::{ops::Range, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    FileId, Pause, Response, Scope, Share, Signed, Table, Timestamp, Verdict, Version,
};
use holdproof_schemes::plan;

use crate::{Subject, Watched, pending::Pending};

/// The result of an audit, not yet recorded.
pub struct Finding {
    /// The file.
    pub file: FileId,
    /// The verdict, as in `entry`.
    pub verdict: Verdict,
    /// For the log.
    pub entry: pb::AuditEntry,
    /// With a verdict of `superseded`, what the owner did.
    pub successor: Option<Successor>,
    /// How far the server's clock is from ours, if that is worth a warning.
    pub skew: Option<Duration>,
    pub(crate) source: Source,
    pub(crate) response: Option<Signed<Response>>,
    /// The proof that `response` is signed for, if it has the length of one.
    pub(crate) proof: Vec<u8>,
    pub(crate) exhibit: Option<Signed<Response>>,
}

/// What a finding is the result of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    /// Something that the ledger had no part in, such as a download.
    Check,
    /// Asking for a debt.
    Debt,
    /// The open audit with this id.
    Audit([u8; 16]),
}

/// What took the place of the version audited.
pub enum Successor {
    /// A later version, which recording the finding adopts.
    Version(Box<Version>, Table),
    /// Nothing.
    Deleted,
}

impl Finding {
    /// Damage that came to light outside an audit, as in a download.
    pub fn damage_at(version: &Version, reason: String, now: Timestamp) -> Self {
        let mut finding = Self::new(version);
        finding.conclude(Verdict::Failed, reason, now);
        finding
    }

    /// The same, by the machine's clock.
    #[deprecated = "use `damage_at`"]
    pub fn damage(version: &Version, reason: String) -> Self {
        Self::damage_at(version, reason, Timestamp::now())
    }

    /// As [`Self::whole_during`], for a check that has just ended by the machine's clock.
    #[deprecated = "use `whole_during`"]
    pub fn whole(file: &Watched, began: Timestamp, stamp: Option<Signed<Response>>) -> Self {
        Self::whole_during(file, began..Timestamp::now(), stamp)
    }

    /// A check of every byte, outside an audit, that found all of them right. `stamp` is the server's
    /// word for when it began.
    pub fn whole_during(
        file: &Watched,
        time: Range<Timestamp>,
        stamp: Option<Signed<Response>>,
    ) -> Self {
        let mut finding = Self { exhibit: stamp, ..Self::new(&file.version) };
        finding.conclude(Verdict::Passed, String::new(), time.start);
        finding.describe(
            &file.into(),
            file.layout.blocks(),
            plan::DEFAULT_DAMAGE,
            time.end.since(time.start),
        );
        finding
    }

    /// That the owner has paused the audits, or has ended that.
    pub fn paused(version: &Version, pause: &Signed<Pause>, now: Timestamp) -> Self {
        let reason = match pause.length().is_zero() {
            true => "its owner has ended the pause".into(),
            false => format!("its owner has paused audits until {}", pause.until),
        };
        let mut finding = Self::new(version);
        finding.conclude(Verdict::Superseded, reason, now);
        finding.entry.pause = Some(pause.to_wire());
        finding
    }

    /// Whether the audit was of every block.
    pub fn is_full(&self) -> bool {
        self.entry.blocks_checked == self.entry.blocks_total
    }

    /// Whether another audit should follow at once. A late pass says nothing of the time since it
    /// was first asked, and a new version has yet to be audited.
    pub fn wants_another(&self) -> bool {
        (self.verdict == Verdict::Passed && self.entry.late)
            || matches!(self.successor, Some(Successor::Version(..)))
    }

    pub(crate) fn new(version: &Version) -> Self {
        let entry = pb::AuditEntry { version: version.commit().version, ..Default::default() };
        let (file, verdict) = (version.commit().file, Verdict::Unanswered);
        Self {
            file,
            verdict,
            entry,
            successor: None,
            skew: None,
            source: Source::Check,
            response: None,
            proof: Vec::new(),
            exhibit: None,
        }
    }

    /// Completes it as the result of `audit`.
    pub(crate) fn of_audit(mut self, file: &Subject, audit: &Pending, took: Duration) -> Self {
        let blocks = match audit.token.challenge.scope {
            Scope::Sample(count) => count,
            Scope::Range(_) => file.layout.blocks(),
        };
        self.describe(file, blocks, audit.damage, took);
        if self.verdict == Verdict::Passed {
            self.entry.time = audit.first_asked.0;
        }
        self
    }

    /// Says what was asked for.
    pub(crate) fn describe(&mut self, file: &Subject, blocks: u64, damage: Share, took: Duration) {
        let (entry, total) = (&mut self.entry, file.layout.blocks());
        (entry.blocks_checked, entry.blocks_total) = (blocks.min(total), total);
        entry.elapsed_ms = took.as_millis() as u64;
        entry.guarantee = file.scheme.profile().guarantee_of(blocks, total, damage);
    }

    pub(crate) fn conclude(&mut self, verdict: Verdict, reason: String, time: Timestamp) {
        self.verdict = verdict;
        self.entry.set_verdict(verdict.to_wire());
        self.entry.reason = reason;
        self.entry.time = time.0;
    }
}
