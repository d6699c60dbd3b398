//! An open home, and the links to the services.

use std::{
    collections::BTreeMap, convert::Infallible, ffi::OsString, os::unix::ffi::OsStrExt,
    path::PathBuf, time::Duration,
};

use futures::{FutureExt, StreamExt, stream};
use holdproof_proto::v1::auditor_client::AuditorClient;
use holdproof_records::{Manifest, Table};
use holdproof_runtime::{
    Endpoints, Identity, Link, MAX_REPLY, Role, ServiceUrl, Transport, blocking,
    db::{self, Db},
    within,
};
use holdproof_schemes::Registry;
use holdproof_verifier::Verifier;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tonic::{Response, Status};
use zeroize::Zeroizing;

use crate::{
    catalog::{self, Entry},
    cli::Options,
    console::{Console, Report},
    error::Error,
    name::{Name, shown},
};

/// Small files wait mostly on round trips, so many go at once.
pub(crate) const FILES_AT_ONCE: usize = 16;
/// A large file keeps the processor busy by itself, and has many chunks in memory.
const LARGE_FILE: u64 = 1 << 20;
const LARGE_FILES_AT_ONCE: usize = 2;
/// Twice this, and the time of a call, is still under a minute.
const REFRESH: Duration = Duration::from_secs(20);

pub(crate) struct Session<'a> {
    pub(crate) home: PathBuf,
    pub(crate) identity: Identity,
    pub(crate) verifier: Verifier,
    pub(crate) auditor: Link,
    keys_url: ServiceUrl,
    pub(crate) console: &'a Console,
    large_files: Semaphore,
    making_key: Mutex<()>,
}

impl Options {
    pub(crate) fn home(&self) -> Result<PathBuf, Error> {
        let default = || dirs::data_dir().map(|data| data.join("holdproof"));
        self.home
            .clone()
            .or_else(default)
            .ok_or_else(|| Error::Usage("no home folder; pass --home".into()))
    }

    pub(crate) fn identity(&self) -> Result<Identity, Error> {
        let home = self.home()?;
        if !Identity::exists(&home) {
            return Err(Error::Refused(format!(
                "{} has no keys; run `holdproof init --invite FILE`",
                shown(&home)
            )));
        }
        Ok(Identity::load(&home, Role::Owner)?)
    }

    /// Where the services are, given where the invite said.
    pub(crate) fn endpoints(&self, invited: &Endpoints) -> Endpoints {
        Endpoints {
            keys_url: self.keys_url.as_ref().unwrap_or(&invited.keys_url).clone(),
            storage_url: self.storage_url.as_ref().unwrap_or(&invited.storage_url).clone(),
            auditor_url: self.auditor_url.as_ref().unwrap_or(&invited.auditor_url).clone(),
        }
    }
}

impl<'a> Session<'a> {
    pub(crate) async fn open(
        options: &Options,
        registry: Registry,
        console: &'a Console,
    ) -> Result<Self, Error> {
        let (home, identity) = (options.home()?, options.identity()?);
        let endpoints = options.endpoints(&identity.endpoints);
        let verifier = Verifier {
            db: Db::sqlite(&home.join("catalog.db"), &catalog::SCHEMA).await?,
            link: identity.link(Role::Storage, &endpoints.storage_url)?,
            keys: identity.link(Role::Keys, &endpoints.keys_url)?,
            registry,
            patience: options.timeout,
        };
        Ok(Self {
            auditor: identity.link(Role::Auditor, &endpoints.auditor_url)?,
            keys_url: endpoints.keys_url,
            home,
            identity,
            verifier,
            console,
            large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
            making_key: Mutex::new(()),
        })
    }

    /// Renews our certificate if that is due, and hears of revocations if that has not been done
    /// lately. Without the key server, what we have may still do.
    pub(crate) async fn refresh_if_due(&self) {
        if self.identity.trust.holder().wants_renewal() || !self.identity.refreshed_within(REFRESH)
        {
            self.refresh().await;
        }
    }

    /// Does so for as long as a command lasts. What other commands hear does not reach this one.
    pub(crate) async fn keep_refreshing(&self) -> Infallible {
        loop {
            tokio::time::sleep(REFRESH).await;
            self.refresh().await;
        }
    }

    async fn refresh(&self) {
        let renewing = self.identity.trust.holder().wants_renewal();
        if let Err(error) = self.identity.refresh(&self.keys_url).await
            && renewing
        {
            self.console.warn(format_args!("your certificate could not be renewed: {error}"));
        }
    }

    pub(crate) fn db(&self) -> &Db {
        &self.verifier.db
    }

    pub(crate) fn auditor(&self) -> AuditorClient<Transport> {
        AuditorClient::new(self.auditor.transport()).max_decoding_message_size(MAX_REPLY)
    }

