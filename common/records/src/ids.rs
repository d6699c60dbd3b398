//! Fixed-length names, one type each so that they cannot be confused.

use std::{fmt, str::FromStr};

use crate::{Error, random};

macro_rules! id {
    ($(#[$doc:meta])* $name:ident, $len:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub [u8; $len]);

        impl $name {
            /// Reads the bytes of a message or a column.
            pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
                bytes.try_into().map(Self).map_err(|_| Error::Malformed($what))
            }

            /// The bytes for a message or a column.
            pub fn to_vec(&self) -> Vec<u8> {
                self.0.to_vec()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&hex::encode(self.0))
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

id!(
    /// Names a file. It is random, so a name stored again is a new file.
    FileId, 16, "file id"
);
id!(
    /// The hash of a chunk's ciphertext.
    ChunkId, 32, "chunk id"
);
id!(
    /// The hash of a record table, which names one version's content.
    Root, 32, "root"
);
id!(
    /// A party is its Ed25519 public key.
    PartyId, 32, "party key"
);
id!(
    /// The BLAKE3 hash of something that is kept or sent elsewhere.
    Digest, 32, "digest"
);

impl FileId {
    /// A fresh id.
    pub fn random() -> Self {
        Self(random())
    }
}

impl FromStr for PartyId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let key = hex::decode(text.trim()).ok().and_then(|key| Self::parse(&key).ok());
        key.ok_or("a key is 64 hex digits")
    }
}

impl ChunkId {
    /// The id of `ciphertext`.
    pub fn of(ciphertext: &[u8]) -> Self {
        Self(blake3::hash(ciphertext).into())
    }
}

impl Digest {
    /// The digest of `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}
