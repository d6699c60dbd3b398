//! `history`.

use std::sync::{Mutex, PoisonError};

use holdproof_client::{File, Folded, History, Keeper, Logged, ProviderName, Verdict};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::{
    audit::{fields, summary},
    premis::Premis,
};
use crate::{
    cli,
    console::Report,
    error::{Error, explain},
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
/// These follow, unless all is at `storage`.
const COLUMNS_OF_COPIES: [&str; 2] = ["provider", "healed_chunks"];

pub(super) async fn history(session: &Session<'_>, asked: cli::History) -> Result<(), Error> {
    if (asked.csv || asked.premis) && session.console.is_json() {
        let other = if asked.csv { "--csv" } else { "--premis" };
        return Err(Error::Usage(format!("--json and {other} both want standard output")));
    }
    let files = session.select(std::slice::from_ref(&asked.name)).await?;
    let mut is_spread = false;
    for file in &files {
        is_spread |= file.copy_states().await?.iter().any(|it| !it.provider.is_default());
    }
    let columns = [&COLUMNS[..], if is_spread { &COLUMNS_OF_COPIES } else { &[] }].concat();
    if asked.csv {
        session.console.whole(Report::new(columns.join(","), Value::Null));
    }
    let document = Mutex::new(Premis::default());
    let work = async |file: &File| {
        if asked.accept {
            file.accept_auditors_log().await?;
        }
        let history = file.history(asked.limit as usize).await?;
        let report = report(file, &history, &asked, &columns);
        if !asked.premis {
            return Ok(report);
        }
        document.lock().unwrap_or_else(PoisonError::into_inner).add(&file.info()?, &history.audits);
        Ok(Report { text: String::new(), ..report })
    };
    session.each(&files, work).await;
    session.console.print(&document.into_inner().unwrap_or_else(PoisonError::into_inner).finish());
    Ok(())
}

fn report(file: &File, history: &History, asked: &cli::History, columns: &[&str]) -> Report {
    let (mut report, audits) = (Report::default(), &history.audits);
    if let Some(why) = &history.no_auditors_log {
        report.exit = why.kind().into();
        report.warnings.push(format!("these are only your own audits: {}", explain(why)));
    }
    if history.has_more {
        report
            .warnings
            .push(format!("these are the newest {} audits; raise --limit for more", asked.limit));
    }
    let doubtful = audits.iter().filter(|logged| logged.doubtful).count();
    if doubtful > 0 {
        report.warnings.push(format!(
            "the server's answers to {doubtful} of the auditor's passes are older than those passes; either a clock is off, or it has logged old answers as new"
        ));
    }
    let on_word = audits.iter().filter(|logged| logged.on_word).count();
    if asked.csv && on_word > 0 {
        report.warnings.push(format!(
            "for {on_word} of these passes, only the auditor vouches for how much was checked; --json says which"
        ));
    }

    let folded =
        history.checkpoints.iter().fold(0, |sum: u64, it| sum.saturating_add(it.counts.audits()));
    if (asked.csv || asked.premis) && folded > 0 {
        let folded = text::count(folded, "older audit");
        report.warnings.push(format!("this leaves out {folded} that the auditor has folded into checkpoints; --json has their counts"));
    }

    let list = audits.iter().map(|logged| {
        let mut fields = fields(&logged.audit);
        (fields["by"], fields["number"]) = (keeper(logged).into(), logged.number.into());
        (fields["on_word"], fields["volume"]) = (logged.on_word.into(), logged.volume.into());
        let (chunks, from) = logged.healed.clone().unwrap_or_default();
        (fields["healed_chunks"], fields["healed_from"]) = (chunks.into(), from.into());
        (fields["repaired_chunks"], fields["accepted_files"]) =
            (logged.repaired_chunks.into(), logged.accepted_files.into());
        fields["paused_until"] = logged.paused_until.map(|time| time.to_string()).into();
        fields["provider"] = logged.provider.as_str().into();
        fields
    });
    let (name, list): (String, Vec<Value>) = (file.name().to_string(), list.collect());
    let lines: Vec<String> = if asked.csv {
        list.iter().map(|fields| csv_row(&name, fields, columns)).collect()
    } else {
        let heading = format!("{name}: {}", text::count(audits.len() as u64, "audit"));
        let is_spread = columns.len() > COLUMNS.len();
        let checkpoints =
            history.checkpoints.iter().map(|it| (*it.time.end(), checkpoint_line(it, is_spread)));
        let mut lines = Vec::from_iter(
            checkpoints.chain(audits.iter().map(|it| (it.audit.time, line(it, is_spread)))),
        );
        lines.sort_by_key(|(time, _)| *time);
        [heading].into_iter().chain(lines.into_iter().map(|(_, line)| line)).collect()
    };
    let checkpoints: Value = history.checkpoints.iter().map(checkpoint_fields).collect();
    Report {
        text: lines.join("\n"),
        fields: json!({ "audits": list, "checkpoints": checkpoints }),
        ..report
    }
}

fn checkpoint_fields(Folded { provider, volume, numbers, time, counts, .. }: &Folded) -> Value {
    json!({
        "first": numbers.start(),
        "last": numbers.end(),
        "from": time.start().to_string(),
        "to": time.end().to_string(),
        "passed": counts.passed,
        "full_passes": counts.full,
        "unanswered": counts.unanswered,
        "superseded": counts.superseded,
        "volume": volume,
        "provider": provider.as_str(),
    })
}

fn checkpoint_line(
    Folded { provider, volume, time, counts, .. }: &Folded,
    is_spread: bool,
) -> String {
    format!(
        "{}  checkpoint      auditor  {}since {}: {} passed, {} of them in full; {} unanswered; {} superseded",
        time.end(),
        place(provider, *volume, is_spread),
        time.start(),
        counts.passed,
        counts.full,
        counts.unanswered,
        counts.superseded,
    )
}

/// Which copy and which volume, where that needs saying.
fn place(provider: &ProviderName, volume: u32, is_spread: bool) -> String {
    let at = is_spread.then(|| format!("at {provider}: "));
    at.into_iter().chain((volume > 0).then(|| format!("volume {volume}: "))).collect()
}

pub(super) fn keeper(logged: &Logged) -> &'static str {
    match logged.by {
        Keeper::Owner => "owner",
        Keeper::Auditor => "auditor",
    }
}

