//! The modes and times of stored folders.
//!
//! A folder with files in it is no volume, so each file's manifest describes the folders that it is
//! in. Of the descriptions of one folder, the newest holds.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    path::Path,
};

use holdproof_records::{Folder, Manifest, Surroundings, Timestamp};

use super::File;
use crate::{disk::walk::Item, error::Error, name::Name};

/// The newest description of each folder, by its name or its path.
pub(super) fn newest<K: Eq + Hash>(
    all: impl IntoIterator<Item = (K, Folder)>,
) -> HashMap<K, Folder> {
    let mut newest = HashMap::<K, Folder>::new();
    for (key, folder) in all {
        let held = newest.entry(key).or_insert(folder);
        if folder.seen > held.seen {
            *held = folder;
        }
    }
    newest
}

impl File {
    /// Its manifest, and the folders that this describes, innermost first.
    pub(super) fn described(&self) -> Result<(Manifest, Vec<Folder>), Error> {
        let (manifest, Surroundings { mut folders, .. }) = self.volume.described()?;
        // In 0.1.0, an empty folder has only the attributes of a file.
        if let (Manifest { folder: true, mode: Some(mode), modified: Some(modified), .. }, []) =
            (&manifest, &folders[..])
        {
            folders.push(Folder { mode: *mode, modified: *modified, seen: Timestamp(0) });
        }
        Ok((manifest, folders))
    }
}

/// What is stored under one name, for working out what an update must say of its folders.
pub(super) struct Described<'a> {
    /// Each file's size and time.
    files: HashMap<&'a Name, (u64, Option<Timestamp>)>,
    folders: HashMap<&'a Path, Folder>,
}

impl<'a> Described<'a> {
    pub(super) fn by(files: &'a [File]) -> Self {
        let mut states = HashMap::new();
        let folders = files.iter().filter_map(|file| {
            let (manifest, folders) = file.described().ok()?;
            states.insert(&file.name, (manifest.size, manifest.modified));
            Some(folders_of(&file.name, manifest.folder).zip(folders))
        });
        let folders = newest(folders.flatten());
        Self { files: states, folders }
    }

    /// A time that makes a description the newest, even if the clock has gone back.
    pub(super) fn after_all(&self, now: Timestamp) -> Timestamp {
        let later = |it: &Folder| Timestamp(it.seen.0.saturating_add(1));
        self.folders.values().map(later).fold(now, Timestamp::max)
    }

    /// Enough of `items` that each folder which has changed is described by one. Those that will
    /// get a new version anyway come first.
    pub(super) fn carriers<'b>(&self, items: &'b [Item]) -> HashSet<&'b Name> {
        let (mut order, mut told) = (Vec::from_iter(items), HashSet::new());
        let is_same =
            |it: &Item| self.files.get(&it.name).copied() == it.size.zip(Some(it.modified));
        order.sort_by_key(|item| is_same(item));
        order.retain(|item| {
            let changed = folders_of(&item.name, item.is_folder()).zip(item.folders.iter()).filter(
                |(name, now)| {
                    self.folders
                        .get(name)
                        .is_none_or(|it| (it.mode, it.modified) != (now.mode, now.modified))
                },
            );
            changed.filter(|(name, _)| told.insert(*name)).count() > 0
        });
        order.into_iter().map(|item| &item.name).collect()
    }
}

/// Whether a folder that both describe has another mode. Every file takes up such a change, so that
/// removing one of them cannot bring back an old mode.
pub(super) fn modes_differ(stored: &[Folder], listed: &[Folder]) -> bool {
    stored.iter().zip(listed).any(|(stored, listed)| stored.mode != listed.mode)
}

/// Innermost first.
fn folders_of(name: &Name, itself: bool) -> impl Iterator<Item = &Path> {
    name.path().ancestors().skip(usize::from(!itself))
}
