//! `history`.

use holdproof_proto::v1 as pb;
use holdproof_records::{Timestamp, Verdict};
use holdproof_runtime::text;
use holdproof_verifier::ledger::{self, HISTORY_PAGE};
use serde_json::json;

use super::audit::{fields, summary};
use crate::{
    catalog::{Delegation, Entry},
    cli::History,
    console::Report,
    error::Error,
    session::Session,
};

impl Session<'_> {
    pub(super) async fn history(&self, history: History) -> Result<(), Error> {
        let entries = self.select(&[history.name]).await?;
        self.each(&entries, |entry| self.history_one(entry, history.limit as usize)).await;
        Ok(())
    }

    async fn history_one(&self, entry: &Entry, limit: usize) -> Result<Report, Error> {
        let ours = newest(limit, async |before| {
            Ok(ledger::history(&mut *self.db().read().await?, entry.id, before).await?)
        });
        let mut audits: Vec<(&str, pb::AuditEntry)> =
            ours.await?.into_iter().map(|it| ("owner", it)).collect();
        let mut report = Report::default();
        if entry.delegation != Delegation::Never {
            let theirs = newest(limit, async |before| {
                let request = pb::GetHistoryRequest { file: entry.id.to_vec(), before };
                Ok(self.ask_auditor(self.auditor().get_history(request)).await?.entries)
            });
            match theirs.await {
                Ok(theirs) => audits.extend(theirs.into_iter().map(|it| ("auditor", it))),
                Err(error) => {
                    report.exit = error.exit();
                    report.warnings.push(format!("these are only your own audits: {error}"));
                }
            }
        }
        audits.sort_by_key(|(_, audit)| (audit.time, audit.number));
        if audits.drain(..audits.len().saturating_sub(limit)).count() > 0 {
            report
                .warnings
                .push(format!("these are the newest {limit} audits; raise --limit for more"));
        }

        let (mut lines, mut list) = (
            vec![format!("{}: {}", entry.name, text::count(audits.len() as u64, "audit"))],
            Vec::new(),
        );
        for (by, audit) in &audits {
            let verdict = Verdict::from_wire(audit.verdict());
            let verdict =
                verdict.map_err(|error| Error::Refused(format!("the auditor sent a {error}")))?;
            let detail = if verdict == Verdict::Passed {
                summary(audit)
            } else {
                text::from_peer(&audit.reason)
            };
            let (time, version, late) = (
                Timestamp(audit.time),
                audit.version,
                if audit.late { "asked again: " } else { "" },
            );
            lines.push(format!("{time}  {verdict:<10}  v{version}  {by:<7}  {late}{detail}"));
            let mut fields = fields(verdict, audit);
            fields["by"] = (*by).into();
            list.push(fields);
        }
        Ok(Report { text: lines.join("\n"), fields: json!({ "audits": list }), ..report })
    }
}

/// Pages back through a log until it ends or has given more than `limit` entries.
async fn newest(
    limit: usize,
    page: impl AsyncFn(u64) -> Result<Vec<pb::AuditEntry>, Error>,
) -> Result<Vec<pb::AuditEntry>, Error> {
    let mut entries: Vec<pb::AuditEntry> = Vec::new();
    loop {
        let more = page(entries.last().map_or(0, |entry| entry.number)).await?;
        let ended = (more.len() as u64) < HISTORY_PAGE;
        entries.extend(more);
        if ended || entries.len() > limit {
            return Ok(entries);
        }
    }
}
