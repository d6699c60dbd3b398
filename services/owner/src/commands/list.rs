//! `ls` and `rm`.

use std::ffi::OsString;

use holdproof_client::{File, FileInfo};
use holdproof_runtime::text;
use serde_json::json;

use crate::{
    console::Report,
    error::{Error, explain},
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
    });
    Report::new(text, fields)
}

pub(super) async fn ls(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    for file in session.select(names).await? {
        let report = file.info().map(|info| {
            let FileInfo { name, scheme, version, .. } = &info;
            let (size, slash) = (text::size(info.size), if info.folder { "/" } else { "" });
            describe(format!("{size:>10}  {scheme:<9}  v{version:<3}  {name}{slash}"), &info)
        });
        session.console.file(file.name().bytes(), report);
    }
    Ok(())
}

pub(super) async fn rm(session: &Session<'_>, names: &[OsString]) -> Result<(), Error> {
    let files =
        session.select_from(names, async |it| session.owner.files_and_uploads(it).await).await?;
    let work = async |file: &File| {
        let (untold, text) = (file.remove().await?, format!("removed  {}", file.name()));
        let mut report = match file.info() {
            Ok(info) => describe(text, &info),
            // An upload that never finished has none.
            Err(_) => {
                Report::new(text, json!({ "id": file.id().to_string(), "scheme": file.scheme() }))
            }
        };
        report.warnings.extend(untold.map(|why| {
            format!("the auditor will learn of it from the server instead ({})", explain(&why))
        }));
        Ok(report)
    };
    session.each_counted(&files, work).await;
    Ok(())
}
