//! From the paths that a user names to the files to store.

use std::{
    collections::HashSet,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use walkdir::WalkDir;

use super::source::{Input, Origin};
use crate::{error::Error, name::Name};

/// Something to store.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) name: Name,
    pub(crate) origin: Origin,
    /// As it was when listed; unknown for standard input.
    pub(crate) size: Option<u64>,
}

/// What was found: things to store, and the names of those that cannot be, with the reason.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) items: Vec<Item>,
    pub(crate) skipped: Vec<(Vec<u8>, Error)>,
}

/// Lists `inputs`, each under `name` or else the last part of its path. One that is named may be a
/// link; inside a folder, no link is followed.
pub(crate) fn walk(inputs: &[Input], name: Option<&Name>) -> Found {
    let (mut found, mut taken) = (Found::default(), HashSet::new());
    for input in inputs {
        let listed = name.cloned().map_or_else(|| last_part(input), Ok).and_then(|name| {
            if !taken.insert(name.clone()) {
                return Err(Error::NamedTwice(name));
            }
            match input {
                Input::Path(path) if fs::metadata(path).map_err(Error::at(path))?.is_dir() => {
                    found.add_folder(path, &name)
                }
                Input::Path(path) => found.add(path.clone(), name, fs::metadata(path)),
                Input::Stdin => found.items.push(Item { name, origin: Origin::Stdin, size: None }),
            }
            Ok(())
        });
        if let Err(error) = listed {
            found.skipped.push((input.path().as_os_str().as_bytes().to_vec(), error));
        }
    }
    found
}

impl Item {
    /// `input`, which must be a file. If it is none, reading it says so.
    pub(crate) fn file(name: &Name, input: Input) -> Self {
        let size = match &input {
            Input::Path(path) => fs::metadata(path).map(|metadata| metadata.len()).ok(),
            Input::Stdin => None,
        };
        Self { name: name.clone(), origin: input.origin(), size }
    }
}

impl Found {
    /// The bytes to be read, if that is known.
    pub(crate) fn size(&self) -> Option<u64> {
        self.items.iter().map(|item| item.size).sum()
    }

    fn add_folder(&mut self, root: &Path, top: &Name) {
        let mut entries = WalkDir::new(root).sort_by_file_name().into_iter();
        // A folder is stored only if nothing comes from inside it, not even an error.
        let mut empty: Option<(PathBuf, Name)> = None;
        while let Some(entry) = entries.next() {
            let path = entry.as_ref().map_or_else(walkdir::Error::path, |it| Some(it.path()));
            // An error with no path is from reading a folder, and comes first among its entries.
            let path =
                path.or(empty.as_ref().map(|(folder, _)| &**folder)).unwrap_or(root).to_owned();
            self.add_empty(empty.take().filter(|(folder, _)| !path.starts_with(folder)));
            let is_folder =
                entry.as_ref().is_ok_and(|it| it.depth() == 0 || it.file_type().is_dir());
            let named = top.join(path.strip_prefix(root).unwrap_or(&path)).map_err(Error::from);
            let found = named.and_then(|name| match entry.map(|entry| entry.metadata()) {
                Ok(Err(error)) => Err(Error::Io(path.clone(), cause(error))),
                Ok(metadata) => Ok((name, metadata)),
                Err(unlisted) => Ok((name, Err(unlisted))),
            });
            match found {
                Ok((name, _)) if is_folder => empty = Some((path, name)),
                Ok((name, metadata)) => self.add(path, name, metadata.map_err(cause)),
                Err(error) => {
                    self.skipped.push((path.as_os_str().as_bytes().to_vec(), error));
                    if is_folder {
                        entries.skip_current_dir();
                    }
                }
            }
        }
        self.add_empty(empty);
    }

    fn add_empty(&mut self, folder: Option<(PathBuf, Name)>) {
        let item = |(path, name)| Item { name, origin: Origin::EmptyFolder(path), size: Some(0) };
        self.items.extend(folder.map(item));
    }

    fn add(&mut self, path: PathBuf, name: Name, metadata: io::Result<fs::Metadata>) {
        let error = match metadata {
            Ok(it) if it.is_file() => {
                return self.items.push(Item {
                    name,
                    origin: Origin::File(path),
                    size: Some(it.len()),
                });
            }
            Ok(it) if it.is_symlink() => Error::SkippedLink(path),
            Ok(_) => Error::SkippedSpecial(path),
            Err(error) => Error::Io(path, error),
        };
        self.skipped.push((name.bytes().to_vec(), error));
    }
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
