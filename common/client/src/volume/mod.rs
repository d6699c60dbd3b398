//! One volume at one provider, and how it stands to its copies at others.
//!
//! A volume is what the protocol calls a file: an id, a record table, commits, receipts and a log.
//! It has no name. A [`Volume`] can be created, audited, delegated and deleted. Loading one of its
//! versions gives a [`Stored`](stored::Stored), which can be read, spliced, surveyed and mended.

mod anywhere;
pub(crate) mod audit;
pub(crate) mod commit;
pub(crate) mod copies;
pub(crate) mod create;
pub(crate) mod delegate;
pub(crate) mod download;
pub(crate) mod evidence;
mod follow;
pub(crate) mod group;
mod link;
pub(crate) mod logs;
mod mend;
mod pause;
pub(crate) mod placing;
pub(crate) mod publish;
pub(crate) mod rebuild;
mod replica;
mod room;
mod sets;
pub(crate) mod splice;
pub(crate) mod status;
pub(crate) mod stored;
pub(crate) mod stripes;
pub(crate) mod survey;
pub(crate) mod tee;
pub(crate) mod tokens;
pub(crate) mod turn;
mod upload;

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Manifest, Secret, Surroundings, Table};
use holdproof_runtime::{
    blocking,
    db::{self, Db},
};
use holdproof_schemes::{Plugin, Profile, TagJob, Tagging, TokenOrder};
use holdproof_verifier::{Verifier, Watched};

use self::{audit::Note, tee::Tee};
use crate::{
    catalog::{self, Record},
    error::Error,
    home::Home,
    name::Name,
    progress::Progress,
    remote::provider::Provider,
};

#[derive(Clone)]
pub(crate) struct Volume {
    pub(crate) home: Arc<Home>,
    pub(crate) provider: Arc<Provider>,
    /// As it was when it was read from the catalog.
    pub(crate) record: Record,
    /// Damage to the collection that it begins, which a check of its own bytes does not clear.
    lasting_damage: Option<Arc<str>>,
    note: Note,
    /// Whether it is read by itself, with no help from other copies.
    is_alone: bool,
    /// The copies that get its new chunks as it does.
    tee: Option<Arc<Tee>>,
    /// That of a version which it has just committed.
    table: Option<Table>,
}

/// A home, and one of the providers that it keeps volumes at.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) home: Arc<Home>,
    pub(crate) provider: Arc<Provider>,
}

impl Site {
    /// A volume of the home, at whichever provider.
    pub(crate) fn volume(&self, record: Record) -> Volume {
        let Self { home, mut provider } = self.clone();
        if provider.name != record.provider {
            provider = home.provider(&record.provider);
        }
        let note = Note::default();
        Volume {
            home,
            provider,
            record,
            lasting_damage: None,
            note,
            is_alone: false,
            tee: None,
            table: None,
        }
    }

    /// The row of a volume that is about to be stored here.
    pub(crate) fn new_record(&self, id: FileId, scheme: &Profile) -> Record {
        Record::new(id, scheme, &self.provider.name)
    }

    /// Fails if a new item with this name would lie inside another, or another inside it. Such a
    /// pair could not be restored, unless the outer one is an empty folder.
    pub(crate) async fn check_relatives(&self, name: &Name, is_folder: bool) -> Result<(), Error> {
        for other in catalog::relatives(&mut self.home.db.read().await?, name).await? {
            let upper_is_folder = match other.name < *name {
                true => other.record.version > 0 && self.volume(other.record).manifest()?.folder,
                false => is_folder,
            };
            if !upper_is_folder {
                return Err(Error::NameClash(other.name));
            }
        }
        Ok(())
    }
}

impl Volume {
    pub(crate) fn id(&self) -> FileId {
        self.record.id
    }

    pub(crate) fn scheme(&self) -> Result<Arc<dyn Plugin>, Error> {
        Ok(self.home.registry.for_id(&self.record.scheme)?)
    }

    pub(crate) fn profile(&self) -> Result<Profile, Error> {
        Ok(self.scheme()?.profile())
    }

    pub(crate) fn manifest(&self) -> Result<Manifest, Error> {
        self.described().map(|(manifest, _)| manifest)
    }

