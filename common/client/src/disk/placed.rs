//! Telling when a path leads to a file that has just been written under another.
//!
//! A disk that ignores case, or how an accent is written, has one place for two names. The inode
//! mostly shows that. But FUSE may give each name a number of its own, so case is looked at too.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, Metadata},
    path::{Path, PathBuf},
};

use super::fence::{Id, id};

/// The files of one restore.
#[derive(Default)]
pub(super) struct Placed {
    inodes: HashSet<Id>,
    by_folded_path: HashMap<String, Vec<PathBuf>>,
}

impl Placed {
    pub(super) fn add(&mut self, path: &Path, file: &Metadata) {
        self.inodes.insert(id(file));
        self.by_folded_path.entry(folded(path)).or_default().push(path.into());
    }

    /// Whether the file that is `there` at `path` is one of them.
    pub(super) fn has(&self, path: &Path, there: &Metadata) -> bool {
        let mut alike = self.by_folded_path.get(&folded(path)).into_iter().flatten();
        self.inodes.contains(&id(there)) || alike.any(|other| !are_apart(path, other))
    }
}

pub(super) fn folded(path: &Path) -> String {
    path.to_string_lossy().to_lowercase().to_uppercase()
}

/// Whether, at some point, two paths that exist go through different entries of one folder.
fn are_apart(one: &Path, other: &Path) -> bool {
    one.ancestors().zip(other.ancestors()).any(|(one, other)| {
        let names = [one.file_name(), other.file_name()];
        let entries = || fs::read_dir(holdproof_runtime::files::parent(one)).into_iter().flatten();
        names[0] != names[1]
            && entries().flatten().filter(|it| names.contains(&Some(&it.file_name()))).count() == 2
    })
}
