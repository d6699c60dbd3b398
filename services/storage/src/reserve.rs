//! Room that is held back on the disk of an embedded database. Removing a file takes a write there,
//! and must work when the disk is full, whoever has filled it.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use holdproof_runtime::{blocking, files};

use crate::Server;

const SIZE: u64 = 4 << 20;

/// A file whose only use is to be deleted.
#[derive(Clone)]
pub(crate) struct Reserve(PathBuf);

impl Reserve {
    pub(crate) fn beside(database: &Path) -> Self {
        Self(files::parent(database).join("reserve"))
    }

    fn adjust(&self) -> io::Result<()> {
        match (free_space(files::parent(&self.0))? / SIZE, self.0.exists()) {
            (0, true) => fs::remove_file(&self.0),
            (3.., false) => fs::write(&self.0, vec![0xFF; SIZE as usize]),
            _ => Ok(()),
        }
    }
}

impl Server {
    /// Gives the reserve up if the disk is full, and takes it again once there is room.
    pub(crate) async fn adjust_reserve(&self) {
        let Some(reserve) = self.reserve.clone() else { return };
        if let Err(error) = blocking(move || reserve.adjust()).await {
            tracing::warn!(%error, "cannot keep a reserve of disk space");
        }
    }
}

/// The bytes that can still be written on the volume of `path`. One that gives no size has no end.
pub(crate) fn free_space(path: &Path) -> io::Result<u64> {
    let volume = rustix::fs::statvfs(path)?;
    Ok(if volume.f_blocks == 0 {
        u64::MAX
    } else {
        volume.f_bavail.saturating_mul(volume.f_frsize)
    })
}
