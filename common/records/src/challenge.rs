//! What a verifier asks.

use std::ops::Range;

use holdproof_proto::v1 as pb;
use zeroize::Zeroizing;

use crate::{Digest, Error, random};

const MAX_HINT: usize = 256;

/// A request to prove some blocks of a version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// Unpredictable to the server. Positions and coefficients are drawn from it.
    pub seed: [u8; 32],
    /// Which blocks.
    pub scope: Scope,
    /// More for the scheme's prover. Most schemes have none.
    pub hint: Vec<u8>,
}

/// The blocks that a challenge covers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// This many distinct blocks, chosen by the seed.
    Sample(u64),
    /// Every block of a range.
    Range(Range<u64>),
}

/// A challenge made in advance, with what it takes to check the answer. It is good once.
#[derive(Clone)]
pub struct Token {
    /// Secret until it is asked.
    pub challenge: Challenge,
    /// Opaque to all but the scheme.
    pub expected: Zeroizing<Vec<u8>>,
}

/// Tokens that the server keeps sealed, for all who own or audit one deduplicated file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Batch {
    /// Makes its tokens unlike any other batch's.
    pub salt: [u8; 32],
    /// How many tokens.
    pub count: u32,
    /// The blocks that each samples.
    pub sample: u64,
    /// Names the sealed tokens at the server.
    pub digest: Digest,
}

impl Challenge {
    /// A challenge with no hint.
    pub fn new(seed: [u8; 32], scope: Scope) -> Self {
        Self { seed, scope, hint: Vec::new() }
    }

    /// A challenge with a fresh seed.
    pub fn fresh(scope: Scope) -> Self {
        Self::new(random(), scope)
    }

    /// The message.
    pub fn to_wire(&self) -> pb::Challenge {
        let scope = match self.scope {
            Scope::Sample(count) => pb::challenge::Scope::Sample(count),
            Scope::Range(Range { start, end }) => {
                pb::challenge::Scope::Range(pb::BlockRange { start, end })
            }
        };
        pb::Challenge { seed: self.seed.to_vec(), scope: Some(scope), hint: self.hint.clone() }
    }

    /// Reads the message. A challenge of no blocks, which anyone could answer, is refused. So is one
    /// that lists its blocks, which is a [`Listing`](crate::Listing).
    pub fn from_wire(wire: Option<pb::Challenge>) -> Result<Self, Error> {
        const MALFORMED: Error = Error::Malformed("challenge");
        let wire = wire.ok_or(MALFORMED)?;
        let scope = match wire.scope.ok_or(MALFORMED)? {
            pb::challenge::Scope::Sample(count) => Scope::Sample(count),
            pb::challenge::Scope::Range(range) => Scope::Range(range.start..range.end),
            pb::challenge::Scope::Listed(_) => return Err(MALFORMED),
        };
        if scope.blocks() == 0 || wire.hint.len() > MAX_HINT {
            return Err(MALFORMED);
        }
        Ok(Self { seed: wire.seed.try_into().map_err(|_| MALFORMED)?, scope, hint: wire.hint })
    }
}

impl Scope {
    /// How many blocks it covers.
    pub fn blocks(&self) -> u64 {
        match self {
            Self::Sample(count) => *count,
            Self::Range(range) => range.end.saturating_sub(range.start),
        }
    }
}

impl Token {
    /// The message.
    pub fn to_wire(&self) -> pb::Token {
        pb::Token { challenge: Some(self.challenge.to_wire()), expected: self.expected.to_vec() }
    }

    /// Reads the message.
    pub fn from_wire(wire: pb::Token) -> Result<Self, Error> {
        let challenge = Challenge::from_wire(wire.challenge)?;
        Ok(Self { challenge, expected: Zeroizing::new(wire.expected) })
    }
}

impl Batch {
    /// The message.
    pub fn to_wire(&self) -> pb::Batch {
        let Self { salt, count, sample, digest } = *self;
        pb::Batch { salt: salt.to_vec(), count, sample, digest: digest.to_vec() }
    }

    /// Reads the message.
    pub fn from_wire(wire: Option<pb::Batch>) -> Result<Self, Error> {
        const MALFORMED: Error = Error::Malformed("batch of tokens");
        let wire = wire.filter(|it| it.count > 0 && it.sample > 0).ok_or(MALFORMED)?;
        Ok(Self {
            salt: wire.salt.try_into().map_err(|_| MALFORMED)?,
            count: wire.count,
            sample: wire.sample,
            digest: Digest::parse(&wire.digest)?,
        })
    }
}
