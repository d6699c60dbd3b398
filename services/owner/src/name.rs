//! The names that files are stored under.

use std::{
    ffi::{OsStr, OsString},
    fmt,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use holdproof_runtime::text;

use crate::error::Error;

const MAX_LEN: usize = 4096;

/// Parts joined by `/`, none of them empty, `.` or `..`. So a name, joined to a folder, is always
/// inside that folder. The parts are any other bytes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Name(Vec<u8>);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Result<Self, Error> {
        let plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        if bytes.len() <= MAX_LEN && bytes.split(|byte| *byte == b'/').all(plain) {
            return Ok(Self(bytes.to_vec()));
        }
        Err(Error::Refused(format!(
            "a name has at most {MAX_LEN} bytes, no leading `/`, and no empty, `.` or `..` part"
        )))
    }

    /// A name as a person types it, perhaps completed by a shell as `./folder/`.
    pub(crate) fn typed(text: &OsStr) -> Result<Self, Error> {
        let bytes = text.as_bytes();
        let bytes = bytes.strip_prefix(b"./").unwrap_or(bytes);
        Self::new(bytes.strip_suffix(b"/").unwrap_or(bytes))
    }

    pub(crate) fn join(&self, part: &OsStr) -> Result<Self, Error> {
        Self::new(&[&self.0, &b"/"[..], part.as_bytes()].concat())
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// Where it goes below a local path, given the names `asked` for. One file or folder is placed
    /// as `cp -r` would place it. Several keep their whole names, which cannot collide.
    pub(crate) fn below(&self, asked: &[OsString], into_folder: bool) -> PathBuf {
        let single = if let [typed] = asked { Self::typed(typed).ok() } else { None };
        let dropped = single.map_or(0, |it| it.path().iter().count() - usize::from(into_folder));
        self.path().iter().skip(dropped).collect()
    }

    /// The folders that it is in.
    pub(crate) fn folders(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.0.len()).filter(|i| self.0[*i] == b'/').map(|i| &self.0[..i])
    }

    /// The names of the files under this one lie strictly between these two.
    pub(crate) fn bounds(&self) -> [Vec<u8>; 2] {
        [b'/', b'/' + 1].map(|byte| [&self.0[..], &[byte]].concat())
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&text::printable(&self.0))
    }
}

/// A path, safe to show.
pub(crate) fn shown(path: &Path) -> String {
    text::printable(path.as_os_str().as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_its_folder() {
        for name in ["", "/etc/passwd", "..", "a/../../b", "a//b", "a/", "./a", "a\0b"] {
            assert!(Name::new(name.as_bytes()).is_err(), "{name:?}");
        }
        for name in ["a", "a/b", "...", "..a", "a\nb", "<b>"] {
            assert!(Name::new(name.as_bytes()).is_ok(), "{name:?}");
        }
    }
}
