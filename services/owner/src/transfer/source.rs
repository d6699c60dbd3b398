//! Reading local content, and noticing if it changes meanwhile.

use std::{
    fs::{self, File, Metadata},
    io::{self, Read, Seek},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_records::Timestamp;
use rustix::fs::OFlags;

use crate::{error::Error, name::shown};

/// Where content comes from.
#[derive(Clone)]
pub(crate) enum Origin {
    File(PathBuf),
    EmptyFolder(PathBuf),
    Stdin,
}

/// Content that is open for reading.
pub(crate) struct Source {
    /// For messages.
    pub(crate) path: PathBuf,
    content: Content,
    /// As it was when opened; absent for standard input.
    metadata: Option<Metadata>,
}

enum Content {
    Nothing,
    File(Arc<File>),
    /// Standard input, copied so that it has a size and can be read twice.
    Spooled(Arc<File>, u64),
    Stdin,
}

impl Source {
    pub(crate) fn open(origin: &Origin) -> Result<Self, Error> {
        let (path, content, metadata) = match origin {
            Origin::Stdin => ("standard input".into(), Content::Stdin, None),
            Origin::EmptyFolder(path) => {
                (path.clone(), Content::Nothing, Some(fs::metadata(path).map_err(Error::at(path))?))
            }
            Origin::File(path) => {
                // It may have been swapped for a FIFO since it was listed, and that would block.
                let flags = OFlags::NONBLOCK.bits().cast_signed();
                let file = File::options().read(true).custom_flags(flags).open(path);
                let file = file.map_err(Error::at(path))?;
                let metadata = file.metadata().map_err(Error::at(path))?;
                if !metadata.is_file() {
                    return Err(Error::Refused(format!("{} is not a regular file", shown(path))));
                }
                (path.clone(), Content::File(file.into()), Some(metadata))
            }
        };
        Ok(Self { path, content, metadata })
    }

    /// Copies standard input to a file in `folder` that has no name, and so outlives nothing.
    pub(crate) fn spooled(mut self, folder: &Path) -> Result<Self, Error> {
        if matches!(self.content, Content::Stdin) {
            let mut file = tempfile::tempfile_in(folder).map_err(Error::at(folder))?;
            let size = io::copy(&mut io::stdin().lock(), &mut file).map_err(Error::at(folder))?;
            self.content = Content::Spooled(file.into(), size);
        }
        Ok(self)
    }

    /// Unknown for standard input, until it is spooled.
    pub(crate) fn size(&self) -> Option<u64> {
        match &self.content {
            Content::Nothing => Some(0),
            Content::File(_) => self.metadata.as_ref().map(Metadata::len),
            Content::Spooled(_, size) => Some(*size),
            Content::Stdin => None,
        }
    }

    pub(crate) fn is_folder(&self) -> bool {
        matches!(self.content, Content::Nothing)
    }

    pub(crate) fn mode(&self) -> Option<u32> {
        self.metadata.as_ref().map(|metadata| metadata.mode() & 0o777)
    }

    pub(crate) fn modified(&self) -> Option<Timestamp> {
        self.metadata.as_ref()?.modified().ok().map(Timestamp::from)
    }

    /// Reads from the start. It stops one byte past the known size, so a growing file has an end.
    pub(crate) fn reader(&self) -> Result<Box<dyn Read + Send>, Error> {
        Ok(match &self.content {
            Content::Nothing => Box::new(io::empty()),
            Content::Stdin => Box::new(io::stdin()),
            Content::File(file) | Content::Spooled(file, _) => {
                file.clone().rewind().map_err(Error::at(&self.path))?;
                Box::new(file.clone().take(self.size().unwrap_or_default() + 1))
            }
        })
    }

    /// Checks that the `read` bytes were one state of the file, and not a mixture.
    pub(crate) fn check_unchanged(&self, read: u64) -> Result<(), Error> {
        let state = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if let Content::File(file) = &self.content {
            let now = file.metadata().map_err(Error::at(&self.path))?;
            if self.metadata.as_ref().map(state) != Some(state(&now)) || now.len() != read {
                return Err(Error::Changed);
            }
        }
        Ok(())
    }
}
