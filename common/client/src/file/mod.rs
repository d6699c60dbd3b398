//! A stored file: a name for a volume, whose content is the file's bytes. What is done to all volumes
//! of a name alike is here too, and serves collections as well.

pub(crate) mod edit;
mod folders;
pub(crate) mod get;
pub(crate) mod put;
mod small;
pub(crate) mod update;
pub(crate) mod written;

use std::path::Path;

use holdproof_records::{FileId, Share};
use holdproof_runtime::blocking;
use holdproof_schemes::{plan::Strength, scheme_name};

use crate::{
    catalog::Entry,
    collection::{Collection, members},
    damage::{Checked, Repaired},
    disk::{
        source::{Input, Source},
        target::Target,
    },
    error::Error,
    name::Name,
    volume::{
        Site, Volume,
        audit::Audited,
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
#[derive(Clone)]
pub struct File {
    name: Name,
    pub(crate) volume: Volume,
}

/// What the catalog says of one version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// What the owner calls it.
    pub name: Name,
    /// What the services call it.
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
}

impl FileInfo {
    pub(crate) fn new(name: Name, volume: &Volume) -> Result<Self, Error> {
        let (record, (manifest, around)) = (&volume.record, volume.described()?);
        Ok(Self {
            name,
            id: record.id,
            size: manifest.size,
            scheme: scheme_name(&record.scheme).into(),
            version: record.version,
            folder: manifest.folder,
            parity: manifest.parity.as_ref().map(|parity| parity.share),
            snapshots: around.member.as_ref().map(|member| member.snapshots),
            volumes: around.member.map_or(1, |member| member.volumes),
        })
    }
}

impl File {
    pub(crate) fn new(site: &Site, Entry { name, record }: Entry) -> Self {
        Self { name, volume: site.volume(record) }
    }

    /// What the owner calls it.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// What the services call it.
    pub fn id(&self) -> FileId {
        self.volume.id()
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
            .map(|_| Collection::new(self.name.clone(), self.volume.clone()))
    }

    /// Has the server prove that it holds the file, and logs the result.
    pub async fn audit(&self, strength: Strength) -> Result<Audited, Error> {
        self.group().await?.audit(strength).await
    }

    /// Downloads and checks every chunk and tag, keeping nothing.
    pub async fn verify(&self) -> Result<Checked, Error> {
        self.check(Method::Download).await
    }

    /// Finds the same damage, with proofs in place of a download where the scheme allows.
    pub async fn locate(&self) -> Result<Checked, Error> {
        self.check(Method::Proofs).await
    }

    /// Checks every byte, and restores what is damaged from a local copy, or else from parity. The
    /// copy of a collection is any folder that has some of its content.
    pub async fn repair(&self, from: Option<&Path>) -> Result<Repaired, Error> {
        if let Some(collection) = self.collection() {
            return collection.repair(from).await;
        }
        let mut stored = self.volume.load_latest().await?;
        let _room = self.volume.home.room_for(Some(stored.manifest.size)).await;
        let copy = open_copy(&stored, from).await?;
        stored.mend(copy.as_ref()).await
    }

    /// Makes more tokens, from a local copy or else from a download. `None` if its scheme needs none.
    pub async fn renew(
        &self,
        tokens: Tokens,
        from: Option<&Path>,
    ) -> Result<Option<Renewed>, Error> {
        let stored = self.volume.load().await?;
        tokens.check(&stored.profile())?;
        let Some(order) = stored.order(tokens) else { return Ok(None) };
        let _room = self.volume.home.room_for(None).await;
        let copy = open_copy(&stored, from).await?;
        stored.renew(order, copy.as_ref()).await.map(Some)
    }

    /// Hands its audits to the auditor, or changes the terms.
    pub async fn delegate(&self, terms: &Terms) -> Result<Delegated, Error> {
        self.group().await?.whole()?.delegate(terms, self.name.bytes()).await
    }

    /// Ends its delegation and any publication. Says if there was either.
    pub async fn revoke(&self) -> Result<bool, Error> {
        self.group().await?.revoke().await
    }

    /// Its newest audits, up to `limit`. The auditor's log is checked before any of it is given.
    pub async fn history(&self, limit: usize) -> Result<History, Error> {
        self.group().await?.complete()?.history(limit).await
    }

    /// Takes the auditor's log as it is when next read, though it differs from what was seen before.
    pub async fn accept_auditors_log(&self) -> Result<(), Error> {
        for volume in Group::known(&self.volume).await?.all() {
            volume.forget_auditors_log().await?;
        }
        Ok(())
    }

    /// Writes what any enrolled party needs to audit it, if its scheme needs no secret.
    pub async fn publish(&self, target: Target) -> Result<(), Error> {
        self.group().await?.whole()?.publish(target).await
    }

    /// Writes its receipt, its logs and what the server has signed, for an outsider to check.
    pub async fn export_evidence(&self, target: Target) -> Result<Exported, Error> {
        self.group().await?.complete()?.export_evidence(target).await
    }

    /// Deletes it for good. If the auditor could not be told, gives the reason; the auditor then
    /// learns of the deletion from the server.
    pub async fn remove(&self) -> Result<Option<Error>, Error> {
        match self.volume.current().await {
            Err(Error::Gone) => self.volume.remove().await,
            Ok(first) if first.record.collection.is_some() => members::remove(&first).await,
            current => current?.remove().await,
        }
    }

    /// `view` is of its first volume. The server is asked only if there may be volumes that are not known.
    pub(crate) async fn status(&self, view: View) -> Result<Status, Error> {
        let known = Group::known(&self.volume).await?;
        let theirs = view.iter().flatten().map(|report| report.status.version).max();
        let is_all = known.is_complete()? && theirs <= Some(known.first.record.version);
        if is_all { known } else { self.group().await? }.status(view).await
    }

    async fn group(&self) -> Result<Group, Error> {
        members::group(&self.volume).await
    }

    async fn check(&self, method: Method) -> Result<Checked, Error> {
        if let Some(collection) = self.collection() {
            return collection.check(method).await;
        }
        let stored = self.volume.load_latest().await?;
        let _room = self.volume.home.room_for(Some(stored.manifest.size)).await;
        stored.check(method).await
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
