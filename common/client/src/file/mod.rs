//! A stored file: a name for a volume, whose content is the file's bytes. What is done to all volumes
//! of a name alike is here too, and serves collections as well.

pub(crate) mod copies;
pub(crate) mod edit;
mod folders;
pub(crate) mod get;
pub(crate) mod put;
mod small;
pub(crate) mod update;
pub(crate) mod written;

use std::{path::Path, time::Duration};

use holdproof_records::{FileId, Health, Pause, Share, Timestamp, Verdict};
use holdproof_runtime::blocking;
use holdproof_schemes::{plan::Strength, scheme_name};

use crate::{
    catalog::Entry,
    collection::{Collection, members, place, spread},
    damage::{Checked, Repaired},
    disk::{
        source::{Input, Source},
        target::Target,
    },
    error::Error,
    name::Name,
    remote::alerts::Destination,
    volume::{
        Site, Volume,
        audit::Audited,
        copies::Copies,
        delegate::{Delegated, Terms},
        evidence::Exported,
        group::Group,
        logs::History,
        status::{Status, View},
        stored::Stored,
        survey::Method,
        tokens::{Renewed, Tokens},
    },
};

/// Small files wait mostly on round trips, so it pays to work on this many at once. Large ones then
/// take turns by themselves.
pub const FILES_AT_ONCE: usize = 16;

/// A stored file, an empty folder, or a [collection](Self::collection). Each operation acts on it as it is then.
///
/// A check covers every copy, and gives the worst result. [`Self::copies`] gives each by itself.
#[derive(Clone)]
pub struct File {
    name: Name,
    pub(crate) volume: Volume,
    /// Whether it stands for this copy, and not for them all.
    is_confined: bool,
}

/// What the catalog says of one version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// What the owner calls it.
    pub name: Name,
    /// What the services call its first copy.
    pub id: FileId,
    /// In bytes; of a collection, those of its latest snapshot.
    pub size: u64,
    /// The name of its audit scheme.
    pub scheme: String,
    /// From 1.
    pub version: u64,
    /// Whether it is an empty folder.
    pub folder: bool,
    /// How much parity is stored beside it.
    pub parity: Option<Share>,
    /// If it is a collection, how many snapshots it has.
    pub snapshots: Option<u64>,
    /// How many volumes it is kept in. Only a collection may have several.
    pub volumes: u32,
    /// If it is adopted: the place's name, and any path in it.
    pub place: Option<Vec<u8>>,
}

impl FileInfo {
    pub(crate) fn new(name: Name, volume: &Volume) -> Result<Self, Error> {
        let (record, (manifest, around)) = (&volume.record, volume.described()?);
        Ok(Self {
            name,
            id: volume.original(),
            size: manifest.size,
            scheme: scheme_name(&record.scheme).into(),
            version: record.version,
            folder: manifest.folder,
            parity: manifest.parity.as_ref().map(|parity| parity.share),
            snapshots: around.member.as_ref().map(|member| member.snapshots),
            volumes: around.member.as_ref().map_or(1, |member| member.volumes),
            place: around.member.and_then(|member| member.place).map(place::spelled),
        })
    }
}

impl File {
    pub(crate) fn new(site: &Site, Entry { name, record }: Entry) -> Self {
        Self { name, volume: site.volume(record), is_confined: false }
    }

    /// What the owner calls it.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// What the services call its first copy, or the one copy that it stands for.
    pub fn id(&self) -> FileId {
        if self.is_confined { self.volume.id() } else { self.volume.original() }
    }

    /// The name of its audit scheme.
    pub fn scheme(&self) -> &str {
        scheme_name(&self.volume.record.scheme)
    }

    /// The file as it was when it was looked up. An upload that never finished has none of this.
    pub fn info(&self) -> Result<FileInfo, Error> {
        FileInfo::new(self.name.clone(), &self.volume)
    }

    /// Its snapshots, if it is a collection.
    pub fn collection(&self) -> Option<Collection> {
        self.volume
            .record
            .collection
            .map(|_| Collection::new(self.name.clone(), self.volume.clone(), self.is_confined))
    }

    /// Whether its [provider](Self::provider) has it in a place, where nothing can be repaired.
    pub fn is_in_place(&self) -> bool {
        self.volume.is_in_place()
    }

