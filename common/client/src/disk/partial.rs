//! A download under way, in a hidden file beside its target.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, OpenOptionsExt},
    },
    path::Path,
    sync::Arc,
};

use holdproof_records::Secret;
use holdproof_runtime::{blocking, files::parent};
use rustix::fs::OFlags;
use tempfile::TempPath;
use tokio::sync::mpsc;

use crate::{
    error::Error,
    progress::{Notice, Progress},
};

pub(super) const PREFIX: &str = ".holdproof-";
/// Less than this is fetched again sooner than anyone would want to find it lying about.
const WORTH_KEEPING: u64 = 8 << 20;
/// How far a download may run ahead of its writing, and that ahead of the disk.
const CHUNKS_BEHIND: usize = 4;
const BYTES_BEHIND: u64 = 8 << 20;

pub(crate) struct Partial {
    file: Arc<File>,
    /// Absent once it has been renamed or kept.
    path: Option<TempPath>,
    /// Set if a later download could carry on from it. This hears if it is kept for that.
    keeper: Option<Arc<dyn Progress>>,
}

impl Partial {
    /// An empty one for the target at `path`. Dropping it removes it.
    pub(crate) fn new(path: &Path) -> Result<Self, Error> {
        let temporary = tempfile::Builder::new().prefix(PREFIX).tempfile_in(parent(path));
        let (file, temporary) = temporary.map_err(Error::at(parent(path)))?.into_parts();
        Ok(Self { file: file.into(), path: Some(temporary), keeper: None })
    }

    /// The one that a broken download of the file with this secret has left, or else an empty one.
    /// Dropping it leaves it for the next.
    pub(crate) fn resume(
        path: &Path,
        size: u64,
        secret: &Secret,
        progress: Arc<dyn Progress>,
    ) -> Result<Self, Error> {
        let name = path.file_name().unwrap_or_default().as_bytes();
        let id = blake3::Hash::from(*secret.derive_for("holdproof v1 partial file", name).expose());
        let left = parent(path).join(format!("{PREFIX}{}.part", &id.to_hex()[..24]));
        let Some(file) = (size > WORTH_KEEPING).then(|| take(&left)).flatten() else {
            return Self::new(path);
        };
        let left = TempPath::try_from_path(&left).map_err(Error::at(&left))?;
        Ok(Self { file: file.into(), path: Some(left), keeper: Some(progress) })
    }

    pub(crate) fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// Whether an earlier download may have written to it.
    pub(crate) fn may_be_resumed(&self) -> bool {
        self.keeper.is_some()
    }

    /// Removes it, where trying again would not help.
    pub(crate) fn discard(mut self) {
        self.keeper = None;
    }

    pub(super) fn rename(mut self, to: &Path, replace: bool) -> io::Result<()> {
        let path = self.path.take().ok_or(ErrorKind::NotFound)?;
        let placed = if replace { path.persist(to) } else { path.persist_noclobber(to) };
        Ok(placed.or_else(|failed| match failed.error.kind() {
            // FAT behind FUSE has no way to refuse. The caller has just seen that the place is free.
            ErrorKind::PermissionDenied | ErrorKind::Unsupported => failed.path.persist(to),
            _ => Err(failed),
        })?)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if let (Some(path), Some(progress)) = (self.path.take(), &self.keeper)
            && self.file.metadata().is_ok_and(|it| it.len() >= WORTH_KEEPING)
            && let Ok(path) = path.keep()
        {
            progress.notice(Notice::PartKept(path));
        }
    }
}

/// Creates the file, or opens it if it is this user's own and no other download has it.
fn take(path: &Path) -> Option<File> {
    let mut options = File::options();
    let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits().cast_signed();
    options.read(true).write(true).mode(0o600).custom_flags(flags);
    if let Ok(file) = options.clone().create_new(true).open(path) {
        return (!matches!(file.try_lock(), Err(TryLockError::WouldBlock))).then_some(file);
    }
    let file = options.open(path).ok().filter(|file| file.try_lock().is_ok())?;
    // The download that had it may have put it in its place just now.
    let (open, named) = (file.metadata().ok()?, fs::symlink_metadata(path).ok()?);
    let is_own = open.uid() == rustix::process::geteuid().as_raw() && open.nlink() == 1;
    (is_own && open.is_file() && open.ino() == named.ino()).then_some(file)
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