fn line(logged: &Logged, is_spread: bool) -> String {
    let (by, audit) = (keeper(logged), &logged.audit);
    let detail = match audit.verdict {
        Verdict::Passed if logged.on_word => format!("{}, by the auditor's word", summary(audit)),
        Verdict::Passed => summary(audit),
        _ => text::from_peer(&audit.reason),
    };
    let late = if audit.late { "asked again: " } else { "" };
    let place = place(&logged.provider, logged.volume, is_spread);
    let healed = logged.healed.as_ref().map_or(String::new(), |(chunks, from)| {
        format!(
            "healed {} from {}: ",
            text::count(*chunks, "chunk"),
            text::from_peer(&from.join(", "))
        )
    });
    let work = match (logged.repaired_chunks, logged.accepted_files) {
        (0, 0) => healed,
        (0, files) => format!("after accepting {}: ", text::count(files, "changed file")),
        (chunks, _) => format!("after a repair of {}: ", text::count(chunks, "chunk")),
    };
    let verdict = logged.paused_until.map_or(audit.verdict.to_string(), |_| "pause".into());
    format!(
        "{}  {verdict:<10}  v{}  {by:<7}  {place}{work}{late}{detail}",
        audit.time, audit.version
    )
}

fn csv_row(name: &str, fields: &Value, columns: &[&str]) -> String {
    let cell = |column: &str| match &fields[column] {
        _ if column == "name" => csv_text(name),
        Value::String(time) if column == "time" => time.clone(),
        Value::String(words) => csv_text(&text::from_peer(words)),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    Vec::from_iter(columns.iter().copied().map(cell)).join(",")
}

/// A spreadsheet takes a cell for a formula, a number or a date by how it starts, even in quotes. An
/// apostrophe stops that.
fn csv_text(text: &str) -> String {
    let guard = if text.starts_with(|first: char| !first.is_alphabetic()) { "'" } else { "" };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}
