//! Reading local content, and noticing if it changes meanwhile.

use std::{
    fs::{self, File, Metadata},
    io::{self, Read, Seek},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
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
    /// Bytes to read before the content, and after it.
    around: [Bytes; 2],
    /// Whether no bytes make no chunk. An empty file has one, but an empty part of a file has none.
    pub(crate) may_be_nothing: bool,
}

enum Content {
    Nothing,
    File(Arc<File>),
    /// Standard input, copied so that it has a size and can be read twice.
    Spooled(Arc<File>, u64),
    Stdin,
}

impl Origin {
    /// A file, or standard input for `-`.
    pub(crate) fn of(path: PathBuf) -> Self {
        if path.as_os_str() == "-" { Self::Stdin } else { Self::File(path) }
    }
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
        Ok(Self { path, content, metadata, ..Self::nothing() })
    }

    pub(crate) fn nothing() -> Self {
        let (path, around) = (PathBuf::new(), Default::default());
        Self { path, content: Content::Nothing, metadata: None, around, may_be_nothing: false }
    }

    /// The content between `head` and `tail`, as a part of a file that has `other_parts`.
    pub(crate) fn between(self, head: Vec<u8>, tail: Vec<u8>, other_parts: bool) -> Self {
        Self { around: [head.into(), tail.into()], may_be_nothing: other_parts, ..self }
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
        self.own_size().map(|size| size + (self.around[0].len() + self.around[1].len()) as u64)
    }

    fn own_size(&self) -> Option<u64> {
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
        let content: Box<dyn Read + Send> = match &self.content {
            Content::Nothing => Box::new(io::empty()),
            Content::Stdin => Box::new(io::stdin()),
            Content::File(file) | Content::Spooled(file, _) => {
                file.clone().rewind().map_err(Error::at(&self.path))?;
                Box::new(file.clone().take(self.own_size().unwrap_or_default() + 1))
            }
        };
        let [head, tail] = self.around.clone().map(io::Cursor::new);
        Ok(Box::new(head.chain(content).chain(tail)))
    }

    /// Checks that the `read` bytes were one state of the file, and not a mixture.
    pub(crate) fn check_unchanged(&self, read: u64) -> Result<(), Error> {
        let state = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if let Content::File(file) = &self.content {
            let now = file.metadata().map_err(Error::at(&self.path))?;
            if self.metadata.as_ref().map(state) != Some(state(&now)) || self.size() != Some(read) {
                return Err(Error::Changed);
            }
        }
        Ok(())
    }
}
