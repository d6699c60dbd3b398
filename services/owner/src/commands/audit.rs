//! `audit`.

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Mark, Share, Timestamp, Verdict};
use holdproof_runtime::text;
use holdproof_schemes::{Profile, plan::Strength};
use holdproof_verifier::{
    Finding,
    ledger::{self, tokens},
};
use serde_json::{Value, json};

use super::HALF_REMOVED;
use crate::{
    catalog::Entry,
    cli::Audit,
    console::Report,
    error::{Error, Exit},
    session::Session,
};

/// With no schedule to measure them by, this few tokens are worth a warning.
pub(super) const FEW_TOKENS: u64 = 10;

impl Session<'_> {
    pub(super) async fn audit(&self, audit: Audit) -> Result<(), Error> {
        let strength = if audit.full { Strength::FULL } else { audit.sample.into() };
        if let Some(path) = &audit.public {
            self.audit_public(path, strength).await;
            return Ok(());
        }
        let entries = self.select(&audit.files.names).await?;
        self.each_counted(&entries, |entry| self.audit_one(entry, strength)).await;
        Ok(())
    }

    async fn audit_one(&self, entry: &Entry, strength: Strength) -> Result<Report, Error> {
        let profile = self.verifier.registry.get(&entry.scheme)?.profile();
        if profile.dedup.is_some() && strength.confidence == Some(Share::ALL) {
            return Err(no_full_audit(&profile));
        }
        self.check_not_rolled_back(entry).await?;
        let finding = self.audit_now(entry.id, entry.delegation.is_open(), strength).await?;
        let mut report = report(&entry.name.to_string(), &finding, HALF_REMOVED);
        let mut conn = self.db().read().await?;
        if finding.verdict == Verdict::Passed
            && ledger::standing(&mut conn, entry.id).await?.is_damaged()
        {
            let warning = "this sample passed, but damage was found before; only a full audit or `verify` clears that";
            report.warnings.push(warning.into());
        }
        if profile.counted() {
            let left = tokens::stock(&mut conn, entry.id).await?.left;
            if left <= FEW_TOKENS {
                let left = text::count(left, "token");
                report
                    .warnings
                    .push(format!("you have {left} left; make more with `holdproof renew NAME`"));
            }
            report = report.with("own_tokens_left", left);
        }
        Ok(report)
    }

    /// Audits until a challenge that is fresh, and about the newest version, has a verdict.
    pub(super) async fn audit_now(
        &self,
        file: FileId,
        delegated: bool,
        strength: Strength,
    ) -> Result<Finding, Error> {
        loop {
            let finding = self.note(self.verifier.audit(file, strength).await?, delegated).await?;
            if !finding.wants_another() {
                return Ok(finding);
            }
        }
    }

    /// Records a finding. If it clears a delegated file, the auditor should know too.
    pub(crate) async fn note(&self, finding: Finding, delegated: bool) -> Result<Finding, Error> {
        let mut tx = self.db().write().await?;
        ledger::record(&mut tx, &self.identity.key, &finding).await?;
        tx.commit().await?;
        if finding.verdict == Verdict::Passed && finding.is_full() && delegated {
            self.report_intact(
                finding.file,
                Mark { version: finding.entry.version, time: Timestamp(finding.entry.time) },
            )
            .await;
        }
        Ok(finding)
    }

    /// If the auditor does not hear this, the next `status` tells it again.
    pub(super) async fn report_intact(&self, file: FileId, began: Mark) {
        let age_ms = Timestamp::now().since(began.time).as_millis() as u64;
        let request =
            pb::ReportIntactRequest { file: file.to_vec(), age_ms, version: began.version };
        let _ = self.ask_auditor(self.auditor().report_intact(request)).await;
    }
}

/// Words a finding, with what to say if the file is deleted.
pub(super) fn report(name: &str, finding: &Finding, if_deleted: &str) -> Report {
    let Finding { verdict, entry: audit, skew, .. } = finding;
    let (exit, detail) = match verdict {
        Verdict::Passed => (Exit::Done, summary(audit)),
        Verdict::Failed => (Exit::Damage, audit.reason.clone()),
        Verdict::Unanswered => (
            Exit::CouldNotCheck,
            format!("{}. The challenge stays open until it is answered", audit.reason),
        ),
        Verdict::Superseded => (Exit::Error, if_deleted.into()),
    };
    let skew =
        skew.map(|skew| format!("clock skew: the server's is {} from ours", text::period(skew)));
    let text = format!("{verdict:<10}  {name}  {detail}");
    Report {
        text,
        fields: fields(*verdict, audit),
        exit,
        warnings: Vec::from_iter(skew),
        next: None,
    }
}

pub(super) fn no_full_audit(profile: &Profile) -> Error {
    Error::Refused(format!(
        "`{}` only samples; to check every byte, run `holdproof verify`",
        profile.name
    ))
}

/// What a passed audit checked, and what that shows.
pub(super) fn summary(audit: &pb::AuditEntry) -> String {
    format!(
        "{} ({} of {} blocks, {} of proof, {} ms)",
        text::from_peer(&audit.guarantee),
        audit.blocks_checked,
        audit.blocks_total,
        text::size(audit.proof_bytes),
        audit.elapsed_ms,
    )
}

pub(super) fn fields(verdict: Verdict, audit: &pb::AuditEntry) -> Value {
    json!({
        "time": Timestamp(audit.time).to_string(),
        "verdict": verdict.to_string(),
        "version": audit.version,
        "guarantee": audit.guarantee,
        "blocks_checked": audit.blocks_checked,
        "blocks_total": audit.blocks_total,
        "proof_bytes": audit.proof_bytes,
        "elapsed_ms": audit.elapsed_ms,
        "late": audit.late,
        "reason": Some(&audit.reason).filter(|reason| !reason.is_empty()),
    })
}
