//! A place that is a folder. Everything here blocks.
//!
//! The kernel resolves each path beneath the folder, and follows no link on the way. The folder is
//! opened anew each time, since something may have been mounted on it.

#![allow(clippy::unnecessary_cast, reason = "the types in `stat` differ between platforms")]

use std::{
    ffi::CStr,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    ops::Range,
    os::{fd::OwnedFd, unix::fs::FileExt},
    path::PathBuf,
};

use holdproof_proto::v1::{self as pb, place_entry::Kind};
use holdproof_records::recipe::Ingredient;
use rustix::{
    fs::{self as sys, AtFlags, Dir, FileType, Mode, OFlags},
    io::Errno,
};

use super::{Found, join, stamp};

const PAGE: usize = 256;

pub(super) struct Folder(PathBuf);

pub(super) struct Listing(Dir);

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        if !path.is_dir() {
            tracing::warn!(path = %path.display(), "a place is not a folder; is it mounted?");
        }
        Self(path)
    }

    pub(super) fn list(&self, path: &[u8]) -> io::Result<Option<Listing>> {
        let path = if path.is_empty() { b"." } else { path };
        let Some(top) = self.top()? else { return Ok(None) };
        Ok(open(&top, path, OFlags::DIRECTORY)?.map(Dir::new).transpose()?.map(Listing))
    }

    pub(super) fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Option<Found>> {
        let Some(top) = self.top()? else { return Ok(None) };
        let Some((mut file, size)) = open_file(&top, path)? else { return Ok(None) };
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        file.seek(SeekFrom::Start(range.start.min(size)))?;
        file.take(range.end - range.start).read_to_end(&mut bytes)?;
        Ok(Some(Found { size, bytes: bytes.into() }))
    }

    /// `None` for any trouble at all.
    pub(super) fn fill(
        &self,
        folder: &[u8],
        all: Vec<Ingredient>,
        buffer: &mut [u8],
    ) -> Option<()> {
        let top = self.top().ok()??;
        all.into_iter().try_for_each(|Ingredient { path, size, offset, within }| {
            let (file, _) = open_file(&top, &join(folder, path)).ok()?.filter(|it| it.1 == size)?;
            file.read_exact_at(&mut buffer[within], offset).ok()
        })
    }

    /// The operator's path may be a link.
    fn top(&self) -> io::Result<Option<OwnedFd>> {
        unless_absent(sys::open(&self.0, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()))
    }
}

impl Listing {
    /// `None` at the end.
    pub(super) fn next_page(&mut self) -> io::Result<Option<Vec<pb::PlaceEntry>>> {
        let mut page = Vec::new();
        while page.len() < PAGE {
            let Some(entry) = self.0.next().transpose()? else { break };
            if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
                page.extend(unless_absent(self.describe(entry.file_name()))?);
            }
        }
        Ok(Some(page).filter(|page| !page.is_empty()))
    }

    fn describe(&self, name: &CStr) -> Result<pb::PlaceEntry, Errno> {
        let stat = sys::statat(self.0.fd()?, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let (kind, size, target) = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => (Kind::File, stat.st_size as u64, Vec::new()),
            FileType::Directory => (Kind::Folder, 0, Vec::new()),
            FileType::Symlink => {
                (Kind::Link, 0, sys::readlinkat(self.0.fd()?, name, Vec::new())?.into_bytes())
            }
            _ => (Kind::Other, 0, Vec::new()),
        };
        let (modified, nanos) = (stat.st_mtime as i64, stat.st_mtime_nsec as i64);
        let state =
            [stat.st_ino as i64, stat.st_ctime as i64, stat.st_ctime_nsec as i64, modified, nanos];
        Ok(pb::PlaceEntry {
            name: name.to_bytes().into(),
            kind: kind.into(),
            size,
            mode: stat.st_mode as u32 & 0o7777,
            modified,
            modified_nanos: nanos as u32,
            user: stat.st_uid,
            group: stat.st_gid,
            target,
            stamp: stamp(state.map(i64::to_le_bytes).as_flattened()),
        })
    }
}

/// A regular file, and its size. A pipe in its place must not block.
fn open_file(top: &OwnedFd, path: &[u8]) -> io::Result<Option<(File, u64)>> {
    let Some(file) = open(top, path, OFlags::NONBLOCK | OFlags::NOCTTY)?.map(File::from) else {
        return Ok(None);
    };
    let metadata = file.metadata()?;
    Ok(metadata.is_file().then_some((file, metadata.len())))
}

#[cfg(target_os = "linux")]
fn open(top: &OwnedFd, path: &[u8], flags: OFlags) -> io::Result<Option<OwnedFd>> {
    let (flags, resolve) = (
        flags | OFlags::RDONLY | OFlags::CLOEXEC,
        sys::ResolveFlags::BENEATH | sys::ResolveFlags::NO_SYMLINKS,
    );
    unless_absent(sys::openat2(top, path, flags, Mode::empty(), resolve))
}

#[cfg(not(target_os = "linux"))]
fn open(_: &OwnedFd, _: &[u8], _: OFlags) -> io::Result<Option<OwnedFd>> {
    Err(io::Error::other("only a server on Linux can offer a folder"))
}

/// A link or a socket at its path, or a file on the way, means that it is not there either.
fn unless_absent<T>(result: Result<T, Errno>) -> io::Result<Option<T>> {
    match result {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NXIO) => Ok(None),
        result => Ok(Some(result?)),
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use super::*;

    #[test]
    fn no_path_and_no_link_leads_out() {
        let dir = tempfile::tempdir().unwrap();
        let (place, secret) = (dir.path().join("place"), dir.path().join("secret"));
        fs::create_dir_all(place.join("in")).unwrap();
        fs::write(&secret, "secret").unwrap();
        fs::write(place.join("in/file"), "shown").unwrap();
        symlink(&secret, place.join("link")).unwrap();
        symlink("..", place.join("up")).unwrap();
        symlink("in", place.join("inner")).unwrap();
        sys::mkfifoat(sys::CWD, place.join("pipe"), Mode::RWXU).unwrap();
        let folder = Folder::new(place);

        assert_eq!(folder.read(b"in/file", 1..100).unwrap().unwrap().bytes, "hown");
        let whole = secret.to_str().unwrap();
        for path in
            ["link", "up/secret", "inner/file", "../secret", "in/../../secret", whole, "pipe"]
        {
            assert!(!matches!(folder.read(path.as_bytes(), 0..6), Ok(Some(_))), "{path}");
        }
        for path in ["up", "inner", "..", "/"] {
            assert!(!matches!(folder.list(path.as_bytes()), Ok(Some(_))), "{path}");
        }
    }
}
