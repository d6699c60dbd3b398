//! `history`.

use holdproof_records::{LogEntry, Verdict};
use holdproof_runtime::text;
use holdproof_verifier::SKEW;
use serde_json::{Value, json};

use super::audit::{fields, summary};
use crate::{
    catalog::{self, Delegation, Entry},
    cli::History,
    console::Report,
    error::Error,
    session::Session,
};

const COLUMNS: [&str; 13] = [
    "name",
    "time",
    "by",
    "number",
    "version",
    "verdict",
    "late",
    "blocks_checked",
    "blocks_total",
    "proof_bytes",
    "elapsed_ms",
    "guarantee",
    "reason",
];

impl Session<'_> {
    pub(super) async fn history(&self, history: History) -> Result<(), Error> {
        if history.csv && self.console.is_json() {
            return Err(Error::Usage("--json and --csv both want standard output".into()));
        }
        let entries = self.select(std::slice::from_ref(&history.name)).await?;
        if history.csv {
            self.console.whole(Report::new(COLUMNS.join(","), Value::Null));
        }
        self.each(&entries, |entry| self.history_one(entry, &history)).await;
        Ok(())
    }

    async fn history_one(&self, entry: &Entry, history: &History) -> Result<Report, Error> {
        let (file, limit) = (self.verifier.watched(entry.id).await?, history.limit as usize);
        let ours = self.own_log(&file, limit + 1).await?.entries;
        let mut audits: Vec<_> = ours.into_iter().map(|it| ("owner", it)).collect();
        let mut report = Report::default();
        if history.accept {
            catalog::set_log_head(self.db(), entry.id, None).await?;
        }
        if entry.delegation != Delegation::Never {
            match self.auditors_log(&file, limit + 1).await {
                Ok((_, theirs)) => {
                    audits.extend(theirs.entries.into_iter().map(|it| ("auditor", it)))
                }
                Err(error) => {
                    report.exit = error.exit();
                    report.warnings.push(format!("these are only your own audits: {error}"));
                }
            }
        }
        audits.sort_by_key(|(_, it)| (it.audit.time, it.audit.number));
        if audits.drain(..audits.len().saturating_sub(limit)).count() > 0 {
            report
                .warnings
                .push(format!("these are the newest {limit} audits; raise --limit for more"));
        }

        let doubtful =
            audits.iter().filter(|(by, it)| *by == "auditor" && answered_long_before(it)).count();
        if doubtful > 0 {
            report.warnings.push(format!(
                "the server's answers to {doubtful} of the auditor's passes are older than those passes; either a clock is off, or it has logged old answers as new"
            ));
        }

        let list = audits.iter().map(|(by, it)| {
            let mut fields = fields(it.verdict, &it.audit);
            (fields["by"], fields["number"]) = ((*by).into(), it.audit.number.into());
            fields
        });
        let list: Vec<Value> = list.collect();
        let lines: Vec<String> = if history.csv {
            list.iter().map(|fields| csv_row(&entry.name.to_string(), fields)).collect()
        } else {
            let heading = format!("{}: {}", entry.name, text::count(audits.len() as u64, "audit"));
            [heading].into_iter().chain(audits.iter().map(|(by, it)| line(by, it))).collect()
        };
        Ok(Report { text: lines.join("\n"), fields: json!({ "audits": list }), ..report })
    }
}

fn answered_long_before(entry: &LogEntry) -> bool {
    entry.verdict == Verdict::Passed
        && entry.responses().any(|it| entry.mark().time.since(it.time) > SKEW)
}

fn line(by: &str, entry: &LogEntry) -> String {
    let LogEntry { verdict, audit, .. } = entry;
    let detail =
        if *verdict == Verdict::Passed { summary(audit) } else { text::from_peer(&audit.reason) };
    let late = if audit.late { "asked again: " } else { "" };
    format!("{}  {verdict:<10}  v{}  {by:<7}  {late}{detail}", entry.mark().time, audit.version)
}

fn csv_row(name: &str, fields: &Value) -> String {
    let cell = |column: &str| match &fields[column] {
        _ if column == "name" => csv_text(name),
        Value::String(time) if column == "time" => time.clone(),
        Value::String(words) => csv_text(&text::from_peer(words)),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    COLUMNS.map(cell).join(",")
}

/// A spreadsheet takes a cell for a formula, a number or a date by how it starts, even in quotes. An
/// apostrophe stops that.
fn csv_text(text: &str) -> String {
    let guard = if text.starts_with(|first: char| !first.is_alphabetic()) { "'" } else { "" };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}
