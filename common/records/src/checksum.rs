//! A hash after what a party keeps for itself, so that damage to it is not taken for another's fault.

use crate::Digest;

/// The bytes, and then their hash.
pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    let checksum = Digest::of(&bytes);
    bytes.extend(checksum.0);
    bytes
}

/// The reverse. `None` if they are damaged.
pub fn checked(stored: &[u8]) -> Option<&[u8]> {
    let (bytes, checksum) = stored.split_last_chunk()?;
    (Digest::of(bytes).0 == *checksum).then_some(bytes)
}
