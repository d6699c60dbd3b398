//! The owner's own copy of an adopted folder, which spares the download.

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, ErrorKind},
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_proto::v1::{self as pb, entry::Kind};
use walkdir::{DirEntry, WalkDir};

use super::{Adopting, inventory::State};
use crate::{
    collection::place::Flaw,
    disk::{fence::Fence, scan::Dir},
    error::Error,
};

pub(super) const DIFFERS: &str = "it differs between the place and your copy";

pub(super) struct Local {
    root: PathBuf,
    dir: Dir,
    fence: Arc<Fence>,
}

impl Local {
    pub(super) fn open(root: &Path, fence: Arc<Fence>) -> Result<Self, Error> {
        fence.check_folder(root)?;
        Ok(Self { root: root.into(), dir: Dir::open(root).map_err(Error::at(root))?, fence })
    }

    /// As [`InPlace::read`](crate::collection::place::InPlace::read).
    pub(super) fn read(&self, range: &pb::FileRange) -> Result<Result<Vec<u8>, Flaw>, Error> {
        let read = || {
            let Some(file) = self.file(&range.path)? else { return Ok(Err(Flaw::Missing)) };
            if file.metadata()?.len() != range.size {
                return Ok(Err(Flaw::Changed));
            }
            let mut bytes = vec![0; range.len as usize];
            file.read_exact_at(&mut bytes, range.offset).map(|()| Ok(bytes))
        };
        read().or_else(|error: io::Error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Ok(Err(Flaw::Missing)),
            _ => Err(Error::Io(self.root.join(OsStr::from_bytes(&range.path)), error)),
        })
    }

    /// The server has chosen the path, so no link is followed.
    fn file(&self, path: &[u8]) -> io::Result<Option<File>> {
        let mut names = path.split(|byte| *byte == b'/');
        let (last, mut inner) = (names.next_back().unwrap_or_default(), None);
        for name in names {
            let dir = inner.as_ref().unwrap_or(&self.dir);
            if dir.look(name)?.is_home(&self.fence) {
                return Ok(None);
            }
            inner = Some(dir.enter(name)?);
        }
        inner.as_ref().unwrap_or(&self.dir).open_regular(last, &self.fence)
    }
}

impl Adopting<'_> {
    /// Names the files that only the local copy has. The place may have lost them before it was adopted.
    pub(super) fn find_local_extras(&mut self) -> Result<(), Error> {
        let Some(Local { root, fence, .. }) = &self.local else { return Ok(()) };
        let within = |entry: &DirEntry| entry.path().strip_prefix(root).unwrap_or(root).to_owned();
        let counts = |entry: &DirEntry| {
            let path = within(entry);
            !self.excluded.matched(&path, entry.file_type().is_dir()).is_ignore()
                && !entry.metadata().is_ok_and(|it| fence.is_own(&it))
                && self.skipped.iter().all(|it| it.path != path.as_os_str().as_bytes())
        };
        for entry in WalkDir::new(root).min_depth(1).into_iter().filter_entry(counts) {
            self.place.work.check()?;
            let entry = entry
                .map_err(|error| Error::Io(error.path().unwrap_or(root).into(), error.into()))?;
            let path = within(&entry);
            let path = path.as_os_str().as_bytes();
            match self.inventory.get(path)? {
                _ if !entry.file_type().is_file() => {}
                Some(item) if item.state == State::Kept => {}
                Some(item) if item.now.as_ref().is_some_and(|it| it.kind() == Kind::File) => {}
                _ => self.mismatches.add(path, "it is in your copy, and not in the place"),
            }
        }
        Ok(())
    }
}
