//! `snapshots`, `diff` and `forget`.

use std::ffi::OsString;

use holdproof_client::{self as client, Change, File, ForgetOptions, Snapshot};
use holdproof_runtime::text;
use serde_json::{Value, json};

use super::{copies, snapshot::entries};
use crate::{
    cli::{Diff, Forget},
    console::Report,
    error::{Error, Exit, explain},
    session::Session,
};

pub(super) async fn snapshots(session: &Session<'_>, name: &OsString) -> Result<(), Error> {
    let work = async |file: &File| {
        let all = file.collection().ok_or(client::Error::NotACollection)?.snapshots().await?;
        let heading = format!("{}: {}", file.name(), text::count(all.len() as u64, "snapshot"));
        let fields = |it: &Snapshot| {
            json!({
                "id": it.id.to_string(),
                "time": it.time.to_string(),
                "entries": it.entries,
                "size": it.size,
                "partial": it.partial,
            })
        };
        let fields = json!({ "snapshots": Value::from_iter(all.iter().map(fields)) });
        Ok(Report::new(heading + &lines(&all), fields))
    };
    session.each(&session.select(std::slice::from_ref(name)).await?, work).await;
    Ok(())
}

pub(super) async fn diff(
    session: &Session<'_>,
    Diff { name, old, new, .. }: Diff,
) -> Result<(), Error> {
    let console = session.console;
    let work = async |file: &File| {
        let collection = file.collection().ok_or(client::Error::NotACollection)?;
        let mut lists: [(u64, Vec<Value>); 3] = Default::default();
        let mut each = |change, path: &[u8]| {
            let ((count, list), sign) = match change {
                Change::Added => (&mut lists[0], '+'),
                Change::Changed => (&mut lists[1], 'M'),
                Change::Removed => (&mut lists[2], '-'),
            };
            *count += 1;
            match console.is_json() {
                true => list.push(
                    str::from_utf8(path).map_or_else(|_| text::printable(path), Into::into).into(),
                ),
                false => console.print(&format!("{sign} {}", text::printable(path))),
            }
        };
        let [old, new] =
            collection.diff([&old, &new], &mut each).await?.map(|it| it.id.to_string());
        let [(added, a), (changed, c), (removed, r)] = lists;
        let text = format!(
            "{}  from {old} to {new}: {added} added, {changed} changed, {removed} removed",
            file.name()
        );
        let report = Report::new(text, json!({ "from": old, "to": new }));
        Ok(report.with("added", a).with("changed", c).with("removed", r))
    };
    session.each(&session.select_one(&name).await?, work).await;
    Ok(())
}

pub(super) async fn forget(session: &Session<'_>, asked: Forget) -> Result<(), Error> {
    let mut options = ForgetOptions::default();
    (options.snapshots, options.dry_run) = (asked.snapshots, asked.dry_run);
    let keep = &mut options.keep;
    (keep.last, keep.daily, keep.weekly) = (asked.keep_last, asked.keep_daily, asked.keep_weekly);
    (keep.monthly, keep.yearly) = (asked.keep_monthly, asked.keep_yearly);
    session.console.count_bytes(None);
    let work = async |file: &File| {
        let forgot =
            file.collection().ok_or(client::Error::NotACollection)?.forget(&options).await?;
        let (gone, freed) = (&forgot.snapshots, *forgot.bytes_freed.as_ref().unwrap_or(&0));
        let [verb, frees] =
            if options.dry_run { ["would forget", "free about"] } else { ["forgot", "freed"] };
        let count = text::count(gone.len() as u64, "snapshot");
        let text = format!(
            "{verb}  {}  {count}, and {frees} {}{}",
            file.name(),
            text::size(freed),
            lines(gone)
        );
        let ids = Value::from_iter(gone.iter().map(|it| it.id.to_string()));
        let mut report = Report::new(text, json!({ "forgotten": ids, "bytes_freed": freed }));
        if let Err(why) = &forgot.bytes_freed {
            report.warnings.push(format!(
                "their space has not been freed; `holdproof forget NAME` tries that again ({})",
                explain(why)
            ));
            report.exit = Exit::from(why.kind());
        }
        Ok(copies::written(report, &forgot.copies))
    };
    session.each(&session.select_one(&asked.name).await?, work).await;
    Ok(())
}

/// One for each, after the line that they are added to.
fn lines(snapshots: &[Snapshot]) -> String {
    let line = |it: &Snapshot| {
        let (size, partial) = (text::size(it.size), if it.partial { "  partial" } else { "" });
        format!("\n  {}  {}  {size:>10}  {}{partial}", it.id, it.time, entries(it.entries))
    };
    snapshots.iter().map(line).collect()
}
