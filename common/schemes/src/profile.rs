//! What a scheme can do. Services ask this, and never the scheme's name.

use holdproof_records::{Scope, Share, chunk::Chunking};

use crate::{Geometry, plan, registry::scheme_id};

/// The facts about a scheme.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// As users type it and commits record it.
    pub name: &'static str,
    /// The version of the scheme's parameters, keys, tags and proofs.
    pub format: u32,
    /// The published work that it builds on.
    pub source: &'static str,
    /// When a user should choose it.
    pub pick_when: &'static str,
    /// What a pass shows, and against whom.
    pub guarantee: &'static str,
    /// How it cuts a chunk into blocks.
    pub geometry: Geometry,
    /// Whether audits are counted.
    pub audits: Audits,
    /// Whether a stored file can change.
    pub updates: bool,
    /// Whether owners of equal files share one copy.
    pub dedup: Option<Dedup>,
    /// Whether checking a proof needs no secret.
    pub public: bool,
    /// Whether a sampled proof also covers the rest of the file against accidents, for which the
    /// server reads all of it.
    pub reads_whole_file: bool,
    /// The exact length of the proof for a scope.
    pub proof_len: fn(&Scope) -> u64,
}

/// Where challenges come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audits {
    /// The verifier makes one whenever it likes, of any strength.
    Unlimited,
    /// The owner makes tokens while it has the file, and each audit spends one.
    Counted {
        /// How many, unless the owner says.
        default_tokens: u32,
    },
}

/// What deduplication needs to know of a scheme.
///
/// Its tokens are kept sealed at the server, in batches, and verifiers lease them. Its prover, given
/// a challenge with no hint, answers from the ciphertext alone, which is how an owner shows that it
/// has the file.
#[derive(Clone, Copy, Debug)]
pub struct Dedup {
    /// The blocks that an ownership challenge samples.
    pub ownership_sample: u64,
    /// The ownership responses that a server prepares at once.
    pub ownership_responses: u32,
    /// The tokens in one lease.
    pub lease: u32,
}

impl Profile {
    /// The longest proof that a server gives for one challenge.
    pub const MAX_PROOF: u64 = 8 << 20;
    /// The largest sample. A verifier that wants more checks every block.
    pub const MAX_SAMPLE: u64 = 1 << 20;

    /// This format of the scheme as one word, which calls and databases name it by: `toy` for
    /// format 1, and `toy/2` for format 2.
    pub fn id(&self) -> String {
        scheme_id(self.name, self.format)
    }

    /// How files are cut under this scheme.
    pub fn chunking(&self) -> Chunking {
        if self.updates { Chunking::ContentDefined } else { Chunking::Fixed }
    }

    /// Whether each audit spends a token.
    pub fn counted(&self) -> bool {
        self.audits != Audits::Unlimited
    }

    /// Whether one challenge may have this scope.
    pub fn fits(&self, scope: &Scope) -> bool {
        !matches!(scope, Scope::Sample(count) if *count > Self::MAX_SAMPLE)
            && (self.proof_len)(scope) <= Self::MAX_PROOF
    }

    /// The sample with which `audits` audits find `damage` in `blocks` with this confidence.
    pub fn sample_size(&self, blocks: u64, damage: Share, confidence: Share, audits: u32) -> u64 {
        match self.geometry.block_bits {
            1 => plan::bits::sample_size(blocks, damage, confidence, audits),
            _ => plan::sample_size(blocks, damage, confidence, audits),
        }
    }

    /// The probability that `audits` audits of `sample` blocks each find `damage`.
    pub fn detection(&self, blocks: u64, damage: Share, sample: u64, audits: u32) -> f64 {
        match self.geometry.block_bits {
            1 => plan::bits::detection(blocks, damage, sample, audits),
            _ => plan::detection(blocks, damage, sample, audits),
        }
    }

    /// What a pass of `checked` blocks in `total` shows, in words.
    pub fn guarantee_of(&self, checked: u64, total: u64, damage: Share) -> String {
        if checked >= total {
            return "every byte".into();
        }
        let probability = plan::percentage(self.detection(total, damage, checked, 1));
        let sampled = format!("finds {damage} loss with {probability} probability");
        if self.reads_whole_file {
            format!("finds any accidental damage; against a cheating server, {sampled}")
        } else {
            sampled
        }
    }
}
