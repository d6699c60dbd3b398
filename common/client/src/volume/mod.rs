//! One volume at one provider.
//!
//! A volume is what the protocol calls a file: an id, a record table, commits, receipts and a log.
//! It has no name. A [`Volume`] can be created, audited, delegated and deleted. Loading one of its
//! versions gives a [`Stored`](stored::Stored), which can be read, spliced, surveyed and mended.

pub(crate) mod audit;
pub(crate) mod commit;
pub(crate) mod create;
pub(crate) mod delegate;
pub(crate) mod download;
pub(crate) mod evidence;
mod link;
pub(crate) mod logs;
mod mend;
pub(crate) mod publish;
pub(crate) mod rebuild;
pub(crate) mod splice;
pub(crate) mod status;
pub(crate) mod stored;
pub(crate) mod survey;
pub(crate) mod tokens;
pub(crate) mod turn;
mod upload;

use std::sync::Arc;

use holdproof_records::{FileId, Folder, Manifest, Secret};
use holdproof_runtime::{
    blocking,
    db::{self, Db},
};
use holdproof_schemes::{Plugin, Profile, TagJob, Tagging, TokenOrder};
use holdproof_verifier::{Verifier, Watched};

use crate::{
    catalog::{self, Record},
    error::Error,
    home::Home,
    progress::Progress,
    remote::provider::Provider,
};

#[derive(Clone)]
pub(crate) struct Volume {
    pub(crate) home: Arc<Home>,
    pub(crate) provider: Arc<Provider>,
    /// As it was when it was read from the catalog.
    pub(crate) record: Record,
}

/// A home, and one of the providers that it keeps volumes at.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) home: Arc<Home>,
    pub(crate) provider: Arc<Provider>,
}

impl Site {
    pub(crate) fn volume(&self, record: Record) -> Volume {
        Volume { home: self.home.clone(), provider: self.provider.clone(), record }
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
        self.manifest_and_folders().map(|(manifest, _)| manifest)
    }

    pub(crate) fn manifest_and_folders(&self) -> Result<(Manifest, Vec<Folder>), Error> {
        let (sealed, seed) = (&self.record.manifest, &self.home.identity.seed);
        Ok(Manifest::open_with_folders(sealed, seed, self.id()).map_err(db::Error::from)?)
    }

    /// The same volume, as the catalog has it now.
    pub(crate) async fn current(&self) -> Result<Self, Error> {
        let entry = catalog::find_by_id(&mut self.db().read().await?, self.id()).await?;
        Ok(self.with(entry.ok_or(Error::Gone)?.record))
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
        let (scheme, file, secret) = (self.scheme()?, self.id(), secret.clone());
        let owner_key = self.home.owner_key(&scheme).await?;
        let tagger = move || {
            let parent = parent.as_deref();
            scheme.tagger(&TagJob { file, secret: &secret, owner_key: &owner_key, tokens, parent })
        };
        Ok(blocking(tagger).await?)
    }

    fn with(&self, record: Record) -> Self {
        Self { home: self.home.clone(), provider: self.provider.clone(), record }
    }

    /// What the ledger holds of it.
    async fn watched(&self) -> Result<Watched, Error> {
        Ok(self.verifier().watched(self.id()).await?)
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
