//! Objects as files. Everything here blocks.
//!
//! An object is written straight to its place. Nothing reads it before it is indexed, and until
//! then its name is on record as garbage, so a crash needs no temporary file to be safe.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io::{self, ErrorKind, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Mutex, PoisonError},
};

use bytes::Bytes;
use holdproof_runtime::{Error, files};
use rustix::{buffer::spare_capacity, io::retry_on_intr};
#[cfg(target_os = "linux")]
use rustix::{
    fs::{Mode, OFlags},
    io::Errno,
};

use super::ObjectName;

/// The most that is kept free, unless the operator says.
const KEEP_FREE: u64 = 128 << 20;

pub(crate) struct Folder {
    root: PathBuf,
    /// Room on the volume that objects leave for a database.
    keep_free: u64,
    /// The subfolders that are known to be durable.
    made: Mutex<BTreeSet<PathBuf>>,
}

impl Folder {
    pub(super) fn open(root: PathBuf, keep_free: Option<u64>) -> Result<Self, Error> {
        files::create_private_dir(&root).map_err(|error| Error::setting("objects", error))?;
        let volume =
            rustix::fs::statvfs(&root).map_err(|error| Error::setting("objects", error))?;
        let keep_free = keep_free.unwrap_or(KEEP_FREE.min(volume.f_blocks * volume.f_frsize / 16));
        Ok(Self { root, keep_free, made: Mutex::default() })
    }

    pub(super) fn write(&self, name: ObjectName, parts: &[Bytes; 2]) -> io::Result<()> {
        if crate::reserve::free_space(&self.root)? < self.keep_free {
            return Err(ErrorKind::StorageFull.into());
        }
        let path = self.path(name);
        let create =
            |again| self.make(files::parent(&path), again).and_then(|()| File::create_new(&path));
        let mut file = create(false).or_else(|error| match error.kind() {
            ErrorKind::NotFound => create(true),
            _ => Err(error),
        })?;
        let written = parts.iter().try_for_each(|part| file.write_all(part));
        // The collector would get to it, but on a full disk its room is wanted now.
        written.and_then(|()| file.sync_all()).inspect_err(|_| _ = fs::remove_file(&path))
    }

    pub(super) fn flush(&self, names: &[ObjectName]) -> io::Result<()> {
        let folders: BTreeSet<PathBuf> =
            names.iter().map(|name| files::parent(&self.path(*name)).into()).collect();
        folders.iter().try_for_each(|folder| unless_absent(sync(folder)).map(drop))
    }

    /// The object, unless it is absent or shorter than `size`.
    pub(crate) fn object(&self, name: ObjectName, size: u64) -> io::Result<Option<File>> {
        let Some(file) = unless_absent(open_to_read(&self.path(name)))? else { return Ok(None) };
        let metadata = file.metadata()?;
        if !metadata.is_file() {
            return Err(io::Error::other("an object is not a regular file"));
        }
        Ok((metadata.len() >= size).then_some(file))
    }

    pub(super) fn read(
        &self,
        name: ObjectName,
        size: u64,
        ranges: &[Range<u64>],
    ) -> io::Result<Option<Vec<Bytes>>> {
        let file = self.object(name, size)?;
        file.map(|file| ranges.iter().map(|range| read_range(&file, range)).collect()).transpose()
    }

    pub(super) fn read_named(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        unless_absent(files::read_start(&self.root.join(name), super::NAMED_LEN))
    }

    pub(super) fn write_named(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        files::replace_private(&self.root.join(name), bytes).map_err(io::Error::other)
    }

    pub(super) fn delete(&self, name: ObjectName) -> io::Result<()> {
        unless_absent(fs::remove_file(self.path(name))).map(drop)
    }

    fn path(&self, name: ObjectName) -> PathBuf {
        self.root.join(super::path(name))
    }

    /// Makes a subfolder durably, unless that has been done and is not wanted `again`.
    fn make(&self, folder: &Path, again: bool) -> io::Result<()> {
        let mut made = self.made.lock().unwrap_or_else(PoisonError::into_inner);
        if again || !made.contains(folder) {
            fs::create_dir_all(folder)?;
            [files::parent(folder), &self.root].into_iter().try_for_each(sync)?;
            made.insert(folder.into());
        }
        Ok(())
    }
}

/// Noting the time of access would make a write of each read in a sample. Only a file's owner may skip that.
fn open_to_read(path: &Path) -> io::Result<File> {
    #[cfg(target_os = "linux")]
    match rustix::fs::open(path, OFlags::NOATIME | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::PERM | Errno::INTR) => {}
        opened => return Ok(opened?.into()),
    }
    File::open(path)
}

/// Reads into memory that has not been zeroed first.
fn read_range(file: &File, range: &Range<u64>) -> io::Result<Bytes> {
    let len = (range.end - range.start) as usize;
    let mut buffer = Vec::with_capacity(len);
    while buffer.len() < len {
        let offset = range.start + buffer.len() as u64;
        if retry_on_intr(|| rustix::io::pread(file, spare_capacity(&mut buffer), offset))? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
    }
    buffer.truncate(len);
    Ok(buffer.into())
}

fn sync(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result
        .map(Some)
        .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}
