//! Making a stored file or folder equal to a local one.

use std::collections::{HashMap, HashSet};

use futures::{StreamExt, stream};
use holdproof_records::{FileId, Manifest, Verdict};
use holdproof_runtime::blocking;
use tokio::sync::OnceCell;

use super::{
    FILES_AT_ONCE, File,
    folders::{Described, modes_differ},
    put::{PutOptions, Putting, list},
    written::{Outcome, Warning, Written},
};
use crate::{
    collection::spread::{Spread, change},
    disk::{
        source::{Input, Source},
        walk::Item,
    },
    error::{Error, ErrorKind},
    name::Name,
    progress::EachFile,
    volume::{
        Site, Volume, copies::Copies, splice::Splice, stored::Stored, survey::Method, turn::Turn,
    },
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
                None => (item, model.add_beside(item).await),
            }
        }
    });
    let mut results = stream::iter(results).buffered(FILES_AT_ONCE);
    while let Some((item, result)) = results.next().await {
        each(item.name.bytes(), result);
    }

    let present: HashSet<&[u8]> =
        items.iter().flat_map(|item| item.name.folders().chain([item.name.bytes()])).collect();
    for File { name, volume, .. } in files.iter().filter(|it| !present.contains(it.name.bytes())) {
        each(name.bytes(), Written::new(name, volume, absent, 0));
    }
    Ok(())
}

impl File {
    /// Stores a file that is new in the folder, as this one is stored.
    async fn add_beside(&self, item: &Item) -> Result<Written, Error> {
        let options = &PutOptions { parity: self.info()?.parity, ..PutOptions::default() };
        let sites = Vec::from_iter(
            Copies::known(&self.volume).await?.all.iter().map(|it| it.volume.site()),
        );
        let (site, scheme) = (self.volume.site(), self.volume.scheme()?);
        let written = Putting { site, sites, scheme, options }.put(item).await?;
        Ok(written
            .warning(self.volume.record.delegation.is_open().then_some(Warning::NotDelegated)))
    }

    /// If it `carries` news of a folder, it gets a new version even though it has not changed.
    async fn update_from(&self, item: &Item, carries: bool) -> Result<Written, Error> {
        let (home, source) = (&self.volume.home, &OnceCell::new());
        let _room = home.room_for(item.size).await;
        let work = |lead| self.update_at(lead, item, source, carries);
        let mut spread = change(&self.volume, true, work).await?;
        let (Some(source), (written, rewritten)) = (source.get(), &mut spread.done) else {
            return Err(Error::Gone);
        };
        for copy in spread.copies.current().await? {
            let checked = match *rewritten == Some(copy.id()) {
                true => check_rewritten(&copy).await,
                false => mend_any_loss(&copy, written, source).await,
            };
            match checked {
                Err(error) if spread.copies.are_several() => spread.copies.blame(copy.id(), error),
                checked => checked?,
            }
        }
        let Spread { done: (written, rewritten), copies, bytes_sent } = spread;
        let done = written.warning(rewritten.map(|_| Warning::UploadedAgain));
        Ok(Written::spread(Spread { done, copies, bytes_sent }))
    }

    /// Changes one copy. Also gives its id, if all of it had to be uploaded again.
    async fn update_at(
        &self,
        volume: Volume,
        item: &Item,
        source: &OnceCell<Source>,
        carries: bool,
    ) -> Result<(Written, Option<FileId>), Error> {
        let (turn, stored) = volume.begin_change().await?;
        let (origin, dir) = (item.origin.clone(), volume.home.dir.clone());
        let source = source
            .get_or_try_init(|| blocking(move || Source::open(&origin)?.spooled(&dir)))
            .await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(Error::KindDiffers);
        }
        let replaces =
            if stored.profile().updates { stored.unfit_to_build_on().await? } else { None };
        let written = self.commit(turn, &stored, item, source, carries, replaces).await?;
        let replaced = stored.manifest.size;
        let emptied = written.file.size == 0 && replaced > 0;
        let written = written.warning(emptied.then_some(Warning::EmptyInput { replaced }));
        Ok((written, replaces.map(|_| volume.id())))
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
}

async fn check_rewritten(copy: &Volume) -> Result<(), Error> {
    let checked = copy.load().await?.check(Method::Proofs).await?;
    if checked.verdict == Verdict::Passed { Ok(()) } else { Err(Error::NotWhole(checked.into())) }
}

/// An update sends only new chunks, and so relies on the server for the rest. Now, while their
/// source is at hand, is the time to find that it has lost some.
async fn mend_any_loss(copy: &Volume, written: &mut Written, source: &Source) -> Result<(), Error> {
    let is_new = written.outcome == Outcome::Updated;
    let mend = async {
        let mut stored = copy.load().await?;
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
        Ok(None) => return Ok(()),
        Err::<_, Error>(error) if is_new && error.kind() != ErrorKind::Damage => {
            written.warnings.push(Warning::NotChecked(error));
            return Ok(());
        }
        Err(error) => return Err(error),
    };
    match (repaired.checked.verdict, repaired.was_damaged) {
        (Verdict::Passed, false) => Ok(()),
        (Verdict::Passed, true) => {
            let mended =
                Written::new(&written.file.name, &volume, Outcome::Mended, repaired.bytes_sent)?;
            written.add_mending(&mended);
            written.file = mended.file;
            Ok(())
        }
        _ if is_new => Err(Error::NotWhole(repaired.checked.into())),
        _ => Err(Error::NotMended(repaired.into())),
    }
}
