//! Rebuilding the catalog from the seed alone.
//!
//! The server's list is believed only as far as our own signatures go. It could still leave a file
//! out or show an old version, and only the auditor's list can reveal that.

use std::collections::HashMap;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, FileId, Manifest, Mark, Standing, Version};
use holdproof_runtime::{blocking, db};
use holdproof_schemes::Profile;
use holdproof_verifier::{Finding, health::Report, ledger};

use crate::{
    catalog::{self, Delegation, Entry, Record},
    error::Error,
    file::{FileInfo, written::EachFile},
    home::Home,
    name::Name,
    volume::{Site, tokens::Tokens},
};

/// A file that is in the catalog again.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "it may have been rolled back"]
#[non_exhaustive]
pub struct Recovered {
    /// As the server has it.
    pub file: FileInfo,
    /// Whether the auditor audits it, and so could say which version there should be.
    pub delegated: bool,
    /// How the server's version differs from the one that the auditor knows. That is damage.
    pub rolled_back: Option<String>,
    /// Whether its scheme counts audits. The owner's own tokens then count as spent.
    pub tokens_spent: bool,
}

/// What the auditor knows of a file.
struct Witnessed {
    status: pb::FileStatus,
    version: Version,
    name: Vec<u8>,
}

pub(crate) async fn recover(site: &Site, each: EachFile<'_, Recovered>) -> Result<(), Error> {
    let Site { home, provider } = site;
    let (mut witnessed, answered) = match witnessed(home).await {
        Ok(all) => (all, Ok(())),
        Err(error) => (HashMap::new(), Err(Error::NotCrossChecked(error.into()))),
    };
    let mut files = provider.ask(provider.client().list_files(pb::ListFilesRequest {})).await?;
    let mut last = None;
    while let Some(stored) = provider.step(files.message()).await? {
        let version = check_listed(site, &stored, last).map_err(Error::BadList)?;
        let id = *last.insert(version.commit().file);
        let witness = witnessed.remove(&id);
        let whole = version.commit().manifest_digest == Digest::of(&stored.manifest);
        match Manifest::open(&stored.manifest, &home.identity.seed, id) {
            Ok(manifest) if whole => {
                let recovered =
                    recover_one(site, &version, &manifest, &stored.manifest, witness).await;
                each(&manifest.name, recovered);
            }
            _ => each(&label(id, witness), Err(Error::ManifestLost(id))),
        }
    }
    for (id, witness) in witnessed {
        if !home.has_deleted(provider.version(id).await?.deletion, id) {
            each(&label(id, Some(witness)), Err(Error::NotListed(id)));
        }
    }
    answered
}

/// What to call a file whose manifest we do not have.
fn label(id: FileId, witness: Option<Witnessed>) -> Vec<u8> {
    let shared = witness.map(|witness| witness.name).filter(|name| !name.is_empty());
    shared.unwrap_or_else(|| format!("(file {id})").into_bytes())
}

/// The ids must rise, or a server could list one file for ever.
fn check_listed(
    Site { home, provider }: &Site,
    stored: &pb::StoredVersion,
    last: Option<FileId>,
) -> Result<Version, records::Error> {
    let version = Version::from_wire(stored.version.clone())?;
    let parties = (version.commit().signer(), Some(version.receipt().signer()));
    if parties != (home.identity.party(), provider.key()) || Some(version.commit().file) <= last {
        return Err(records::Error::Mismatch("an entry is not yours, or is out of order"));
    }
    Ok(version)
}

