//! Rebuilding the catalog from the seed alone.
//!
//! A server's list is believed only as far as our own signatures go. It could still leave a file out
//! or show an old version, and only the other copies and the auditor's list can reveal that.

mod copies;

use std::collections::{BTreeMap, HashMap, HashSet};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, Digest, FileId, Manifest, Mark, Standing, Surroundings, Version,
};
use holdproof_runtime::{ProviderName, db};
use holdproof_verifier::{Finding, health::Report, ledger};

use crate::{
    catalog::{self, Delegation, Entry, Record},
    collection::members,
    error::Error,
    file::FileInfo,
    home::Home,
    name::Name,
    progress::EachFile,
    volume::{Site, Volume, copies::CopyState},
};

/// A file that is in the catalog again.
#[derive(Debug)]
#[must_use = "it may have been rolled back"]
#[non_exhaustive]
pub struct Recovered {
    /// As the newest copy has it.
    pub file: FileInfo,
    /// Whether the auditor audits it, and so could say which version there should be.
    pub delegated: bool,
    /// How a server's version differs from one that it is known to have had. That is damage.
    pub rolled_back: Option<String>,
    /// Whether its scheme counts audits. The owner's own tokens then count as spent.
    pub tokens_spent: bool,
    /// Where each copy stands.
    pub copies: Vec<CopyState>,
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
    around: Surroundings,
    sealed: Vec<u8>,
}

/// What has come of one item so far.
struct Item {
    name: Vec<u8>,
    result: Result<Recovered, Error>,
}

/// A recovery under way.
struct Recovery<'a> {
    /// Those that no server has listed yet.
    witnessed: HashMap<FileId, Witnessed>,
    /// By the id of the first copy.
    items: BTreeMap<FileId, Item>,
    each: EachFile<'a, Recovered>,
}

pub(crate) async fn recover(site: &Site, each: EachFile<'_, Recovered>) -> Result<(), Error> {
    let home = &site.home;
    let (witnessed, mut answered) = match witnessed(home).await {
        Ok(all) => (all, Ok(())),
        Err(error) => (HashMap::new(), Err(Error::NotCrossChecked(error.into()))),
    };
    // Without the list, a whole provider could be left out.
    if let Err(error) = home.providers.refresh().await {
        answered = Err(error.into());
    }
    let mut audited = HashMap::<Vec<u8>, HashMap<_, _>>::new();
    for (id, Witnessed { status, version, .. }) in &witnessed {
        let had = (version.commit().generation(), version.commit().version);
        audited.entry(status.original.clone()).or_default().insert(*id, had);
    }
    let (mut recovery, mut away) =
        (Recovery { witnessed, items: BTreeMap::new(), each }, HashSet::new());
    let names =
        home.providers.all().into_iter().filter(|(_, it)| it.is_listed).map(|(name, _)| name);
    for site in site.named(&Vec::from_iter(names)).await? {
        if let Err(error) = recovery.take_list(&site).await {
            away.insert(site.provider.name.clone());
            answered = Err(error);
        }
    }
    let Recovery { mut witnessed, items, each } = recovery;
    for (original, Item { name, result }) in items {
        let had = audited.remove(&original.0[..]).unwrap_or_default();
        let compared =
            async { copies::compare(site, original, result?, had, &mut witnessed, &away).await };
        each(&name, compared.await);
    }
    for (id, witness) in witnessed {
        let provider = witness.provider();
        let is_gone = !home.providers.get(&provider).is_listed;
        if !away.contains(&provider) && (is_gone || !is_deleted(&site.at(&provider), id).await?) {
            each(&label(id, Some(witness)), Err(Error::NotListed(id)));
        }
    }
    answered
}

impl Witnessed {
    fn provider(&self) -> ProviderName {
        self.status.provider.parse().unwrap_or_default()
    }
}

