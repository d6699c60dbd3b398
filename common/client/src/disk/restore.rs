//! Putting downloads in their places, with the folders around them.

use std::{
    collections::{BTreeMap, HashMap},
    fs::{self, DirBuilder, File, Permissions},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use holdproof_records::{Folder, Timestamp};
use holdproof_runtime::files::{self, parent};
use rustix::fs::{Mode, OFlags};

use super::{fence::Fence, partial::Partial, placed::Placed, target::Target};
use crate::error::Error;

/// What the owner of a folder needs in order to fill it.
const FILLING: u32 = 0o700;

/// Files that are written out together. Its methods block.
pub(crate) struct Restore {
    fence: Arc<Fence>,
    /// The stored folder that each of these paths stands for.
    stored: HashMap<PathBuf, Folder>,
    /// The folders that have been written in, with what each is to get in the end.
    entered: Mutex<BTreeMap<PathBuf, Option<Folder>>>,
    placed: Mutex<Placed>,
}

impl Restore {
    pub(crate) fn new(fence: Arc<Fence>, stored: HashMap<PathBuf, Folder>) -> Self {
        Self { fence, stored, entered: Mutex::default(), placed: Mutex::default() }
    }

    /// Writes one file that is not a download, for anyone to read.
    pub(crate) fn write(
        fence: Arc<Fence>,
        target: &Target,
        mut content: File,
    ) -> Result<(), Error> {
        let restore = Self::new(fence, HashMap::new());
        let partial = Partial::new(&restore.make_way(target)?)?;
        io::copy(&mut content, &mut &**partial.file()).map_err(Error::at(&target.path()))?;
        restore.place(partial, target, Some(0o644), None)?;
        restore.finish()
    }

    /// Makes the folders for a file, if its target is free or may be replaced. Gives its path.
    pub(crate) fn make_way(&self, target: &Target) -> Result<PathBuf, Error> {
        let path = target.path();
        match target.below.parent() {
            Some(folders) => self.make_folders(target, folders)?,
            None => self.fence.check(parent(&path))?,
        }
        self.check_free(&lock(&self.placed), target).map(|()| path)
    }

    /// Makes the folders above a tree, and gives its path.
    pub(crate) fn make_way_for_tree(&self, target: &Target) -> Result<PathBuf, Error> {
        let mut path = target.path();
        match target.below.parent() {
            Some(folders) => self.make_folders(target, folders)?,
            None => {
                // `.` and `..` have no name in a folder above, until they are resolved.
                if path.is_dir() {
                    path = path.canonicalize().map_err(Error::at(&target.root))?;
                }
                self.make_folders(&Target::new(parent(&path)), Path::new(""))?
            }
        }
        Ok(path)
    }

    /// Restores an empty folder.
    pub(crate) fn make_folder(&self, target: &Target) -> Result<(), Error> {
        self.make_folders(target, &target.below)
    }

    /// Puts a finished file in its place.
    pub(crate) fn place(
        &self,
        partial: Partial,
        target: &Target,
        mode: Option<u32>,
        modified: Option<Timestamp>,
    ) -> Result<(), Error> {
        let (path, file) = (target.path(), partial.file());
        set_attributes(file, mode.map(|mode| mode & 0o777), modified);
        let metadata = file.sync_all().and_then(|()| file.metadata()).map_err(Error::at(&path))?;
        lock(&self.entered).entry(parent(&path).into()).or_default();
        let mut placed = lock(&self.placed);
        self.check_free(&placed, target)?;
        match partial.rename(&path, target.replace) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Exists(path)),
            result => result.map(|()| placed.add(&path, &metadata)).map_err(Error::at(&path)),
        }
    }

    /// Gives the folders their modes and times, innermost first, and makes their entries durable.
    pub(crate) fn finish(&self) -> Result<(), Error> {
        let finish = |(path, stored): (PathBuf, Option<Folder>)| {
            let Some(Folder { mode, modified, .. }) = stored else {
                return files::flush_folder(&path).map_err(Error::at(&path));
            };
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let folder = rustix::fs::open(&path, flags, Mode::empty()).map(File::from);
            let folder = folder.map_err(|error| Error::Io(path.clone(), error.into()))?;
            set_attributes(&folder, Some(mode & Folder::MODE_BITS), Some(modified));
            files::flush_open_folder(&folder).map_err(Error::at(&path))
        };
        std::mem::take(&mut *lock(&self.entered))
            .into_iter()
            .rev()
            .map(finish)
            .fold(Ok(()), Result::and)
    }

    fn check_free(&self, placed: &Placed, target: &Target) -> Result<(), Error> {
        let path = target.path();
        let Ok(there) = fs::symlink_metadata(&path) else { return Ok(()) };
        if self.fence.is_own(&there) {
            Err(Error::InHome(path))
        } else if !there.is_file() && !there.is_symlink() {
            Err(Error::NotAFile(path))
        } else if placed.has(&path, &there) {
            Err(Error::SamePlace(path))
        } else if target.replace {
            Ok(())
        } else {
            Err(Error::Exists(path))
        }
    }

    /// A link on the way down could lead out of the root, so none is followed.
    fn make_folders(&self, target: &Target, folders: &Path) -> Result<(), Error> {
        let (mut path, mut entered) = (target.root.clone(), lock(&self.entered));
        let missing: Vec<&Path> =
            target.root.ancestors().take_while(|it| !it.exists() && *it != Path::new("")).collect();
        for folder in missing.into_iter().rev() {
            self.fence.check(folder)?;
            self.enter(&mut entered, folder, false)?;
        }
        if !entered.contains_key(&path) {
            self.fence.check(&path)?;
            match fs::symlink_metadata(&path).is_ok_and(|it| it.is_symlink()) && path.is_dir() {
                true => _ = entered.insert(path.clone(), None),
                false => self.enter(&mut entered, &path, target.replace)?,
            }
        }
        for part in folders {
            path.push(part);
            self.enter(&mut entered, &path, target.replace)?;
        }
        Ok(())
    }

    /// A new folder is never more open to others than the stored one, even while it is filled.
    fn enter(
        &self,
        entered: &mut BTreeMap<PathBuf, Option<Folder>>,
        path: &Path,
        replace: bool,
    ) -> Result<(), Error> {
        let stored = self.stored.get(path).copied();
        let mode = stored.map_or(0o777, |it| it.mode & 0o777 | FILLING);
        let is_new = match DirBuilder::new().mode(mode).create(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
            result => result.map(|()| true).map_err(Error::at(path))?,
        };
        let there = fs::symlink_metadata(path).map_err(Error::at(path))?;
        if !there.is_dir() {
            return Err(Error::NotAFolder(path.into()));
        } else if self.fence.is_own(&there) {
            return Err(Error::InHome(path.into()));
        } else if is_new {
            entered.entry(parent(path).into()).or_default();
        }
        // One that has its mode already may be from a restore that did not get everything.
        let has = there.mode() & Folder::MODE_BITS;
        let stored =
            stored.filter(|it| is_new || replace || [it.mode, it.mode | FILLING].contains(&has));
        if let Some(mode) = stored.map(|it| it.mode | FILLING).filter(|mode| *mode != has) {
            _ = fs::set_permissions(path, Permissions::from_mode(mode & Folder::MODE_BITS));
        }
        let entry = entered.entry(path.into()).or_default();
        *entry = entry.or(stored);
        Ok(())
    }
}

/// Some file systems have no modes or times. The content is what matters.
fn set_attributes(file: &File, mode: Option<u32>, modified: Option<Timestamp>) {
    if let Some(mode) = mode {
        _ = file.set_permissions(Permissions::from_mode(mode));
    }
    if let Some(time) = modified.and_then(Timestamp::to_system_time) {
        _ = file.set_modified(time);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
