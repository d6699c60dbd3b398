//! `get`.

use std::{
    fs::File,
    io::{self, Write},
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
    sync::Arc,
};

use futures::TryStreamExt;
use holdproof_records::Manifest;
use holdproof_runtime::{blocking, text};
use serde_json::json;

use crate::{
    catalog::Entry, cli::Get, console::Report, error::Error, name::shown, session::Session,
    stored::Stored, transfer::target::Target,
};

impl Session<'_> {
    pub(super) async fn get(&self, get: Get) -> Result<(), Error> {
        let to_stdout = get.output.as_os_str() == "-";
        if to_stdout && self.console.is_json() {
            return Err(Error::Usage("--json and `-o -` both want standard output".into()));
        }
        let entries = self.select(&get.files.names).await?;
        if to_stdout && entries.len() > 1 {
            return Err(Error::Usage("`-o -` takes one file; for several, give a folder".into()));
        }
        let sizes = entries.iter().filter_map(|entry| self.manifest(entry).ok()).map(|it| it.size);
        self.console.count_bytes(Some(sizes.sum()));
        if to_stdout {
            self.each(&entries, |entry| self.get_to_stdout(entry)).await;
        } else {
            let into_folder =
                get.output.is_dir() || get.output.as_os_str().as_bytes().ends_with(b"/");
            let target = |entry: &Entry| Target {
                root: get.output.clone(),
                below: entry.name.below(&get.files.names, into_folder),
            };
            self.each(&entries, |entry| self.get_to_file(entry, target(entry), get.force)).await;
        }
        Ok(())
    }

    async fn get_to_file(
        &self,
        entry: &Entry,
        target: Target,
        force: bool,
    ) -> Result<Report, Error> {
        let (stored, path) = (self.load_latest(entry).await?, target.path());
        let Manifest { size, mode, modified, folder, .. } = stored.manifest;
        if folder {
            blocking(move || target.create_folder()).await?;
        } else {
            let _room = self.room_for(Some(size)).await;
            let (file, partial) = blocking(move || target.begin(force)).await?;
            let file = Arc::new(file);
            self.write_out(&stored, &file, &path).await?;
            blocking(move || partial.finish(&file, mode, modified)).await?;
        }
        let text = format!("got  {}  ({}, to {})", entry.name, text::size(size), shown(&path));
        Ok(Report::new(
            text,
            json!({ "size": size, "version": stored.entry.version, "path": shown(&path) }),
        ))
    }

    /// Only checked bytes are written, but those before any damage cannot be taken back.
    async fn get_to_stdout(&self, entry: &Entry) -> Result<Report, Error> {
        let path = Path::new("standard output");
        let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(Error::at(path))?;
        match self.write_out(&self.load_latest(entry).await?, &Arc::new(stdout.into()), path).await
        {
            Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::BrokenPipe => {}
            result => result?,
        }
        Ok(Report::default())
    }

    async fn write_out(&self, stored: &Stored, out: &Arc<File>, path: &Path) -> Result<(), Error> {
        let mut plaintexts = self.plaintexts(stored, 0..stored.file.table.rows().len());
        let mut next = plaintexts.try_next().await?;
        while let Some(plaintext) = next {
            let mut out = out.clone();
            // Fetching and decrypting go on while this chunk is written.
            let (written, fetched) =
                tokio::join!(blocking(move || out.write_all(&plaintext)), plaintexts.try_next());
            next = fetched?;
            written.map_err(Error::at(path))?;
        }
        Ok(())
    }
}