impl Recovery<'_> {
    /// Takes in all that one server lists.
    async fn take_list(&mut self, site: &Site) -> Result<(), Error> {
        let Site { home, provider } = site;
        let mut files = provider.ask(provider.client().list_files(pb::ListFilesRequest {})).await?;
        let (mut last, mut collections, mut members) = (None, Vec::new(), Vec::new());
        let mut reported = HashSet::new();
        while let Some(stored) = provider.step(files.message()).await? {
            let version = check_listed(site, &stored, last).map_err(Error::BadList)?;
            let id = *last.insert(version.commit().file);
            reported.insert(id);
            let witness = self.witnessed.remove(&id);
            let whole = version.commit().manifest_digest == Digest::of(&stored.manifest);
            let opened = Manifest::open_with(&stored.manifest, &home.identity.seed, id).ok();
            let Some((manifest, around)) = opened.filter(|_| whole) else {
                (self.each)(&label(id, witness), Err(Error::ManifestLost(id)));
                continue;
            };
            let listed = Listed { version, manifest, around, sealed: stored.manifest };
            let (recovered, name) =
                (recover_one(site, &listed, witness).await, listed.manifest.name);
            match (listed.around.member, recovered) {
                (Some(member), Ok(recovered)) if member.number > 0 => {
                    members.push((member, id, recovered))
                }
                (Some(_), Ok(recovered)) => collections.push((name, id, recovered)),
                (_, Ok(recovered)) => self.add(site, recovered.file.id, name, Ok(recovered)),
                (_, Err(error)) => (self.each)(&name, Err(error)),
            }
        }
        for (name, id, first) in collections {
            let own = members.extract_if(.., |(member, ..)| member.collection == id.0);
            let (own, original) = (own.map(|(.., recovered)| recovered).collect(), first.file.id);
            self.add(site, original, name, join(&volume_of(site, id).await?, first, own).await);
        }
        // These are of collections whose first volume is not listed, or could not be recovered.
        for (member, id, Recovered { file, .. }) in members {
            let first = FileId::parse(&member.collection).map_err(Error::BadList)?;
            if is_deleted(site, first).await? {
                volume_of(site, id).await?.remove().await?;
            } else if reported.insert(first) {
                self.witnessed.remove(&first);
                (self.each)(file.name.bytes(), Err(Error::ManifestLost(first)));
            }
        }
        Ok(())
    }

    /// Puts what came of one copy together with what came of the others.
    fn add(
        &mut self,
        site: &Site,
        original: FileId,
        name: Vec<u8>,
        mut result: Result<Recovered, Error>,
    ) {
        if let Ok(Recovered { rolled_back: Some(reason), .. }) = &mut result
            && site.home.providers.all().len() > 1
        {
            *reason = format!("at `{}`, {reason}", site.provider.name);
        }
        let before = self.items.remove(&original).map(|it| it.result).transpose();
        let result = before.and_then(|before| {
            let (Some(before), Ok(next)) = (before, &mut result) else { return result };
            next.delegated |= before.delegated;
            next.rolled_back = before.rolled_back.or(next.rolled_back.take());
            result
        });
        self.items.insert(original, Item { name, result });
    }
}

async fn is_deleted(site: &Site, id: FileId) -> Result<bool, Error> {
    Ok(site.home.has_deleted(site.provider.version(id).await?.deletion, id))
}

/// One result for a collection, once its other volumes have been held to its head.
async fn join(
    volume: &Volume,
    mut first: Recovered,
    others: Vec<Recovered>,
) -> Result<Recovered, Error> {
    let group = members::group(&volume.alone()).await?;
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
    Listed { version, manifest, around, sealed }: &Listed,
    witness: Option<Witnessed>,
) -> Result<Recovered, Error> {
    let (Site { home, provider }, commit) = (site, version.commit());
    let (id, profile) = (commit.file, home.registry.for_commit(commit)?.profile());
    let (member, parse) = (&around.member, |id| FileId::parse(id).map_err(db::Error::from));
    let collection = member.as_ref().map(|it| parse(&it.collection)).transpose()?;
    let original = around.replica.as_ref().map(|it| parse(&it.original)).transpose()?;
    let new = Record { collection, original, ..site.new_record(id, &profile) };
    let Entry { name, record } = match member.as_ref().map_or(0, |member| member.number) {
        0 => entry_for(site, &new, manifest).await?,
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
        copies: Vec::new(),
    })
}

/// The file's row in the catalog. If another file has its name, it gets its id added to that.
async fn entry_for(site: &Site, new: &Record, manifest: &Manifest) -> Result<Entry, Error> {
    let (home, id) = (&site.home, new.original.unwrap_or(new.id));
    let known = catalog::find_by_id(&mut home.db.read().await?, id).await?;
    if let Some(Entry { name, record }) = known.filter(|it| it.record.id != new.id) {
        return Ok(Entry { name, record: site.volume(record).add_copy(new.clone()).await?.record });
    }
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
        let request = pb::ListDelegationsRequest { after: after.clone(), all_providers: true };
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
