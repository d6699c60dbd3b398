//! An open home: what is the same for every volume, at whichever provider.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{self, Arc, PoisonError, Weak},
    time::Duration,
};

use holdproof_records::{Deletion, FileId, Secret, Signed};
use holdproof_runtime::{Identity, Link, ProviderName, Role, ServiceUrl, blocking, db::Db};
use holdproof_schemes::{Plugin, Registry};
use holdproof_verifier::{Verifier, providers::Providers};
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use zeroize::Zeroizing;

use crate::{
    catalog,
    config::Config,
    disk::fence::Fence,
    error::Error,
    progress::{Notice, Progress},
    remote::{auditor::Auditor, provider::Provider},
};

/// A large file keeps the processor busy by itself, and has many chunks in memory.
const LARGE_FILE: u64 = 1 << 20;
const LARGE_FILES_AT_ONCE: usize = 2;
/// Twice this, and the time of a call, is still under a minute.
const REFRESH: Duration = Duration::from_secs(20);

pub(crate) struct Home {
    pub(crate) dir: PathBuf,
    pub(crate) fence: Arc<Fence>,
    pub(crate) identity: Identity,
    /// The catalog and the ledger.
    pub(crate) db: Db,
    pub(crate) registry: Registry,
    pub(crate) auditor: Auditor,
    pub(crate) progress: Arc<dyn Progress>,
    pub(crate) providers: Providers,
    /// Those that have been used, with their addresses then.
    used: sync::Mutex<HashMap<ProviderName, (ServiceUrl, Arc<Provider>)>>,
    keys_url: ServiceUrl,
    large_files: Semaphore,
    making_key: Mutex<()>,
}

impl Home {
    pub(crate) async fn open(config: &Config) -> Result<Self, Error> {
        let identity = config.identity()?;
        let endpoints = config.endpoints(&identity.endpoints);
        let db = Db::sqlite(&config.home.join("catalog.db"), &catalog::SCHEMA).await?;
        let link = identity.link(Role::Auditor, &endpoints.auditor_url)?;
        let (db, storage) = (db.with_clock(config.clock.clone()), &endpoints.storage_url);
        let first = Verifier {
            db: db.clone(),
            link: Link::to_provider(&identity.trust, &ProviderName::default(), storage)?,
            keys: identity.link(Role::Keys, &endpoints.keys_url)?,
            registry: config.registry.clone(),
            patience: config.timeout,
        };
        Ok(Self {
            providers: Providers::open(&identity.trust, first, storage, &config.provider_urls)
                .await?,
            used: Default::default(),
            dir: config.home.clone(),
            fence: Fence::around(&config.home, db.file())?.into(),
            identity,
            db,
            registry: config.registry.clone(),
            auditor: Auditor { link, patience: config.timeout },
            progress: config.progress.clone(),
            keys_url: endpoints.keys_url,
            large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
            making_key: Mutex::new(()),
        })
    }

    /// The storage server with this name. Nothing is sent until the first call.
    pub(crate) fn provider(&self, name: &ProviderName) -> Arc<Provider> {
        let known = self.providers.get(name);
        let mut used = self.used.lock().unwrap_or_else(PoisonError::into_inner);
        match used.get(name).filter(|(url, _)| *url == known.url) {
            Some((_, provider)) => provider.clone(),
            None => {
                let provider = Arc::new(Provider::new(name.clone(), known.verifier));
                used.insert(name.clone(), (known.url, provider.clone()));
                provider
            }
        }
    }

    /// Renews our certificate if that is due, and hears of revocations if that has not been done
    /// lately. Without the key server, what we have may still do.
    pub(crate) async fn refresh_if_due(&self) {
        if self.identity.trust.wants_renewal() || !self.identity.refreshed_within(REFRESH) {
            self.refresh().await;
        }
    }

    /// Does so for as long as anything uses the home. What other processes hear does not reach this one.
    pub(crate) async fn keep_refreshing(home: Weak<Self>) {
        loop {
            tokio::time::sleep(REFRESH).await;
            let Some(home) = home.upgrade() else { return };
            home.refresh().await;
        }
    }

    async fn refresh(&self) {
        let renewing = self.identity.trust.wants_renewal();
        match self.identity.refresh(&self.keys_url).await {
            Err(error) if renewing => {
                self.progress.notice(Notice::CertificateNotRenewed(Error::Setup(error)))
            }
            // One of them may have moved.
            Ok(()) if self.providers.all().len() > 1 => _ = self.providers.refresh().await,
            Ok(()) | Err(_) => {}
        }
    }

    /// Waits until there is room to transfer a file of this size.
    pub(crate) async fn room_for(&self, size: Option<u64>) -> Option<SemaphorePermit<'_>> {
        match size {
            Some(..=LARGE_FILE) => None,
            _ => self.large_files.acquire().await.ok(),
        }
    }

    /// The key that this owner uses for all volumes under a scheme.
    pub(crate) async fn owner_key(
        &self,
        scheme: &Arc<dyn Plugin>,
    ) -> Result<Zeroizing<Vec<u8>>, Error> {
        let (scheme, profile, seed) =
            (scheme.clone(), scheme.profile(), self.identity.seed.clone());
        let _alone = self.making_key.lock().await;
        if let Some(key) = catalog::owner_key(&mut self.db.read().await?, &profile).await? {
            return Ok(key);
        }
        let key = blocking(move || scheme.owner_key(&seed)).await;
        catalog::keep_owner_key(&self.db, &profile, &key).await?;
        Ok(key)
    }

    /// The secret of a volume that is not deduplicated.
    pub(crate) fn secret_of(&self, id: FileId) -> Secret {
        self.identity.seed.derive_for("holdproof v1 file secret", &id.0)
    }

    pub(crate) fn deletion(&self, file: FileId) -> Signed<Deletion> {
        Signed::new(Deletion { file }, &self.identity.key)
    }

    /// Whether this is our own signature on the deletion of that volume.
    pub(crate) fn has_deleted(
        &self,
        wire: Option<holdproof_proto::v1::Signed>,
        id: FileId,
    ) -> bool {
        Signed::<Deletion>::verify_from(wire, self.identity.party()).is_ok_and(|it| it.file == id)
    }
}
