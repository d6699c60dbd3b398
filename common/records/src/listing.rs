//! Blocks that are named by their chunk. Unlike their numbers in a version, that survives an update.

use holdproof_proto::v1 as pb;

use crate::{Challenge, ChunkId, Digest, Error, Scope};

const MALFORMED: Error = Error::Malformed("list of blocks");

/// Consecutive blocks of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockRun {
    /// The chunk.
    pub chunk: ChunkId,
    /// The first block's number in it.
    pub first: u32,
    /// How many blocks.
    pub count: u32,
}

/// A challenge that lists its blocks. It asks again what was asked of an earlier version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    /// Unpredictable to the server. Coefficients are drawn from it.
    pub seed: [u8; 32],
    /// Which blocks.
    pub runs: Vec<BlockRun>,
}

/// Either kind of challenge.
#[derive(Clone, Debug)]
pub enum Asked {
    /// A sample or a range, of one version.
    Drawn(Challenge),
    /// Blocks that are named by their chunks.
    Listed(Listing),
}

impl BlockRun {
    /// The message for some runs.
    pub fn to_list(runs: &[Self]) -> pb::BlockList {
        let run =
            |&Self { chunk, first, count }| pb::BlockRun { chunk: chunk.to_vec(), first, count };
        pb::BlockList { runs: runs.iter().map(run).collect() }
    }

    /// Reads that message.
    pub fn from_list(wire: &pb::BlockList) -> Result<Vec<Self>, Error> {
        let run = |&pb::BlockRun { ref chunk, first, count }| match count {
            0 => Err(MALFORMED),
            _ => Ok(Self { chunk: ChunkId::parse(chunk)?, first, count }),
        };
        wire.runs.iter().map(run).collect()
    }
}

impl Listing {
    /// The most runs in one challenge.
    pub const MAX_RUNS: usize = 4096;

    /// How many blocks it covers.
    pub fn blocks(&self) -> u64 {
        self.runs.iter().map(|run| u64::from(run.count)).sum()
    }

    /// What the server signs in its place.
    pub fn digest(&self) -> Digest {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.seed);
        for BlockRun { chunk, first, count } in &self.runs {
            hasher.update(&chunk.0).update(&first.to_le_bytes()).update(&count.to_le_bytes());
        }
        Digest(hasher.finalize().into())
    }

    /// The message.
    fn to_wire(&self) -> pb::Challenge {
        let scope = Some(pb::challenge::Scope::Listed(BlockRun::to_list(&self.runs)));
        pb::Challenge { seed: self.seed.to_vec(), scope, hint: Vec::new() }
    }

    /// Reads the message; `None` if the challenge has another scope.
    fn from_wire(wire: &pb::Challenge) -> Result<Option<Self>, Error> {
        let Some(pb::challenge::Scope::Listed(list)) = &wire.scope else { return Ok(None) };
        if !(1..=Self::MAX_RUNS).contains(&list.runs.len()) || !wire.hint.is_empty() {
            return Err(MALFORMED);
        }
        let seed = wire.seed[..].try_into().map_err(|_| MALFORMED)?;
        Ok(Some(Self { seed, runs: BlockRun::from_list(list)? }))
    }
}

impl Asked {
    /// The message.
    pub fn to_wire(&self) -> pb::Challenge {
        match self {
            Self::Drawn(challenge) => challenge.to_wire(),
            Self::Listed(listing) => listing.to_wire(),
        }
    }

    /// Reads the message.
    pub fn from_wire(wire: Option<pb::Challenge>) -> Result<Self, Error> {
        match wire.as_ref().map_or(Ok(None), Listing::from_wire)? {
            Some(listing) => Ok(Self::Listed(listing)),
            None => Challenge::from_wire(wire).map(Self::Drawn),
        }
    }

    /// As a scheme sees it: to that, listed blocks are a sample that happens to have drawn them.
    pub fn challenge(&self) -> Challenge {
        match self {
            Self::Drawn(challenge) => challenge.clone(),
            Self::Listed(listing) => Challenge::new(listing.seed, Scope::Sample(listing.blocks())),
        }
    }
}
