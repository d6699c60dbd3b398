//! `bls`: Shacham and Waters' public tags, with a KZG opening in place of the combined block.
//!
//! ```text
//! public key   X = x·P₂,   xα·P₂                    (and never x·P₁)
//! tag          σ = x·(H(file id ‖ info) + f(α)·P₁)
//! proof        Σ v·σ,   and the opening (y, π) of Σ v·f at z
//! check        e(Σ v·σ, P₂) = e(Σ v·H + y·P₁ − z·π, X) · e(π, xα·P₂)
//! ```
//!
//! With `x·P₁`, anyone could move a tag to a block that differs in its first sector.
//! `docs/schemes/bls.md` has the rest.

use std::{marker::PhantomData, sync::Arc};

use group::{CurveAffine, Group};
use holdproof_records::{Challenge, Digest, FileId, Secret};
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

const DOMAIN: &[u8] = b"HOLDPROOF-V01-CS01-with-BLS12381G1_XMD:SHA-256_SSWU_RO_";
/// Tags that wait for one multi-scalar multiplication. More would gain little, and take memory.
const WAITING: usize = 4096;

pub(crate) struct Bls<C>(PhantomData<C>);

pub(crate) struct Proof<C: Curve> {
    signature: C::G1Affine,
    value: C::Fr,
    quotient: C::G1Affine,
}

pub(crate) struct Signer<C> {
    file: FileId,
    key: OwnerKey<C>,
}

pub(crate) struct Opener<C: Curve> {
    draw: Draw<C>,
    powers: Arc<Powers<C>>,
}

pub(crate) struct Gathered<C: Curve> {
    combination: Combination,
    signature: C::G1,
    /// Each σ and `v` that is not in `signature` yet.
    waiting: (Vec<C::G1Affine>, Vec<C::Fr>),
}

impl<C: Curve> Scheme for Bls<C> {
    const PROFILE: Profile = Profile {
        name: "bls",
        format: 1,
        source: "Shacham and Waters, 2008, with the openings of Kate, Zaverucha and Goldberg, 2010",
        pick_when: "the auditor must hold no secret, and proofs should stay at 128 bytes",
        guarantee: "a sample finds 1% loss with 99% probability, and a full audit checks every \
                    byte, against a cheating server, even one that other auditors help",
        geometry: Geometry { block_bits: BLOCK_LEN as u32 * 8, tag_len: POINT_LEN as u32 },
        audits: Audits::Unlimited,
        updates: true,
        dedup: None,
        public: true,
        reads_whole_file: false,
        proof_len: |_| (2 * POINT_LEN + SCALAR_LEN) as u64,
    };

    type Params = PublicKey<C>;
    type AuditKey = ();
    type Proof = Proof<C>;
    type Tagger = Signer<C>;
    type Prover = Opener<C>;

    fn owner_key(seed: &Secret) -> Zeroizing<Vec<u8>> {
        OwnerKey::<C>::generate(&seed.derive("holdproof v1 bls key"))
    }

    fn tagger(job: &TagJob<'_>) -> Result<Signer<C>, Error> {
        Ok(Signer { file: job.file, key: OwnerKey::decode(job.owner_key)? })
    }

    fn attachment(key: &PublicKey<C>, _: &Challenge) -> Option<Digest> {
        Some(key.powers)
    }

    fn prover(key: PublicKey<C>, kept: Kept<'_>, query: &Query) -> Result<Opener<C>, Error> {
        Ok(Opener { draw: Draw::of(query), powers: Powers::load(key.powers, kept.attachment)? })
    }

