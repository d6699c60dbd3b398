//! An open owner and the console: choosing files, and reporting on each.

use std::{collections::BTreeMap, ffi::OsString, os::unix::ffi::OsStrExt, sync::Arc};

use futures::{FutureExt, StreamExt, stream};
use holdproof_client::{
    self as client, Collection, Config, CopyState, FILES_AT_ONCE, File, Lag, Name, Owner,
    ProviderName, Registry, Upkeep,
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
    /// If it is set, a file is selected as its copy there.
    pub(crate) provider: Option<ProviderName>,
    /// Whether the command checks nothing, and so does not itself say if that copy lags.
    pub(crate) only_reads: bool,
}

/// A collection, or something in it.
pub(crate) struct Part {
    /// The collection's name, and then the path.
    pub(crate) name: Name,
    pub(crate) collection: Collection,
    pub(crate) path: Vec<u8>,
}

impl Part {
    pub(crate) fn whole(collection: Collection) -> Self {
        Self { name: collection.name().clone(), collection, path: Vec::new() }
    }

    /// The whole name of another path in the collection.
    pub(crate) fn name_of(&self, path: &[u8]) -> Vec<u8> {
        [self.collection.name().bytes(), if path.is_empty() { b"" } else { b"/" }, path].concat()
    }

    /// A command to run next is for all of the collection.
    pub(crate) fn advising(&self, report: Report) -> Report {
        Report { subject: Some(self.collection.name().clone()), ..report }
    }
}

impl Options {
    pub(crate) fn config(
        &self,
        registry: Registry,
        console: &Arc<Console>,
        upkeep: Upkeep,
    ) -> Result<Config, Error> {
        let home =
            self.home.clone().or_else(|| dirs::data_dir().map(|data| data.join("holdproof")));
        let home = home.ok_or_else(|| Error::Usage("no home folder; pass --home".into()))?;
        let mut config = Config::new(home);
        config.timeout = self.timeout;
        config.keys_url = self.keys_url.clone();
        config.storage_url = self.storage_url.clone();
        config.provider_urls = self.provider_url.clone();
        config.auditor_url = self.auditor_url.clone();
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

    /// Those of `names` that are collections or lie in one, and the rest.
    pub(crate) async fn parts(
        &self,
        names: &[OsString],
    ) -> Result<(Vec<Part>, Vec<OsString>), Error> {
        let (mut parts, mut rest) = (BTreeMap::new(), Vec::new());
        for text in names {
            if let Ok(name) = typed::name(text)
                && let Some((collection, path)) = self.owner.collection_at(&name).await?
            {
                let collection = match &self.provider {
                    Some(provider) => self
                        .copy_at(&self.owner.file(collection.name()).await?, provider)
                        .await?
                        .collection(),
                    None => Some(collection),
                };
                let part = |collection| Part { name: name.clone(), collection, path: path.into() };
                parts.extend(collection.map(|it| (name.clone(), part(it))));
            } else {
                rest.push(text.clone());
            }
        }
        Ok((parts.into_values().collect(), rest))
    }

    /// As [`Self::parts`], with the rest [selected](Self::select).
    pub(crate) async fn select_with_parts(
        &self,
        names: &[OsString],
    ) -> Result<(Vec<Part>, Vec<File>), Error> {
        let (parts, rest) = self.parts(names).await?;
        let is_all_in_parts = rest.is_empty() && !parts.is_empty();
        Ok((parts, if is_all_in_parts { Vec::new() } else { self.select(&rest).await? }))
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
            return self.confine(under(None).await?, None).await;
        }
        let mut chosen = BTreeMap::new();
        for text in names {
            let files = match typed::name(text) {
                Ok(name) => under(Some(&name)).await?,
                Err(_) => Vec::new(),
            };
            if files.is_empty() {
                let inside = self.parts(std::slice::from_ref(text)).await?.0.pop();
                let inside =
                    inside.map(|it| client::Error::InCollection(it.collection.name().clone()));
                self.console.file(text.as_bytes(), Err(inside.unwrap_or(client::Error::NotFound)));
            }
            let files = self.confine(files, Some(text)).await?;
            chosen.extend(files.into_iter().map(|file| (file.name().clone(), file)));
        }
        Ok(chosen.into_values().collect())
    }

    /// The copies of `files` at the chosen provider. If it has none, that is reported under the name asked for.
    async fn confine(
        &self,
        files: Vec<File>,
        asked: Option<&OsString>,
    ) -> Result<Vec<File>, Error> {
        let Some(provider) = self.provider.as_ref().filter(|_| !files.is_empty()) else {
            return Ok(files);
        };
        let mut copies = Vec::new();
        for file in files {
            match self.copy_at(&file, provider).await {
                Err(client::Error::NoCopyAt(_)) => {}
                copy => copies.push(copy?),
            }
        }
        match asked.filter(|_| copies.is_empty()) {
            Some(name) => {
                self.console.file(name.as_bytes(), Err(client::Error::NoCopyAt(provider.clone())))
            }
            None if copies.is_empty() => return Err(Error::NothingAt(provider.clone())),
            None => {}
        }
        Ok(copies)
    }

    async fn copy_at(&self, file: &File, provider: &ProviderName) -> Result<File, client::Error> {
        let lags = |it: &CopyState| it.provider == *provider && it.lag == Some(Lag::Behind);
        if self.only_reads && file.copy_states().await?.iter().any(lags) {
            self.console.warn(format_args!(
                "{}: its copy at `{provider}` is behind, so this is not the newest",
                file.name()
            ));
        }
        file.at(provider).await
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