async fn recover_one(
    site: &Site,
    version: &Version,
    manifest: &Manifest,
    sealed: &[u8],
    witness: Option<Witnessed>,
) -> Result<Recovered, Error> {
    let (Site { home, provider }, commit) = (site, version.commit());
    let (id, profile) = (commit.file, home.registry.for_commit(commit)?.profile());
    let Entry { name, record } = entry_for(home, id, &profile, manifest).await?;
    let table = provider.table(version).await.map_err(|status| provider.failure(&status))?;
    // The audit key does not depend on the content, so a tagger that has seen none gives it.
    let (volume, fewest) = (site.volume(record), Tokens::whole(1).order(&profile, 0, None));
    let tagging = volume.tagging(&manifest.secret, fewest, None).await?;
    let audit_key = blocking(move || tagging.finish()).await.audit_key;
    if Digest::of(&audit_key) != commit.audit_key_digest {
        return Err(
            db::Error::from(records::Error::Mismatch("its audit key comes out wrong")).into()
        );
    }

    let mut tx = home.db.write().await?;
    catalog::settle(&mut tx, version, sealed).await?;
    ledger::watch(&mut tx, version, &table, &audit_key, None).await?;
    let serial = catalog::next_serial(&mut tx, id).await?;
    // It may have been, and then a revocation must reach the server.
    catalog::set_published(&mut tx, id, serial, profile.public).await?;
    let mut rolled_back = None;
    if let Some(Witnessed { status, version: theirs, .. }) = &witness {
        let state = if status.delegated { Delegation::Accepted } else { Delegation::Revoked };
        let final_status = (!status.delegated).then_some(status);
        catalog::set_delegation(&mut tx, id, serial, state, final_status).await?;
        // The lost home may have reported a check of every byte, which is in no log that is left.
        // A home that has audited the file itself knows better.
        let was_cleared = status.audits_failed > 0 && status.last_failed.is_none();
        let is_new = ledger::standing(&mut tx, id).await? == Standing::default();
        if let Some(began) = status.last_cleared.filter(|_| was_cleared && is_new) {
            let began = Mark::from_wire(began);
            ledger::clear(&mut tx, id, began).await?;
            catalog::set_hearsay_pass(&mut tx, id, began.time).await?;
        }
        if !status.delegated && status.open_since.is_some() {
            ledger::inherit(&mut tx, id, profile.counted(), status, None).await?;
        }
        let (has, had) = (commit.version, theirs.commit().version);
        catalog::raise_signed(&mut tx, id, had).await?;
        if had >= has && theirs.commit().digest() != commit.digest() {
            let reason = format!("the server shows version {has}, in place of its version {had}");
            let finding = Finding::damage_at(theirs, reason.clone(), tx.now());
            ledger::record(&mut tx, &home.identity.key, &finding).await?;
            rolled_back = Some(reason);
        }
    }
    tx.commit().await?;
    Ok(Recovered {
        file: FileInfo::new(name, &Record { version: commit.version, ..volume.record }, manifest),
        delegated: witness.is_some_and(|witness| witness.status.delegated),
        rolled_back,
        tokens_spent: profile.counted(),
    })
}

/// The file's row in the catalog. If another file has its name, it gets its id added to that.
async fn entry_for(
    home: &Home,
    id: FileId,
    scheme: &Profile,
    manifest: &Manifest,
) -> Result<Entry, Error> {
    for name in [manifest.name.clone(), [&manifest.name, format!(".{id}").as_bytes()].concat()] {
        catalog::reserve(&home.db, &Name::new(&name)?, id, scheme).await?;
        if let Some(entry) = catalog::find_by_id(&mut home.db.read().await?, id).await? {
            return Ok(entry);
        }
    }
    Err(Error::NoFreeName)
}

/// The auditor's list, as far as our own signatures back it.
async fn witnessed(home: &Home) -> Result<HashMap<FileId, Witnessed>, Error> {
    let (auditor, mut all, mut after) = (&home.auditor, HashMap::new(), Vec::new());
    loop {
        let (asked, known) = (home.db.now(), all.len());
        let request = pb::ListDelegationsRequest { after: after.clone() };
        for entry in auditor.ask(auditor.client().list_delegations(request)).await?.entries {
            let (Ok(version), Some(status)) = (Version::from_wire(entry.version), entry.status)
            else {
                continue;
            };
            if version.commit().signer() == home.identity.party() {
                let (id, status) = (
                    version.commit().file,
                    Report { status, call: asked..home.db.now() }.on_our_clock(),
                );
                after = id.to_vec();
                all.insert(id, Witnessed { status, version, name: entry.name });
            }
        }
        if all.len() == known {
            return Ok(all);
        }
    }
}
