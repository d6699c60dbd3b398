//! `adopt` and `pause`, and what other commands say of places and of failed checks.

use std::{fmt, os::unix::ffi::OsStrExt};

use holdproof_client::{self as client, AdoptOptions, Adopted, File, Mismatch, Verdict};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::{
    check, copies,
    snapshot::{entries, skipped_json, skipped_warnings},
};
use crate::{
    cli,
    console::{Report, named},
    error::{Error, Exit, explain},
    session::Session,
    typed,
};

const IN_PLACE: &str = "nothing writes to a place, so put the files back yourself: `holdproof locate NAME` \
                        names them, and `holdproof get` has them if there is another copy. Then run \
                        `holdproof adopt PLACE --name NAME`, with --accept if the change was meant";
const HELD_UP: &str = "an accepted change goes on failing audits while a file in the same chunks cannot be \
                       read; run this again once the server can read what was left out";

/// Files, each with what is wrong with it.
struct Mismatches<'a>(&'a [Mismatch]);

pub(super) async fn adopt(session: &Session<'_>, asked: cli::Adopt) -> Result<(), Error> {
    let mut options = AdoptOptions::default();
    (options.provider, options.from) = (asked.provider, asked.from);
    (options.exclude, options.check) = (asked.exclude, asked.check.into());
    (options.accept, options.volume_size) = (asked.accept, asked.volume_size);
    options.schemes = asked.scheme.iter().map(|name| name.trim().into()).collect();
    let place = asked.place.as_bytes();
    let adopted = match asked.name.as_deref().map(typed::name).transpose() {
        Ok(name) => session.owner.adopt(place, name, &options).await,
        Err(invalid) => Err(invalid.into()),
    };
    match adopted {
        Ok(adopted) => session.console.file(adopted.name.bytes(), Ok(report(&adopted, place))),
        Err(error) if Exit::from(error.kind()) == Exit::Usage => return Err(error.into()),
        Err(error) => {
            let last = place.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty());
            let name = asked.name.as_deref().map(OsStrExt::as_bytes).or(last).unwrap_or(place);
            session.console.file(name, refused(name, error));
        }
    }
    Ok(())
}

pub(super) async fn pause(session: &Session<'_>, asked: cli::Pause) -> Result<(), Error> {
    let files = session.select(&asked.files.names).await?;
    let work = async |file: &File| {
        let until = file.pause(asked.length).await?.to_string();
        Ok(Report::new(
            format!("paused  {}  until {until}", file.name()),
            json!({ "paused_until": until }),
        ))
    };
    session.each(&files, work).await;
    Ok(())
}

/// Names the files, if it is an error that has some.
pub(super) fn refused(name: &[u8], error: client::Error) -> Result<Report, client::Error> {
    let client::Error::Mismatched(files) = &error else { return Err(error) };
    let (name, files) = (text::printable(name), Mismatches(files));
    let fields = json!({ "damaged_files": files.to_json(), "error": error.to_string() });
    let next = Some(
        "put those files right, or leave unlisted ones out with --exclude, and run this again",
    );
    Ok(Report {
        exit: Exit::Damage,
        next,
        ..Report::new(format!("failed  {name}  {error}{files}"), fields)
    })
}

/// The same report, with what to do about damage in this place.
pub(super) fn in_place(report: Report, place: Vec<u8>) -> Report {
    Report { next: Some(IN_PLACE), place: Some(place), ..report }
}

/// A first adoption that broke off has only some files under audit, so no check of it counts.
pub(super) fn unless_unfinished(mut report: Report, file: &File) -> Report {
    if file.is_in_place() && file.info().is_ok_and(|it| it.snapshots == Some(0)) {
        report
            .warnings
            .push("its adoption is unfinished, so not all of its files are audited".into());
        report.exit = report.exit.max(Exit::CouldNotCheck);
        report.next = report.next.or(Some("run the same `holdproof adopt` again"));
    }
    report
}

fn report(adopted: &Adopted, place: &[u8]) -> Report {
    let Adopted { name, snapshot, added, bytes_sent, skipped, .. } = adopted;
    let (damaged, accepted) =
        (Mismatches(&adopted.damaged_files), Mismatches(&adopted.accepted_files));
    let (word, exit) = match damaged.0 {
        [_, ..] => ("damaged", Exit::Damage),
        [] if snapshot.partial => ("partial", Exit::CouldNotCheck),
        [] => ("adopted", Exit::Done),
    };
    let counts = [(accepted.0.len(), "accepted"), (damaged.0.len(), "changed or missing")];
    let counts =
        counts.iter().filter(|it| it.0 > 0).map(|(count, what)| format!(", {count} {what}"));
    let text = format!(
        "{word:<9}  {name}  ({}, {}; {added} added{}; sent {}){damaged}{accepted:#}",
        entries(snapshot.entries),
        text::size(snapshot.size),
        String::from_iter(counts),
        text::size(*bytes_sent),
    );
    let fields = json!({
        "entries": snapshot.entries,
        "size": snapshot.size,
        "added": added,
        "bytes_sent": bytes_sent,
        "damaged_files": damaged.to_json(),
        "accepted_files": accepted.to_json(),
        "partial": snapshot.partial,
        "skipped": skipped_json(skipped),
    });
    let mut report =
        Report { exit, warnings: skipped_warnings(skipped), ..Report::new(text, fields) };
    match &adopted.checked {
        Ok(Some(checked)) if checked.verdict != Verdict::Passed => {
            let found = check::checked(&name.to_string(), checked, "passed");
            report.exit = report.exit.max(found.exit);
            report.warnings.push(format!("it is not whole:\n{}", found.text));
            if snapshot.partial && !accepted.0.is_empty() {
                report.warnings.push(HELD_UP.into());
            }
            if damaged.0.is_empty() {
                report = report.with("damaged_files", found.fields["damaged_files"].clone());
            }
        }
        Ok(_) => {}
        Err(why) => {
            report
                .warnings
                .push(format!("it is adopted, but its audit did not pass ({})", explain(why)));
            report.exit = report.exit.max(Exit::from(why.kind()).max(Exit::CouldNotCheck));
        }
    }
    let report = if report.exit == Exit::Damage { in_place(report, place.into()) } else { report };
    copies::written(report, &adopted.copies)
}

impl Mismatches<'_> {
    fn to_json(&self) -> Value {
        self.0.iter().map(|it| named("path", &it.path, json!({ "reason": it.reason }))).collect()
    }
}

/// One line for each, after the line that it is added to. With `#`, they are called accepted.
impl fmt::Display for Mismatches<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = if f.alternate() { "accepted: " } else { "" };
        for Mismatch { path, reason, .. } in self.0.iter().take(check::SHOWN) {
            let path = if path.is_empty() { ".".into() } else { text::printable(path) };
            write!(f, "\n  {path}  {start}{reason}")?;
        }
        match self.0.len().saturating_sub(check::SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more; --json lists them all"),
        }
    }
}
