//! The storage servers of a deployment, and a verifier for each.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{PoisonError, RwLock},
    time::Duration,
};

use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::PartyId;
use holdproof_runtime::{Error, Link, ProviderName, ServiceUrl, Trust, db, sql, within};
use tonic::Code;

use crate::Verifier;

/// What is known may well do, so the key server is not waited for long.
const PATIENCE: Duration = Duration::from_secs(5);
const MOST: usize = 1024;

/// A storage server that the key server lists, or has listed.
#[derive(Clone)]
#[non_exhaustive]
pub struct Provider {
    /// Where we reach it.
    pub url: ServiceUrl,
    /// Absent for `storage`, until the key server has been asked.
    pub key: Option<PartyId>,
    /// Whether it was in the latest list.
    pub is_listed: bool,
    /// It accepts no other server.
    pub verifier: Verifier,
}

/// The list as it was last heard. It is kept in the ledger's database, so an outage of the key server
/// stops no audit.
pub struct Providers {
    trust: Trust,
    first: Verifier,
    /// These addresses hold, whatever the list says. `storage` always has one.
    fixed: HashMap<ProviderName, ServiceUrl>,
    known: RwLock<BTreeMap<ProviderName, Provider>>,
}

impl Providers {
    /// Creates the table.
    pub const MIGRATION: &str = include_str!("../migrations/0006_providers.sql");

    /// `first` is for `storage`, which is at `url`. The others get all that it has but its link.
    pub async fn open(
        trust: &Trust,
        first: Verifier,
        url: &ServiceUrl,
        fixed: &[(ProviderName, ServiceUrl)],
    ) -> Result<Self, Error> {
        let (name, url) = (ProviderName::default(), url.clone());
        let fixed = fixed.iter().cloned().chain([(name.clone(), url.clone())]).collect();
        let known = [(name, Provider { url, key: None, is_listed: true, verifier: first.clone() })];
        let providers =
            Self { trust: trust.clone(), first, fixed, known: RwLock::new(known.into()) };
        providers.load().await.map(|()| providers)
    }

    /// The one with this name. One that was never listed is looked for where `storage` is, and since
    /// the server there has another name, each call then fails and says so.
    pub fn get(&self, name: &ProviderName) -> Provider {
        self.find(name).unwrap_or_else(|| {
            let url = self.fixed[&ProviderName::default()].clone();
            let verifier = self.verifier(name, &url).expect("this address has had a link before");
            Provider { url, key: None, is_listed: false, verifier }
        })
    }

    /// The one with this name, if it is listed. The key server is asked unless that is known.
    pub async fn listed(&self, name: &ProviderName) -> Result<Option<Provider>, Error> {
        let known = || self.find(name).filter(|it| it.is_listed);
        if known().is_none() {
            self.refresh().await?;
        }
        Ok(known())
    }

    fn find(&self, name: &ProviderName) -> Option<Provider> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).get(name).cloned()
    }

    fn verifier(&self, name: &ProviderName, url: &ServiceUrl) -> Result<Verifier, Error> {
        Ok(Verifier { link: Link::to_provider(&self.trust, name, url)?, ..self.first.clone() })
    }

    /// All of them, by name.
    pub fn all(&self) -> BTreeMap<ProviderName, Provider> {
        self.known.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Asks the key server for its list. If that fails, it still takes in what another process has heard.
    pub async fn refresh(&self) -> Result<(), Error> {
        self.keep_list().await.and(self.load().await)
    }

    async fn keep_list(&self) -> Result<(), Error> {
        let Verifier { keys, db, .. } = &self.first;
        let mut client = KeysClient::new(keys.transport());
        let listed =
            match within(PATIENCE, client.list_providers(pb::ListProvidersRequest {})).await {
                Ok(reply) => reply.into_inner().providers,
                // A 0.1.0 key server knows only `storage`.
                Err(status) if status.code() == Code::Unimplemented => return Ok(()),
                Err(status) => return Err(Error::Unreachable(keys.explain(&status))),
            };
        let parse = |it: &pb::list_providers_response::Provider| {
            Some((it.name.parse().ok()?, (it.url.parse().ok()?, PartyId::parse(&it.key).ok()?)))
        };
        let listed: BTreeMap<ProviderName, (ServiceUrl, PartyId)> =
            listed.iter().take(MOST).filter_map(parse).collect();
        let kept = self.kept().await?.into_iter().filter(|(.., is_listed)| *is_listed);
        if kept.map(|(name, url, key, _)| (name, (url, key))).ne(listed.clone()) {
            let mut tx = db.write().await?;
            sql!("UPDATE providers SET listed = 0").run(&mut tx).await?;
            for (name, (url, key)) in &listed {
                let upsert = "INSERT INTO providers VALUES ($1, $2, $3, 1)
                              ON CONFLICT (name) DO UPDATE SET url = $2, party = $3, listed = 1";
                sql!(upsert, name, url.to_string().as_str(), *key).run(&mut tx).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    /// In the order of their names.
    async fn kept(&self) -> Result<Vec<(ProviderName, ServiceUrl, PartyId, bool)>, db::Error> {
        let select = sql!("SELECT name, url, party, listed FROM providers");
        let rows: Vec<(ProviderName, String, PartyId, bool)> =
            select.all(&mut self.first.db.read().await?).await?;
        let parse = |(name, url, key, listed): (_, String, _, _)| {
            Some((name, url.parse().ok()?, key, listed))
        };
        let mut rows: Vec<(ProviderName, _, _, _)> = rows.into_iter().filter_map(parse).collect();
        rows.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(rows)
    }

    /// A link is kept for as long as its address stays.
    async fn load(&self) -> Result<(), Error> {
        for (name, url, key, is_listed) in self.kept().await? {
            let url = self.fixed.get(&name).cloned().unwrap_or(url);
            let verifier = match self.find(&name).filter(|known| known.url == url) {
                Some(known) => known.verifier,
                None => self.verifier(&name, &url)?,
            };
            let provider = Provider { url, key: Some(key), is_listed, verifier };
            self.known.write().unwrap_or_else(PoisonError::into_inner).insert(name, provider);
        }
        Ok(())
    }
}
