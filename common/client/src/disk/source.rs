//! Reading local content, and noticing if it changes meanwhile.

use std::{
    ffi::OsString,
    fs::{self, File, Metadata},
    io::{self, Read},
    os::{
        fd::AsFd,
        unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use holdproof_records::{Manifest, Secret, Timestamp};
use rustix::fs::OFlags;

use super::{command::Running, fence::Fence};
use crate::{error::Error, name::Name};

const STDIN: &str = "standard input";

/// Local content.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Input {
    /// What is at this path.
    Path(PathBuf),
    /// This process's standard input. Where its size must be known first, or it must be read twice,
    /// it is copied to a nameless file in the home.
    Stdin,
    /// The standard output of this program with these arguments, if it exits with 0. It is run with
    /// no shell, and read like standard input.
    Command(Vec<OsString>),
}

/// Where the content of one file comes from. It has been seen to lie outside the home.
#[derive(Clone)]
pub(crate) enum Origin {
    File(PathBuf),
    EmptyFolder(PathBuf),
    Stdin,
    Command(Vec<OsString>),
}

/// Content that is open for reading. Clones of a stream share what is left of it.
#[derive(Clone)]
pub(crate) struct Source {
    /// For messages.
    pub(crate) path: PathBuf,
    content: Content,
    /// As it was when opened; absent for a stream.
    metadata: Option<Metadata>,
    /// Bytes to read before the content, and after it.
    around: [Bytes; 2],
    /// Whether no bytes make no chunk. An empty file has one, but an empty part of a file has none.
    pub(crate) may_be_nothing: bool,
}

#[derive(Clone)]
enum Content {
    Nothing,
    File(Arc<File>),
    /// A stream, copied so that it has a size and can be read twice.
    Spooled(Arc<File>, u64),
    Stdin,
    Command(Arc<Running>),
}

/// Reads a file without moving any other reader of it. An abandoned one may still be running.
struct OwnOffset(Arc<File>, u64);

impl Read for OwnOffset {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|read| self.1 += *read as u64)
    }
}

impl Input {
    /// For messages.
    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Path(path) => path,
            Self::Stdin => Path::new("-"),
            Self::Command(words) => words.first().map_or(Path::new(""), Path::new),
        }
    }

    /// It must then be no folder. This blocks.
    pub(crate) fn origin(self, fence: &Fence) -> Result<Origin, Error> {
        match self {
            Self::Path(path) => fence.check(&path).map(|()| Origin::File(path)),
            Self::Stdin => fence.check_open(io::stdin().as_fd(), STDIN).map(|()| Origin::Stdin),
            Self::Command(words) => Ok(Origin::Command(words)),
        }
    }
}

impl Origin {
    /// Whether it can be read only once, and has no size before that.
    pub(crate) fn is_stream(&self) -> bool {
        matches!(self, Self::Stdin | Self::Command(_))
    }
}

impl Source {
    pub(crate) fn open(origin: &Origin) -> Result<Self, Error> {
        let (path, content, metadata) = match origin {
            Origin::Stdin => (STDIN.into(), Content::Stdin, None),
            Origin::Command(words) => (
                "the command's output".into(),
                Content::Command(Running::start(words)?.into()),
                None,
            ),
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
                    return Err(Error::NotRegular(path.clone()));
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

    /// Copies a stream to a file in `folder` that has no name, and so outlives nothing.
    pub(crate) fn spooled(mut self, folder: &Path) -> Result<Self, Error> {
        if self.own_size().is_none() {
            let mut file = tempfile::tempfile_in(folder).map_err(Error::at(folder))?;
            let mut stream = io::BufReader::with_capacity(1 << 20, self.own_reader());
            let size = io::copy(&mut stream, &mut file).map_err(Error::at(folder))?;
            self.check_complete(size)?;
            self.content = Content::Spooled(file.into(), size);
        }
        Ok(self)
    }

    /// Unknown for a stream, until it is spooled.
    pub(crate) fn size(&self) -> Option<u64> {
        self.own_size().map(|size| size + (self.around[0].len() + self.around[1].len()) as u64)
    }

    fn own_size(&self) -> Option<u64> {
        match &self.content {
            Content::Nothing => Some(0),
            Content::File(_) => self.metadata.as_ref().map(Metadata::len),
            Content::Spooled(_, size) => Some(*size),
            Content::Stdin | Content::Command(_) => None,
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

    /// Whether it has another mode or time than `stored`. A stream has neither.
    pub(crate) fn attributes_differ(&self, stored: &Manifest) -> bool {
        self.metadata.is_some() && (self.mode(), self.modified()) != (stored.mode, stored.modified)
    }

    /// The manifest of a new file with these attributes, and no parity.
    pub(crate) fn manifest(&self, name: &Name, size: u64, secret: Secret) -> Manifest {
        let (name, folder, mode, modified) =
            (name.bytes().to_vec(), self.is_folder(), self.mode(), self.modified());
        Manifest { name, size, folder, mode, modified, secret, parity: None }
    }

    /// Reads from the start. It stops one byte past the known size, so a growing file has an end.
    pub(crate) fn reader(&self) -> impl Read + Send + use<> {
        let [head, tail] = self.around.clone().map(io::Cursor::new);
        head.chain(self.own_reader()).chain(tail)
    }

    fn own_reader(&self) -> Box<dyn Read + Send> {
        match &self.content {
            Content::Nothing => Box::new(io::empty()),
            Content::Stdin => Box::new(io::stdin()),
            Content::Command(command) => Box::new(command.output()),
            Content::File(file) | Content::Spooled(file, _) => {
                Box::new(OwnOffset(file.clone(), 0).take(self.own_size().unwrap_or_default() + 1))
            }
        }
    }

    /// Checks that the `read` bytes were all of it: one state of a file and not a mixture, or the
    /// output of a command that succeeded.
    pub(crate) fn check_complete(&self, read: u64) -> Result<(), Error> {
        if let Content::Command(command) = &self.content {
            return command.check_succeeded();
        }
        let state = |m: &Metadata| (m.len(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec());
        if let Content::File(file) = &self.content {
            let now = file.metadata().map_err(Error::at(&self.path))?;
            if self.metadata.as_ref().map(state) != Some(state(&now)) {
                return Err(Error::Changed);
            }
        }
        if self.size().is_none_or(|size| size == read) { Ok(()) } else { Err(Error::Changed) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_was_left_behind_takes_no_bytes_from_the_next() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, "content").unwrap();
        let source = Source::open(&Origin::File(file.path().into())).unwrap();
        let (mut old, new) = (source.reader(), source.reader());
        old.read_exact(&mut [0; 3]).unwrap();
        assert_eq!(io::read_to_string(new).unwrap(), "content");
    }
}
