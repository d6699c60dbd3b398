//! One change of a volume at a time, among the processes that share a home.

use std::{
    fs::{File, TryLockError},
    path::Path,
};

use holdproof_runtime::files;

use crate::error::Error;

/// The right to change one volume from this home. The system drops it if the process dies.
pub(crate) struct Turn {
    /// One byte long while a change is under way, so the next holder knows if one was cut short.
    lock: File,
    pub(super) resuming: bool,
}

impl Turn {
    pub(super) fn take(path: &Path) -> Result<Self, Error> {
        files::create_private_dir(files::parent(path))?;
        let lock = File::options().create(true).append(true).open(path).map_err(Error::at(path))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::Busy);
        }
        Ok(Self { resuming: lock.metadata().is_ok_and(|metadata| metadata.len() > 0), lock })
    }

    /// The mark only saves sending chunks twice, so failing to set it loses nothing.
    pub(super) fn mark(&self, under_way: bool) {
        let _ = self.lock.set_len(under_way.into());
    }
}

/// Closing would not do: a child that another thread is starting has a copy of the handle.
impl Drop for Turn {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_ends_when_dropped_though_its_handle_has_been_copied() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lock");
        let turn = Turn::take(&path).unwrap();
        let _inherited = turn.lock.try_clone().unwrap();
        assert!(matches!(Turn::take(&path), Err(Error::Busy)));
        drop(turn);
        Turn::take(&path).unwrap();
    }
}