    /// Makes a call to the auditor.
    pub(crate) async fn ask_auditor<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let reply = within(self.verifier.patience, call).await;
        reply.map(Response::into_inner).map_err(Error::from_call(&self.auditor))
    }

    /// Makes a call to the storage server.
    pub(crate) async fn ask_storage<T>(
        &self,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let reply = within(self.verifier.patience, call).await;
        reply.map(Response::into_inner).map_err(Error::from_call(&self.verifier.link))
    }

    /// Makes a call for which the storage server must read the whole of a file.
    pub(crate) async fn ask_storage_to_read<T>(
        &self,
        table: &Table,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T, Error> {
        let deadline = self.verifier.time_to_read(table.rows().len() as u32, table.plaintext_len());
        within(deadline, call)
            .await
            .map(Response::into_inner)
            .map_err(Error::from_call(&self.verifier.link))
    }

    /// How long one step of a transfer may take. A dead peer is noticed sooner, by keep-alive; this
    /// only has to be longer than a slow link needs for what is in flight.
    pub(crate) fn stall_limit(&self) -> Duration {
        self.verifier.patience * 10
    }

    /// Waits until there is room to transfer a file of this size.
    pub(crate) async fn room_for(&self, size: Option<u64>) -> Option<SemaphorePermit<'_>> {
        match size {
            Some(..=LARGE_FILE) => None,
            _ => self.large_files.acquire().await.ok(),
        }
    }

    pub(crate) fn manifest(&self, entry: &Entry) -> Result<Manifest, Error> {
        Ok(Manifest::open(&entry.manifest, &self.identity.seed, entry.id)
            .map_err(db::Error::from)?)
    }

    /// Shows a bar for the bytes of these files.
    pub(crate) fn count_bytes_of(&self, entries: &[Entry]) {
        let sizes = entries.iter().filter_map(|entry| self.manifest(entry).ok()).map(|it| it.size);
        self.console.count_bytes(Some(sizes.sum()));
    }

    /// The key that this owner uses for all files under a scheme.
    pub(crate) async fn owner_key(&self, scheme: &str) -> Result<Zeroizing<Vec<u8>>, Error> {
        let scheme = self.verifier.registry.get(scheme)?;
        let (profile, seed) = (scheme.profile(), self.identity.seed.clone());
        let _alone = self.making_key.lock().await;
        if let Some(key) = catalog::owner_key(&mut self.db().read().await?, &profile).await? {
            return Ok(key);
        }
        let key = blocking(move || scheme.owner_key(&seed)).await;
        catalog::keep_owner_key(self.db(), &profile, &key).await?;
        Ok(key)
    }

    /// The stored files that `names` stand for, or all if there are none. A name that stands for
    /// nothing is reported.
    pub(crate) async fn select(&self, names: &[OsString]) -> Result<Vec<Entry>, Error> {
        self.select_where(names, |entry| entry.version > 0).await
    }

    /// The stored file with this name, if there is one.
    pub(crate) async fn select_one(&self, name: &OsString) -> Result<Vec<Entry>, Error> {
        let entries = self.select(std::slice::from_ref(name)).await?;
        if entries.iter().any(|entry| Name::typed(name).is_ok_and(|name| entry.name != name)) {
            return Err(Error::Usage("this command takes one file, and that is a folder".into()));
        }
        Ok(entries)
    }

    pub(crate) async fn select_where(
        &self,
        names: &[OsString],
        wanted: fn(&Entry) -> bool,
    ) -> Result<Vec<Entry>, Error> {
        let mut conn = self.db().read().await?;
        if names.is_empty() {
            return Ok(catalog::under(&mut conn, None).await?.into_iter().filter(wanted).collect());
        }
        let mut chosen = BTreeMap::new();
        for typed in names {
            let mut entries = match Name::typed(typed) {
                Ok(name) => catalog::under(&mut conn, Some(&name)).await?,
                Err(_) => Vec::new(),
            };
            entries.retain(wanted);
            if entries.is_empty() {
                let unknown = "no stored file or folder has this name; see `holdproof ls`";
                self.console.file(typed.as_bytes(), Err(Error::Refused(unknown.into())));
            }
            chosen.extend(entries.into_iter().map(|entry| (entry.name.clone(), entry)));
        }
        Ok(chosen.into_values().collect())
    }

    /// Works on several files at once, and reports on them in order. One that fails stops no other.
    pub(crate) async fn each<'e, F>(&self, entries: &'e [Entry], work: impl Fn(&'e Entry) -> F)
    where
        F: Future<Output = Result<Report, Error>>,
    {
        let work = &work;
        let results = stream::iter(entries).map(|entry| async move { (entry, work(entry).await) });
        let mut results = results.buffered(FILES_AT_ONCE);
        while let Some((entry, result)) = results.next().await {
            self.console.file(entry.name.bytes(), result);
        }
    }

    /// As [`Self::each`], with a bar that counts the files.
    pub(crate) async fn each_counted<'e, F>(
        &self,
        entries: &'e [Entry],
        work: impl Fn(&'e Entry) -> F,
    ) where
        F: Future<Output = Result<Report, Error>>,
    {
        self.console.count_files(entries.len());
        self.each(entries, |entry| work(entry).inspect(|_| self.console.progress.inc(1))).await;
    }
}
