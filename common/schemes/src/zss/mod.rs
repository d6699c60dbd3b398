//! `zss`: short signatures on KZG commitments, after Zhu et al. (2019).
//!
//! ```text
//! public key   Y = x·P₂,   α·P₂
//! tag          C = f(α)·P₁,   σ = P₁ / (h + x),   h = H(file id ‖ info ‖ C)
//! proof        each sampled (C, σ);   R = r(α)·P₁ for a random r of degree 1;
//!              the opening (y, π) at z of g = r + ρ·Σ v·f,   where ρ = H(challenge ‖ R)
//! check        e(Σ w·h·σ − (Σ w)·P₁, P₂) · e(Σ w·σ, Y) = 1,   for the verifier's own random w
//!              e(R + ρ·Σ v·C − y·P₁ + z·π, P₂) = e(π, α·P₂)
//! ```
//!
//! The signature is the paper's equation 4. Its proof, which needs no data, is replaced by the
//! opening. `docs/schemes/zss.md` has the argument.

use std::{marker::PhantomData, sync::Arc};

use ff::{BatchInvert, Field};
use group::{CurveAffine, Group};
use holdproof_records::{Challenge, Digest, FileId, Secret, random};
use rayon::prelude::*;
use zeroize::Zeroizing;

use crate::{
    Audits, Chunk, Error, Geometry, Kept, Profile, Prover, Query, Rejected, Run, Scheme, Setup,
    TagJob, Tagger, Wire,
    kzg::{
        self, BLOCK_LEN, Combination, Curve, Draw, OwnerKey, POINT_LEN, Powers, PublicKey,
        SCALAR_LEN,
    },
};

const TAG_LEN: usize = 2 * POINT_LEN;

/// `C ‖ σ`. The prover passes tags on as it found them.
type Tag = [u8; TAG_LEN];

pub(crate) struct Zss<C>(PhantomData<C>);

pub(crate) struct Proof<C: Curve> {
    mask: C::G1Affine,
    value: C::Fr,
    quotient: C::G1Affine,
    tags: Vec<Tag>,
}

pub(crate) struct Signer<C> {
    file: FileId,
    key: OwnerKey<C>,
}

pub(crate) struct Opener<C: Curve> {
    query: Query,
    draw: Draw<C>,
    powers: Arc<Powers<C>>,
    /// The coefficients of `r`, which keeps `y` from telling the verifier anything of the blocks.
    pub(crate) mask: [C::Fr; 2],
}

#[derive(Default)]
pub(crate) struct Gathered {
    combination: Combination,
    tags: Vec<(u64, Tag)>,
}

impl<C: Curve> Scheme for Zss<C> {
    const PROFILE: Profile = Profile {
        name: "zss",
        format: 1,
        source: "Zhu et al., 2019",
        pick_when: "the auditor must hold no secret, and fast tagging matters more than small proofs",
        guarantee: "a sample finds 1% loss with 99% probability, and a full audit checks every \
                    byte, against a cheating server, even one that other auditors help",
        geometry: Geometry { block_bits: BLOCK_LEN as u32 * 8, tag_len: TAG_LEN as u32 },
        audits: Audits::Unlimited,
        updates: true,
        dedup: None,
        public: true,
        reads_whole_file: false,
        proof_len: |scope| scope.blocks().saturating_mul(TAG_LEN as u64).saturating_add(128),
    };

    type Params = PublicKey<C>;
    type AuditKey = ();
    type Proof = Proof<C>;
    type Tagger = Signer<C>;
    type Prover = Opener<C>;

    fn owner_key(seed: &Secret) -> Zeroizing<Vec<u8>> {
        OwnerKey::<C>::generate(&seed.derive("holdproof v1 zss key"))
    }

    fn tagger(job: &TagJob<'_>) -> Result<Signer<C>, Error> {
        Ok(Signer { file: job.file, key: OwnerKey::decode(job.owner_key)? })
    }

    fn attachment(key: &PublicKey<C>, _: &Challenge) -> Option<Digest> {
        Some(key.powers)
    }

    fn prover(key: PublicKey<C>, kept: Kept<'_>, query: &Query) -> Result<Opener<C>, Error> {
        let (powers, mask) =
            (Powers::load(key.powers, kept.attachment)?, [(); 2].map(|()| random_scalar::<C>()));
        Ok(Opener { query: query.clone(), draw: Draw::of(query), powers, mask })
    }

