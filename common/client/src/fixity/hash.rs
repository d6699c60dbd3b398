//! The hashes that other tools have made of files.

use holdproof_proto::v1 as pb;
use md5::{Digest as _, Md5};
use ring::digest::{self, Context};
use sha2::{Digest as _, Sha224};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Algorithm {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

/// What a file is said to hash to.
pub(super) type Hash = (Algorithm, Vec<u8>);

/// Each with its name in BagIt, and the bytes of its hash.
const ALL: [(Algorithm, &str, usize); 6] = [
    (Algorithm::Md5, "md5", 16),
    (Algorithm::Sha1, "sha1", 20),
    (Algorithm::Sha224, "sha224", 28),
    (Algorithm::Sha256, "sha256", 32),
    (Algorithm::Sha384, "sha384", 48),
    (Algorithm::Sha512, "sha512", 64),
];

/// Several hashes of one file, under way.
pub(crate) struct Hashing(Vec<(Algorithm, State)>);

enum State {
    Md5(Md5),
    Sha224(Sha224),
    /// Twice as fast as `sha2`, where the processor has no instructions for it.
    Ring(Box<Context>),
}

impl Algorithm {
    pub(super) fn name(self) -> &'static str {
        ALL[self as usize].1
    }

    /// Takes `sha256`, `SHA-256` and `SHA2-256` alike.
    pub(super) fn named(name: &[u8]) -> Option<Self> {
        let name = str::from_utf8(name).ok()?.trim().to_ascii_lowercase();
        let name = name.replace("sha2-", "sha").replace('-', "");
        ALL.into_iter().find(|it| it.1 == name).map(|it| it.0)
    }

    /// Reads a hash in hex, of whichever algorithm makes one that long.
    pub(super) fn parse(hex: &[u8]) -> Option<(Self, Vec<u8>)> {
        let (algorithm, ..) = ALL.into_iter().find(|it| 2 * it.2 == hex.len())?;
        Some((algorithm, hex::decode(hex).ok()?))
    }

    /// Its hash, if that is among these.
    pub(crate) fn find(self, checksums: &[pb::Checksum]) -> Option<&[u8]> {
        checksums.iter().find(|it| it.algorithm == self.name()).map(|it| &it.value[..])
    }

    pub(super) fn of(self, bytes: &[u8]) -> Vec<u8> {
        let mut hashing = Hashing::new(&[self]);
        hashing.update(bytes);
        hashing.finish().remove(0).value
    }
}

impl Hashing {
    pub(crate) fn new(algorithms: &[Algorithm]) -> Self {
        let ring = |algorithm| State::Ring(Context::new(algorithm).into());
        let start = |algorithm| match algorithm {
            Algorithm::Md5 => State::Md5(Md5::new()),
            Algorithm::Sha1 => ring(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Algorithm::Sha224 => State::Sha224(Sha224::new()),
            Algorithm::Sha256 => ring(&digest::SHA256),
            Algorithm::Sha384 => ring(&digest::SHA384),
            Algorithm::Sha512 => ring(&digest::SHA512),
        };
        Self(algorithms.iter().map(|it| (*it, start(*it))).collect())
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(_, state)| match state {
            State::Md5(it) => it.update(bytes),
            State::Sha224(it) => it.update(bytes),
            State::Ring(it) => it.update(bytes),
        });
    }

    /// For a hole.
    pub(crate) fn update_with_zeros(&mut self, mut len: u64) {
        while len > 0 && !self.0.is_empty() {
            let zeros = &[0; 4096][..len.min(4096) as usize];
            self.update(zeros);
            len -= zeros.len() as u64;
        }
    }

    /// Gives nothing the second time.
    pub(crate) fn finish(&mut self) -> Vec<pb::Checksum> {
        let finish = |(algorithm, state): (Algorithm, State)| pb::Checksum {
            algorithm: algorithm.name().into(),
            value: match state {
                State::Md5(it) => it.finalize().to_vec(),
                State::Sha224(it) => it.finalize().to_vec(),
                State::Ring(it) => it.finish().as_ref().into(),
            },
        };
        self.0.drain(..).map(finish).collect()
    }
}
