//! Making a stored file or folder equal to a local one.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};
use holdproof_records::{Manifest, Verdict};
use holdproof_runtime::blocking;

use super::{
    FILES_AT_ONCE, File,
    put::{PutOptions, Putting},
    written::{EachFile, Outcome, Warning, Written},
};
use crate::{
    disk::{
        source::{Input, Source},
        walk::{Item, walk},
    },
    error::Error,
    name::Name,
    volume::{Site, splice::Splice, survey::Method},
};

/// `files` are those with this name or under it.
pub(crate) async fn update(
    site: &Site,
    files: &[File],
    name: &Name,
    input: Input,
    each: EachFile<'_, Written>,
) -> Result<(), Error> {
    let model = files.first().ok_or(Error::NotFound)?;
    if model.name != *name && !input.path().is_dir() {
        return Err(Error::FolderExpected(input.path().into()));
    }
    let name = name.clone();
    let found = blocking(move || walk(&[input], Some(&name))).await;
    // What could not be listed may well be there still.
    let absent = if found.skipped.is_empty() { Outcome::Gone } else { Outcome::NotSeen };
    let size = found.size();
    for (name, error) in found.skipped {
        each(&name, Err(error));
    }
    site.home.progress.begin(size);
    let stored: &HashMap<&Name, &File> = &files.iter().map(|file| (&file.name, file)).collect();
    let results = (0..found.items.len()).map(|index| {
        let item = &found.items[index];
        async move {
            match stored.get(&item.name) {
                Some(file) => (item, file.update_from(item).await),
                None => (item, model.add_beside(site, item).await),
            }
        }
    });
    let mut results = stream::iter(results).buffered(FILES_AT_ONCE);
    while let Some((item, result)) = results.next().await {
        each(item.name.bytes(), result);
    }

    let present: HashSet<&[u8]> = found
        .items
        .iter()
        .flat_map(|item| item.name.folders().chain([item.name.bytes()]))
        .collect();
    for File { name, volume } in files.iter().filter(|it| !present.contains(it.name.bytes())) {
        each(name.bytes(), Written::new(name, volume, absent, 0));
    }
    Ok(())
}

impl File {
    /// Stores a file that is new in the folder, as this one is stored.
    async fn add_beside(&self, site: &Site, item: &Item) -> Result<Written, Error> {
        let options = &PutOptions { parity: self.info()?.parity, ..PutOptions::default() };
        let written = Putting { site, scheme: self.volume.scheme()?, options }.put(item).await?;
        Ok(written
            .warning(self.volume.record.delegation.is_open().then_some(Warning::NotDelegated)))
    }

    async fn update_from(&self, item: &Item) -> Result<Written, Error> {
        let (name, home) = (&self.name, &self.volume.home);
        let _room = home.room_for(item.size).await;
        let (turn, stored) = self.volume.begin_change().await?;
        let (origin, dir) = (item.origin.clone(), home.dir.clone());
        let source = blocking(move || Source::open(&origin)?.spooled(&dir)).await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(Error::KindDiffers);
        }
        let profile = stored.profile();
        let replaces = if profile.updates { stored.unfit_to_build_on().await? } else { None };
        // An edit may have left cuts that a fresh reading would not make. Equal content stays as it is.
        if replaces.is_none() {
            match stored.check_copy(&source).await {
                Ok(()) => return Written::new(name, &stored.volume, Outcome::Unchanged, 0),
                Err(Error::Differs) if profile.updates => {}
                Err(error) => return Err(error.if_differs(Error::Immutable(profile.name))),
            }
        }
        let manifest = Manifest {
            mode: source.mode().or(stored.manifest.mode),
            modified: source.modified(),
            ..stored.manifest.clone()
        };
        let rows = 0..stored.data_rows().len();
        let splice = Splice { rows, source: &source, manifest, intent: None, replaces };
        let written = Written::spliced(name, &stored.volume, stored.splice(turn, splice).await?)?;
        if replaces.is_some() {
            let checked = self.volume.load().await?.check(Method::Proofs).await?;
            if checked.verdict != Verdict::Passed {
                return Err(Error::NotWhole(checked.into()));
            }
        }
        Ok(written.warning(replaces.map(|_| Warning::UploadedAgain)))
    }
}
