//! Sums of products of scalars, reduced once at the end. Nothing here branches on a value.

use ff::PrimeField;

use super::{SCALAR_LEN, scalar};

/// A number below 2²⁵⁶, least significant limb first.
pub(super) type Limbs = [u64; 4];

/// `Σ columnᵢ · 2^(64·i)`. Each column has room for 2⁶⁰ products, so no carry is ever moved.
#[derive(Clone, Copy, Default)]
pub(super) struct Wide(pub(super) [u128; 8]);

pub(super) fn limbs(bytes: &[u8; SCALAR_LEN]) -> Limbs {
    std::array::from_fn(|i| u64::from_le_bytes(bytes.as_chunks().0[i]))
}

impl Wide {
    #[inline]
    pub(super) fn add_product(&mut self, a: &Limbs, b: &Limbs) {
        for (i, a) in a.iter().enumerate() {
            let mut carry = 0;
            for (j, b) in b.iter().enumerate() {
                let product = u128::from(*a) * u128::from(*b) + carry;
                self.0[i + j] += u128::from(product as u64);
                carry = product >> 64;
            }
            self.0[i + 4] += carry;
        }
    }

    pub(super) fn reduce<F: PrimeField>(&self) -> F {
        let element = |value: u128| {
            let mut bytes = [0; SCALAR_LEN];
            bytes[..16].copy_from_slice(&value.to_le_bytes());
            scalar::<F>(&bytes).unwrap_or_default()
        };
        let radix = element(1 << 64);
        self.0.iter().rev().fold(F::ZERO, |sum, column| sum * radix + element(*column))
    }
}

#[cfg(test)]
mod tests {
    use blstrs::Scalar;
    use proptest::prelude::*;

    use super::*;

    fn in_field(limbs: Limbs) -> Scalar {
        limbs.iter().rev().fold(Scalar::from(0), |sum, limb| sum.shl(64) + Scalar::from(*limb))
    }

    proptest! {
        #[test]
        fn matches_the_field(mut terms: Vec<(Limbs, Limbs)>) {
            terms.push(([u64::MAX; 4], [u64::MAX; 4]));
            let mut sum = Wide::default();
            terms.iter().for_each(|(a, b)| sum.add_product(a, b));
            let expected: Scalar = terms.iter().map(|(a, b)| in_field(*a) * in_field(*b)).sum();
            prop_assert_eq!(sum.reduce::<Scalar>(), expected);
        }
    }
}