    /// Has the server prove that it holds the file, and logs the result.
    pub async fn audit(&self, strength: Strength) -> Result<Audited, Error> {
        let audit = |copy: Self| async move { copy.group().await?.audit(strength).await };
        self.worst(audit, |audited| audited.audit.verdict).await
    }

    /// Downloads and checks every chunk and tag, keeping nothing.
    pub async fn verify(&self) -> Result<Checked, Error> {
        self.check(Method::Download).await
    }

    /// Finds the same damage, with proofs in place of a download where the scheme allows.
    pub async fn locate(&self) -> Result<Checked, Error> {
        self.check(Method::Proofs).await
    }

    /// Catches up each copy that is behind, checks every byte, and restores what is damaged: from a local
    /// copy, or else from the other providers and from parity. The local copy of a collection is any
    /// folder that has some of its content.
    pub async fn repair(&self, from: Option<&Path>) -> Result<Repaired, Error> {
        // Where all pass, the one that had to be repaired says most.
        let verdict = |it: &Repaired| match it.checked.verdict {
            Verdict::Passed if it.was_damaged => Verdict::Superseded,
            verdict => verdict,
        };
        self.worst(|copy| copy.repair_copy(from), verdict).await
    }

    /// Makes more tokens for each copy, from a local copy or else from a download. Gives the fewest that
    /// one has then; `None` if its scheme needs none.
    pub async fn renew(
        &self,
        tokens: Tokens,
        from: Option<&Path>,
    ) -> Result<Option<Renewed>, Error> {
        let renew = |copy: Self| async move {
            let stored = copy.volume.load().await?;
            tokens.check(&stored.profile())?;
            let Some(order) = stored.order(tokens) else { return Ok(None) };
            let _room = copy.volume.home.room_for(None).await;
            let local = open_copy(&stored, from).await?;
            stored.renew(order, local.as_ref()).await.map(Some)
        };
        Ok(self.on_each(renew).await?.into_iter().flatten().min_by_key(|it| it.tokens_left))
    }

    /// Hands its audits to the auditor, or changes the terms. A copy that is added or filled later
    /// is delegated then.
    pub async fn delegate(&self, terms: &Terms) -> Result<Delegated, Error> {
        let name = self.name.bytes();
        let delegate =
            |copy: Self| async move { copy.group().await?.whole()?.delegate(terms, name).await };
        let all = self.on_each(delegate).await?.into_iter();
        all.min_by_key(|it| it.runway.map(|it| it.time))
            .ok_or_else(|| Error::Behind(self.provider().clone()))
    }

    /// Ends its delegation and any publication. Says if there was either.
    pub async fn revoke(&self) -> Result<bool, Error> {
        let revoke = |copy: Self| async move { copy.group().await?.revoke().await };
        Ok(self.on_each(revoke).await?.contains(&true))
    }

    /// Has the auditor leave all its copies alone for up to a week, and gives the end of that. The next
    /// adoption ends it sooner, and so does a `length` of zero.
    pub async fn pause(&self, length: Duration) -> Result<Timestamp, Error> {
        if length > Pause::LONGEST {
            return Err(Error::OutOfRange("a pause lasts at most a week"));
        }
        Copies::known(&self.volume).await?.pause(length).await?.ok_or(Error::NotDelegated)
    }

    /// Has the auditor send a test to each of its destinations now. Those with no failure have taken it.
    pub async fn test_alerts(&self) -> Result<Vec<Destination>, Error> {
        let copies = self.copies().await?;
        let copy = copies
            .iter()
            .find(|it| it.volume.record.delegation.is_open())
            .ok_or(Error::NotDelegated)?;
        let tried = copy.volume.home.auditor.test_alerts(copy.volume.id()).await?;
        if tried.is_empty() { Err(Error::NoDestination) } else { Ok(tried) }
    }

    /// Its newest audits, up to `limit`. The auditor's log is checked before any of it is given.
    pub async fn history(&self, limit: usize) -> Result<History, Error> {
        let history =
            |copy: Self| async move { copy.group().await?.complete()?.history(limit).await };
        let all =
            self.on_each(history).await?.into_iter().reduce(|one, other| one.with(other, limit));
        all.ok_or_else(|| Error::Behind(self.provider().clone()))
    }

    /// Takes the auditor's log as it is when next read, though it differs from what was seen before.
    pub async fn accept_auditors_log(&self) -> Result<(), Error> {
        for copy in self.copies().await? {
            for volume in Group::known(&copy.volume).await?.all() {
                volume.forget_auditors_log().await?;
            }
        }
        Ok(())
    }

