//! A scheme with its types erased, as the services use it.

use std::{
    marker::PhantomData,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use holdproof_records::{Batch, Challenge, Digest, FileId, Secret, Token};
use zeroize::Zeroizing;

use crate::{
    Chunk, Error, Kept, Layout, Profile, Prover, Query, Rejected, Run, Scheme, Setup, TagJob,
    Tagger, Wire,
};

/// Any scheme, behind opaque bytes.
pub trait Plugin: Send + Sync {
    /// What it can do.
    fn profile(&self) -> Profile;

    /// See [`Scheme::owner_key`].
    fn owner_key(&self, seed: &Secret) -> Zeroizing<Vec<u8>>;

    /// Starts tagging a file.
    fn tagger(&self, job: &TagJob<'_>) -> Result<Arc<dyn Tagging>, Error>;

    /// See [`Scheme::retagger`].
    fn retagger(&self, _params: &[u8], _audit_key: &[u8]) -> Option<Arc<dyn Tagging>> {
        None
    }

    /// See [`Scheme::attachment`].
    fn attachment(&self, params: &[u8], challenge: &Challenge) -> Result<Option<Digest>, Error>;

    /// See [`Scheme::leased_token`].
    fn leased_token(&self, audit_key: &[u8], batch: &Batch, index: u32) -> Result<Token, Error>;

    /// See [`Scheme::retire`].
    fn retire(&self, params: &[u8], carry: &[u8], run: Run<'_>) -> Result<Vec<u8>, Error>;

    /// Starts a proof. Feed it every span of [`Query::reads`].
    fn prover(
        &self,
        params: &[u8],
        kept: Kept<'_>,
        query: &Query,
    ) -> Result<Arc<dyn Proving>, Error>;

    /// Checks a proof. The outer error is the verifier's own trouble; only the inner one is the
    /// server's.
    fn verify(&self, claim: &Claim<'_>, proof: &[u8]) -> Result<Result<(), Rejected>, Error>;

    /// Resolves a challenge against a version, or says why it does not fit.
    fn query(&self, file: FileId, layout: Arc<Layout>, ask: Challenge) -> Result<Query, Error> {
        Query::new(&self.profile(), file, layout, ask)
    }
}

/// A file being tagged. Threads may share it.
pub trait Tagging: Send + Sync {
    /// See [`Tagger::tag`].
    fn tag(&self, chunk: Chunk<'_>) -> Vec<u8>;
    /// Call once, after every `tag` has returned.
    fn finish(&self) -> Setup;
}

/// A proof being made. Threads may share it.
pub trait Proving: Send + Sync {
    /// See [`Prover::absorb`].
    fn absorb(&self, run: Run<'_>);
    /// Call once, after every `absorb` has returned.
    fn finish(&self) -> Vec<u8>;
}

/// What a verifier holds a proof against.
#[derive(Clone, Copy)]
pub struct Claim<'a> {
    /// From the commit.
    pub params: &'a [u8],
    /// From the owner.
    pub audit_key: &'a [u8],
    /// From the token that was spent; empty if there was none.
    pub expected: &'a [u8],
    /// What was asked.
    pub query: &'a Query,
}

pub(crate) struct Erased<S>(pub(crate) PhantomData<fn() -> S>);

impl<S: Scheme> Erased<S> {
    fn params(bytes: &[u8]) -> Result<S::Params, Error> {
        Wire::decode(bytes).ok_or(Error::Malformed("parameters"))
    }
}

impl<S: Scheme> Plugin for Erased<S> {
    fn profile(&self) -> Profile {
        S::PROFILE
    }

    fn owner_key(&self, seed: &Secret) -> Zeroizing<Vec<u8>> {
        S::owner_key(seed)
    }

    fn tagger(&self, job: &TagJob<'_>) -> Result<Arc<dyn Tagging>, Error> {
        Ok(Arc::new(SharedTagger::<S>(S::tagger(job)?, Sums::default())))
    }

    fn retagger(&self, params: &[u8], audit_key: &[u8]) -> Option<Arc<dyn Tagging>> {
        let tagger = S::retagger(Wire::decode(params)?, Wire::decode(audit_key)?)?;
        Some(Arc::new(SharedTagger::<S>(tagger, Sums::default())))
    }

    fn attachment(&self, params: &[u8], challenge: &Challenge) -> Result<Option<Digest>, Error> {
        Ok(S::attachment(&Self::params(params)?, challenge))
    }

    fn retire(&self, params: &[u8], carry: &[u8], run: Run<'_>) -> Result<Vec<u8>, Error> {
        S::retire(&Self::params(params)?, carry, run).ok_or(Error::Malformed("carry"))
    }

    fn leased_token(&self, audit_key: &[u8], batch: &Batch, index: u32) -> Result<Token, Error> {
        let key = Wire::decode(audit_key).ok_or(Error::Malformed("audit key"))?;
        S::leased_token(&key, batch, index).ok_or(Error::Malformed("batch"))
    }

    fn prover(
        &self,
        params: &[u8],
        kept: Kept<'_>,
        query: &Query,
    ) -> Result<Arc<dyn Proving>, Error> {
        let params = Self::params(params)?;
        Ok(Arc::new(SharedProver::<S>(S::prover(params, kept, query)?, Sums::default())))
    }

    fn verify(&self, claim: &Claim<'_>, proof: &[u8]) -> Result<Result<(), Rejected>, Error> {
        let params = Self::params(claim.params)?;
        let key = Wire::decode(claim.audit_key).ok_or(Error::Malformed("audit key"))?;
        if S::PROFILE.counted() && claim.expected.is_empty() {
            return Err(Error::Malformed("token"));
        }
        if proof.len() as u64 != (S::PROFILE.proof_len)(&claim.query.challenge().scope) {
            return Ok(Err(Rejected("the proof has the wrong length")));
        }
        Ok(Wire::decode(proof)
            .ok_or(Rejected("the proof is malformed"))
            .and_then(|proof| S::verify(&params, &key, claim.expected, claim.query, &proof)))
    }
}

struct SharedTagger<S: Scheme>(S::Tagger, Sums<<S::Tagger as Tagger<S>>::Sum>);

impl<S: Scheme> Tagging for SharedTagger<S> {
    fn tag(&self, chunk: Chunk<'_>) -> Vec<u8> {
        self.1.with_one(|sum| self.0.tag(sum, chunk))
    }

    fn finish(&self) -> Setup {
        let Setup { params, audit_key, tokens, attachment } = self.0.finish(self.1.take_all());
        Setup { params: params.encode(), audit_key: audit_key.encode().into(), tokens, attachment }
    }
}

struct SharedProver<S: Scheme>(S::Prover, Sums<<S::Prover as Prover<S>>::Sum>);

impl<S: Scheme> Proving for SharedProver<S> {
    fn absorb(&self, run: Run<'_>) {
        self.1.with_one(|sum| self.0.absorb(sum, run));
    }

    fn finish(&self) -> Vec<u8> {
        self.0.finish(self.1.take_all()).encode()
    }
}

/// Partial sums: as many as there have been threads at work at once.
#[derive(Default)]
struct Sums<T>(Mutex<Vec<T>>);

impl<T: Default> Sums<T> {
    fn with_one<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        let mut sum = self.lock().pop().unwrap_or_default();
        let result = work(&mut sum);
        self.lock().push(sum);
        result
    }

    fn take_all(&self) -> Vec<T> {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Vec<T>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
