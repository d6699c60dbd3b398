//! The names that files are stored under, and those of snapshots.

use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt, path::Path};

use holdproof_runtime::text;

const MAX_LEN: usize = 4096;

/// Parts joined by `/`, none of them empty, `.` or `..`. So a name, joined to a folder, is always
/// inside that folder. The parts are any other bytes. It displays with control characters escaped.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Vec<u8>);

/// Some bytes are no [`Name`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a name has at most {MAX_LEN} bytes, no leading `/`, and no empty, `.` or `..` part")]
#[non_exhaustive]
pub struct InvalidName;

/// Names a snapshot. It is random, and displays as 16 hex digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SnapshotId(pub(crate) [u8; 8]);

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl Name {
    /// Checks that `bytes` are a name.
    pub fn new(bytes: &[u8]) -> Result<Self, InvalidName> {
        let plain = |part: &[u8]| !matches!(part, b"" | b"." | b"..") && !part.contains(&0);
        let valid = bytes.len() <= MAX_LEN && bytes.split(|byte| *byte == b'/').all(plain);
        valid.then(|| Self(bytes.to_vec())).ok_or(InvalidName)
    }

    /// Its bytes, which need not be UTF-8.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The same, as a relative path.
    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.0))
    }

    /// What is left without its first `parts`, if anything is.
    pub fn skip(&self, parts: usize) -> Option<Self> {
        self.0
            .splitn(parts.saturating_add(1), |byte| *byte == b'/')
            .nth(parts)
            .map(|it| Self(it.into()))
    }

    pub(crate) fn join(&self, below: &Path) -> Result<Self, InvalidName> {
        match below.as_os_str().as_bytes() {
            b"" => Ok(self.clone()),
            below => Self::new(&[&self.0, &b"/"[..], below].concat()),
        }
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
