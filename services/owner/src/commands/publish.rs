//! `publish`, and `audit --public`.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Grant, Signed};
use holdproof_runtime::{blocking, files};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{Publication, ledger};
use serde_json::json;

use crate::{
    catalog::{self, Entry},
    cli::Export,
    console::Report,
    error::{Error, Exit},
    name::shown,
    session::Session,
    transfer::target::Target,
};

impl Session<'_> {
    pub(super) async fn publish(&self, publish: Export) -> Result<(), Error> {
        let entries = self.select_one(&publish.name).await?;
        self.each(&entries, |entry| self.publish_one(entry, &publish)).await;
        Ok(())
    }

    async fn publish_one(&self, entry: &Entry, publish: &Export) -> Result<Report, Error> {
        let file = self.verifier.watched(entry.id).await?;
        if !file.scheme.profile().public {
            let public = self.verifier.registry.profiles().filter(|profile| profile.public);
            return Err(Error::Refused(format!(
                "audits under `{}` need a secret; to publish, store the file with --scheme {}",
                entry.scheme,
                public.map(|profile| profile.name).collect::<Vec<_>>().join(" or "),
            )));
        }
        let mut tx = self.db().write().await?;
        let serial = catalog::next_serial(&mut tx, entry.id).await?;
        catalog::set_published(&mut tx, entry.id, serial, true).await?;
        tx.commit().await?;
        let grant =
            Signed::new(Grant { file: entry.id, auditor: None, serial }, &self.identity.key);
        let publication = Publication { version: file.version, grant, table: file.table };
        let (target, force) =
            (Target { root: publish.output.clone(), below: PathBuf::new() }, publish.force);
        blocking(move || target.write(&publication.encode(), force)).await?;
        let path = shown(&publish.output);
        let text = format!(
            "published  {}  any enrolled party can now run `holdproof audit --public {path}`",
            entry.name
        );
        Ok(Report::new(text, json!({ "id": entry.id.to_string(), "path": path })))
    }

    pub(super) async fn audit_public(&self, path: &Path, strength: Strength) {
        self.console
            .file(path.as_os_str().as_bytes(), self.audit_publication(path, strength).await);
    }

    /// The file joins our ledger, so that a challenge which goes unanswered is asked again.
    async fn audit_publication(&self, path: &Path, strength: Strength) -> Result<Report, Error> {
        let owned = path.to_owned();
        let bytes = blocking(move || files::read_start(&owned, Publication::MAX_LEN));
        let bytes = bytes.await.map_err(Error::at(path))?;
        let invalid =
            |error| Error::Refused(format!("not a valid file from `holdproof publish`: {error}"));
        let Publication { version, grant, table } = Publication::decode(&bytes).map_err(invalid)?;
        let (id, owner) = (grant.file, grant.signer());
        if !self.verifier.registry.for_commit(version.commit())?.profile().public {
            return Err(invalid(records::Error::Mismatch("its scheme needs a secret")));
        }
        // Anyone can sign a receipt. This call shows whose would bind the server that we ask.
        self.ask_storage(self.verifier.storage().negotiate(pb::NegotiateRequest::default()))
            .await?;
        if self.verifier.link.peer() != Some(version.receipt().signer()) {
            return Err(invalid(records::Error::Mismatch(
                "its receipt is not this storage server's",
            )));
        }
        let mut tx = self.db().write().await?;
        if !ledger::watch(&mut tx, &version, &table, &[], Some(&grant)).await? {
            return Err(invalid(records::Error::Mismatch("its file id is another owner's")));
        }
        tx.commit().await?;
        let finding = self.audit_now(id, false, strength).await?;
        let label = format!("{} (file {id} of owner {owner})", shown(path));
        let mut report = super::audit::report(&label, &finding, "its owner has deleted it");
        report.next =
            (report.exit == Exit::Damage).then_some("tell its owner to run `holdproof repair`");
        Ok(report.with("id", id.to_string()).with("owner", owner.to_string()))
    }
}
