//! The two implementations of BLS12-381: `blstrs` for speed, and `bls12_381`, in pure Rust, for a
//! second opinion. This is the little that the `group` and `pairing` traits leave out.

use std::sync::LazyLock;

use bls12_381::hash_to_curve::{ExpandMsgXmd, HashToCurve};
use blst::MultiPoint;
use group::{CurveAffine, Group};
use pairing::MultiMillerLoop;
use subtle::ConditionallySelectable;

use super::{SCALAR_LEN, fixed_base::FixedBase, powers::Decoded, scalar_bytes};

pub(crate) trait Curve: MultiMillerLoop<G1Affine: ConditionallySelectable> {
    /// `Σ scalarᵢ·pointᵢ`. It need not take constant time: no scalar here is a long-term secret.
    fn multiply_and_sum(points: &[Self::G1Affine], scalars: &[Self::Fr]) -> Self::G1;

    /// RFC 9380, `BLS12381G1_XMD:SHA-256_SSWU_RO_`.
    fn hash_to_g1(message: &[u8], domain: &[u8]) -> Self::G1;

    /// To affine form, with one inversion for all.
    fn normalize(points: &[Self::G1]) -> Vec<Self::G1Affine>;

    fn statics() -> &'static Statics<Self>;
}

/// What a process works out once.
pub(crate) struct Statics<C: Curve> {
    pub(super) generator: LazyLock<FixedBase<C>>,
    pub(super) powers: LazyLock<Decoded<C>>,
}

impl<C: Curve> Statics<C> {
    const fn new() -> Self {
        Self {
            generator: LazyLock::new(FixedBase::of_generator),
            powers: LazyLock::new(Decoded::default),
        }
    }
}

impl Curve for blstrs::Bls12 {
    fn multiply_and_sum(points: &[Self::G1Affine], scalars: &[Self::Fr]) -> Self::G1 {
        let points: Vec<blst::blst_p1_affine> =
            points.iter().map(|point| *point.as_ref()).collect();
        let scalars: Vec<u8> = scalars.iter().flat_map(scalar_bytes).collect();
        let mut sum = Self::G1::identity();
        if !points.is_empty() {
            *sum.as_mut() = points.mult(&scalars, 255);
        }
        sum
    }

    fn hash_to_g1(message: &[u8], domain: &[u8]) -> Self::G1 {
        Self::G1::hash_to_curve(message, domain, &[])
    }

    /// `blstrs` would invert each point by itself. The batch in `blst` is asked for the points that
    /// are not the identity, which has nothing to invert. Which they are is about to be public.
    fn normalize(points: &[Self::G1]) -> Vec<Self::G1Affine> {
        let finite = |point: &Self::G1| !bool::from(point.is_identity());
        let raw: Vec<blst::blst_p1> =
            points.iter().filter(|it| finite(it)).map(|it| *it.as_ref()).collect();
        let mut affine = vec![Self::G1Affine::identity(); points.len()];
        if !raw.is_empty() {
            let slots = affine.iter_mut().zip(points).filter(|(_, point)| finite(point));
            slots
                .zip(blst::p1_affines::from(&raw).as_slice())
                .for_each(|((slot, _), it)| *slot.as_mut() = *it);
        }
        affine
    }

    fn statics() -> &'static Statics<Self> {
        static STATICS: Statics<blstrs::Bls12> = Statics::new();
        &STATICS
    }
}

impl Curve for bls12_381::Bls12 {
    /// Pippenger's buckets, four bits at a time.
    fn multiply_and_sum(points: &[Self::G1Affine], scalars: &[Self::Fr]) -> Self::G1 {
        let scalars: Vec<[u8; SCALAR_LEN]> = scalars.iter().map(scalar_bytes).collect();
        (0..2 * SCALAR_LEN).rev().fold(Self::G1::identity(), |sum, place| {
            let mut buckets = [Self::G1::identity(); 16];
            for (point, scalar) in points.iter().zip(&scalars) {
                buckets[usize::from(scalar[place / 2] >> (place % 2 * 4) & 15)] += point;
            }
            let mut running = Self::G1::identity();
            buckets[1..].iter().rev().fold(
                sum.double().double().double().double(),
                |sum, bucket| {
                    running += bucket;
                    sum + running
                },
            )
        })
    }

    fn hash_to_g1(message: &[u8], domain: &[u8]) -> Self::G1 {
        HashToCurve::<ExpandMsgXmd<sha2::Sha256>>::hash_to_curve([message], domain)
    }

    fn normalize(points: &[Self::G1]) -> Vec<Self::G1Affine> {
        let mut affine = vec![Self::G1Affine::identity(); points.len()];
        Self::G1::batch_normalize(points, &mut affine);
        affine
    }

    fn statics() -> &'static Statics<Self> {
        static STATICS: Statics<bls12_381::Bls12> = Statics::new();
        &STATICS
    }
}
