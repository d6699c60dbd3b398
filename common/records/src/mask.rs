//! What makes the copies of a volume distinct, after MR-PDP (Curtmola, Khan, Burns and Ateniese, 2008).
//!
//! A further copy's chunk is the first's under a key stream of its own. Providers who pool their disks
//! cannot work one out from the other, so each must keep its own. Whoever has the masks can, and still
//! cannot decrypt: no mask derives from the chunk key, nor that from a mask.

use crate::{Error, FileId, Secret, chunk};

/// The mask of one copy of a volume. The first copy's, which is the default, changes nothing.
#[derive(Clone, Debug, Default)]
pub struct Mask(Option<Secret>);

impl Mask {
    /// For the volume with this id, of the owner of `seed`.
    pub fn of(seed: &Secret, volume: FileId) -> Self {
        Self(Some(seed.derive_for("holdproof v1 copy mask", &volume.0)))
    }

    /// Reads what [`Self::expose`] gave.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        (!bytes.is_empty()).then(|| Secret::parse(bytes)).transpose().map(Self)
    }

    /// Its key; empty for the first copy.
    pub fn expose(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |key| key.expose())
    }

    /// Puts it on a chunk, or takes it off. The chunk's nonce starts the key stream, and stays as it is.
    /// One nonce never goes with two contents, so no key stream does.
    pub fn apply(&self, chunk: &mut [u8]) {
        if let (Some(key), Some((body, nonce))) = (&self.0, chunk.split_last_chunk_mut()) {
            _ = chunk::encrypt(key, *nonce, &[], body);
        }
    }

    /// Turns a chunk under this mask into the same chunk under `other`.
    pub fn swap(&self, other: &Self, mut chunk: Vec<u8>) -> Vec<u8> {
        self.apply(&mut chunk);
        other.apply(&mut chunk);
        chunk
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::{ChunkCodec, Chunking};

    #[test]
    fn copies_share_only_their_nonces_and_turn_into_each_other() {
        let (seed, secret) = (Secret::random(), Secret::random());
        let masks =
            [Mask::default(), Mask::of(&seed, FileId::random()), Mask::of(&seed, FileId::random())];
        let codec = |mask: &Mask| ChunkCodec::new(&secret, Chunking::Fixed).masked(mask.clone());
        let chunks = masks.each_ref().map(|mask| codec(mask).seal(0, vec![0; 4096]));
        for (a, b) in [(0, 1), (1, 2), (2, 0)] {
            let same = chunks[a].chunks(8).zip(chunks[b].chunks(8)).filter(|(a, b)| a == b).count();
            assert_eq!((same, &chunks[a][4112..]), (2, &chunks[b][4112..]));
            assert_eq!(masks[a].swap(&masks[b], chunks[a].clone()), chunks[b]);
            assert_eq!(codec(&masks[a]).open(chunks[a].clone()).unwrap(), [0; 4096]);
            assert!(codec(&masks[a]).open(chunks[b].clone()).is_err());
        }
    }
}
