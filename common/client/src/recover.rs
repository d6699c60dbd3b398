//! Rebuilding the catalog from the seed alone.
//!
//! The server's list is believed only as far as our own signatures go. It could still leave a file
//! out or show an old version, and only the auditor's list can reveal that.

use std::collections::{HashMap, HashSet};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, Digest, FileId, Manifest, Mark, Standing, Surroundings, Version,
};
use holdproof_runtime::db;
use holdproof_verifier::{Finding, health::Report, ledger};

use crate::{
    catalog::{self, Delegation, Entry, Record},
    collection::members,
    error::Error,
    file::FileInfo,
    home::Home,
    name::Name,
    progress::EachFile,
    volume::{Site, Volume},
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

/// A volume as the server lists it.
struct Listed {
    version: Version,
    manifest: Manifest,
    member: Option<pb::Member>,
    sealed: Vec<u8>,
}

pub(crate) async fn recover(site: &Site, each: EachFile<'_, Recovered>) -> Result<(), Error> {
    let Site { home, provider } = site;
    let (mut witnessed, answered) = match witnessed(home).await {
        Ok(all) => (all, Ok(())),
        Err(error) => (HashMap::new(), Err(Error::NotCrossChecked(error.into()))),
    };
    let mut files = provider.ask(provider.client().list_files(pb::ListFilesRequest {})).await?;
    let (mut last, mut collections, mut members) = (None, Vec::new(), Vec::new());
    let mut reported = HashSet::new();
    while let Some(stored) = provider.step(files.message()).await? {
        let version = check_listed(site, &stored, last).map_err(Error::BadList)?;
        let id = *last.insert(version.commit().file);
        reported.insert(id);
        let witness = witnessed.remove(&id);
        let whole = version.commit().manifest_digest == Digest::of(&stored.manifest);
        let opened = Manifest::open_with(&stored.manifest, &home.identity.seed, id).ok();
        let Some((manifest, Surroundings { member, .. })) = opened.filter(|_| whole) else {
            each(&label(id, witness), Err(Error::ManifestLost(id)));
            continue;
        };
        let listed = Listed { version, manifest, member, sealed: stored.manifest };
        let (recovered, name) = (recover_one(site, &listed, witness).await, listed.manifest.name);
        match (listed.member, recovered) {
            (Some(member), Ok(recovered)) if member.number > 0 => members.push((member, recovered)),
            (Some(_), Ok(recovered)) => collections.push((name, recovered)),
            (_, recovered) => each(&name, recovered),
        }
    }
    for (name, first) in collections {
        let own = members.extract_if(.., |(member, _)| member.collection == first.file.id.0);
        let own = own.map(|(_, recovered)| recovered).collect();
        each(&name, join(site, first, own).await);
    }
    // These are of collections whose first volume is not listed, or could not be recovered.
    for (member, Recovered { file, .. }) in members {
        let first = FileId::parse(&member.collection).map_err(Error::BadList)?;
        if home.has_deleted(provider.version(first).await?.deletion, first) {
            volume_of(site, file.id).await?.remove().await?;
        } else if reported.insert(first) {
            witnessed.remove(&first);
            each(file.name.bytes(), Err(Error::ManifestLost(first)));
        }
    }
    for (id, witness) in witnessed {
        if !home.has_deleted(provider.version(id).await?.deletion, id) {
            each(&label(id, Some(witness)), Err(Error::NotListed(id)));
        }
    }
    answered
}

/// One result for a collection, once its other volumes have been held to its head.
async fn join(
    site: &Site,
    mut first: Recovered,
    others: Vec<Recovered>,
) -> Result<Recovered, Error> {
    let group = members::group(&volume_of(site, first.file.id).await?).await?;
    let rolled_back = others.into_iter().find_map(|it| it.rolled_back);
    first.rolled_back = first.rolled_back.or(rolled_back).or(group.missing);
    group.unsure.filter(|_| first.rolled_back.is_none()).map_or(Ok(first), Err)
}

async fn volume_of(site: &Site, id: FileId) -> Result<Volume, Error> {
    Ok(site.volume(catalog::record(&mut site.home.db.read().await?, id).await?.ok_or(Error::Gone)?))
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
    Listed { version, manifest, member, sealed }: &Listed,
    witness: Option<Witnessed>,
) -> Result<Recovered, Error> {
    let (Site { home, provider }, commit) = (site, version.commit());
    let (id, profile) = (commit.file, home.registry.for_commit(commit)?.profile());
    let collection = member.as_ref().map(|it| FileId::parse(&it.collection)).transpose();
    let new =
        Record { collection: collection.map_err(db::Error::from)?, ..Record::new(id, &profile) };
    let Entry { name, record } = match member.as_ref().map_or(0, |member| member.number) {
        0 => entry_for(home, &new, manifest).await?,
        number => Entry {
            name: Name::new(&manifest.name)?,
            record: catalog::members::reserve(&home.db, number, &new).await?,
        },
    };
    let table = provider.table(version).await.map_err(|status| provider.failure(&status))?;
    let volume = site.volume(record).at(commit.version, sealed.clone());
    let audit_key = volume.audit_key(version, manifest).await?;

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
        file: FileInfo::new(name, &volume)?,
        delegated: witness.is_some_and(|witness| witness.status.delegated),
        rolled_back,
        tokens_spent: profile.counted(),
    })
}

/// The file's row in the catalog. If another file has its name, it gets its id added to that.
async fn entry_for(home: &Home, new: &Record, manifest: &Manifest) -> Result<Entry, Error> {
    let id = new.id;
    for name in [manifest.name.clone(), [&manifest.name, format!(".{id}").as_bytes()].concat()] {
        catalog::reserve(&home.db, &Name::new(&name)?, new).await?;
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
