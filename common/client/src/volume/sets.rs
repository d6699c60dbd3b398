//! Evidence or a publication for an item of several volumes: that of each, in one file.
//!
//! After two lines, each part follows its length in 8 bytes. A length of 0 ends them, and the
//! owner's signature of a `Seal` over all of that follows, so that none can be left out.

use std::{
    fs::File,
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, PartyId, Seal, Signed, Statement};
use holdproof_runtime::blocking;
use prost::Message;

use super::group::Group;
use crate::{
    disk::{restore::Restore, target::Target},
    error::Error,
    home::Home,
};

pub(super) const EVIDENCE: &[u8] = b"holdproof-evidence-v2\nvolumes\n";
pub(super) const PUBLICATION: &[u8] = b"holdproof-public-v2\nvolumes\n";

/// The parts so far, in a file with no name. A single volume's is written as it is.
pub(super) struct Writer<'a> {
    home: &'a Home,
    spool: File,
    /// Absent for a single volume.
    hasher: Option<blake3::Hasher>,
}

/// Gives the parts of a file one at a time. Any file that is no set is its own only part.
pub(super) struct Reader {
    path: PathBuf,
    file: File,
    most: u64,
    /// Absent unless it is a set.
    hasher: Option<blake3::Hasher>,
    /// What has been read of a file that is no set, until it is given.
    start: Option<Vec<u8>>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(group: &'a Group, kind: &[u8]) -> Result<Self, Error> {
        let home = &*group.first.home;
        let spool = tempfile::tempfile_in(&home.dir).map_err(Error::at(&home.dir))?;
        // A reader that knows no sets knows no places either, and would blame the server for a loss in one.
        let hasher =
            (!group.others.is_empty() || group.first.is_in_place()).then(blake3::Hasher::new);
        let mut writer = Self { home, spool, hasher };
        writer.frame(kind).map(|()| writer)
    }

    pub(super) fn add(&mut self, part: &[u8]) -> Result<(), Error> {
        self.frame(&(part.len() as u64).to_le_bytes())?;
        self.write(part)
    }

    /// Gives the size of the file.
    pub(super) async fn finish(mut self, target: Target) -> Result<u64, Error> {
        self.add(&[])?;
        if let Some(hasher) = self.hasher.take() {
            let seal = Signed::new(Seal(Digest(hasher.finalize().into())), &self.home.identity.key);
            self.write(&seal.to_wire().signature)?;
        }
        let (fence, mut spool) = (self.home.fence.clone(), self.spool);
        let size = spool.stream_position().and_then(|size| spool.rewind().map(|()| size));
        let size = size.map_err(Error::at(&self.home.dir))?;
        blocking(move || Restore::write(fence, &target, spool)).await.map(|()| size)
    }

    fn frame(&mut self, bytes: &[u8]) -> Result<(), Error> {
        if self.hasher.is_some() { self.write(bytes) } else { Ok(()) }
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.hasher.iter_mut().for_each(|hasher| _ = hasher.update(bytes));
        self.spool.write_all(bytes).map_err(Error::at(&self.home.dir))
    }
}

impl Reader {
    /// No more than `most` bytes of a part are read.
    pub(super) fn open(path: &Path, kind: &[u8], most: u64) -> Result<Self, Error> {
        let file = File::open(path).map_err(Error::at(path))?;
        let hasher = Some(blake3::Hasher::new());
        let mut reader = Self { path: path.into(), file, most, hasher, start: None };
        let start = reader.read(kind.len() as u64)?;
        if start != kind {
            (reader.hasher, reader.start) = (None, Some(start));
        }
        Ok(reader)
    }

    /// A set that is cut short simply ends, and then lacks its seal.
    pub(super) fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if self.hasher.is_none() {
            let Some(mut part) = self.start.take() else { return Ok(None) };
            return self.read_onto(&mut part, self.most).map(|()| Some(part));
        }
        match self.read(8)?.try_into().map_or(0, u64::from_le_bytes) {
            0 => Ok(None),
            len => self.read(len.min(self.most)).map(Some),
        }
    }

    /// After the last part: whether they are all that `owner` put together.
    pub(super) fn finish(mut self, owner: PartyId) -> Result<Result<(), records::Error>, Error> {
        let Some(hasher) = self.hasher.take() else { return Ok(Ok(())) };
        let body = Seal(Digest(hasher.finalize().into())).to_wire().encode_to_vec();
        let seal = pb::Signed { body, signer: owner.to_vec(), signature: self.read(65)? };
        Ok(Signed::<Seal>::verify(Some(seal)).map(drop))
    }

    fn read(&mut self, most: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.read_onto(&mut bytes, most)?;
        self.hasher.iter_mut().for_each(|hasher| _ = hasher.update(&bytes));
        Ok(bytes)
    }

    fn read_onto(&self, bytes: &mut Vec<u8>, most: u64) -> Result<(), Error> {
        let read: io::Result<usize> = (&self.file).take(most).read_to_end(bytes);
        read.map(drop).map_err(Error::at(&self.path))
    }
}
