//! Auditing a volume, and logging what any check finds.

use std::time::Duration;

use holdproof_proto::v1 as pb;
use holdproof_records::{Mark, Share, Timestamp, Verdict};
use holdproof_schemes::{Profile, plan::Strength};
use holdproof_verifier::{
    Finding, Watched,
    ledger::{self, tokens},
};

use super::Volume;
use crate::{error::Error, progress::Notice};

/// One audit, as it is logged. In the auditor's log its words are the auditor's, and may be anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Audit {
    /// What came of it.
    pub verdict: Verdict,
    /// Why, unless it passed.
    pub reason: String,
    /// When it ended; for a pass, when it was first asked.
    pub time: Timestamp,
    /// The version that it was of.
    pub version: u64,
    /// What a pass shows.
    pub guarantee: String,
    /// The blocks that it covered.
    pub blocks_checked: u64,
    /// The blocks that there are.
    pub blocks_total: u64,
    /// The size of the proof.
    pub proof_bytes: u64,
    /// How long it took.
    pub elapsed: Duration,
    /// Whether its challenge had been asked before, and not answered.
    pub late: bool,
}

/// The result of auditing now.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "its verdict may be anything"]
#[non_exhaustive]
pub struct Audited {
    /// A verdict of `Superseded` means that the owner has deleted the file.
    pub audit: Audit,
    /// How far the server's clock is from ours, if that is worth a warning.
    pub skew: Option<Duration>,
    /// Whether it passed, and earlier damage stands all the same: a sample does not clear that.
    pub still_damaged: bool,
    /// The owner's own tokens that are left, if the scheme counts them.
    pub tokens_left: Option<u64>,
}

/// The work that a check ends, which goes into the log with it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Note {
    /// The chunks that a repair had found damaged. It counts only if the check passes.
    pub(crate) repaired: u64,
    /// The changed or missing files that an adoption has accepted.
    pub(crate) accepted: u64,
}

impl Audit {
    pub(super) fn of(verdict: Verdict, entry: &pb::AuditEntry) -> Self {
        Self {
            verdict,
            reason: entry.reason.clone(),
            time: Timestamp(entry.time),
            version: entry.version,
            guarantee: entry.guarantee.clone(),
            blocks_checked: entry.blocks_checked,
            blocks_total: entry.blocks_total,
            proof_bytes: entry.proof_bytes,
            elapsed: Duration::from_millis(entry.elapsed_ms),
            late: entry.late,
        }
    }
}

impl Volume {
    pub(crate) async fn audit(&self, strength: Strength) -> Result<Audited, Error> {
        let profile = self.profile()?;
        check_confidence(&profile, strength.confidence)?;
        self.check_not_rolled_back().await?;
        let mut audited = self.audit_now(strength).await?;
        let mut conn = self.db().read().await?;
        audited.still_damaged = audited.audit.verdict == Verdict::Passed
            && ledger::standing(&mut conn, self.id()).await?.is_damaged();
        if profile.counted() {
            audited.tokens_left = Some(tokens::stock(&mut conn, self.id()).await?.left);
        }
        Ok(audited)
    }

    /// Audits until a challenge that is fresh, and about the newest version, has a verdict.
    pub(super) async fn audit_now(&self, strength: Strength) -> Result<Audited, Error> {
        let (began, mut again) = (self.db().now(), false);
        loop {
            let finding = self.noted(self.verifier().audit(self.id(), strength).await?);
            self.log(&finding).await?;
            // A full audit that we have begun and then carried across an update is fresh enough.
            let carried = std::mem::replace(&mut again, true)
                && (finding.verdict, finding.is_full()) == (Verdict::Passed, true)
                && Timestamp(finding.entry.time) >= began;
            if carried || !finding.wants_another() {
                let (audit, skew) = (Audit::of(finding.verdict, &finding.entry), finding.skew);
                return Ok(Audited { audit, skew, still_damaged: false, tokens_left: None });
            }
        }
    }

    /// The same volume, whose checks are logged with this note.
    pub(crate) fn noting(&self, note: Note) -> Self {
        Self { note, ..self.clone() }
    }

    pub(super) fn noted(&self, mut finding: Finding) -> Finding {
        let Note { repaired, accepted } = self.note;
        let repaired = if finding.verdict == Verdict::Passed { repaired } else { 0 };
        (finding.entry.repaired_chunks, finding.entry.accepted_files) = (repaired, accepted);
        finding
    }

    /// Records a finding. If it clears a delegated volume, the auditor should know too.
    pub(super) async fn log(&self, finding: &Finding) -> Result<(), Error> {
        let mut tx = self.db().write().await?;
        ledger::record(&mut tx, &self.home.identity.key, finding).await?;
        let Finding { verdict, entry, .. } = finding;
        let clears = *verdict == Verdict::Passed && finding.is_full();
        if let Some(reason) = self.lasting_damage.as_deref().filter(|_| clears) {
            let version = ledger::version(&mut tx, self.id()).await?.ok_or(Error::Gone)?;
            let lasting = Finding::damage_at(&version, reason.into(), tx.now());
            ledger::record(&mut tx, &self.home.identity.key, &lasting).await?;
        }
        tx.commit().await?;
        if clears && self.lasting_damage.is_none() && self.record.delegation.is_open() {
            self.report_intact(Mark { version: entry.version, time: Timestamp(entry.time) }).await;
        }
        Ok(())
    }

    /// The damage is reported whether or not it can be logged.
    pub(crate) async fn log_damage(&self, of: &Watched, reason: &str) {
        let finding = Finding::damage_at(&of.version, reason.into(), self.db().now());
        if let Err(error) = self.log(&finding).await {
            self.progress().notice(Notice::DamageNotLogged(error));
        }
    }

    /// If the auditor does not hear this, the next look at the status tells it again.
    pub(super) async fn report_intact(&self, began: Mark) {
        let (auditor, age) = (&self.home.auditor, self.db().now().since(began.time));
        let (file, age_ms) = (self.id().to_vec(), age.as_millis() as u64);
        let request = pb::ReportIntactRequest { file, age_ms, version: began.version };
        let _ = auditor.ask(auditor.client().report_intact(request)).await;
    }
}

/// A scheme that deduplicates has no audit of every block.
pub(crate) fn check_confidence(profile: &Profile, confidence: Option<Share>) -> Result<(), Error> {
    if profile.dedup.is_some() && confidence == Some(Share::ALL) {
        return Err(Error::OnlySamples(profile.name));
    }
    Ok(())
}
