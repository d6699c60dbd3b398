//! Where an owner's home is, and what it works with.

use std::{path::PathBuf, sync::Arc, time::Duration};

use holdproof_runtime::{
    Clock, Endpoints, Identity, ProviderName, Role, ServiceUrl, SystemClock, text::PERIODS,
};
use holdproof_schemes::Registry;

use crate::{error::Error, progress::Progress};

/// How to open an owner. Start from [`Config::new`], and change what you need.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// The folder with the keys and the catalog. Several processes may share one.
    pub home: PathBuf,
    /// How long a service has to answer, plus extra time for the data that it must read. From a second
    /// to 100 years.
    pub timeout: Duration,
    /// Where the key server is, if not where the invite said.
    pub keys_url: Option<ServiceUrl>,
    /// The same for the provider `storage`.
    pub storage_url: Option<ServiceUrl>,
    /// Where other providers are, if not where the key server says.
    pub provider_urls: Vec<(ProviderName, ServiceUrl)>,
    /// Where the auditor is, if not where the invite said.
    pub auditor_url: Option<ServiceUrl>,
    /// The audit schemes.
    pub registry: Registry,
    /// What logs and health go by.
    pub clock: Arc<dyn Clock>,
    /// Hears of work under way.
    pub progress: Arc<dyn Progress>,
    /// What is done unasked.
    pub upkeep: Upkeep,
}

/// What an open owner does unasked. Each does all that those before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Upkeep {
    /// Nothing, so opening needs no network.
    None,
    /// It renews its certificate and hears of revocations, while it or one of its files is kept.
    Certificate,
    /// On opening, it also tells the auditor of any versions that it missed, and providers of any deletions.
    Full,
}

impl Config {
    /// The standard schemes, the machine's clock, 30 seconds to answer, and full upkeep.
    pub fn new(home: impl Into<PathBuf>) -> Self {
        Self {
            home: home.into(),
            timeout: Duration::from_secs(30),
            keys_url: None,
            storage_url: None,
            provider_urls: Vec::new(),
            auditor_url: None,
            registry: Registry::standard(),
            clock: Arc::new(SystemClock),
            progress: Arc::new(()),
            upkeep: Upkeep::Full,
        }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if !PERIODS.contains(&self.timeout) {
            return Err(Error::OutOfRange("the timeout must be from a second to 100 years"));
        }
        Ok(())
    }

    pub(crate) fn identity(&self) -> Result<Identity, Error> {
        if !Identity::exists(&self.home) {
            return Err(Error::NoKeys(self.home.clone()));
        }
        Ok(Identity::load(&self.home, Role::Owner)?)
    }

    /// Where the services are, given where the invite said.
    pub(crate) fn endpoints(&self, invited: &Endpoints) -> Endpoints {
        let named = self.provider_urls.iter().rfind(|(name, _)| name.is_default());
        let storage_url = self.storage_url.as_ref().or(named.map(|(_, url)| url));
        Endpoints {
            keys_url: self.keys_url.as_ref().unwrap_or(&invited.keys_url).clone(),
            storage_url: storage_url.unwrap_or(&invited.storage_url).clone(),
            auditor_url: self.auditor_url.as_ref().unwrap_or(&invited.auditor_url).clone(),
        }
    }
}
