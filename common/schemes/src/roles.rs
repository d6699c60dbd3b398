//! The traits that a scheme implements, one for each role in the protocol.

use holdproof_records::{Batch, Challenge, ChunkId, Digest, FileId, Scope, Secret, Token};
use zeroize::Zeroizing;

use crate::{Error, FixedLayout, Profile, Query, Rejected};

/// A proof of data possession.
pub trait Scheme: Sized + 'static {
    /// What it can do.
    const PROFILE: Profile;

    /// What the commit publishes to the server and to verifiers.
    type Params: Wire;
    /// What a verifier knows and the server must not.
    type AuditKey: Wire;
    /// The server's answer to a challenge.
    type Proof: Wire;
    /// The owner's side.
    type Tagger: Tagger<Self>;
    /// The server's side.
    type Prover: Prover<Self>;

    /// Makes the key that an owner uses for all of its files. It may be slow: the owner keeps it.
    fn owner_key(_seed: &Secret) -> Zeroizing<Vec<u8>> {
        Zeroizing::default()
    }

    /// Starts on a file.
    fn tagger(job: &TagJob<'_>) -> Result<Self::Tagger, Error>;

    /// A tagger from what a verifier knows, if that is enough to make a chunk's tags again. Only then
    /// can the auditor heal.
    fn retagger(_params: Self::Params, _key: Self::AuditKey) -> Option<Self::Tagger> {
        None
    }

    /// The attachment that the server needs for this challenge, if it needs one.
    fn attachment(_params: &Self::Params, _challenge: &Challenge) -> Option<Digest> {
        None
    }

    /// Token number `index` of a batch. Only a scheme that deduplicates has batches.
    fn leased_token(_key: &Self::AuditKey, _batch: &Batch, _index: u32) -> Option<Token> {
        None
    }

    /// Folds blocks that an update removes into what the server carries from version to version.
    /// Only a scheme whose proofs read the whole file is asked to.
    fn retire(_params: &Self::Params, _carry: &[u8], _run: Run<'_>) -> Option<Vec<u8>> {
        None
    }

    /// Starts on a challenge.
    fn prover(params: Self::Params, kept: Kept<'_>, query: &Query) -> Result<Self::Prover, Error>;

    /// Checks a proof. `expected` is from the token that was spent; empty if there was none.
    fn verify(
        params: &Self::Params,
        key: &Self::AuditKey,
        expected: &[u8],
        query: &Query,
        proof: &Self::Proof,
    ) -> Result<(), Rejected>;
}

/// Sees each distinct chunk of a file once, on any thread and in any order.
///
/// Each thread folds what it sees into a `Sum` of its own, and `finish` gets them all.
pub trait Tagger<S: Scheme>: Send + Sync + 'static {
    /// What is gathered over the file, beyond the tags.
    type Sum: Default + Send + 'static;

    /// The tags of the chunk's blocks, one after another.
    fn tag(&self, sum: &mut Self::Sum, chunk: Chunk<'_>) -> Vec<u8>;

    /// What verifiers will need.
    fn finish(&self, sums: Vec<Self::Sum>) -> Setup<S::Params, S::AuditKey>;
}

/// Sees each block that a proof reads once, on any thread and in any order.
pub trait Prover<S: Scheme>: Send + Sync + 'static {
    /// A part of the proof.
    type Sum: Default + Send + 'static;

    /// Takes in some blocks.
    fn absorb(&self, sum: &mut Self::Sum, run: Run<'_>);

    /// Puts the parts together.
    fn finish(&self, sums: Vec<Self::Sum>) -> S::Proof;
}

/// A message with exactly one encoding.
pub trait Wire: Sized {
    /// The encoding.
    fn encode(&self) -> Vec<u8>;
    /// Refuses any other length, and any value that is not canonical.
    fn decode(bytes: &[u8]) -> Option<Self>;
}

/// What a tagger starts from.
#[derive(Clone, Debug)]
pub struct TagJob<'a> {
    /// The file.
    pub file: FileId,
    /// Its secret, from which the scheme derives keys of its own.
    pub secret: &'a Secret,
    /// From [`Scheme::owner_key`].
    pub owner_key: &'a [u8],
    /// The tokens to make, for a scheme with counted audits.
    pub tokens: Option<TokenOrder>,
    /// In an update, the parameters of the version before. The tagger then sees only the chunks
    /// that version did not have.
    pub parent: Option<&'a [u8]>,
}

/// What the server keeps for a prover, beside the chunks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Kept<'a> {
    /// The one that [`Scheme::attachment`] named, if it named one.
    pub attachment: &'a [u8],
    /// What [`Scheme::retire`] gave last, if anything has been retired.
    pub carry: &'a [u8],
}

/// A batch of tokens to make.
#[derive(Clone, Debug)]
pub struct TokenOrder {
    /// How many.
    pub count: u32,
    /// What each covers.
    pub scope: Scope,
    /// Where the file's blocks will be.
    pub layout: FixedLayout,
    /// Fresh for each batch, so that no two batches share a token.
    pub salt: [u8; 32],
}

/// What tagging a file yields, beside the tags. Outside a scheme, its parts are opaque bytes.
pub struct Setup<P = Vec<u8>, K = Zeroizing<Vec<u8>>> {
    /// For the commit.
    pub params: P,
    /// For verifiers.
    pub audit_key: K,
    /// For verifiers; none unless audits are counted.
    pub tokens: Vec<Token>,
    /// For the server to keep beside the chunks, under its hash: a batch of sealed tokens, or
    /// something that all of the owner's files share.
    pub attachment: Option<Vec<u8>>,
}

/// A chunk on its way to the server.
#[derive(Clone, Copy, Debug)]
pub struct Chunk<'a> {
    /// The hash of `data`.
    pub id: ChunkId,
    /// The row in which it first appears.
    pub row: u64,
    /// Ciphertext.
    pub data: &'a [u8],
}

/// Consecutive blocks of one chunk, as the server read them.
#[derive(Clone, Copy, Debug)]
pub struct Run<'a> {
    /// The first block's number in the version.
    pub position: u64,
    /// Its number in the chunk.
    pub index: u32,
    /// How many blocks.
    pub count: u32,
    /// Their bytes. A chunk's last block may be short, and counts as padded with zeros.
    pub data: &'a [u8],
    /// Their tags.
    pub tags: &'a [u8],
}

impl<P, K> Setup<P, K> {
    /// With no tokens and no attachment.
    pub fn new(params: P, audit_key: K) -> Self {
        Self { params, audit_key, tokens: Vec::new(), attachment: None }
    }
}

impl TokenOrder {
    /// The order that makes `batch`, for a file with this layout.
    pub fn of(batch: &Batch, layout: FixedLayout) -> Self {
        Self { count: batch.count, scope: Scope::Sample(batch.sample), layout, salt: batch.salt }
    }

    /// The batch that this order has made, given its sealed tokens.
    pub fn batch(&self, sealed: &[u8]) -> Batch {
        let (sample, digest) = (self.scope.blocks(), Digest::of(sealed));
        Batch { salt: self.salt, count: self.count, sample, digest }
    }
}

impl Wire for () {
    fn encode(&self) -> Vec<u8> {
        Vec::new()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        bytes.is_empty().then_some(())
    }
}

impl<const N: usize> Wire for [u8; N] {
    fn encode(&self) -> Vec<u8> {
        self.to_vec()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok()
    }
}

impl Wire for Secret {
    fn encode(&self) -> Vec<u8> {
        self.expose().to_vec()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Self::parse(bytes).ok()
    }
}
