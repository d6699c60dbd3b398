//! Writing a download, so that it appears whole or not at all.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_records::Timestamp;
use holdproof_runtime::{blocking, files::parent};
use tempfile::TempPath;
use tokio::sync::mpsc;

use crate::{error::Error, name::Name};

/// How far a download may run ahead of its writing, and that ahead of the disk.
const CHUNKS_BEHIND: usize = 4;
const BYTES_BEHIND: u64 = 8 << 20;

/// Where a file is written. It appears there whole or not at all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    root: PathBuf,
    /// A stored name, or nothing.
    below: PathBuf,
    replace: bool,
}

/// A download under way, beside its target. Dropping it removes it.
pub(crate) struct Partial {
    temporary: TempPath,
    path: PathBuf,
    replace: bool,
}

impl Target {
    /// At this path, which must be free.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { root: path.into(), below: PathBuf::new(), replace: false }
    }

    /// At `name` below that path instead. Folders are made on the way, and no link is followed there.
    pub fn below(self, name: &Name) -> Self {
        Self { below: self.below.join(name.path()), ..self }
    }

    /// Whether a file that is there is replaced.
    pub fn replacing(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// The whole path.
    pub fn path(&self) -> PathBuf {
        self.root.iter().chain(&self.below).collect()
    }

    /// Opens a temporary file, if the target is free or may be replaced.
    pub(crate) fn begin(&self) -> Result<(File, Partial), Error> {
        let (path, replace) = (self.path(), self.replace);
        if let Some(folders) = self.below.parent() {
            self.create_folders(folders)?;
        }
        match fs::symlink_metadata(&path) {
            Ok(there) if !there.is_file() && !there.is_symlink() => {
                return Err(Error::NotAFile(path));
            }
            Ok(_) if !replace => return Err(Error::Exists(path)),
            _ => {}
        }
        let temporary = tempfile::Builder::new().prefix(".holdproof-").tempfile_in(parent(&path));
        let (file, temporary) = temporary.map_err(Error::at(parent(&path)))?.into_parts();
        Ok((file, Partial { temporary, path, replace }))
    }

    /// Writes a file that is not a download, for anyone to read.
    pub(crate) fn write(&self, content: &[u8]) -> Result<(), Error> {
        let (mut file, partial) = self.begin()?;
        file.write_all(content).map_err(Error::at(&partial.path))?;
        partial.finish(&file, Some(0o644), None)
    }

    /// Restores an empty folder.
    pub(crate) fn create_folder(&self) -> Result<(), Error> {
        self.create_folders(&self.below)
    }

    /// A link on the way down could lead out of the root, so none is followed.
    fn create_folders(&self, folders: &Path) -> Result<(), Error> {
        let mut path = self.root.clone();
        fs::create_dir_all(&path).map_err(Error::at(&path))?;
        for part in folders {
            path.push(part);
            match fs::create_dir(&path) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    if !fs::symlink_metadata(&path).map_err(Error::at(&path))?.is_dir() {
                        return Err(Error::NotAFolder(path));
                    }
                }
                result => result.map_err(Error::at(&path))?,
            }
        }
        Ok(())
    }
}

impl Partial {
    /// Puts the finished file in its place.
    pub(crate) fn finish(
        self,
        file: &File,
        mode: Option<u32>,
        modified: Option<Timestamp>,
    ) -> Result<(), Error> {
        let Self { temporary, path, replace } = self;
        // Some file systems have no modes or times. The content is what matters.
        if let Some(mode) = mode {
            let _ = file.set_permissions(Permissions::from_mode(mode & 0o777));
        }
        if let Some(time) = modified.and_then(|time| time.to_system_time()) {
            let _ = file.set_modified(time);
        }
        file.sync_all().map_err(Error::at(&path))?;
        let placed =
            if replace { temporary.persist(&path) } else { temporary.persist_noclobber(&path) };
        match placed.map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(Error::Exists(path)),
            result => result.map_err(Error::at(&path)),
        }
    }
}

/// Writes what is sent, on a thread of its own, until the sender is dropped or a write fails.
pub(crate) fn write_behind(
    file: Arc<File>,
) -> (mpsc::Sender<Vec<u8>>, impl Future<Output = io::Result<()>>) {
    let (sender, mut queue) = mpsc::channel::<Vec<u8>>(CHUNKS_BEHIND);
    let write = move || {
        let mut waiting = 0;
        while let Some(bytes) = queue.blocking_recv() {
            (&*file).write_all(&bytes)?;
            waiting += bytes.len() as u64;
            if waiting >= BYTES_BEHIND {
                start_disk(&file, std::mem::take(&mut waiting));
            }
        }
        Ok(())
    };
    (sender, blocking(write))
}

/// Has the disk begin on the last `bytes` now. Left to itself, it would start at the final flush.
#[cfg(target_os = "linux")]
fn start_disk(mut file: &File, bytes: u64) {
    if let Ok(end) = io::Seek::stream_position(&mut file) {
        // This advice starts the writing of dirty pages, and does not drop them.
        let advice = rustix::fs::Advice::DontNeed;
        let _ = rustix::fs::fadvise(file, end.saturating_sub(bytes), None, advice);
    }
}

#[cfg(not(target_os = "linux"))]
fn start_disk(_: &File, _: u64) {}
