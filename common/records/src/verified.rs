//! Checking an Ed25519 signature.

use std::{
    collections::HashSet,
    sync::{LazyLock, Mutex, PoisonError},
};

use ed25519_dalek::{Signature, VerifyingKey};

use crate::{Digest, PartyId};

/// This many take 4 MiB. With more, all are forgotten, and so checked once more.
const MOST_KNOWN: usize = 100_000;

/// The hashes of key, signature and message of those that have held.
static KNOWN: LazyLock<Mutex<HashSet<Digest>>> = LazyLock::new(Mutex::default);

pub(crate) fn holds(signer: PartyId, signature: &[u8; 64], message: &[u8]) -> bool {
    VerifyingKey::from_bytes(&signer.0)
        .and_then(|key| key.verify_strict(message, &Signature::from_bytes(signature)))
        .is_ok()
}

/// The same answer as [`holds`], with no arithmetic if exactly these bytes have held before.
pub(crate) fn holds_again(signer: PartyId, signature: &[u8; 64], message: &[u8]) -> bool {
    let known = || KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    let all = Digest::of(&[&signer.0[..], signature, message].concat());
    if known().contains(&all) {
        return true;
    }
    if !holds(signer, signature, message) {
        return false;
    }
    let mut known = known();
    if known.len() >= MOST_KNOWN {
        known.clear();
    }
    known.insert(all);
    true
}
