//! From the paths that a user names to the files to store.

use std::{
    collections::HashSet,
    fs::{self, Metadata},
    io,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_records::{Folder, Timestamp};
use walkdir::WalkDir;

use super::{
    fence::Fence,
    source::{Input, Origin},
};
use crate::{error::Error, name::Name};

/// Something to store.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) name: Name,
    pub(crate) origin: Origin,
    /// As they were when listed; unknown for a stream.
    pub(crate) size: Option<u64>,
    pub(crate) modified: Option<Timestamp>,
    /// The listed folders that it is in, innermost first. An empty folder is the first of its own.
    pub(crate) folders: Arc<[Folder]>,
}

/// What was found: things to store, and the names of those that cannot be, with the reason.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) items: Vec<Item>,
    pub(crate) skipped: Vec<(Vec<u8>, Error)>,
    /// Where a folder has the home, or a file of it.
    pub(crate) left_out: Vec<PathBuf>,
}

/// Lists `inputs`, each under `name` or else the last part of its path. One that is named may be a
/// link; inside a folder, no link is followed. Folders are described as `seen` at that time.
pub(crate) fn walk(inputs: &[Input], name: Option<&Name>, fence: &Fence, seen: Timestamp) -> Found {
    let (mut found, mut taken) = (Found::default(), HashSet::new());
    for input in inputs {
        let listed = name.cloned().map_or_else(|| last_part(input), Ok).and_then(|name| {
            if !taken.insert(name.clone()) {
                return Err(Error::NamedTwice(name));
            }
            match input.clone().origin(fence)? {
                Origin::File(path) => match fs::metadata(&path).map_err(Error::at(&path))? {
                    it if it.is_dir() => found.add_folder(&path, &name, fence, seen),
                    it => found.add(path, name, Ok(it), Arc::default()),
                },
                stream => found.items.push(Item::new(name, stream, None, Arc::default())),
            }
            Ok(())
        });
        if let Err(error) = listed {
            found.skip(input.path(), error);
        }
    }
    found
}

impl Item {
    /// `input`, which must be no folder. If it is one, reading it says so.
    pub(crate) fn file(name: Name, input: Input, fence: &Fence) -> Result<Self, Error> {
        let origin = input.origin(fence)?;
        let metadata =
            if let Origin::File(path) = &origin { fs::metadata(path).ok() } else { None };
        Ok(Self::new(name, origin, metadata.as_ref(), Arc::default()))
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self.origin, Origin::EmptyFolder(_))
    }

    fn new(name: Name, origin: Origin, listed: Option<&Metadata>, folders: Arc<[Folder]>) -> Self {
        let size = listed.map(|it| if it.is_dir() { 0 } else { it.len() });
        Self { name, origin, size, modified: listed.map(modified), folders }
    }
}

impl Found {
    /// The bytes to be read, if that is known.
    pub(crate) fn size(&self) -> Option<u64> {
        self.items.iter().map(|item| item.size).sum()
    }

    fn add_folder(&mut self, root: &Path, top: &Name, fence: &Fence, seen: Timestamp) {
        let mut entries = WalkDir::new(root).sort_by_file_name().into_iter();
        // A folder is stored only if nothing comes from inside it, not even an error.
        let mut empty: Option<(PathBuf, Item)> = None;
        // For each depth, what an entry there is in.
        let mut around: Vec<Arc<[Folder]>> = vec![Arc::default()];
        while let Some(entry) = entries.next() {
            let (path, depth, is_folder, metadata) = match entry {
                Ok(it) if it.depth() == 0 => (root.into(), 0, true, fs::metadata(root)),
                Ok(it) => {
                    let (is_folder, metadata) = (it.file_type().is_dir(), it.metadata());
                    (it.path().into(), it.depth(), is_folder, metadata.map_err(cause))
                }
                // One with no path is from reading a folder, and comes first among its entries.
                Err(error) => {
                    let path = error.path().or(empty.as_ref().map(|(folder, _)| &**folder));
                    (PathBuf::from(path.unwrap_or(root)), 0, false, Err(cause(error)))
                }
            };
            let is_home = metadata.as_ref().is_ok_and(|it| fence.is_own(it));
            if !is_home {
                let before = empty.take().filter(|(folder, _)| !path.starts_with(folder));
                self.items.extend(before.map(|(_, item)| item));
            }
            match (top.join(path.strip_prefix(root).unwrap_or(&path)), metadata) {
                _ if is_home => self.left_out.push(path),
                (Ok(name), Ok(it)) if is_folder => {
                    let mode = it.mode() & Folder::MODE_BITS;
                    let own = Folder { mode, modified: modified(&it), seen };
                    let folders: Arc<[Folder]> = [&[own], &*around[depth]].concat().into();
                    around.splice(depth + 1.., [folders.clone()]);
                    let origin = Origin::EmptyFolder(path.clone());
                    empty = Some((path, Item::new(name, origin, Some(&it), folders)));
                    continue;
                }
                (Ok(_), Err(error)) if depth > 0 => {
                    self.skip(&path, Error::Io(path.clone(), error))
                }
                (Ok(name), metadata) => self.add(path, name, metadata, around[depth].clone()),
                (Err(invalid), _) => self.skip(&path, invalid.into()),
            }
            if is_folder {
                entries.skip_current_dir();
            }
        }
        self.items.extend(empty.map(|(_, item)| item));
    }

    /// What has no name, or cannot even be looked at, goes by its path.
    fn skip(&mut self, path: &Path, error: Error) {
        self.skipped.push((path.as_os_str().as_bytes().to_vec(), error));
    }

    fn add(
        &mut self,
        path: PathBuf,
        name: Name,
        listed: io::Result<Metadata>,
        folders: Arc<[Folder]>,
    ) {
        let error = match listed {
            Ok(it) if it.is_file() => {
                return self.items.push(Item::new(name, Origin::File(path), Some(&it), folders));
            }
            Ok(it) if it.is_symlink() => Error::SkippedLink(path),
            Ok(_) => Error::SkippedSpecial(path),
            Err(error) => Error::Io(path, error),
        };
        self.skipped.push((name.bytes().to_vec(), error));
    }
}

fn modified(metadata: &Metadata) -> Timestamp {
    metadata.modified().map_or(Timestamp(0), Timestamp::from)
}

/// Without the path, which the message has already. Only following links gives any other kind.
fn cause(error: walkdir::Error) -> io::Error {
    error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into())
}

fn last_part(input: &Input) -> Result<Name, Error> {
    let Input::Path(path) = input else { return Err(Error::Unnamed) };
    // `.` and `..` have no last part until they are resolved.
    let resolved = match path.file_name() {
        Some(_) => path.to_owned(),
        None => path.canonicalize().map_err(Error::at(path))?,
    };
    Ok(Name::new(resolved.file_name().ok_or(Error::Unnamed)?.as_bytes())?)
}
