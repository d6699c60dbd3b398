//! `snapshot`.

use std::os::unix::ffi::OsStrExt;

use holdproof_client::{self as client, Skipped, SnapshotOptions, Taken};
use holdproof_runtime::{blocking, files, text};
use serde_json::{Value, json};

use super::{check, copies};
use crate::{
    cli,
    console::{Report, named},
    error::{Error, Exit, explain},
    session::Session,
    typed,
};

/// Warnings that are printed of what was skipped. JSON has them all.
const SHOWN: usize = 100;

pub(super) async fn snapshot(session: &Session<'_>, asked: cli::Snapshot) -> Result<(), Error> {
    let mut options = SnapshotOptions::default();
    for path in asked.exclude_from {
        let lines = blocking(move || files::read_text(&path)).await?;
        options.exclude.extend(lines.lines().map(String::from));
    }
    options.exclude.extend(asked.exclude);
    (options.to, options.check) = (asked.to.to, asked.check.into());
    options.schemes = asked.scheme.iter().map(|name| name.trim().into()).collect();
    (options.one_file_system, options.reread) = (asked.one_file_system, asked.reread);
    (options.compression, options.volume_size) = (asked.compression, asked.volume_size);
    (options.parity, options.dry_run) = (asked.parity, asked.dry_run);

    let taken = match asked.name.as_deref().map(typed::name).transpose() {
        Ok(name) => session.owner.snapshot(&asked.path, name, &options).await,
        Err(invalid) => Err(invalid.into()),
    };
    match taken {
        Ok(taken) => session.console.file(taken.name.bytes(), Ok(report(&taken, &options))),
        Err(error) if Exit::from(error.kind()) == Exit::Usage => return Err(error.into()),
        Err(error) => {
            let name = asked.name.as_deref().or(asked.path.file_name());
            let name = name.unwrap_or(asked.path.as_os_str()).as_bytes();
            session.console.file(name, super::adopt::refused(name, error));
        }
    }
    Ok(())
}

fn report(taken: &Taken, options: &SnapshotOptions) -> Report {
    let Taken { name, snapshot, added, changed, removed, bytes_sent, skipped, .. } = taken;
    let (id, size) =
        ((!options.dry_run).then(|| snapshot.id.to_string()), text::size(snapshot.size));
    let text = format!(
        "{:<9}  {name}  {}  ({}, {size}; {added} added, {changed} changed, {removed} removed; sent {}{})",
        if snapshot.partial { "partial" } else { "snapshot" },
        id.as_deref().unwrap_or("not stored"),
        entries(snapshot.entries),
        text::size(*bytes_sent),
        if options.check.is_some() { "; all checksums match" } else { "" },
    );
    let fields = json!({
        "snapshot": id,
        "time": snapshot.time.to_string(),
        "entries": snapshot.entries,
        "size": snapshot.size,
        "added": added,
        "changed": changed,
        "removed": removed,
        "bytes_sent": bytes_sent,
        "partial": snapshot.partial,
        "skipped": skipped_json(skipped),
    });
    let exit = if snapshot.partial { Exit::Error } else { Exit::Done };
    let mut report = Report { exit, warnings: warnings(taken), ..Report::new(text, fields) };
    match &taken.repaired {
        Ok(None) => {}
        Ok(Some(repaired)) => {
            let found = check::repaired(&name.to_string(), repaired, false);
            (report.exit, report.next) = (report.exit.max(found.exit), found.next);
            report = report.with("damaged_files", found.fields["damaged_files"].clone());
            if found.exit != Exit::Done {
                report.warnings.push(format!(
                    "the snapshot is stored, but the collection is not whole:\n{}",
                    found.text
                ));
            } else if repaired.was_damaged {
                report.warnings.push("the server had lost some of it; that was stored again, and every byte is there".into());
            }
        }
        Err(why) => {
            report.warnings.push(format!(
                "the snapshot is stored, but its audit did not pass ({})",
                explain(why)
            ));
            report.exit = report.exit.max(Exit::from(why.kind()).max(Exit::CouldNotCheck));
        }
    }
    copies::written(report, &taken.copies)
}

pub(super) fn skipped_json(skipped: &[Skipped]) -> Value {
    skipped
        .iter()
        .map(|it| named("path", &it.path, json!({ "reason": it.why.to_string() })))
        .collect()
}

pub(super) fn skipped_warnings(skipped: &[Skipped]) -> Vec<String> {
    let words = |Skipped { path, why, .. }: &Skipped| match why {
        client::Error::SkippedSpecial(_) => {
            format!("skipped {}, which is a socket, a pipe or a device", text::printable(path))
        }
        client::Error::Io(_, cause) => format!("left out {}: {cause}", text::printable(path)),
        why => format!("left out {}: {why}", text::printable(path)),
    };
    let mut warnings = Vec::from_iter(skipped.iter().take(SHOWN).map(words));
    if let more @ 1.. = skipped.len().saturating_sub(SHOWN) {
        warnings.push(format!("and {more} more; --json lists them all"));
    }
    warnings
}

fn warnings(taken: &Taken) -> Vec<String> {
    let mut warnings = skipped_warnings(&taken.skipped);
    if let Some(before) = taken.previous.filter(|_| taken.dropped_most()) {
        warnings.push(format!(
            "this snapshot is less than half of the previous one, which has {} and {}. Is a disk not mounted?",
            entries(before.entries),
            text::size(before.size),
        ));
    }
    if taken.keeps_terms {
        warnings.push(
            "it keeps the scheme and the parity that it began with; for others, use a new --name"
                .into(),
        );
    }
    warnings
}

pub(super) fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}