    pub(crate) fn described(&self) -> Result<(Manifest, Surroundings), Error> {
        let (sealed, seed) = (&self.record.manifest, &self.home.identity.seed);
        Ok(Manifest::open_with(sealed, seed, self.id()).map_err(db::Error::from)?)
    }

    /// How many volumes its manifest counts, if it is the first of its item.
    pub(crate) fn volume_count(&self) -> Result<u32, Error> {
        Ok(self.described()?.1.member.map_or(1, |member| member.volumes))
    }

    /// Where its files lie, if its item is adopted. That is at the first copy's provider.
    pub(crate) fn place(&self) -> Option<pb::PlaceFolder> {
        self.described().ok()?.1.member?.place
    }

    /// Whether its own server makes its chunks from those files.
    pub(crate) fn is_in_place(&self) -> bool {
        self.described().is_ok_and(|(_, around)| self.is_in_place_with(&around))
    }

    fn is_in_place_with(&self, around: &Surroundings) -> bool {
        around.member.as_ref().is_some_and(|it| it.place.is_some()) && !self.is_masked()
    }

    /// For what makes sense only of a file's bytes.
    pub(crate) fn check_is_file(&self) -> Result<(), Error> {
        self.record.collection.map_or(Ok(()), |_| Err(Error::IsCollection))
    }

    pub(crate) fn site(&self) -> Site {
        Site { home: self.home.clone(), provider: self.provider.clone() }
    }

    /// Another volume of the same copy, for the same work.
    pub(crate) fn beside(&self, record: Record) -> Self {
        Self { is_alone: self.is_alone, tee: self.tee.clone(), ..self.site().volume(record) }
    }

    /// The same volume, to be read by itself.
    pub(crate) fn alone(&self) -> Self {
        Self { is_alone: true, ..self.clone() }
    }

    /// Sees that no number up to `version` is signed for it again.
    pub(crate) async fn raise_signed(&self, version: u64) -> Result<(), Error> {
        let mut tx = self.db().write().await?;
        catalog::raise_signed(&mut tx, self.id(), version).await?;
        Ok(tx.commit().await?)
    }

    /// The same volume, as the catalog has it now.
    pub(crate) async fn current(&self) -> Result<Self, Error> {
        let record = catalog::record(&mut self.db().read().await?, self.id()).await?;
        Ok(self.with(record.ok_or(Error::Gone)?))
    }

    /// The same volume, once the version with this number and sealed manifest has its receipt.
    pub(crate) fn at(&self, version: u64, manifest: Vec<u8>) -> Self {
        self.with(Record { version, manifest, ..self.record.clone() })
    }

    /// Starts its scheme on one pass over chunks: all of them, or those that an update adds to the
    /// version with the parameters `parent`.
    pub(crate) async fn tagging(
        &self,
        secret: &Secret,
        tokens: Option<TokenOrder>,
        parent: Option<Vec<u8>>,
    ) -> Result<Arc<dyn Tagging>, Error> {
        let (scheme, file) = (self.scheme()?, self.id());
        let secret = match self.is_masked() {
            true => secret.derive_for("holdproof v1 copy tags", &file.0),
            false => secret.clone(),
        };
        let owner_key = self.home.owner_key(&scheme).await?;
        let tagger = move || {
            let parent = parent.as_deref();
            scheme.tagger(&TagJob { file, secret: &secret, owner_key: &owner_key, tokens, parent })
        };
        Ok(blocking(tagger).await?)
    }

    fn with(&self, record: Record) -> Self {
        Self { lasting_damage: self.lasting_damage.clone(), note: self.note, ..self.beside(record) }
    }

    /// What the ledger holds of it.
    async fn watched(&self) -> Result<Watched, Error> {
        Ok(match self.table.clone() {
            Some(table) => self.verifier().watched_with(self.id(), table).await?,
            None => self.verifier().watched(self.id()).await?,
        })
    }

    fn db(&self) -> &Db {
        &self.home.db
    }

    fn verifier(&self) -> &Verifier {
        &self.provider.verifier
    }

    fn progress(&self) -> &dyn Progress {
        &*self.home.progress
    }
}
