//! Where a download is to go, and how.

use std::path::PathBuf;

use crate::name::Name;

/// Where a file is written. It appears there whole or not at all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub(super) root: PathBuf,
    /// The end of a stored name, or nothing.
    pub(super) below: PathBuf,
    root_is_stored: bool,
    pub(crate) replace: bool,
}

/// How to download. Start from the default, and change what you need.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GetOptions {
    /// Write what survives of a damaged file, with zeros in the holes.
    pub salvage: bool,
}

impl Target {
    /// At this path, which must be free.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { root: path.into(), below: PathBuf::new(), root_is_stored: false, replace: false }
    }

    /// At `name` below that path instead. Folders are made on the way, and no link is followed there.
    /// They stand for those at the end of the stored name, and get their modes and times.
    pub fn below(self, name: &Name) -> Self {
        Self { below: self.below.join(name.path()), ..self }
    }

    /// Whether the path that it began with stands for a stored folder too.
    pub fn in_stored_folder(self, root_is_stored: bool) -> Self {
        Self { root_is_stored, ..self }
    }

    /// Whether a file that is there is replaced, and a folder that is there gets another mode.
    pub fn replacing(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// The whole path.
    pub fn path(&self) -> PathBuf {
        self.root.iter().chain(&self.below).collect()
    }

    /// The paths that stand for stored folders, innermost first. With `itself`, the target is one.
    pub(crate) fn folders(&self, itself: bool) -> Vec<PathBuf> {
        let parts = (self.below.iter().count() + usize::from(self.root_is_stored)).max(1);
        self.path().ancestors().take(parts).skip(usize::from(!itself)).map(Into::into).collect()
    }
}