    /// Writes what any enrolled party needs to audit one copy, if its scheme needs no secret.
    pub async fn publish(&self, target: Target) -> Result<(), Error> {
        self.group().await?.whole()?.publish(target).await
    }

    /// Writes a copy's receipt, its logs and what its server has signed, for an outsider to check. Of
    /// several copies it takes one that is damaged, or else one that is overdue.
    pub async fn export_evidence(&self, target: Target) -> Result<Exported, Error> {
        let (mut copies, mut ranked) = (self.copies().await?, Vec::new());
        copies.retain(|it| self.is_confined || it.volume.record.version > 0);
        for copy in copies.iter().filter(|_| copies.len() > 1) {
            let health = copy.status(copy.volume.view().await).await.map(|it| it.health).ok();
            ranked.push((health != Some(Health::Damaged), health != Some(Health::Overdue)));
        }
        let worst = (0..ranked.len()).min_by_key(|at| ranked[*at]).unwrap_or(0);
        copies.get(worst).unwrap_or(self).group().await?.complete()?.export_evidence(target).await
    }

    /// `view` is of the first volume of the copy that it was found with.
    pub(crate) async fn status(&self, view: View) -> Result<Status, Error> {
        let mut results = Vec::new();
        for copy in self.copies().await? {
            let is_seen = copy.volume.id() == self.volume.id() || view.is_err();
            let view = if is_seen { view.clone() } else { copy.volume.view().await };
            results.push(copy.status_of_copy(view).await);
        }
        Status::worst(results)
    }

    /// The server is asked only if the auditor knows more than we do, or there may be volumes that are not known.
    async fn status_of_copy(&self, view: View) -> Result<Status, Error> {
        self.volume.check_is_stored()?;
        let known = Group::known(&self.volume).await?;
        let theirs = view.iter().flatten().map(|report| report.status.version).max();
        let is_all = known.is_complete()? && theirs <= Some(known.first.record.version);
        if !is_all && known.first.record.original.is_some() {
            _ = self.volume.load_latest().await;
        }
        if is_all { known } else { self.group().await? }.status(view).await
    }

    async fn repair_copy(self, from: Option<&Path>) -> Result<Repaired, Error> {
        let refilled = spread::refill(&self.volume).await?;
        let copy = match self.volume.current().await {
            // It has been filled under a new id.
            Err(Error::Gone) => {
                Self { is_confined: false, ..self.clone() }.at(self.provider()).await?
            }
            volume => self.confined_to(volume?),
        };
        copy.volume.check_is_stored()?;
        let repaired = match copy.collection() {
            Some(collection) => collection.repair(from).await?,
            None => {
                let mut stored = copy.volume.load_latest().await?;
                let _room = copy.volume.home.room_for(Some(stored.manifest.size)).await;
                let local = open_copy(&stored, from).await?;
                stored.mend(local.as_ref()).await?
            }
        };
        let was_damaged = repaired.was_damaged || refilled > 0;
        Ok(Repaired { was_damaged, bytes_sent: repaired.bytes_sent + refilled, ..repaired })
    }

    /// The volume to read from.
    async fn source(&self) -> Result<Volume, Error> {
        Copies::source(&self.volume, self.is_confined).await
    }

    async fn group(&self) -> Result<Group, Error> {
        members::group(&self.volume).await
    }

    async fn check(&self, method: Method) -> Result<Checked, Error> {
        let check = |copy: Self| async move {
            copy.volume.check_is_stored()?;
            if let Some(collection) = copy.collection() {
                return collection.check(method).await;
            }
            let stored = copy.volume.load_latest().await?;
            let _room = copy.volume.home.room_for(Some(stored.manifest.size)).await;
            stored.check(method).await
        };
        self.worst(check, |checked| checked.verdict).await
    }
}

async fn open_copy(of: &Stored, path: Option<&Path>) -> Result<Option<Source>, Error> {
    let fence = of.volume.home.fence.clone();
    match path.map(|path| Input::Path(path.into())) {
        None => Ok(None),
        Some(_) if of.manifest.folder => Ok(Some(Source::nothing())),
        Some(input) => blocking(move || Source::open(&input.origin(&fence)?).map(Some)).await,
    }
}
