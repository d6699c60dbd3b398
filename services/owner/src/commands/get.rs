//! `get`.

use std::{
    collections::HashSet,
    fs::File,
    io,
    os::{fd::AsFd, unix::ffi::OsStrExt},
    path::Path,
    sync::Arc,
};

use futures::TryStreamExt;
use holdproof_records::Manifest;
use holdproof_runtime::{blocking, text};

use super::survey::Ranges;
use crate::{
    catalog::Entry,
    cli::Get,
    console::Report,
    error::{Error, Exit},
    name::shown,
    session::Session,
    stored::Stored,
    transfer::{
        download::Fault,
        rebuild::Content,
        target::{Target, write_behind},
    },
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
        self.count_bytes_of(&entries);
        if to_stdout {
            self.each(&entries, |entry| self.get_to_stdout(entry, get.salvage)).await;
        } else {
            let into_folder =
                get.output.is_dir() || get.output.as_os_str().as_bytes().ends_with(b"/");
            let target = |entry: &Entry| Target {
                root: get.output.clone(),
                below: entry.name.below(&get.files.names, into_folder),
            };
            self.each(&entries, |entry| self.get_to_file(entry, target(entry), &get)).await;
        }
        Ok(())
    }

    async fn get_to_file(&self, entry: &Entry, target: Target, get: &Get) -> Result<Report, Error> {
        let (stored, path, force) = (self.load_latest(entry).await?, target.path(), get.force);
        let Manifest { size, mode, modified, folder, .. } = stored.manifest;
        let mut report = Report::default();
        if folder {
            blocking(move || target.create_folder()).await?;
        } else {
            let _room = self.room_for(Some(size)).await;
            let (file, partial) = blocking(move || target.begin(force)).await?;
            let file = Arc::new(file);
            report = self.write_out(&stored, &file, &path, get.salvage).await?;
            blocking(move || partial.finish(&file, mode, modified)).await?;
        }
        let result = if get.salvage && report.exit != Exit::Done { "salvaged" } else { "got" };
        report.text =
            format!("{result}  {}  ({}, to {})", entry.name, text::size(size), shown(&path));
        Ok(report
            .with("size", size)
            .with("version", stored.entry.version)
            .with("path", shown(&path)))
    }

    /// Only checked bytes are written, but those before any damage cannot be taken back.
    async fn get_to_stdout(&self, entry: &Entry, salvage: bool) -> Result<Report, Error> {
        let path = Path::new("standard output");
        let stdout = io::stdout().as_fd().try_clone_to_owned().map_err(Error::at(path))?;
        match self
            .write_out(&self.load_latest(entry).await?, &Arc::new(stdout.into()), path, salvage)
            .await
        {
            Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::BrokenPipe => {
                Ok(Report::default())
            }
            result => result,
        }
    }

    /// Writes the file's content, and reports any damage that did not stop it.
    async fn write_out(
        &self,
        stored: &Stored,
        out: &Arc<File>,
        path: &Path,
        salvage: bool,
    ) -> Result<Report, Error> {
        let (mut holes, mut rebuilt, mut exit) = (HashSet::new(), 0, Exit::Done);
        let mut contents = self.contents(stored, 0..stored.data_rows().len());
        let (writer, written) = write_behind(out.clone());
        let fetched = async {
            let writer = writer;
            while let Some((row, content)) = contents.try_next().await? {
                rebuilt += u64::from(matches!(content, Content::Rebuilt(_)));
                let plaintext = match content {
                    Content::Read(plaintext) | Content::Rebuilt(plaintext) => plaintext,
                    Content::Lost(Fault::Damaged(reason)) if !salvage => {
                        return Err(Error::Damaged(format!(
                            "{reason}; --salvage writes what survives"
                        )));
                    }
                    Content::Lost(fault) if !salvage => return Err(fault.into()),
                    Content::Lost(fault) => {
                        exit = exit.max(Error::from(fault).exit());
                        holes.insert(row.id);
                        vec![0; row.plaintext_len()]
                    }
                };
                if writer.send(plaintext).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        let (fetched, written) = tokio::join!(fetched, written);
        fetched.and(written.map_err(Error::at(path)))?;

        let mut report = Report::default();
        if rebuilt > 0 {
            report.warnings.push(format!(
                "the stored copy is damaged or unreadable; {} came from parity",
                text::count(rebuilt, "chunk")
            ));
            report.next = Some("holdproof repair NAME");
        }
        let holes = Ranges::of(stored, &holes);
        if !holes.is_empty() {
            report
                .warnings
                .push(format!("these bytes could not be had, and were written as zeros:{holes}"));
            (report.exit, report.next) = (exit, Some("holdproof repair NAME --from ORIGINAL"));
        }
        let report = report.despite(self.check_not_rolled_back(&stored.entry).await);
        Ok(if salvage { report.with("damaged", holes.to_json()) } else { report })
    }
}
