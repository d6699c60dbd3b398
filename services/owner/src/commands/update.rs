//! `update`.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};
use holdproof_records::Manifest;
use holdproof_runtime::blocking;
use holdproof_verifier::ledger;

use super::{list::describe, put::Options, survey::Method};
use crate::{
    catalog::Entry,
    cli::{Tokens, Update},
    console::Report,
    error::Error,
    name::{Name, shown},
    session::{FILES_AT_ONCE, Session},
    stored::{AtServer, Stored},
    transfer::{
        copy::LocalCopy,
        seal::Tagger,
        source::Source,
        splice::{Splice, cannot_change},
        walk::{Item, walk},
    },
};

impl Session<'_> {
    pub(super) async fn update(&self, Update { name, path }: Update) -> Result<(), Error> {
        let entries = self.select(std::slice::from_ref(&name)).await?;
        let Some(model) = entries.first() else { return Ok(()) };
        let stored_is_folder = Name::typed(&name).is_ok_and(|name| model.name != name);
        if stored_is_folder && !path.is_dir() {
            return Err(Error::Refused(format!(
                "that name is a stored folder, and {} is no folder",
                shown(&path)
            )));
        }
        let found = blocking(move || walk(&[path], Some(&name))).await;
        // What could not be listed may well be there still.
        let complete = found.skipped.is_empty();
        for (name, error) in found.skipped {
            self.console.file(&name, Err(error));
        }
        self.console.count_bytes(found.items.iter().map(|item| item.size).sum());
        let stored: HashMap<&Name, &Entry> =
            entries.iter().map(|entry| (&entry.name, entry)).collect();
        let results = stream::iter(&found.items).map(async |item| match stored.get(&item.name) {
            Some(entry) => (item, self.update_one(entry, item).await),
            None => (item, self.add_like(model, item).await),
        });
        let mut results = results.buffered(FILES_AT_ONCE);
        while let Some((item, result)) = results.next().await {
            self.console.file(item.name.bytes(), result);
        }

        let present: HashSet<&[u8]> = found
            .items
            .iter()
            .flat_map(|item| item.name.folders().chain([item.name.bytes()]))
            .collect();
        for entry in entries.iter().filter(|entry| !present.contains(entry.name.bytes())) {
            let why = if complete {
                "it is gone from the folder"
            } else {
                "it was not found in the folder"
            };
            let text = format!("kept       {}  {why}; `holdproof rm NAME` removes it", entry.name);
            let report = self.manifest(entry).map(|manifest| describe(text, entry, &manifest));
            self.console.file(
                entry.name.bytes(),
                report.map(|it| it.with("bytes_sent", 0).with("result", "gone")),
            );
        }
        Ok(())
    }

    /// Stores a file that is new in the folder, as the folder's others are stored.
    async fn add_like(&self, model: &Entry, item: &Item) -> Result<Report, Error> {
        let options = Options {
            tokens: Tokens::default(),
            parity: self.manifest(model)?.parity.map(|it| it.share),
        };
        let mut report =
            self.put_item(item, &self.verifier.registry.get(&model.scheme)?, options).await?;
        if model.delegation.is_open() {
            report
                .warnings
                .push("it is new, and so not delegated; run your `holdproof delegate` again, with all its terms".into());
        }
        Ok(report)
    }

    async fn update_one(&self, entry: &Entry, item: &Item) -> Result<Report, Error> {
        let _room = self.room_for(item.size).await;
        let (turn, stored) = self.begin_change(entry).await?;
        let (origin, home) = (item.origin.clone(), self.home.clone());
        let source = blocking(move || Source::open(&origin)?.spooled(&home)).await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(Error::Refused(
                "one is a file and the other a folder; `holdproof rm` it first".into(),
            ));
        }
        let updates = stored.file.scheme.profile().updates;
        let replaces = if updates { self.unfit_to_build_on(&stored).await? } else { None };
        // An edit may have left cuts that a fresh reading would not make. Equal content stays as it is.
        if replaces.is_none() {
            let copy = LocalCopy::of(&stored, &source, || Error::Differs);
            match self.read_copy(&copy, Tagger::new(Vec::new())).await {
                Ok(()) => return self.stored("unchanged", &stored.entry, 0),
                Err(Error::Differs) if updates => {}
                Err(Error::Differs) => return Err(cannot_change(entry)),
                Err(error) => return Err(error),
            }
        }
        let manifest = Manifest {
            mode: source.mode().or(stored.manifest.mode),
            modified: source.modified(),
            ..stored.manifest.clone()
        };
        let rows = 0..stored.data_rows().len();
        let splice = Splice { rows, source: &source, manifest, intent: None, replaces };
        let mut report = self.splice(turn, &stored, splice).await?;
        if replaces.is_some() {
            let stored = self.load(entry).await?;
            let survey = self.survey(&stored, Method::Proofs).await?;
            if !survey.is_whole() {
                return Ok(survey.report(&stored, "updated"));
            }
            report.warnings.push("the version before was damaged or lost; this one builds on none, and every byte of it is there".into());
        }
        Ok(report)
    }

    /// If the stored version is damaged or lost, the number of the one that the server has.
    async fn unfit_to_build_on(&self, stored: &Stored) -> Result<Option<u64>, Error> {
        if let AtServer::Behind(has) = self.at_server(stored).await? {
            let reason = format!("the server has lost version {}", stored.entry.version);
            self.note_damage(&stored.file, &reason).await;
            return Ok(Some(has));
        }
        let standing = ledger::standing(&mut self.db().read().await?, stored.entry.id).await?;
        Ok(standing.is_damaged().then_some(stored.entry.version))
    }
}
