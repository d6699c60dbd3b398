//! Small private files: read however they were saved, written whole or not at all.

use std::{
    fs::{DirBuilder, File},
    io::{self, ErrorKind, Read, Write},
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use crate::{Error, text};

const MAX_TEXT: u64 = 1 << 20;

/// Reads a text file that a person may have saved; `-` is standard input.
pub fn read_text(path: &Path) -> Result<Zeroizing<String>, Error> {
    read_text_up_to(path, MAX_TEXT)
}

pub(crate) fn read_text_up_to(path: &Path, most: u64) -> Result<Zeroizing<String>, Error> {
    // An error would quote it, and it may be a secret.
    if path.to_str().is_some_and(|it| it.starts_with("holdproof-") && it.contains("-v1:"))
        && !path.exists()
    {
        return Err(Error::Invalid("give the name of a file, or -, and not its text".into()));
    }
    let read = || {
        let source: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(path)?),
        };
        let mut bytes = Zeroizing::new(Vec::new());
        if source.take(most + 1).read_to_end(&mut bytes)? as u64 > most {
            return Err(io::Error::other("too large; is this the right file?"));
        }
        text::decode(&bytes).ok_or_else(|| io::Error::other("not text; save it as UTF-8"))
    };
    read().map(Zeroizing::new).map_err(Error::at(path))
}

/// Reads a file, or as much of it as is the most that such a file can have.
pub fn read_start(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(most).read_to_end(&mut bytes).map(|_| bytes)
}

/// Makes a folder, and its parents, durably, that only this user can enter.
pub fn create_private_dir(path: &Path) -> Result<(), Error> {
    let missing: Vec<&Path> = path.ancestors().take_while(|folder| !folder.exists()).collect();
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.and_then(|()| missing.into_iter().map(parent).try_for_each(flush_folder))
        .map_err(Error::at(path))
}

/// Makes a folder's entries durable, if it can be opened for that. A drop box cannot.
pub fn flush_folder(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        folder => flush_open_folder(&folder?),
    }
}

/// The same for one that is open. Some file systems, such as SMB, have no such thing.
pub fn flush_open_folder(folder: &File) -> io::Result<()> {
    folder.sync_all().or_else(|error| match error.kind() {
        ErrorKind::InvalidInput | ErrorKind::Unsupported => Ok(()),
        _ => Err(error),
    })
}

/// Writes a file with mode 0600, durably, and only if there is none.
pub fn create_private(path: &Path, content: &[u8]) -> Result<(), Error> {
    write(path, content, |file| file.persist_noclobber(path))
}

/// Writes a file with mode 0600, durably, in place of any that is there.
pub fn replace_private(path: &Path, content: &[u8]) -> Result<(), Error> {
    write(path, content, |file| file.persist(path))
}

/// The folder that holds `path`.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn write(
    path: &Path,
    content: &[u8],
    persist: impl FnOnce(NamedTempFile) -> Result<File, tempfile::PersistError>,
) -> Result<(), Error> {
    let write = || {
        let mut file = NamedTempFile::new_in(parent(path))?;
        file.write_all(content)?;
        file.as_file().sync_all()?;
        persist(file)?;
        flush_folder(parent(path))
    };
    write().map_err(Error::at(path))
}
