//! `ls` and `rm`.

use holdproof_client::{EntryKind, File, FileInfo, Listed};
use holdproof_runtime::text;
use serde_json::json;

use super::copies;
use crate::{
    cli::{Ls, Rm},
    console::Report,
    error::{Error, Exit, explain},
    session::Session,
};

/// The fields that say which stored file this is.
pub(super) fn describe(text: String, file: &FileInfo) -> Report {
    let fields = json!({
        "id": file.id.to_string(),
        "size": file.size,
        "scheme": file.scheme,
        "version": file.version,
        "folder": file.folder,
        "parity": file.parity.map(|share| share.to_string()),
        "kind": if file.snapshots.is_some() { "collection" } else { "file" },
    });
    let mut report = Report::new(text, fields);
    if let Some(place) = &file.place {
        report = report.with("place", text::printable(place));
    }
    match file.snapshots {
        Some(count) => report.with("snapshot_count", count).with("volumes", file.volumes),
        None => report,
    }
}

pub(super) async fn ls(session: &Session<'_>, Ls { files, snapshot, .. }: Ls) -> Result<(), Error> {
    let (console, (parts, files)) =
        (session.console, session.select_with_parts(&files.names).await?);
    if snapshot.is_some() && !files.is_empty() {
        return Err(Error::Usage("--snapshot goes with the name of a collection".into()));
    }
    for file in files {
        let report = file.info().map(|info| {
            let FileInfo { name, scheme, version, .. } = &info;
            let end = match (&info.place, info.snapshots) {
                (Some(place), Some(0)) => {
                    format!("/  (being adopted from {})", text::printable(place))
                }
                (Some(place), _) => format!("/  (adopted from {})", text::printable(place)),
                (None, Some(count)) => format!("/  ({})", text::count(count, "snapshot")),
                (None, None) => if info.folder { "/" } else { "" }.into(),
            };
            describe(
                format!("{:>10}  {scheme:<9}  v{version:<3}  {name}{end}", text::size(info.size)),
                &info,
            )
        });
        let copies = file.copy_states().await;
        console.file(file.name().bytes(), report.and_then(|it| Ok(copies::listed(it, &copies?))));
    }
    for part in parts {
        let mut each = |path: &[u8], listed: Result<Listed, _>| {
            let name = part.name_of(path);
            console.file(&name, listed.map(|listed| entry(&name, listed)));
        };
        let snapshot = snapshot.as_deref().unwrap_or("latest");
        if let Err(error) = part.collection.list(snapshot, &part.path, &mut each).await {
            console.file(part.name.bytes(), Err(error));
        }
    }
    Ok(())
}

fn entry(name: &[u8], Listed { kind, size, mode, modified, .. }: Listed) -> Report {
    let (word, end) = match &kind {
        EntryKind::File => ("file", String::new()),
        EntryKind::Folder => ("folder", "/".into()),
        EntryKind::Link(target) => ("link", format!(" -> {}", text::printable(target))),
    };
    let (mode, modified) = (format!("{mode:04o}"), modified.to_string());
    let text =
        format!("{:>10}  {mode}  {modified}  {}{end}", text::size(size), text::printable(name));
    let report = Report::new(
        text,
        json!({ "size": size, "kind": word, "mode": mode, "modified": modified }),
    );
    match kind {
        EntryKind::Link(target) => report.with("target", text::printable(&target)),
        _ => report,
    }
}

pub(super) async fn rm(
    session: &Session<'_>,
    Rm { files, provider, drop_changes }: Rm,
) -> Result<(), Error> {
    let files = session
        .select_from(&files.names, async |it| session.owner.files_and_uploads(it).await)
        .await?;
    let work = async |file: &File| {
        let (removed, text) = match &provider {
            Some(at) => (
                file.remove_copy(at, drop_changes).await?,
                format!("removed  {} at {at}", file.name()),
            ),
            None => (file.remove().await?, format!("removed  {}", file.name())),
        };
        let mut report = match file.info() {
            Ok(info) => describe(text, &info),
            // An upload that never finished has none.
            Err(_) => {
                Report::new(text, json!({ "id": file.id().to_string(), "scheme": file.scheme() }))
            }
        };
        for (name, why) in &removed.providers_not_told {
            report.warnings.push(format!(
                "`{name}` is unreachable; a later command will tell it to delete its copy ({why})"
            ));
            // A copy is removed by itself when its provider is gone for good.
            report.exit = if provider.is_some() { Exit::Done } else { Exit::CouldNotCheck };
        }
        report.warnings.extend(removed.auditor_not_told.map(|why| {
            format!("the auditor will learn of it from the server instead ({})", explain(&why))
        }));
        Ok(report)
    };
    session.each_counted(&files, work).await;
    Ok(())
}
