//! KZG commitments to blocks, on BLS12-381. `zss` and `bls` both build on them.
//!
//! A block is 1,024 sectors of 31 bytes: the coefficients of a polynomial `f`. Its commitment is
//! `f(α)·P₁`, which the owner computes from α and the server can open from the public `αʲ·P₁`:
//!
//! ```text
//! opening at z   y = f(z),   π = ((f − y) / (X − z))(α)·P₁
//! ```
//!
//! All of it is written once, over [`Curve`].

mod curve;
mod fixed_base;
mod powers;
mod wide;

use std::marker::PhantomData;

use ff::{Field, PrimeField};
use group::{CurveAffine, Group, GroupEncoding};
use holdproof_records::{ChunkId, Digest, FileId, Secret};
use pairing::MillerLoopResult;
use zeroize::Zeroizing;

use self::wide::{Limbs, Wide};
pub(crate) use self::{curve::Curve, powers::Powers};
use crate::{Error, Query, Wire, sample};

const SECTORS: usize = 1024;
const SECTOR_LEN: usize = 31;
pub(crate) const BLOCK_LEN: usize = SECTORS * SECTOR_LEN;
pub(crate) const POINT_LEN: usize = 48;
pub(crate) const SCALAR_LEN: usize = 32;

/// Two points of G₂, whose meaning is the scheme's, and the name of the owner's powers.
pub(crate) struct PublicKey<C: Curve> {
    pub(crate) points: [C::G2Affine; 2],
    pub(crate) powers: Digest,
}

/// An owner's `x` and α, and its powers as the server keeps them.
pub(crate) struct OwnerKey<C> {
    /// `x ‖ α`.
    secrets: Zeroizing<[[u8; SCALAR_LEN]; 2]>,
    /// Each `αʲ`.
    alphas: Zeroizing<Vec<Limbs>>,
    pub(crate) powers: Vec<u8>,
    curve: PhantomData<C>,
}

/// `Σ v·f`, coefficient by coefficient, unreduced.
pub(crate) struct Combination(Vec<Wide>);

/// What a challenge's seed gives: `z`, and each block's `v`.
pub(crate) struct Draw<C: Curve> {
    pub(crate) point: C::Fr,
    coefficients: blake3::OutputReader,
}

impl<C: Curve> OwnerKey<C> {
    /// `x ‖ α ‖ the powers`, from a seed that is the scheme's own.
    pub(crate) fn generate(seed: &Secret) -> Zeroizing<Vec<u8>> {
        let x = hash_to_scalar::<C>("holdproof v1 kzg x", seed.expose());
        let alpha = hash_to_scalar::<C>("holdproof v1 kzg alpha", seed.expose());
        let powers: Vec<C::G1> =
            ascending(alpha).map(|power| times_generator::<C>(&power)).collect();
        let powers = C::normalize(&powers).into_iter().flat_map(|point| point_bytes::<C>(&point));
        scalar_bytes(&x)
            .into_iter()
            .chain(scalar_bytes(&alpha))
            .chain(powers)
            .collect::<Vec<u8>>()
            .into()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let decode = || {
            let (x, rest) = bytes.split_first_chunk()?;
            let (alpha, powers) = rest.split_first_chunk()?;
            let (_, value): (C::Fr, C::Fr) = (scalar(x)?, scalar(alpha)?);
            let alphas = ascending(value)
                .map(|power| wide::limbs(&scalar_bytes(&power)))
                .collect::<Vec<_>>()
                .into();
            Some(Self {
                secrets: [*x, *alpha].into(),
                alphas,
                powers: powers.to_vec(),
                curve: PhantomData,
            })
        };
        decode()
            .filter(|key| key.powers.len() == SECTORS * POINT_LEN)
            .ok_or(Error::Malformed("owner key"))
    }

    pub(crate) fn x(&self) -> C::Fr {
        scalar(&self.secrets[0]).unwrap_or_default()
    }

    pub(crate) fn alpha(&self) -> C::Fr {
        scalar(&self.secrets[1]).unwrap_or_default()
    }

    /// `f(α)`, in constant time.
    pub(crate) fn evaluate(&self, block: &[u8]) -> C::Fr {
        let mut sum = Wide::default();
        sectors(block)
            .zip(self.alphas.iter())
            .for_each(|(sector, power)| sum.add_product(&sector, power));
        sum.reduce()
    }

    /// The public key with these two multiples of `P₂`.
    pub(crate) fn public(&self, scalars: [C::Fr; 2]) -> PublicKey<C> {
        let points = scalars.map(|scalar| (C::G2::generator() * scalar).into());
        PublicKey { points, powers: Digest::of(&self.powers) }
    }
}

impl<C: Curve> Draw<C> {
    pub(crate) fn of(query: &Query) -> Self {
        let seed = &query.challenge().seed;
        let point = hash_to_scalar::<C>("holdproof v1 kzg point", seed);
        Self { point, coefficients: sample::stream("holdproof v1 kzg coefficients", seed) }
    }

    /// `v`: 31 bytes of the stream, from byte `32·position` on.
    pub(crate) fn coefficient(&self, position: u64) -> C::Fr {
        let (mut stream, mut bytes) = (self.coefficients.clone(), [0; SCALAR_LEN]);
        stream.set_position(position * SCALAR_LEN as u64);
        stream.fill(&mut bytes[..SECTOR_LEN]);
        scalar(&bytes).unwrap_or_default()
    }
}

