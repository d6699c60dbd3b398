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

impl Manifest {
    /// Encrypts the manifest of `file` for the owner of `seed`.
    pub fn seal(&self, seed: &Secret, file: FileId) -> Vec<u8> {
        let mut wire = pb::Manifest {
            name: self.name.clone(),
            size: self.size,
            folder: self.folder,
            mode: self.mode,
            modified: self.modified.map(|time| time.0),
            secret: self.secret.expose().to_vec(),
            parity: self.parity.as_ref().map(Parity::to_wire),
            padding: vec![0; NAME_STEP - self.name.len() % NAME_STEP],
        };
        let sealed = chunk::seal(&key(seed), random(), &file.0, wire.encode_to_vec());
        wire.secret.zeroize();
        [&[FORMAT], sealed.as_slice()].concat()
    }

    /// Decrypts what [`Self::seal`] made.
    pub fn open(sealed: &[u8], seed: &Secret, file: FileId) -> Result<Self, Error> {
        let body = match sealed.split_first() {
            Some((&FORMAT, body)) => body.to_vec(),
            Some((format, _)) if *format > FORMAT => return Err(Error::NewerFormat("manifest")),
            _ => return Err(Error::Malformed("manifest")),
        };
        let plain = chunk::open(&key(seed), &file.0, body)
            .map(Zeroizing::new)
            .ok_or(Error::Mismatch("the manifest does not decrypt"))?;
        let wire = pb::Manifest::decode(&plain[..]).map_err(|_| Error::Malformed("manifest"))?;
        Ok(Self {
            name: wire.name,
            size: wire.size,
            folder: wire.folder,
            mode: wire.mode,
            modified: wire.modified.map(Timestamp),
            parity: wire.parity.map(Parity::from_wire).transpose()?,
            secret: Secret::parse(&Zeroizing::new(wire.secret))?,
        })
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
}
