//! What the names and paths on a command line stand for.

use std::{
    ffi::{OsStr, OsString},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use holdproof_client::{Input, InvalidName, Name};

/// A name as a person types it, perhaps completed by a shell as `./folder/`.
pub(crate) fn name(text: &OsStr) -> Result<Name, InvalidName> {
    let bytes = text.as_bytes();
    let bytes = bytes.strip_prefix(b"./").unwrap_or(bytes);
    Name::new(bytes.strip_suffix(b"/").unwrap_or(bytes))
}

/// `-` is standard input.
pub(crate) fn input(path: PathBuf) -> Input {
    if path.as_os_str() == "-" { Input::Stdin } else { Input::Path(path) }
}

/// Where a stored file goes below a local path, given the names `asked` for; nothing, if it is that
/// path. One file or folder is placed as `cp -r` would place it. Several keep their whole names,
/// which cannot collide.
pub(crate) fn below(stored: &Name, asked: &[OsString], into_folder: bool) -> Option<Name> {
    let single = if let [typed] = asked { name(typed).ok() } else { None };
    stored.skip(single.map_or(0, |it| it.path().iter().count() - usize::from(into_folder)))
}

/// A file's `--from`. That is the copy of the one name `asked` for; for several, it is the folder
/// that holds them.
pub(crate) fn copy_of(stored: &Name, from: &Path, asked: &[OsString]) -> PathBuf {
    let below = below(stored, asked, false);
    from.iter().chain(below.iter().flat_map(Name::path)).collect()
}
