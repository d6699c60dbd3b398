//! What a scheme can do. Services ask this, and never the scheme's name.

use holdproof_records::{Scope, Share, chunk::Chunking};

use crate::{Geometry, plan};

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

impl Profile {
    /// The longest proof that a server gives for one challenge.
    pub const MAX_PROOF: u64 = 8 << 20;
    /// The largest sample. A verifier that wants more checks every block.
    pub const MAX_SAMPLE: u64 = 1 << 20;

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

    /// What a pass of `checked` blocks in `total` shows, in words.
    pub fn guarantee_of(&self, checked: u64, total: u64, damage: Share) -> String {
        if checked >= total {
            return "every byte".into();
        }
        let probability = plan::percentage(plan::detection(total, damage, checked, 1));
        let sampled = format!("finds {damage} loss with {probability} probability");
        if self.reads_whole_file {
            format!("finds any accidental damage; against a cheating server, {sampled}")
        } else {
            sampled
        }
    }
}
