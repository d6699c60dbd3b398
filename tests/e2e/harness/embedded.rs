//! The three services inside this process, for tests of the library, with a clock that they set.

use std::{
    fs,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use holdproof_client::{
    Clock, Config, Error, File, Input, Name, Owner, PutOptions, Registry, Status, Timestamp,
};
use holdproof_local::Cloud;
use tempfile::TempDir;

use super::{Database, block_on, files_under, unique};

pub(crate) struct Embedded {
    pub(crate) clock: Arc<ManualClock>,
    cloud: Option<Cloud>,
    dir: TempDir,
}

/// It stands still until it is set.
#[derive(Debug)]
pub(crate) struct ManualClock(Mutex<Timestamp>);

impl ManualClock {
    pub(crate) fn set(&self, time: Timestamp) {
        *self.0.lock().unwrap() = time;
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Timestamp {
        *self.0.lock().unwrap()
    }

    fn pause(&self, _: Duration) -> BoxFuture<'static, ()> {
        tokio::time::sleep(Duration::from_millis(20)).boxed()
    }
}

impl Embedded {
    pub(crate) fn start(registry: Registry) -> Self {
        // Far from the machine's clock, so that anything which goes by that shows.
        let clock = Arc::new(ManualClock(Timestamp(4_000_000_000_000).into()));
        let dir = tempfile::tempdir().unwrap();
        let cloud = block_on(Cloud::start_with_clock(dir.path(), Some(0), registry, clock.clone()));
        Self { clock, cloud: Some(cloud.unwrap()), dir }
    }

    /// A path that is free.
    pub(crate) fn path(&self) -> PathBuf {
        self.dir.path().join(unique())
    }

    pub(crate) fn write(&self, content: &[u8]) -> PathBuf {
        let path = self.path();
        fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn invite(&self) -> PathBuf {
        self.write(Cloud::invite(self.dir.path()).unwrap().to_text().as_bytes())
    }

    /// For a new home.
    pub(crate) fn config(&self, registry: Registry) -> Config {
        let mut config = Config::new(self.path());
        (config.registry, config.clock) = (registry, self.clock.clone());
        config
    }

    pub(crate) fn enrol(&self, config: &Config) -> Owner {
        block_on(Owner::init(config, &self.invite())).unwrap()
    }

    pub(crate) fn put(
        &self,
        owner: &Owner,
        name: &str,
        content: &[u8],
        scheme: &str,
    ) -> Result<File, Error> {
        let (name, mut options) = (Name::new(name.as_bytes())?, PutOptions::default());
        options.schemes = vec![scheme.into()];
        block_on(owner.put(&name, Input::Path(self.write(content)), &options))?;
        block_on(owner.file(&name))
    }

    pub(crate) fn auditors_database(&self) -> Database {
        Database::new(self.dir.path().join("auditor/auditor.db"), false)
    }

    pub(crate) fn objects(&self) -> Vec<PathBuf> {
        files_under(&Cloud::objects(self.dir.path()).join("v1"))
    }
}

impl Drop for Embedded {
    fn drop(&mut self) {
        block_on(self.cloud.take().unwrap().stop());
    }
}

pub(crate) fn status(owner: &Owner, file: &File) -> Status {
    let mut found = None;
    block_on(owner.status(std::slice::from_ref(file), &mut |_, status| found = Some(status)));
    found.unwrap().unwrap()
}