    fn verify(
        key: &PublicKey<C>,
        (): &(),
        _: &[u8],
        query: &Query,
        proof: &Proof<C>,
    ) -> Result<(), Rejected> {
        let ([y_key, alpha_key], p1, p2) =
            (key.points, C::G1::generator(), C::G2Affine::generator());
        let (blocks, draw) = (kzg::challenged(query), Draw::<C>::of(query));
        let points = |half: usize| {
            let points =
                proof.tags.par_iter().map(|tag| kzg::point(&tag[half * POINT_LEN..][..POINT_LEN]));
            let points =
                points.collect::<Option<Vec<C::G1Affine>>>().filter(|it| it.len() == blocks.len());
            points.ok_or(Rejected("a tag is not a point of the group"))
        };
        let (commitments, signatures) = (points(0)?, points(1)?);

        // Without weights that the prover cannot foresee, two errors could be made to cancel.
        let weights: Vec<C::Fr> = blocks.iter().map(|_| random_scalar::<C>()).collect();
        let weighted = blocks.iter().zip(&proof.tags).zip(&weights);
        let weighted: Vec<C::Fr> = weighted
            .map(|(((_, label), tag), w)| message::<C>(label, &tag[..POINT_LEN]) * w)
            .collect();
        let left = C::multiply_and_sum(&signatures, &weighted) - p1 * weights.iter().sum::<C::Fr>();
        if !kzg::pairings_cancel::<C>(&[
            (left, p2),
            (C::multiply_and_sum(&signatures, &weights), y_key),
        ]) {
            return Err(Rejected("a tag's signature is not the owner's for that block"));
        }

        let coefficients: Vec<C::Fr> =
            blocks.iter().map(|(position, _)| draw.coefficient(*position)).collect();
        let combined = C::multiply_and_sum(&commitments, &coefficients)
            * rho::<C>(query, &proof.mask)
            + proof.mask;
        let left = combined - p1 * proof.value + proof.quotient * draw.point;
        if !kzg::pairings_cancel::<C>(&[(left, p2), (-proof.quotient.to_curve(), alpha_key)]) {
            return Err(Rejected("the blocks do not open their commitments"));
        }
        Ok(())
    }
}

impl<C: Curve> Tagger<Zss<C>> for Signer<C> {
    type Sum = ();

    fn tag(&self, (): &mut (), chunk: Chunk<'_>) -> Vec<u8> {
        let to_bytes = |scalars: Vec<C::Fr>| {
            let points: Vec<C::G1> = scalars.iter().map(kzg::times_generator::<C>).collect();
            C::normalize(&points).iter().map(kzg::point_bytes::<C>).collect::<Vec<_>>()
        };
        let commitments =
            to_bytes(chunk.data.chunks(BLOCK_LEN).map(|block| self.key.evaluate(block)).collect());
        let x = self.key.x();
        let denominator = |(i, it): (u32, &[u8; POINT_LEN])| {
            message::<C>(&kzg::label(self.file, chunk.id, i), it) + x
        };
        let mut exponents: Vec<C::Fr> = (0..).zip(&commitments).map(denominator).collect();
        exponents.iter_mut().batch_invert();
        commitments
            .into_iter()
            .zip(to_bytes(exponents))
            .flat_map(<[_; 2]>::from)
            .flatten()
            .collect()
    }

    fn finish(&self, _: Vec<()>) -> Setup<PublicKey<C>, ()> {
        let public = self.key.public([self.key.x(), self.key.alpha()]);
        Setup { attachment: Some(self.key.powers.clone()), ..Setup::new(public, ()) }
    }
}

impl<C: Curve> Prover<Zss<C>> for Opener<C> {
    type Sum = Gathered;

    fn absorb(&self, sum: &mut Gathered, run: Run<'_>) {
        for (position, (block, tag)) in
            (run.position..).zip(run.data.chunks(BLOCK_LEN).zip(run.tags.as_chunks().0))
        {
            sum.combination.add(&self.draw.coefficient(position), block);
            sum.tags.push((position, *tag));
        }
    }

    fn finish(&self, sums: Vec<Gathered>) -> Proof<C> {
        let (parts, tags): (Vec<_>, Vec<_>) =
            sums.into_iter().map(|it| (it.combination, it.tags)).unzip();
        let mask = self.powers.commit(&self.mask).into();
        let rho = rho::<C>(&self.query, &mask);
        let r = self.mask.into_iter().chain(std::iter::repeat(C::Fr::ZERO));
        let g = Combination::total::<C::Fr>(&parts)
            .into_iter()
            .zip(r)
            .map(|(f, r)| r + rho * f)
            .collect();
        let (value, quotient) = self.powers.open(g, self.draw.point);
        let mut tags = tags.concat();
        tags.sort_by_key(|(position, _)| *position);
        Proof {
            mask,
            value,
            quotient: quotient.into(),
            tags: tags.into_iter().map(|(_, tag)| tag).collect(),
        }
    }
}

/// `h`.
fn message<C: Curve>(label: &[u8], commitment: &[u8]) -> C::Fr {
    kzg::hash_to_scalar::<C>("holdproof v1 zss message", &[label, commitment].concat())
}

/// ρ depends on `R`, so `R` cannot be chosen to cancel `ρ·Σ v·C`.
fn rho<C: Curve>(query: &Query, mask: &C::G1Affine) -> C::Fr {
    let input =
        [&query.file().0[..], &query.challenge().seed, &kzg::point_bytes::<C>(mask)].concat();
    kzg::hash_to_scalar::<C>("holdproof v1 zss rho", &input)
}

fn random_scalar<C: Curve>() -> C::Fr {
    kzg::hash_to_scalar::<C>("holdproof v1 zss randomness", &random::<32>())
}

impl<C: Curve> Wire for Proof<C> {
    fn encode(&self) -> Vec<u8> {
        let [mask, quotient] = [&self.mask, &self.quotient].map(kzg::point_bytes::<C>);
        [&mask[..], &kzg::scalar_bytes(&self.value), &quotient, self.tags.as_flattened()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (mask, rest) = bytes.split_at_checked(POINT_LEN)?;
        let (value, rest) = rest.split_first_chunk::<SCALAR_LEN>()?;
        let (quotient, rest) = rest.split_at_checked(POINT_LEN)?;
        let (tags, []) = rest.as_chunks() else { return None };
        Some(Self {
            mask: kzg::point(mask)?,
            value: kzg::scalar(value)?,
            quotient: kzg::point(quotient)?,
            tags: tags.to_vec(),
        })
    }
}
