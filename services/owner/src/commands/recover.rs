//! Rebuilding the catalog from the seed alone.
//!
//! The server's list is believed only as far as our own signatures go. It could still leave a file
//! out or show an old version, and only the auditor's list can reveal that.

use std::collections::HashMap;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, FileId, Manifest, Share, Timestamp, Version};
use holdproof_runtime::{blocking, db, text, within};
use holdproof_verifier::{Finding, ledger};

use super::{list::describe, status::on_our_clock};
use crate::{
    catalog::{self, Delegation, Entry},
    cli::Tokens,
    console::Report,
    error::{Error, Exit},
    name::Name,
    session::Session,
};

/// What the auditor knows of a file.
struct Witnessed {
    status: pb::FileStatus,
    version: Version,
    name: Vec<u8>,
}

impl Session<'_> {
    pub(super) async fn recover(&self) -> Result<(), Error> {
        let asked = self.witnessed().await;
        let answered = asked.as_ref().map(drop).map_err(ToString::to_string);
        let mut witnessed = asked.unwrap_or_default();
        let mut files =
            self.ask_storage(self.verifier.storage().list_files(pb::ListFilesRequest {})).await?;
        let mut last = None;
        while let Some(stored) = within(self.stall_limit(), files.message())
            .await
            .map_err(Error::from_call(&self.verifier.link))?
        {
            let version = self.check_listed(&stored, last).map_err(|error| {
                Error::Refused(format!(
                    "the storage server's list is not valid: {error}; tell its operator"
                ))
            })?;
            let id = *last.insert(version.commit().file);
            let witness = witnessed.remove(&id);
            let whole = version.commit().manifest_digest == Digest::of(&stored.manifest);
            match Manifest::open(&stored.manifest, &self.identity.seed, id).ok().filter(|_| whole) {
                Some(manifest) => self.console.file(
                    &manifest.name.clone(),
                    self.recover_one(&version, manifest, &stored.manifest, witness).await,
                ),
                None => {
                    let why = "the server has lost its manifest, and so its name and key";
                    self.report_missing(id, witness.map(|it| it.name).unwrap_or_default(), why);
                }
            }
        }
        for (id, witness) in witnessed {
            if !self.is_our_deletion(self.get_version(id).await?.deletion, id) {
                let why =
                    "the auditor has the server's receipt for it, and the server does not list it";
                self.report_missing(id, witness.name, why);
            }
        }
        self.console
            .warn("a file that was never delegated could have been left out, with no way to tell");
        answered.map_err(|why| {
            Error::Unchecked(format!(
                "no file was cross-checked, and no delegation restored ({why}); run this again"
            ))
        })
    }

    fn report_missing(&self, id: FileId, name: Vec<u8>, why: &str) {
        let name = if name.is_empty() { format!("(file {id})").into_bytes() } else { name };
        let text = format!("missing    {}  {why}", text::printable(&name));
        let next = Some("take this up with the storage server's operator");
        let report = Report { text, exit: Exit::Damage, next, ..Report::default() };
        self.console.file(&name, Ok(report.with("id", id.to_string()).with("result", "missing")));
    }

    /// The ids must rise, or a server could list one file for ever.
    fn check_listed(
        &self,
        stored: &pb::StoredVersion,
        last: Option<FileId>,
    ) -> Result<Version, records::Error> {
        let version = Version::from_wire(stored.version.clone())?;
        let parties = (version.commit().signer(), Some(version.receipt().signer()));
        if parties != (self.identity.party(), self.verifier.link.peer())
            || Some(version.commit().file) <= last
        {
            return Err(records::Error::Mismatch("an entry is not yours, or is out of order"));
        }
        Ok(version)
    }

    async fn recover_one(
        &self,
        version: &Version,
        manifest: Manifest,
        sealed: &[u8],
        witness: Option<Witnessed>,
    ) -> Result<Report, Error> {
        let commit = version.commit();
        let profile = self.verifier.registry.for_commit(commit)?.profile();
        let entry = self.entry_for(commit.file, &commit.scheme, &manifest).await?;
        let access = pb::Access { receipt: Some(version.receipt().to_wire()), grant: None };
        let table = self
            .verifier
            .fetch_table(access, version)
            .await
            .map_err(Error::from_call(&self.verifier.link))?;
        // The audit key does not depend on the content, so a tagger that has seen none gives it.
        let fewest =
            Tokens { count: Some(1), confidence: Some(Share::ALL) }.order(&profile, 0, None);
        let tagging = self.tagging(&entry, &manifest.secret, fewest).await?;
        let audit_key = blocking(move || tagging.finish()).await.audit_key;
        if Digest::of(&audit_key) != commit.audit_key_digest {
            return Err(
                db::Error::from(records::Error::Mismatch("its audit key comes out wrong")).into()
            );
        }

        let mut tx = self.db().write().await?;
        catalog::settle(&mut tx, version, sealed).await?;
        ledger::watch(&mut tx, version, &table, &audit_key, None).await?;
        let serial = catalog::next_serial(&mut tx, entry.id).await?;
        // It may have been, and then `revoke` must reach the server.
        catalog::set_published(&mut tx, entry.id, serial, profile.public).await?;
        let mut behind = None;
        if let Some(Witnessed { status, version: theirs, .. }) = &witness {
            let state = if status.delegated { Delegation::Accepted } else { Delegation::Revoked };
            catalog::set_delegation(
                &mut tx,
                entry.id,
                serial,
                state,
                (!status.delegated).then_some(status),
            )
            .await?;
            catalog::raise_signed(&mut tx, entry.id, theirs.commit().version).await?;
            let (has, had) = (commit.version, theirs.commit().version);
            if had >= has && theirs.commit().digest() != commit.digest() {
                let reason =
                    format!("the server shows version {has}, in place of its version {had}");
                ledger::record(
                    &mut tx,
                    &self.identity.key,
                    &Finding::damage(theirs, reason.clone()),
                )
                .await?;
                behind = Some(reason);
            }
        }
        tx.commit().await?;

        let checked = witness.is_some_and(|witness| witness.status.delegated);
        let (result, detail) = match &behind {
            Some(reason) => ("rolled back", reason.as_str()),
            None if checked => ("recovered", "delegated; the auditor confirms this version"),
            None => ("recovered", "not delegated, so it could not be checked for roll-back"),
        };
        let entry = Entry { version: commit.version, ..entry };
        let mut report =
            describe(format!("{result:<9}  {}  {detail}", entry.name), &entry, &manifest);
        if behind.is_some() {
            (report.exit, report.next) = (Exit::Damage, Error::RolledBack(commit.version).next());
        }
        if profile.counted() {
            report.warnings.push(
                "your own tokens count as spent; make more with `holdproof renew NAME`".into(),
            );
        }
        Ok(report.with("result", result).with("delegated", checked).with("cross_checked", checked))
    }

    /// The file's row in the catalog. If another file has its name, it gets its id added to that.
    async fn entry_for(
        &self,
        id: FileId,
        scheme: &str,
        manifest: &Manifest,
    ) -> Result<Entry, Error> {
        for name in [manifest.name.clone(), [&manifest.name, format!(".{id}").as_bytes()].concat()]
        {
            catalog::reserve(self.db(), &Name::new(&name)?, id, scheme).await?;
            if let Some(entry) = catalog::find_by_id(&mut self.db().read().await?, id).await? {
                return Ok(entry);
            }
        }
        Err(Error::Refused("its name is taken".into()))
    }

    /// The auditor's list, as far as our own signatures back it.
    async fn witnessed(&self) -> Result<HashMap<FileId, Witnessed>, Error> {
        let (mut all, mut after) = (HashMap::new(), Vec::new());
        loop {
            let (request, asked, known) =
                (pb::ListDelegationsRequest { after: after.clone() }, Timestamp::now(), all.len());
            for entry in self.ask_auditor(self.auditor().list_delegations(request)).await?.entries {
                let version = Version::from_wire(entry.version)
                    .ok()
                    .filter(|it| it.commit().signer() == self.identity.party());
                if let (Some(version), Some(status)) = (version, entry.status) {
                    after = version.commit().file.to_vec();
                    all.insert(
                        version.commit().file,
                        Witnessed {
                            status: on_our_clock(status, asked),
                            version,
                            name: entry.name,
                        },
                    );
                }
            }
            if all.len() == known {
                return Ok(all);
            }
        }
    }
}
