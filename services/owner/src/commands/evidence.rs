//! `evidence export` and `evidence verify`.

use std::path::PathBuf;

use holdproof_proto::v1 as pb;
use holdproof_records::{Grant, PartyId, Signed};
use holdproof_runtime::{blocking, files, text};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{
    Watched,
    evidence::{self, Case, Conclusion},
};
use serde_json::json;

use crate::{
    catalog::{Delegation, Entry},
    cli::{Check, Export},
    console::Report,
    error::{Error, Exit},
    name::shown,
    session::Session,
    transfer::target::Target,
};

impl Session<'_> {
    pub(super) async fn export_evidence(&self, export: Export) -> Result<(), Error> {
        let entries = self.select_one(&export.name).await?;
        self.each(&entries, |entry| self.export_one(entry, &export)).await;
        Ok(())
    }

    async fn export_one(&self, entry: &Entry, export: &Export) -> Result<Report, Error> {
        let (file, mut warnings) = (self.load(entry).await?.file, Vec::new());
        let pages = file.table.pages().collect();
        let mut parts =
            pb::Evidence { version: Some(file.version.to_wire()), pages, ..Default::default() };
        if entry.delegation != Delegation::Never {
            match self.auditors_log(&file, evidence::MAX_ENTRIES).await {
                Ok((auditor, log)) => {
                    let grant = Grant { file: entry.id, auditor: Some(auditor), serial: 0 };
                    parts.grant = Some(Signed::new(grant, &self.identity.key).to_wire());
                    parts.auditor_log = log.records;
                }
                Err(error) => warnings.push(format!("it holds only your own log: {error}")),
            }
        }
        let (mut bytes, mut case) = self.bundle(&file, parts.clone()).await?;
        if case.conclusion == Conclusion::Unproven {
            if let Err(error) = self.seek_proof(entry, &file).await {
                warnings.push(format!("the server could not be asked for more: {error}"));
            }
            (bytes, case) = self.bundle(&file, parts).await?;
        }
        let (path, size) = (shown(&export.output), text::size(bytes.len() as u64));
        let (target, force) =
            (Target { root: export.output.clone(), below: PathBuf::new() }, export.force);
        blocking(move || target.write(&bytes, force)).await?;
        let text = format!(
            "exported   {}  ({size}, to {path})\n  it shows {}: {}",
            entry.name, case.conclusion, case.reason
        );
        let fields =
            json!({ "path": path, "finding": case.conclusion.to_string(), "reason": case.reason });
        Ok(Report { warnings, ..Report::new(text, fields) })
    }

    /// Adds our own log, seals the bundle, and checks it as an outsider would.
    async fn bundle(&self, file: &Watched, parts: pb::Evidence) -> Result<(Vec<u8>, Case), Error> {
        let owner_log = self.own_log(file, evidence::MAX_ENTRIES).await?.records;
        let bytes = evidence::seal(&pb::Evidence { owner_log, ..parts }, &self.identity.key);
        let checked = blocking(move || evidence::check(&bytes).map(|case| (bytes, case))).await;
        checked.map_err(|error| Error::Refused(format!("its logs make no valid evidence: {error}")))
    }

    /// Asks the server to sign for the chunks that it does not list as whole. If it admits nothing,
    /// and that costs no token, an audit gives a proof that is fresh.
    async fn seek_proof(&self, entry: &Entry, file: &Watched) -> Result<(), Error> {
        let whole = self.chunks_held_of(entry, &file.table).await?;
        let suspects = file.table.distinct().map(|row| row.id).filter(|id| !whole.contains(id));
        if let Some(admission) = self.verifier.exhibit(file, suspects).await {
            self.note(admission, false).await?;
        } else if !file.scheme.profile().counted() {
            self.audit_now(entry.id, entry.delegation.is_open(), Strength::default()).await?;
        }
        Ok(())
    }
}

/// Needs no home, no key and no network.
pub(super) async fn verify(check: Check) -> Result<Report, Error> {
    let path = check.file.clone();
    let checked = blocking(move || {
        files::read_start(&path, evidence::MAX_LEN).map(|it| evidence::check(&it))
    });
    let invalid = |reason: String| {
        let fields = json!({ "finding": "invalid", "reason": reason });
        Ok(Report { exit: Exit::Damage, ..Report::new(format!("invalid: {reason}"), fields) })
    };
    let case = match checked.await.map_err(Error::at(&check.file))? {
        Ok(case) => case,
        Err(error) => return invalid(error.to_string()),
    };
    let Case { conclusion, reason, file, version, entries, .. } = &case;
    let mut report = Report::new(
        format!(
            "{conclusion}: {reason}\n  file     {file}, version {version}, with {} logged",
            text::count(*entries as u64, "audit")
        ),
        json!({ "finding": conclusion.to_string(), "reason": reason, "id": file.to_string(), "version": version }),
    );
    let signers: [(&str, Option<PartyId>, Option<PartyId>); 3] = [
        ("owner", Some(case.owner), check.owner),
        ("server", Some(case.server), check.server),
        ("auditor", case.auditor, check.auditor),
    ];
    for (role, signer, expected) in signers {
        if expected.is_some() && signer != expected {
            return invalid(format!("its {role} is not the one that you expected"));
        }
        let note = if expected.is_some() { "as expected" } else { "not checked" };
        report.text.extend(signer.map(|key| format!("\n  {role:<8} {key}  ({note})")));
        report = report.with(role, signer.map(|key| key.to_string()));
    }
    if check.server.is_none() {
        report.text +=
            "\nAnyone can make keys. Give --server, with the key that its operator publishes.";
    }
    report.exit = match conclusion {
        Conclusion::Intact => Exit::Done,
        Conclusion::ServerAtFault => Exit::Damage,
        Conclusion::Unproven => Exit::CouldNotCheck,
    };
    Ok(report)
}
