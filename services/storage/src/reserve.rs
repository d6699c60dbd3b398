//! Room that is held back on the disk of an embedded database. Removing a file takes a write there,
//! and must work when the disk is full, whoever has filled it.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use holdproof_runtime::{blocking, files, sql};

use crate::Server;

const SIZE: u64 = 4 << 20;

/// A file whose only use is to be deleted.
#[derive(Clone)]
pub(crate) struct Reserve(PathBuf);

impl Reserve {
    pub(crate) fn beside(database: &Path) -> Self {
        Self(files::parent(database).join("reserve"))
    }

    /// How many times the reserve the disk has free, and whether the reserve is held.
    fn state(&self) -> io::Result<(u64, bool)> {
        let held = fs::metadata(&self.0).is_ok_and(|file| file.len() == SIZE);
        Ok((free_space(files::parent(&self.0))? / SIZE, held))
    }
}

impl Server {
    /// Takes the reserve, if there is room to spare.
    pub(crate) async fn hold_reserve(&self) {
        self.with_reserve(|reserve| match reserve.state()? {
            (3.., false) => {
                fs::write(&reserve.0, vec![0xFF; SIZE as usize])?;
                fs::File::open(&reserve.0)?.sync_all()
            }
            _ => Ok(()),
        })
        .await;
    }

    /// Gives it up if the disk is full. Any sooner than a removal that makes room, and it would go
    /// to whatever is filling the disk.
    pub(crate) async fn release_reserve(&self) {
        self.with_reserve(|reserve| match reserve.state()? {
            (0, _) if reserve.0.exists() => fs::remove_file(&reserve.0),
            _ => Ok(()),
        })
        .await;
    }

    /// While the reserve is given up, has SQLite write its log from the start again, and not grow it.
    pub(crate) async fn spare_the_disk(&self) {
        if self.reserve.as_ref().is_some_and(|reserve| !reserve.0.exists()) {
            // If this fails, so may the write that follows, and that is logged.
            let _ = self.db.run(sql!("PRAGMA wal_checkpoint(RESTART)")).await;
        }
    }

    async fn with_reserve(&self, work: fn(&Reserve) -> io::Result<()>) {
        let Some(reserve) = self.reserve.clone() else { return };
        if let Err(error) = blocking(move || work(&reserve)).await {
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
