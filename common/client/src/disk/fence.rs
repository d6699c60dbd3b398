//! Keeping the home in use from being read or written as data.
//!
//! A process that closes any handle to the catalog loses all of SQLite's locks on it, and another may
//! then take away its journal. So this is decided before a file is opened, and by what the file is,
//! since links and mounts can give it any path.

use std::{
    collections::HashMap,
    fs::{self, Metadata},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
};

use crate::error::Error;

/// A device and an inode.
pub(super) type Id = (u64, u64);

pub(crate) struct Fence {
    folder: Id,
    /// The catalog's files, wherever they lie, and all else at the top of the home.
    files: HashMap<Id, PathBuf>,
}

impl Fence {
    /// The catalog must be open, so that its journal is there.
    pub(crate) fn around(home: &Path, catalog: Option<&Path>) -> Result<Self, Error> {
        let folder = id(&fs::metadata(home).map_err(Error::at(home))?);
        let entries = fs::read_dir(home).into_iter().flatten().flatten().map(|it| it.path());
        let beside = |path: &Path| {
            ["", "-wal", "-shm"]
                .map(|end| [path.as_os_str(), end.as_ref()].join("".as_ref()).into())
        };
        let files = entries.chain(catalog.into_iter().flat_map(beside)).filter_map(|path| {
            // A key may be a link to where secrets are kept. A link to a folder is not the home's.
            let is_link_to_folder = path.is_symlink() && path.is_dir();
            let real = path.canonicalize().ok().filter(|_| !is_link_to_folder)?;
            Some((id(&fs::metadata(&real).ok()?), real))
        });
        Ok(Self { folder, files: files.collect() })
    }

    /// Whether this is the home, or one of its files.
    pub(crate) fn is_own(&self, metadata: &Metadata) -> bool {
        self.has(id(metadata))
    }

    /// Fails if `path` leads into the home, or would once it was made.
    pub(crate) fn check(&self, path: &Path) -> Result<(), Error> {
        let whole = std::path::absolute(path).unwrap_or_default();
        let real = whole.ancestors().find_map(|part| part.canonicalize().ok()).unwrap_or_default();
        // A file that has been unlinked can still be named, through `/proc`.
        let mut parts = real.ancestors().chain([path]);
        match parts.any(|part| fs::metadata(part).is_ok_and(|it| self.is_own(&it))) {
            true => Err(Error::InHome(path.into())),
            false => Ok(()),
        }
    }

    /// The same for a folder that must be there.
    pub(crate) fn check_folder(&self, path: &Path) -> Result<(), Error> {
        self.check(path)?;
        let is_folder = path.metadata().map_err(Error::at(path))?.is_dir();
        is_folder.then_some(()).ok_or_else(|| Error::FolderNeeded(path.into()))
    }

    /// The same for a file that is open, and goes by `name`.
    pub(crate) fn check_open(&self, file: BorrowedFd<'_>, name: &str) -> Result<(), Error> {
        #[allow(clippy::unnecessary_cast, reason = "the types differ between platforms")]
        match rustix::fs::fstat(file).is_ok_and(|it| self.has((it.st_dev as u64, it.st_ino as u64)))
        {
            true => Err(Error::InHome(name.into())),
            false => Ok(()),
        }
    }

    /// The same for a file that a download is to be written into.
    pub(crate) fn check_output(&self, out: fs::File) -> Result<fs::File, Error> {
        if let Err(error) = self.check_open(out.as_fd(), "the output") {
            // Closing it would drop the catalog's locks.
            std::mem::forget(out);
            return Err(error);
        }
        Ok(out)
    }

    pub(super) fn has(&self, other: Id) -> bool {
        // A file that has been replaced since may have left its inode to any other.
        let still = |path| fs::symlink_metadata(path).is_ok_and(|it| id(&it) == other);
        other == self.folder || self.files.get(&other).is_some_and(still)
    }
}

pub(super) fn id(metadata: &Metadata) -> Id {
    (metadata.dev(), metadata.ino())
}
