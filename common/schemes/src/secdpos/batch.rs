//! The keys of one batch of tokens, and their sealing.

use aes_gcm::{Aes256Gcm, KeyInit, aead::Aead};
use holdproof_records::{Digest, Secret};

use crate::Wire;

pub(super) const SEALED_LEN: usize = 32 + 16;

/// `AE₃(v)`.
pub(super) type Sealed = [u8; SEALED_LEN];

/// The paper's three keys. They depend on all that defines the batch, so that nobody can pass off
/// a spent batch's tokens as a new one's by changing its count.
pub(super) struct BatchKeys {
    seeds: Secret,
    nonces: Secret,
    sealing: Secret,
}

/// What the server is told beside `k`.
pub(super) struct Hint {
    /// `c`.
    pub(super) nonce: [u8; 32],
    pub(super) batch: Digest,
    pub(super) counter: u32,
}

impl BatchKeys {
    pub(super) fn new(audit_key: &Secret, salt: &[u8; 32], count: u32, sample: u64) -> Self {
        let batch = [&salt[..], &count.to_le_bytes(), &sample.to_le_bytes()].concat();
        Self {
            seeds: audit_key.derive_for("holdproof v1 secdpos seeds", &batch),
            nonces: audit_key.derive_for("holdproof v1 secdpos nonces", &batch),
            sealing: audit_key.derive_for("holdproof v1 secdpos sealing", &batch),
        }
    }

    /// `k`.
    pub(super) fn seed(&self, counter: u32) -> [u8; 32] {
        blake3::keyed_hash(self.seeds.expose(), &counter.to_le_bytes()).into()
    }

    /// `c`.
    pub(super) fn nonce(&self, counter: u32) -> [u8; 32] {
        blake3::keyed_hash(self.nonces.expose(), &counter.to_le_bytes()).into()
    }

    /// The key and then the AES-GCM nonce of one token. The nonce is its counter, and the verifier
    /// brings it: that is what no other token can be opened with.
    pub(super) fn opener(&self, counter: u32) -> Vec<u8> {
        [&self.sealing.expose()[..], &counter.to_le_bytes(), &[0; 8]].concat()
    }

    pub(super) fn seal(&self, counter: u32, value: &[u8; 32]) -> Vec<u8> {
        let opener = self.opener(counter);
        let sealed =
            cipher(&opener).and_then(|(cipher, nonce)| cipher.encrypt(&nonce, &value[..]).ok());
        sealed.expect("an opener is a key and a nonce")
    }
}

pub(super) fn open(opener: &[u8], sealed: &Sealed) -> Option<[u8; 32]> {
    let (cipher, nonce) = cipher(opener)?;
    cipher.decrypt(&nonce, &sealed[..]).ok()?.try_into().ok()
}

fn cipher(opener: &[u8]) -> Option<(Aes256Gcm, aes_gcm::aead::Nonce<Aes256Gcm>)> {
    let (key, nonce) = opener.split_first_chunk::<32>()?;
    Some((Aes256Gcm::new(key.into()), nonce.try_into().ok()?))
}

impl Wire for Hint {
    fn encode(&self) -> Vec<u8> {
        [&self.nonce[..], &self.batch.0, &self.counter.to_le_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let ([nonce, batch], counter) = bytes.as_chunks::<32>() else { return None };
        Some(Self {
            nonce: *nonce,
            batch: Digest(*batch),
            counter: u32::from_le_bytes(counter.try_into().ok()?),
        })
    }
}
