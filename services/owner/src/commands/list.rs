//! `ls` and `rm`.

use std::ffi::OsString;

use holdproof_proto::v1 as pb;
use holdproof_records::Manifest;
use holdproof_runtime::text;
use serde_json::json;

use crate::{
    catalog::{self, Delegation, Entry},
    console::Report,
    error::Error,
    session::Session,
};

/// The fields that say which stored file this is.
pub(super) fn describe(text: String, entry: &Entry, manifest: &Manifest) -> Report {
    let fields = json!({
        "id": entry.id.to_string(),
        "size": manifest.size,
        "scheme": entry.scheme,
        "version": entry.version,
        "folder": manifest.folder,
        "parity": manifest.parity.as_ref().map(|parity| parity.share.to_string()),
    });
    Report::new(text, fields)
}

impl Session<'_> {
    pub(super) async fn ls(&self, names: &[OsString]) -> Result<(), Error> {
        for entry in self.select(names).await? {
            let report = self.manifest(&entry).map(|manifest| {
                let Entry { name, scheme, version, .. } = &entry;
                let (size, slash) =
                    (text::size(manifest.size), if manifest.folder { "/" } else { "" });
                describe(
                    format!("{size:>10}  {scheme:<9}  v{version:<3}  {name}{slash}"),
                    &entry,
                    &manifest,
                )
            });
            self.console.file(entry.name.bytes(), report);
        }
        Ok(())
    }

    pub(super) async fn rm(&self, names: &[OsString]) -> Result<(), Error> {
        let entries = self.select_where(names, |_| true).await?;
        self.each_counted(&entries, |entry| self.rm_one(entry)).await;
        Ok(())
    }

    async fn rm_one(&self, entry: &Entry) -> Result<Report, Error> {
        let deletion = self.delete(entry.id).await?;
        let text = format!("removed  {}", entry.name);
        let mut report = match self.manifest(entry) {
            Ok(manifest) => describe(text, entry, &manifest),
            // An upload that never finished has none.
            Err(_) => {
                Report::new(text, json!({ "id": entry.id.to_string(), "scheme": entry.scheme }))
            }
        };
        if entry.delegation != Delegation::Never {
            let request = pb::ForgetRequest { deletion: Some(deletion.to_wire()) };
            if let Err(error) = self.ask_auditor(self.auditor().forget(request)).await {
                report.warnings.push(format!(
                    "the auditor will learn of it from the server instead ({error})"
                ));
            }
        }
        catalog::remove(self.db(), entry.id).await?;
        // Most files never had one.
        let _ = std::fs::remove_file(self.lock_path(entry));
        Ok(report)
    }
}
