//! What only the owner may know about a file, sealed for keeping on the server.

use holdproof_proto::v1 as pb;
use prost::Message;
use zeroize::{Zeroize, Zeroizing};

use crate::{Error, FileId, Secret, Timestamp, chunk, parity::Parity, random};

const OF_FILE: u8 = 1;
/// So that a reader of files alone never takes a further copy, or a volume of a collection, for one.
const OF_OTHER: u8 = 2;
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

/// What a volume is a part of.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Surroundings {
    /// The folders that a file was stored with, innermost first.
    pub folders: Vec<Folder>,
    /// Set if it is no file, but a volume of a collection.
    pub member: Option<pb::Member>,
    /// Set if its item has, or has had, several copies.
    pub replica: Option<pb::Replica>,
}

impl From<&[Folder]> for Surroundings {
    fn from(folders: &[Folder]) -> Self {
        Self { folders: folders.into(), ..Self::default() }
    }
}

impl Surroundings {
    fn format(&self, file: FileId) -> u8 {
        let is_first = self.replica.as_ref().is_none_or(|it| it.original == file.0);
        if is_first && self.member.is_none() { OF_FILE } else { OF_OTHER }
    }
}

impl Folder {
    /// Unix permission bits, with set-group-id and sticky.
    pub const MODE_BITS: u32 = 0o3777;
}

impl Manifest {
    /// Encrypts the manifest of `file` for the owner of `seed`.
    pub fn seal(&self, seed: &Secret, file: FileId) -> Vec<u8> {
        self.seal_with(&Surroundings::default(), seed, file)
    }

    /// Decrypts what [`Self::seal`] made.
    pub fn open(sealed: &[u8], seed: &Secret, file: FileId) -> Result<Self, Error> {
        match Self::open_with(sealed, seed, file)? {
            (manifest, around) if around.format(file) == OF_FILE => Ok(manifest),
            _ => Err(Error::NewerFormat("manifest")),
        }
    }

    /// As [`Self::seal`], with what the volume is a part of.
    pub fn seal_with(&self, around: &Surroundings, seed: &Secret, file: FileId) -> Vec<u8> {
        let (Surroundings { folders, member, replica }, format) = (around, around.format(file));
        let replica = pb::ManifestReplica { replica: replica.clone() }.encode_to_vec();
        let member = pb::ManifestMember { member: member.clone() }.encode_to_vec();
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
        let plain =
            [&Zeroizing::new(wire.encode_to_vec())[..], &folders, &member, &replica].concat();
        let sealed = chunk::seal(&key(seed), random(), &file.0, plain);
        wire.secret.zeroize();
        [&[format], sealed.as_slice()].concat()
    }

    /// Decrypts what [`Self::seal_with`] made.
    pub fn open_with(
        sealed: &[u8],
        seed: &Secret,
        file: FileId,
    ) -> Result<(Self, Surroundings), Error> {
        const MALFORMED: Error = Error::Malformed("manifest");
        let (format, body) = match sealed.split_first() {
            Some((format @ (&OF_FILE | &OF_OTHER), body)) => (*format, body.to_vec()),
            Some((1.., _)) => return Err(Error::NewerFormat("manifest")),
            _ => return Err(MALFORMED),
        };
        let plain = chunk::open(&key(seed), &file.0, body)
            .map(Zeroizing::new)
            .ok_or(Error::Mismatch("the manifest does not decrypt"))?;
        let wire = pb::Manifest::decode(&plain[..]).map_err(|_| MALFORMED)?;
        let more = pb::ManifestFolders::decode(&plain[..]).map_err(|_| MALFORMED)?;
        let member = pb::ManifestMember::decode(&plain[..]).map_err(|_| MALFORMED)?.member;
        let replica = pb::ManifestReplica::decode(&plain[..]).map_err(|_| MALFORMED)?.replica;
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
        let folders = more.folders.into_iter().map(folder).collect();
        let around = Surroundings { folders, member, replica };
        if around.format(file) == format { Ok((manifest, around)) } else { Err(MALFORMED) }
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
        sealed[0] = OF_OTHER + 1;
        let newer = Manifest::open(&sealed, &seed, file).unwrap_err();
        assert_eq!(newer, Error::NewerFormat("manifest"));
    }

    #[test]
    fn only_the_first_copy_of_a_file_opens_as_one() {
        let (seed, file) = (Secret::random(), FileId::random());
        let copy_of = |original: FileId| Surroundings {
            replica: Some(pb::Replica { original: original.to_vec(), ..Default::default() }),
            ..Default::default()
        };
        let member = Surroundings { member: Some(pb::Member::default()), ..Default::default() };
        for around in [member, copy_of(FileId::random())] {
            let mut sealed = manifest(b"tree").seal_with(&around, &seed, file);
            assert_eq!(
                (sealed[0], Manifest::open_with(&sealed, &seed, file).unwrap().1),
                (2, around)
            );
            assert!(Manifest::open(&sealed, &seed, file).is_err());
            sealed[0] = OF_FILE;
            assert!(Manifest::open(&sealed, &seed, file).is_err());
        }
        let first = manifest(b"file").seal_with(&copy_of(file), &seed, file);
        assert_eq!(Manifest::open(&first, &seed, file).unwrap().name, b"file");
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
        let sealed = manifest.seal_with(&folders[..].into(), &seed, file);
        assert_eq!(Manifest::open_with(&sealed, &seed, file).unwrap().1.folders, folders);
        assert_eq!(sealed.len(), manifest.seal(&seed, file).len());
    }
}