    fn verify(
        key: &PublicKey<C>,
        (): &(),
        _: &[u8],
        query: &Query,
        proof: &Proof<C>,
    ) -> Result<(), Rejected> {
        let ([x_key, x_alpha_key], draw) = (key.points, Draw::<C>::of(query));
        let term = |(position, label): (u64, Vec<u8>)| {
            (C::hash_to_g1(&label, DOMAIN), draw.coefficient(position))
        };
        let (hashes, coefficients): (Vec<C::G1>, Vec<C::Fr>) =
            kzg::challenged(query).into_par_iter().map(term).unzip();
        let hashes = C::multiply_and_sum(&C::normalize(&hashes), &coefficients);
        let signed = hashes + C::G1::generator() * proof.value - proof.quotient * draw.point;
        let terms = [
            (-proof.signature.to_curve(), C::G2Affine::generator()),
            (signed, x_key),
            (proof.quotient.to_curve(), x_alpha_key),
        ];
        if kzg::pairings_cancel::<C>(&terms) {
            Ok(())
        } else {
            Err(Rejected("the proof is wrong: some stored data or its tags have changed"))
        }
    }
}

impl<C: Curve> Tagger<Bls<C>> for Signer<C> {
    type Sum = ();

    /// Both libraries multiply a point by a scalar in constant time.
    fn tag(&self, (): &mut (), chunk: Chunk<'_>) -> Vec<u8> {
        let x = self.key.x();
        let tag = |(index, block)| {
            let hash = C::hash_to_g1(&kzg::label(self.file, chunk.id, index), DOMAIN);
            (hash + kzg::times_generator::<C>(&self.key.evaluate(block))) * x
        };
        let tags: Vec<C::G1> = (0..).zip(chunk.data.chunks(BLOCK_LEN)).map(tag).collect();
        C::normalize(&tags).iter().flat_map(kzg::point_bytes::<C>).collect()
    }

    fn finish(&self, _: Vec<()>) -> Setup<PublicKey<C>, ()> {
        let public = self.key.public([self.key.x(), self.key.x() * self.key.alpha()]);
        Setup { attachment: Some(self.key.powers.clone()), ..Setup::new(public, ()) }
    }
}

impl<C: Curve> Prover<Bls<C>> for Opener<C> {
    type Sum = Gathered<C>;

    fn absorb(&self, sum: &mut Gathered<C>, run: Run<'_>) {
        for (position, (block, tag)) in
            (run.position..).zip(run.data.chunks(BLOCK_LEN).zip(run.tags.chunks(POINT_LEN)))
        {
            let v = self.draw.coefficient(position);
            sum.combination.add(&v, block);
            // A tag that is no point is left out, and the proof fails as it should.
            sum.waiting.extend(kzg::unchecked_point::<C::G1Affine>(tag).map(|tag| (tag, v)));
        }
        if sum.waiting.0.len() >= WAITING {
            sum.signature = sum.signature();
            sum.waiting = Default::default();
        }
    }

    fn finish(&self, sums: Vec<Gathered<C>>) -> Proof<C> {
        let signature = sums.iter().map(Gathered::signature).sum::<C::G1>().into();
        let parts: Vec<Combination> = sums.into_iter().map(|sum| sum.combination).collect();
        let (value, quotient) = self.powers.open(Combination::total(&parts), self.draw.point);
        Proof { signature, value, quotient: quotient.into() }
    }
}

impl<C: Curve> Gathered<C> {
    fn signature(&self) -> C::G1 {
        self.signature + C::multiply_and_sum(&self.waiting.0, &self.waiting.1)
    }
}

impl<C: Curve> Default for Gathered<C> {
    fn default() -> Self {
        Self {
            combination: Combination::default(),
            signature: C::G1::identity(),
            waiting: Default::default(),
        }
    }
}

/// The identity is let through: it is the honest π of a block that is one sector long.
impl<C: Curve> Wire for Proof<C> {
    fn encode(&self) -> Vec<u8> {
        let [signature, quotient] = [&self.signature, &self.quotient].map(kzg::point_bytes::<C>);
        [&signature[..], &kzg::scalar_bytes(&self.value), &quotient].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (signature, rest) = bytes.split_at_checked(POINT_LEN)?;
        let (value, quotient) = rest.split_first_chunk()?;
        Some(Self {
            signature: kzg::point(signature)?,
            value: kzg::scalar(value)?,
            quotient: kzg::point(quotient)?,
        })
    }
}
