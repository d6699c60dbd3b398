//! From the paths that a user names to the files to store.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::source::Origin;
use crate::{
    error::Error,
    name::{Name, shown},
};

/// Something to store.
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

/// Lists `paths`. One that is named may be a link; inside a folder, no link is followed.
pub(crate) fn walk(paths: &[PathBuf], name: Option<&OsStr>) -> Found {
    let (mut found, mut taken) = (Found::default(), HashSet::new());
    for path in paths {
        let named = name.map_or_else(|| last_part(path), Name::typed).and_then(|name| {
            if taken.insert(name.clone()) {
                return Ok(name);
            }
            Err(Error::Refused(format!(
                "an earlier path is also called {name}; use --name for this one"
            )))
        });
        let listed = named.and_then(|name| {
            if path.as_os_str() == "-" {
                found.items.push(Item { name, origin: Origin::Stdin, size: None });
            } else {
                found.add(path.clone(), name, fs::metadata(path).map_err(Error::at(path))?);
            }
            Ok(())
        });
        if let Err(error) = listed {
            found.skipped.push((path.as_os_str().as_bytes().to_vec(), error));
        }
    }
    found
}

impl Found {
    fn add(&mut self, path: PathBuf, name: Name, metadata: fs::Metadata) {
        let mut waiting = vec![(path, name, metadata)];
        while let Some((path, name, metadata)) = waiting.pop() {
            if metadata.is_file() {
                self.items.push(Item {
                    name,
                    origin: Origin::File(path),
                    size: Some(metadata.len()),
                });
                continue;
            }
            let entries = match entries(&path, &metadata) {
                Ok(entries) => entries,
                Err(error) => {
                    self.skipped.push((name.bytes().to_vec(), error));
                    continue;
                }
            };
            for entry in entries.iter().rev() {
                let child = name.join(&entry.file_name()).and_then(|name| {
                    Ok((entry.path(), name, entry.metadata().map_err(Error::at(&entry.path()))?))
                });
                match child {
                    Ok(child) => waiting.push(child),
                    Err(error) => {
                        self.skipped.push((entry.path().as_os_str().as_bytes().to_vec(), error))
                    }
                }
            }
            if entries.is_empty() {
                self.items.push(Item { name, origin: Origin::EmptyFolder(path), size: Some(0) });
            }
        }
    }
}

fn entries(path: &Path, metadata: &fs::Metadata) -> Result<Vec<fs::DirEntry>, Error> {
    if !metadata.is_dir() {
        let kind = if metadata.is_symlink() { "a symbolic link" } else { "not a regular file" };
        return Err(Error::Refused(format!("skipped: {} is {kind}", shown(path))));
    }
    let entries = fs::read_dir(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.map_err(Error::at(path))?;
    entries.sort_by_cached_key(fs::DirEntry::file_name);
    Ok(entries)
}

fn last_part(path: &Path) -> Result<Name, Error> {
    // `.` and `..` have no last part until they are resolved.
    let resolved = match path.file_name() {
        Some(_) => path.to_owned(),
        None => path.canonicalize().map_err(Error::at(path))?,
    };
    let part =
        resolved.file_name().ok_or_else(|| Error::Refused("it has no name; use --name".into()))?;
    Name::new(part.as_bytes())
}
