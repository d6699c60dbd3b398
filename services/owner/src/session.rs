//! An open owner and the console: choosing files, and reporting on each.

use std::{collections::BTreeMap, ffi::OsString, os::unix::ffi::OsStrExt, sync::Arc};

use futures::{FutureExt, StreamExt, stream};
use holdproof_client::{
    self as client, Config, FILES_AT_ONCE, File, Name, Owner, Registry, Upkeep,
};

use crate::{
    cli::Options,
    console::{Console, Report},
    error::Error,
    typed,
};

pub(crate) struct Session<'a> {
    pub(crate) owner: &'a Owner,
    pub(crate) console: &'a Console,
}

impl Options {
    pub(crate) fn config(
        self,
        registry: Registry,
        console: &Arc<Console>,
        upkeep: Upkeep,
    ) -> Result<Config, Error> {
        let home = self.home.or_else(|| dirs::data_dir().map(|data| data.join("holdproof")));
        let home = home.ok_or_else(|| Error::Usage("no home folder; pass --home".into()))?;
        let mut config = Config::new(home);
        config.timeout = self.timeout;
        config.keys_url = self.keys_url;
        config.storage_url = self.storage_url;
        config.auditor_url = self.auditor_url;
        config.registry = registry;
        config.progress = console.clone();
        config.upkeep = upkeep;
        Ok(config)
    }
}

impl Session<'_> {
    /// The stored files that `names` stand for, or all if there are none. A name that stands for
    /// nothing is reported.
    pub(crate) async fn select(&self, names: &[OsString]) -> Result<Vec<File>, Error> {
        self.select_from(names, async |name| self.owner.files(name).await).await
    }

    /// The stored file with this name, if there is one.
    pub(crate) async fn select_one(&self, name: &OsString) -> Result<Vec<File>, Error> {
        let files = self.select(std::slice::from_ref(name)).await?;
        if files.iter().any(|file| typed::name(name).is_ok_and(|name| *file.name() != name)) {
            return Err(Error::Usage("this command takes one file, and that is a folder".into()));
        }
        Ok(files)
    }

    pub(crate) async fn select_from(
        &self,
        names: &[OsString],
        under: impl AsyncFn(Option<&Name>) -> Result<Vec<File>, client::Error>,
    ) -> Result<Vec<File>, Error> {
        if names.is_empty() {
            return Ok(under(None).await?);
        }
        let mut chosen = BTreeMap::new();
        for text in names {
            let files = match typed::name(text) {
                Ok(name) => under(Some(&name)).await?,
                Err(_) => Vec::new(),
            };
            if files.is_empty() {
                self.console.file(text.as_bytes(), Err(client::Error::NotFound));
            }
            chosen.extend(files.into_iter().map(|file| (file.name().clone(), file)));
        }
        Ok(chosen.into_values().collect())
    }

    /// Works on several files at once, and reports on them in order. One that fails stops no other.
    pub(crate) async fn each(
        &self,
        files: &[File],
        work: impl AsyncFn(&File) -> Result<Report, client::Error>,
    ) {
        let results = stream::iter(files).map(|file| work(file).map(move |result| (file, result)));
        let mut results = results.buffered(FILES_AT_ONCE);
        while let Some((file, result)) = results.next().await {
            self.console.file(file.name().bytes(), result);
        }
    }

    /// As [`Self::each`], with a bar that counts the files.
    pub(crate) async fn each_counted(
        &self,
        files: &[File],
        work: impl AsyncFn(&File) -> Result<Report, client::Error>,
    ) {
        self.console.count_files(files.len());
        self.each(files, async |file| work(file).inspect(|_| self.console.count_one()).await).await;
    }

    /// Shows a bar for the bytes of these files.
    pub(crate) fn count_bytes_of(&self, files: &[File]) {
        self.console.count_bytes(Some(files.iter().flat_map(File::info).map(|it| it.size).sum()));
    }
}
