//! Secrets, and how one derives from another.

use std::fmt;

use ed25519_dalek::Signer;
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::{Error, PartyId};

/// Bytes from the operating system's generator.
///
/// # Panics
/// If the system has none, since nothing could then be done safely.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the operating system provides randomness");
    bytes
}

/// A 256-bit secret. It never prints, and is wiped when dropped.
#[derive(Clone, Zeroize, ZeroizeOnDrop)]
pub struct Secret([u8; 32]);

impl Secret {
    /// A fresh secret.
    pub fn random() -> Self {
        Self(random())
    }

    /// Reads a stored secret.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        bytes.try_into().map(Self).map_err(|_| Error::Malformed("secret key"))
    }

    /// The key for one purpose. `context` is a literal that is used nowhere else.
    pub fn derive(&self, context: &'static str) -> Self {
        self.derive_for(context, &[])
    }

    /// The key for one purpose and one subject, such as a file.
    pub fn derive_for(&self, context: &'static str, subject: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new_derive_key(context);
        let key = Self(hasher.update(&self.0).update(subject).finalize().into());
        hasher.zeroize();
        key
    }

    /// The key material itself.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl From<[u8; 32]> for Secret {
    fn from(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The key with which a party signs its statements.
#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    /// The key of the party that has this seed.
    pub fn from_seed(seed: &Secret) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(
            seed.derive("holdproof v1 signing key").expose(),
        ))
    }

    /// The party that this key is.
    pub fn party(&self) -> PartyId {
        PartyId(self.0.verifying_key().to_bytes())
    }

    /// Signs the body of a webhook, which is JSON and not a [`Statement`](crate::Statement).
    pub fn sign_alert(&self, body: &[u8]) -> [u8; 64] {
        self.sign(&[b"holdproof v1 alert\0", body].concat())
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.0.sign(message).to_bytes()
    }
}
