//! What only the owner may know about a file, sealed for keeping on the server.

use holdproof_proto::v1 as pb;
use prost::Message;
use zeroize::{Zeroize, Zeroizing};

use crate::{Error, FileId, Secret, Timestamp, chunk, parity::Parity, random};

const FORMAT: u8 = 1;
/// Names are padded to a multiple of this, so the server learns little of their length.
const NAME_STEP: usize = 128;

/// A file's name, attributes and secret.
#[derive(Clone, Debug)]
pub struct Manifest {
    /// The stored name. It need not be UTF-8.
    pub name: Vec<u8>,
    /// Bytes of plaintext.
    pub size: u64,
    /// Whether this stands for an empty folder.
    pub folder: bool,
    /// Unix permission bits.
    pub mode: Option<u32>,
    /// When the original was last written.
    pub modified: Option<Timestamp>,
    /// The secret from which the file's keys derive.
    pub secret: Secret,
    /// Its stripes, if it has parity.
    pub parity: Option<Parity>,
}

/// A folder that a file was stored with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Folder {
    /// Within [`Self::MODE_BITS`].
    pub mode: u32,
    /// When an entry last came or went.
    pub modified: Timestamp,
    /// When it was like this.
    pub seen: Timestamp,
}

impl Folder {
    /// Unix permission bits, with set-group-id and sticky.
    pub const MODE_BITS: u32 = 0o3777;
}

impl Manifest {
    /// Encrypts the manifest of `file` for the owner of `seed`.
    pub fn seal(&self, seed: &Secret, file: FileId) -> Vec<u8> {
        self.seal_with(&[], seed, file)
    }

    /// Decrypts what [`Self::seal`] made.
    pub fn open(sealed: &[u8], seed: &Secret, file: FileId) -> Result<Self, Error> {
        Self::open_with_folders(sealed, seed, file).map(|(manifest, _)| manifest)
    }

    /// As [`Self::seal`], with the folders that the file is in, innermost first.
    pub fn seal_with(&self, folders: &[Folder], seed: &Secret, file: FileId) -> Vec<u8> {
        let folder =
            |it: &Folder| pb::Folder { mode: it.mode, modified: it.modified.0, seen: it.seen.0 };
        let folders =
            pb::ManifestFolders { folders: folders.iter().map(folder).collect() }.encode_to_vec();
        let mut wire = pb::Manifest {
            name: self.name.clone(),
            size: self.size,
            folder: self.folder,
            mode: self.mode,
            modified: self.modified.map(|time| time.0),
            secret: self.secret.expose().to_vec(),
            parity: self.parity.as_ref().map(Parity::to_wire),
            padding: vec![0; NAME_STEP - (self.name.len() + folders.len()) % NAME_STEP],
        };
        let plain = [&Zeroizing::new(wire.encode_to_vec())[..], &folders].concat();
        let sealed = chunk::seal(&key(seed), random(), &file.0, plain);
        wire.secret.zeroize();
        [&[FORMAT], sealed.as_slice()].concat()
    }

    /// Decrypts what [`Self::seal_with`] made.
    pub fn open_with_folders(
        sealed: &[u8],
        seed: &Secret,
        file: FileId,
    ) -> Result<(Self, Vec<Folder>), Error> {
        let body = match sealed.split_first() {
            Some((&FORMAT, body)) => body.to_vec(),
            Some((format, _)) if *format > FORMAT => return Err(Error::NewerFormat("manifest")),
            _ => return Err(Error::Malformed("manifest")),
        };
        let plain = chunk::open(&key(seed), &file.0, body)
            .map(Zeroizing::new)
            .ok_or(Error::Mismatch("the manifest does not decrypt"))?;
        let wire = pb::Manifest::decode(&plain[..]).map_err(|_| Error::Malformed("manifest"))?;
        let more =
            pb::ManifestFolders::decode(&plain[..]).map_err(|_| Error::Malformed("manifest"))?;
        let folder = |pb::Folder { mode, modified, seen }| Folder {
            mode,
            modified: Timestamp(modified),
            seen: Timestamp(seen),
        };
        let manifest = Self {
            name: wire.name,
            size: wire.size,
            folder: wire.folder,
            mode: wire.mode,
            modified: wire.modified.map(Timestamp),
            parity: wire.parity.map(Parity::from_wire).transpose()?,
            secret: Secret::parse(&Zeroizing::new(wire.secret))?,
        };
        Ok((manifest, more.folders.into_iter().map(folder).collect()))
    }
}

fn key(seed: &Secret) -> Secret {
    seed.derive("holdproof v1 manifests")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn manifest(name: &[u8]) -> Manifest {
        let secret = Secret::random();
        Manifest {
            name: name.into(),
            size: 7,
            folder: false,
            mode: None,
            modified: None,
            secret,
            parity: None,
        }
    }

    #[test]
    fn opens_only_for_its_owner_and_its_file() {
        let (seed, file) = (Secret::random(), FileId::random());
        let mut sealed = manifest(b"scan\xFE").seal(&seed, file);
        assert_eq!(Manifest::open(&sealed, &seed, file).unwrap().name, b"scan\xFE");
        assert!(Manifest::open(&sealed, &Secret::random(), file).is_err());
        assert!(Manifest::open(&sealed, &seed, FileId::random()).is_err());
        sealed[0] += 1;
        let newer = Manifest::open(&sealed, &seed, file).unwrap_err();
        assert_eq!(newer, Error::NewerFormat("manifest"));
    }

    #[test]
    fn hides_the_length_of_the_name() {
        let len = |name: &[u8]| manifest(name).seal(&Secret::random(), FileId::random()).len();
        assert_eq!(len(b"a"), len(&[b'a'; 100]));
    }

    #[test]
    fn folders_come_back_and_a_few_do_not_show() {
        let (seed, file, manifest) = (Secret::random(), FileId::random(), manifest(b"a/b/c"));
        let folders = [0o700, 0o2775].map(|mode| Folder {
            mode,
            modified: Timestamp(-1),
            seen: Timestamp(9),
        });
        let sealed = manifest.seal_with(&folders, &seed, file);
        assert_eq!(Manifest::open_with_folders(&sealed, &seed, file).unwrap().1, folders);
        assert_eq!(sealed.len(), manifest.seal(&seed, file).len());
    }
}