impl Combination {
    /// Adds `v·f`.
    pub(crate) fn add(&mut self, v: &impl PrimeField, block: &[u8]) {
        let v = wide::limbs(&scalar_bytes(v));
        self.0
            .iter_mut()
            .zip(sectors(block))
            .for_each(|(sum, sector)| sum.add_product(&sector, &v));
    }

    /// The coefficients of the sum of all `parts`.
    pub(crate) fn total<F: PrimeField>(parts: &[Self]) -> Vec<F> {
        (0..SECTORS).map(|j| parts.iter().map(|part| part.0[j].reduce::<F>()).sum()).collect()
    }
}

impl Default for Combination {
    fn default() -> Self {
        Self(vec![Wide::default(); SECTORS])
    }
}

impl<C: Curve> Wire for PublicKey<C> {
    fn encode(&self) -> Vec<u8> {
        let [a, b] = self.points.map(|point| point.to_bytes());
        [a.as_ref(), b.as_ref(), &self.powers.0].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (points, powers) = bytes.split_last_chunk()?;
        let ([a, b], []) = points.as_chunks::<{ 2 * POINT_LEN }>() else { return None };
        // Under the identity as a key, anything would verify.
        let key =
            |bytes: &[u8]| point(bytes).filter(|it: &C::G2Affine| !bool::from(it.is_identity()));
        Some(Self { points: [key(a)?, key(b)?], powers: Digest(*powers) })
    }
}

/// `file id ‖ info`, which ties a tag to one place in one file.
pub(crate) fn label(file: FileId, chunk: ChunkId, index: u32) -> Vec<u8> {
    [&file.0[..], &chunk.0, &index.to_le_bytes()].concat()
}

/// The position and the label of each challenged block, in order.
pub(crate) fn challenged(query: &Query) -> Vec<(u64, Vec<u8>)> {
    let labels = query.spans().flat_map(|span| {
        (span.index..span.index + span.count)
            .map(move |index| label(query.file(), span.chunk.id, index))
    });
    query.positions().zip(labels).collect()
}

/// Whether the product of these pairings is 1.
pub(crate) fn pairings_cancel<C: Curve>(terms: &[(C::G1, C::G2Affine)]) -> bool {
    let terms: Vec<(C::G1Affine, C::G2Prepared)> =
        terms.iter().map(|(p, q)| ((*p).into(), (*q).into())).collect();
    let terms: Vec<_> = terms.iter().map(|(p, q)| (p, q)).collect();
    C::multi_miller_loop(&terms).final_exponentiation().is_identity().into()
}

/// `scalar·P₁`, in constant time.
pub(crate) fn times_generator<C: Curve>(scalar: &C::Fr) -> C::G1 {
    C::statics().generator.times(scalar)
}

/// 64 bytes of hash, so that the remainder has no bias to speak of.
pub(crate) fn hash_to_scalar<C: Curve>(context: &'static str, message: &[u8]) -> C::Fr {
    let mut words = [[0; 8]; 8];
    blake3::Hasher::new_derive_key(context)
        .update(message)
        .finalize_xof()
        .fill(words.as_flattened_mut());
    Wide(words.map(|word| u64::from_le_bytes(word).into())).reduce()
}

/// Refuses a number that is not reduced. Both libraries are little-endian.
pub(crate) fn scalar<F: PrimeField>(bytes: &[u8; SCALAR_LEN]) -> Option<F> {
    let mut repr = F::Repr::default();
    repr.as_mut().copy_from_slice(bytes);
    F::from_repr(repr).into()
}

pub(crate) fn scalar_bytes(scalar: &impl PrimeField) -> [u8; SCALAR_LEN] {
    let repr = scalar.to_repr();
    std::array::from_fn(|i| repr.as_ref()[i])
}

/// Reads a compressed point, and refuses one that is outside the subgroup or not canonical.
pub(crate) fn point<P: GroupEncoding>(bytes: &[u8]) -> Option<P> {
    P::from_bytes(&repr::<P>(bytes)?).into()
}

/// The same without the subgroup check, which is most of the cost. It is for the prover, whom a bad
/// point can only make fail.
pub(crate) fn unchecked_point<P: GroupEncoding>(bytes: &[u8]) -> Option<P> {
    P::from_bytes_unchecked(&repr::<P>(bytes)?).into()
}

pub(crate) fn point_bytes<C: Curve>(point: &C::G1Affine) -> [u8; POINT_LEN] {
    let repr = point.to_bytes();
    std::array::from_fn(|i| repr.as_ref()[i])
}

fn repr<P: GroupEncoding>(bytes: &[u8]) -> Option<P::Repr> {
    let mut repr = P::Repr::default();
    (repr.as_ref().len() == bytes.len()).then(|| repr.as_mut().copy_from_slice(bytes))?;
    Some(repr)
}

fn sectors(block: &[u8]) -> impl Iterator<Item = Limbs> {
    let (whole, rest) = block.as_chunks::<SECTOR_LEN>();
    let pad = |sector: &[u8]| {
        let mut bytes = [0; SCALAR_LEN];
        bytes[..sector.len()].copy_from_slice(sector);
        wide::limbs(&bytes)
    };
    whole.iter().map(move |sector| pad(sector)).chain((!rest.is_empty()).then(|| pad(rest)))
}

/// `1, α, α², …`, one for each sector.
fn ascending<F: Field>(alpha: F) -> impl Iterator<Item = F> {
    std::iter::successors(Some(F::ONE), move |power| Some(*power * alpha)).take(SECTORS)
}

#[cfg(test)]
mod vectors;
