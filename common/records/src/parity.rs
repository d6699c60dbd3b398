//! Reed–Solomon parity over stripes of about 20 chunks.
//!
//! A record table lists all of the data first, and then the parity, stripe by stripe. Parity is
//! computed from plaintext and then encrypted, tagged and audited like any chunk. The server can
//! therefore neither tell it from data, nor drop it and compute it again when asked.

use std::ops::Range;

use holdproof_proto::v1 as pb;

use crate::{Error, Share, chunk::FIXED_PLAINTEXT};

/// The rows in a stripe of fixed chunks.
pub const FIXED_STRIPE: usize = 20;
/// Shards are coded a slice at a time, which keeps the coder's working space small.
const SLICE: usize = 64 << 10;

/// How a file's rows make up stripes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parity {
    /// Parity chunks for each distinct data chunk of a stripe, rounded up.
    pub share: Share,
    /// In order.
    pub stripes: Vec<Stripe>,
}

/// Consecutive data rows, and the parity that protects them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stripe {
    /// How many data rows.
    pub data: u32,
    /// How many parity rows.
    pub parity: u32,
}

impl Parity {
    /// How many of the table's rows are data.
    pub fn data_rows(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.data as usize).sum()
    }

    /// Each stripe's data rows and parity rows.
    pub fn rows(&self) -> impl Iterator<Item = [Range<usize>; 2]> + '_ {
        self.stripes.iter().scan([0, self.data_rows()], |next, stripe| {
            let starts = *next;
            *next = [starts[0] + stripe.data as usize, starts[1] + stripe.parity as usize];
            Some([starts[0]..next[0], starts[1]..next[1]])
        })
    }

    pub(crate) fn to_wire(&self) -> pb::Parity {
        let (data, parity) = self.stripes.iter().map(|stripe| (stripe.data, stripe.parity)).unzip();
        pb::Parity { share: self.share.billionths(), data, parity }
    }

    pub(crate) fn from_wire(wire: pb::Parity) -> Result<Self, Error> {
        let stripes =
            wire.data.into_iter().zip(wire.parity).map(|(data, parity)| Stripe { data, parity });
        Ok(Self { share: Share::from_billionths(wire.share)?, stripes: stripes.collect() })
    }
}

/// The length of each parity chunk's plaintext, for chunks of at most `longest` bytes.
pub fn shard_len(longest: usize) -> usize {
    longest.next_multiple_of(2).max(2)
}

/// For a file of `size` bytes in fixed chunks: how many parity rows it has, and their length. All
/// are alike, so that its layout still follows from its size.
pub fn fixed_parity(size: u64, share: Share) -> (u64, usize) {
    let (rows, stripe) = (size.div_ceil(FIXED_PLAINTEXT as u64).max(1), FIXED_STRIPE as u64);
    let count = rows / stripe * share.of(stripe) + share.of(rows % stripe);
    (count, shard_len(size.min(FIXED_PLAINTEXT as u64) as usize))
}

/// `count` parity shards of `len` bytes, for distinct chunks that count as padded to that length.
pub fn encode(data: &[Vec<u8>], count: usize, len: usize) -> Result<Vec<Vec<u8>>, Error> {
    let mut parity = vec![Vec::with_capacity(len + crate::chunk::OVERHEAD); count];
    for columns in slices(len) {
        let coded = reed_solomon_simd::encode(
            data.len(),
            count,
            data.iter().map(|it| padded(it, &columns)),
        );
        parity
            .iter_mut()
            .zip(coded.map_err(|_| Error::Malformed("stripe"))?)
            .for_each(|(it, more)| it.extend(more));
    }
    Ok(parity)
}

/// Fills in the missing chunks of `data`, still padded. False if too much is missing.
pub fn decode(data: &mut [Option<Vec<u8>>], parity: &[Option<Vec<u8>>]) -> bool {
    let Some(len) = parity.iter().flatten().map(Vec::len).next() else {
        return data.iter().all(Option::is_some);
    };
    let mut restored = vec![Vec::new(); data.len()];
    for columns in slices(len) {
        let present = |shards: &[Option<Vec<u8>>]| -> Vec<(usize, Vec<u8>)> {
            shards
                .iter()
                .enumerate()
                .filter_map(|(i, it)| Some((i, padded(it.as_ref()?, &columns))))
                .collect()
        };
        match reed_solomon_simd::decode(data.len(), parity.len(), present(data), present(parity)) {
            Ok(found) => found.into_iter().for_each(|(i, more)| restored[i].extend(more)),
            Err(_) => return false,
        }
    }
    data.iter_mut().zip(restored).for_each(|(chunk, restored)| _ = chunk.get_or_insert(restored));
    true
}

fn slices(len: usize) -> impl Iterator<Item = Range<usize>> {
    (0..len).step_by(SLICE).map(move |start| start..len.min(start + SLICE))
}

fn padded(shard: &[u8], columns: &Range<usize>) -> Vec<u8> {
    let mut slice = shard[columns.start.min(shard.len())..columns.end.min(shard.len())].to_vec();
    slice.resize(columns.len(), 0);
    slice
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks() -> Vec<Vec<u8>> {
        let mut noise = blake3::Hasher::new().finalize_xof();
        let mut chunks = [0, 1, SLICE - 1, SLICE + 1, 2 * SLICE + 33].map(|len| vec![0; len]);
        chunks.iter_mut().for_each(|chunk| noise.fill(chunk));
        chunks.into()
    }

    #[test]
    fn any_two_shards_can_be_lost_and_no_three() {
        let data = chunks();
        let parity = encode(&data, 2, shard_len(2 * SLICE + 33)).unwrap();
        for lost in 0u32..1 << 7 {
            let shards = data.iter().chain(&parity).enumerate();
            let mut shards: Vec<_> =
                shards.map(|(i, it)| (lost >> i & 1 == 0).then(|| it.clone())).collect();
            let (found, spare) = shards.split_at_mut(5);
            assert_eq!(decode(found, spare), lost.count_ones() <= 2, "{lost:b}");
            assert!(
                found
                    .iter()
                    .zip(&data)
                    .all(|(it, data)| it.as_ref().is_none_or(|it| it.starts_with(data)))
            );
        }
    }

    /// Stored parity has to decode under every later version of the library.
    #[test]
    fn the_code_is_frozen() {
        let parity = encode(&chunks(), 2, shard_len(2 * SLICE + 33)).unwrap().concat();
        assert_eq!(&blake3::hash(&parity).to_hex()[..16], "6e9998c9d973496a");
    }
}
