//! `get`, of what is in a collection.

use std::io::ErrorKind;

use holdproof_client::{self as client, GetOptions, Restored, Target};
use holdproof_runtime::text;

use super::{
    check::{DamagedFiles, exit_of},
    get::stdout,
    snapshot::entries,
};
use crate::{
    console::{Console, Report},
    session::Part,
};

/// With no `target`, it goes to standard output.
pub(super) async fn restore(
    console: &Console,
    part: &Part,
    snapshot: &str,
    target: Option<Target>,
    options: GetOptions,
) {
    let Part { name, collection, path } = part;
    let report = async {
        let Some(target) = target else {
            return match collection.get_into(snapshot, path, stdout()?, options).await {
                Err(client::Error::Output(it)) if it.kind() == ErrorKind::BrokenPipe => {
                    Ok(Report::default())
                }
                got => Ok(trouble(&got?, options)),
            };
        };
        let place = text::path(&target.path());
        let mut failed = |path: &[u8], error| console.file(&part.name_of(path), Err(error));
        let got = collection.get(snapshot, path, target, options, &mut failed).await?;
        let (id, size) = (got.snapshot.id.to_string(), text::size(got.size));
        let result = if got.damaged_files.is_empty() { "got" } else { "salvaged" };
        let text = format!(
            "{result}  {name}  ({}, {size}, of snapshot {id}, to {place})",
            entries(got.entries)
        );
        let report = Report { text, ..trouble(&got, options) }.with("snapshot", id);
        Ok(report.with("entries", got.entries).with("size", got.size).with("path", place))
    };
    let advise = |report: Report| match collection.place().filter(|_| report.next.is_some()) {
        Some(place) => super::adopt::in_place(part.advising(report), place),
        None => part.advising(report),
    };
    console.file(name.bytes(), report.await.map(advise));
}

/// Reports whatever did not stop a restore.
fn trouble(got: &Restored, options: GetOptions) -> Report {
    let (files, mut report) = (DamagedFiles(&got.damaged_files), Report::default());
    if got.snapshot.partial {
        report.warnings.push(
            "this snapshot is partial: some of the folder could not be read when it was taken"
                .into(),
        );
    }
    if got.lacking_attributes > 0 {
        let entries = entries(got.lacking_attributes);
        report.warnings.push(format!(
            "some attributes or hard links of {entries} could not be restored by this user on this file system"
        ));
    }
    if got.rebuilt_chunks > 0 {
        let chunks = text::count(got.rebuilt_chunks, "chunk");
        report.warnings.push(format!(
            "the stored copy is damaged or unreadable; {chunks} came from parity or another copy"
        ));
        report.next = Some("holdproof repair NAME");
    }
    if !got.damaged_files.is_empty() {
        let what = if options.salvage {
            "have zeros for what is lost"
        } else {
            "were left out; --salvage writes what survives of them"
        };
        report.warnings.push(format!("these files are damaged, and {what}:{files}"));
        (report.exit, report.next) =
            (exit_of(got.verdict), Some("holdproof repair NAME --from ORIGINAL"));
    }
    let lost = got.lost_version.map(client::Error::CollectionRolledBack);
    report.with("damaged_files", files.to_json()).despite_losing(lost)
}
