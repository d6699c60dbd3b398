//! Which tokens of a batch want which blocks, so that all are made while the file passes once.

use std::ops::Range;

use holdproof_records::Scope;

use crate::{Error, TokenOrder, sample};

/// Bounds the memory that a batch takes, at 64 MiB.
const MAX_ENTRIES: u64 = 1 << 23;
/// An entry is a position above a token's number.
const TOKEN_BITS: u32 = 18;

/// The sampled positions of a batch, in order.
pub(crate) struct Schedule(Vec<u64>);

impl Schedule {
    /// `None` if every token wants every block, which needs no schedule.
    pub(crate) fn new(order: &TokenOrder, seeds: &[[u8; 32]]) -> Result<Option<Self>, Error> {
        match order.scope {
            Scope::Sample(count) if count < order.layout.blocks() => {
                Self::sampling(order, count, seeds).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// The schedule for tokens that each sample `count` blocks.
    pub(crate) fn sampling(
        order: &TokenOrder,
        count: u64,
        seeds: &[[u8; 32]],
    ) -> Result<Self, Error> {
        let most = (MAX_ENTRIES / count.max(1)).min(1 << TOKEN_BITS);
        if seeds.len() as u64 > most || order.layout.blocks() >> (u64::BITS - TOKEN_BITS) > 0 {
            return Err(Error::Unsupported(format!(
                "at most {most} tokens of this strength can be made at once; add more with `renew`"
            )));
        }
        let mut entries = Vec::with_capacity(seeds.len() * count as usize);
        for (token, seed) in (0..).zip(seeds) {
            let positions = sample::positions(seed, count, order.layout.blocks());
            entries.extend(positions.into_iter().map(|position| position << TOKEN_BITS | token));
        }
        entries.sort_unstable();
        Ok(Self(entries))
    }

    /// Each wanted position among `blocks`, in order, with the token that wants it.
    pub(crate) fn within(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, usize)> + '_ {
        let index = |position| self.0.partition_point(|entry| entry >> TOKEN_BITS < position);
        let entries = self.0[index(blocks.start)..index(blocks.end)].iter();
        entries.map(|entry| (entry >> TOKEN_BITS, (entry % (1 << TOKEN_BITS)) as usize))
    }
}
