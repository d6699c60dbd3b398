//! Segments, their tags, and the even numbers that they make.

use holdproof_records::{ChunkId, Secret};
use rayon::prelude::*;
use sha3::{Digest, Sha3_256};
use subtle::ConstantTimeEq;

use super::group::NUMBER_LEN;

pub(super) const SEGMENT_LEN: usize = 375;
pub(super) const TAG_LEN: usize = 8;
const LIMBS: usize = NUMBER_LEN / 8;

/// `(m ‖ τ) << 1`, in little-endian limbs: τ is the low 64 bits before the shift.
#[derive(Clone)]
pub(crate) struct Block(pub(super) [u64; LIMBS]);

/// `τ = SHA3-256(k_H ‖ info ‖ m)`. Since it binds `info`, no other block will do in this place.
pub(super) fn tag(key: &Secret, chunk: ChunkId, index: u32, segment: &[u8]) -> [u8; TAG_LEN] {
    let digest = Sha3_256::new()
        .chain_update(key.expose())
        .chain_update(chunk.0)
        .chain_update(index.to_le_bytes())
        .chain_update(segment)
        .chain_update(&[0; SEGMENT_LEN][segment.len()..])
        .finalize();
    std::array::from_fn(|i| digest[i])
}

/// Whether each number is the block that its `info` names.
pub(super) fn all_authentic(
    key: &Secret,
    infos: &[(ChunkId, u32)],
    numbers: &[[u8; NUMBER_LEN]],
) -> bool {
    let authentic = |(&(chunk, index), number): (&(ChunkId, u32), &[u8; NUMBER_LEN])| {
        let segment: [u8; SEGMENT_LEN] =
            std::array::from_fn(|i| number[TAG_LEN + i] >> 1 | number[TAG_LEN + i + 1] << 7);
        // Rebuilding the whole number also checks that its spare bits are zero.
        Block::new(&segment, &tag(key, chunk, index, &segment)).to_bytes().ct_eq(number).unwrap_u8()
    };
    // No early exit: the time must not show how many tags were right.
    let right: usize =
        infos.par_iter().zip(numbers).with_min_len(512).map(|it| usize::from(authentic(it))).sum();
    right == infos.len() && right == numbers.len()
}

impl Block {
    pub(super) fn new(segment: &[u8], tag: &[u8; TAG_LEN]) -> Self {
        let mut words = [[0; 8]; LIMBS];
        words[0] = *tag;
        words[1..].as_flattened_mut()[..segment.len()].copy_from_slice(segment);
        let word = |i: usize| u64::from_le_bytes(words[i]);
        Self(std::array::from_fn(|i| word(i) << 1 | i.checked_sub(1).map_or(0, |i| word(i) >> 63)))
    }

    pub(super) fn to_bytes(&self) -> [u8; NUMBER_LEN] {
        let mut bytes = [0; NUMBER_LEN];
        bytes.copy_from_slice(self.0.map(u64::to_le_bytes).as_flattened());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::{super::group::number, *};

    #[test]
    fn a_block_is_its_segment_then_its_tag_shifted_left() {
        let (segment, tag) = ([0xA5; SEGMENT_LEN], [0xC3; TAG_LEN]);
        let expected = ((number(&segment) << 64u32) + number(&tag)) << 1u32;
        assert_eq!(number(&Block::new(&segment, &tag).to_bytes()), expected);
    }
}
