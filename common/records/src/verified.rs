//! Checking an Ed25519 signature.

use std::sync::LazyLock;

use ed25519_dalek::{Signature, VerifyingKey};
use quick_cache::sync::Cache;

use crate::{Digest, PartyId};

/// One that is forgotten is checked once more.
const MOST_KNOWN: usize = 100_000;

/// The hashes of key, signature and message of those that have held.
static KNOWN: LazyLock<Cache<Digest, ()>> = LazyLock::new(|| Cache::new(MOST_KNOWN));

pub(crate) fn holds(signer: PartyId, signature: &[u8; 64], message: &[u8]) -> bool {
    VerifyingKey::from_bytes(&signer.0)
        .and_then(|key| key.verify_strict(message, &Signature::from_bytes(signature)))
        .is_ok()
}

/// The same answer as [`holds`], with no arithmetic if exactly these bytes have held before.
pub(crate) fn holds_again(signer: PartyId, signature: &[u8; 64], message: &[u8]) -> bool {
    let all = Digest::of(&[&signer.0[..], signature, message].concat());
    let check = || holds(signer, signature, message).then_some(()).ok_or(());
    KNOWN.get_or_insert_with(&all, check).is_ok()
}
