//! Making a stored file or folder equal to a local one.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};
use holdproof_records::{Manifest, Verdict};
use holdproof_runtime::blocking;

use super::{
    FILES_AT_ONCE, File,
    folders::{Described, modes_differ},
    put::{PutOptions, Putting, list},
    written::{Outcome, Warning, Written},
};
use crate::{
    disk::{
        source::{Input, Source},
        walk::Item,
    },
    error::{Error, ErrorKind},
    name::Name,
    progress::EachFile,
    volume::{Site, splice::Splice, stored::Stored, survey::Method, turn::Turn},
};

/// `files` are those with this name or under it.
pub(crate) async fn update(
    site: &Site,
    files: &[File],
    name: &Name,
    input: Input,
    each: EachFile<'_, Written>,
) -> Result<(), Error> {
    files.first().ok_or(Error::NotFound)?;
    let files = &Vec::from_iter(files.iter().filter(|it| it.collection().is_none()).cloned());
    let model = files.first().ok_or(Error::IsCollection)?;
    if model.name != *name && !input.path().is_dir() {
        return Err(Error::FolderExpected(input.path().into()));
    }
    let described = Described::by(files);
    let seen = described.after_all(site.home.db.now());
    let (items, is_all) = &list(&site.home, vec![input], Some(name.clone()), seen, each).await;
    // What could not be listed may well be there still.
    let absent = if *is_all { Outcome::Gone } else { Outcome::NotSeen };
    let carriers = &described.carriers(items);
    let stored: &HashMap<&Name, &File> = &files.iter().map(|file| (&file.name, file)).collect();
    let results = (0..items.len()).map(|index| {
        let item = &items[index];
        async move {
            match stored.get(&item.name) {
                Some(file) => (item, file.update_from(item, carriers.contains(&item.name)).await),
                None => (item, model.add_beside(site, item).await),
            }
        }
    });
    let mut results = stream::iter(results).buffered(FILES_AT_ONCE);
    while let Some((item, result)) = results.next().await {
        each(item.name.bytes(), result);
    }

    let present: HashSet<&[u8]> =
        items.iter().flat_map(|item| item.name.folders().chain([item.name.bytes()])).collect();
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

    /// If it `carries` news of a folder, it gets a new version even though it has not changed.
    async fn update_from(&self, item: &Item, carries: bool) -> Result<Written, Error> {
        let home = &self.volume.home;
        let _room = home.room_for(item.size).await;
        let (turn, stored) = self.volume.begin_change().await?;
        let (origin, dir) = (item.origin.clone(), home.dir.clone());
        let source = blocking(move || Source::open(&origin)?.spooled(&dir)).await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(Error::KindDiffers);
        }
        let replaces =
            if stored.profile().updates { stored.unfit_to_build_on().await? } else { None };
        let written = self.commit(turn, &stored, item, &source, carries, replaces).await?;
        let replaced = stored.manifest.size;
        let emptied = written.file.size == 0 && replaced > 0;
        let written = written.warning(emptied.then_some(Warning::EmptyInput { replaced }));
        if replaces.is_none() {
            return self.mend_any_loss(written, &source).await;
        }
        let checked = self.volume.load().await?.check(Method::Proofs).await?;
        if checked.verdict != Verdict::Passed {
            return Err(Error::NotWhole(checked.into()));
        }
        Ok(written.warning(Some(Warning::UploadedAgain)))
    }

    /// Makes a version with the content and attributes of `source`, unless `stored` has them.
    async fn commit(
        &self,
        turn: Turn,
        stored: &Stored,
        item: &Item,
        source: &Source,
        carries: bool,
        replaces: Option<u64>,
    ) -> Result<Written, Error> {
        let (name, profile, old) = (&self.name, stored.profile(), &stored.manifest);
        let (mode, modified) = (source.mode().or(old.mode), source.modified());
        let unlisted = stored.around.folders.get(item.folders.len()..).unwrap_or_default();
        let folders = &[&item.folders, unlisted].concat();
        // An edit may have left cuts that a fresh reading would not make. Equal content stays as it is.
        let is_equal = replaces.is_none()
            && match stored.check_copy(source).await {
                Err(Error::Differs) if profile.updates => false,
                result => result
                    .map(|()| true)
                    .map_err(|it| it.if_differs(Error::Immutable(profile.name)))?,
            };
        if !is_equal {
            let (rows, manifest) =
                (0..stored.data_rows().len(), Manifest { mode, modified, ..old.clone() });
            let splice = Splice { rows, source, manifest, folders, intent: None, replaces };
            return Written::spliced(name, &stored.volume, stored.splice(turn, splice).await?);
        }
        let differs =
            source.attributes_differ(old) || modes_differ(&stored.around.folders, folders);
        if !(profile.updates && (differs || carries)) {
            let written = Written::new(name, &stored.volume, Outcome::Unchanged, 0)?;
            return Ok(written.warning(differs.then_some(Warning::KeepsAttributes)));
        }
        let manifest = Manifest { mode, modified: modified.or(old.modified), ..old.clone() };
        let changed = stored.set_attributes(turn, &manifest, folders).await?;
        let outcome = if differs { Outcome::Updated } else { Outcome::Unchanged };
        Ok(Written { outcome, ..Written::spliced(name, &stored.volume, Some(changed))? })
    }

    /// An update sends only new chunks, and so relies on the server for the rest. Now, while their
    /// source is at hand, is the time to find that it has lost some.
    async fn mend_any_loss(&self, written: Written, source: &Source) -> Result<Written, Error> {
        let is_new = written.outcome == Outcome::Updated;
        let mend = async {
            let mut stored = self.volume.load().await?;
            if stored.looks_whole().await? {
                return Ok(None);
            }
            let repaired = match stored.mend(Some(source)).await {
                Err(Error::Differs | Error::Changed) => stored.mend(None).await,
                repaired => repaired,
            };
            Ok(Some((repaired?, stored.volume)))
        };
        let (repaired, volume) = match mend.await {
            Ok(Some(mended)) => mended,
            Ok(None) => return Ok(written),
            Err::<_, Error>(error) if is_new && error.kind() != ErrorKind::Damage => {
                return Ok(written.warning(Some(Warning::NotChecked(error))));
            }
            Err(error) => return Err(error),
        };
        match (repaired.checked.verdict, repaired.was_damaged) {
            (Verdict::Passed, false) => Ok(written),
            (Verdict::Passed, true) => {
                let outcome = if is_new { Outcome::Updated } else { Outcome::Mended };
                let sent = written.bytes_sent + repaired.bytes_sent;
                let mended = Written::new(&self.name, &volume, outcome, sent)?;
                Ok(Written { warnings: written.warnings, ..mended }
                    .warning(is_new.then_some(Warning::Mended)))
            }
            _ if is_new => Err(Error::NotWhole(repaired.checked.into())),
            _ => Err(Error::NotMended(repaired.into())),
        }
    }
}
