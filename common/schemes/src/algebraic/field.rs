//! GF(2¹²⁸) as POLYVAL represents it (RFC 8452, section 3).
//!
//! Elements are little-endian polynomials modulo `x¹²⁸ + x¹²⁷ + x¹²⁶ + x¹²¹ + 1`, and the product
//! of `a` and `b` is `a·b·x⁻¹²⁸`. Reduction is linear, so a sum of products is reduced only once.

use std::{iter::Sum, ops::BitXorAssign};

pub(super) type Element = [u8; 16];

/// A product before reduction: `low + middle·x⁶⁴ + high·x¹²⁸`.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Wide {
    pub(super) low: u128,
    pub(super) middle: u128,
    pub(super) high: u128,
}

pub(super) fn add(a: Element, b: Element) -> Element {
    std::array::from_fn(|i| a[i] ^ b[i])
}

/// Maps zero, which would hide a block, to something else, in constant time.
pub(super) fn nonzero(a: Element) -> Element {
    let a = u128::from_le_bytes(a);
    (a | (!(a | a.wrapping_neg()) >> 127)).to_le_bytes()
}

impl Wide {
    /// The product in portable code, and in constant time wherever integer multiplication is.
    pub(super) fn product(a: &Element, b: &Element) -> Self {
        let ((a0, a1), (b0, b1)) = (halves(a), halves(b));
        let (low, high) = (carryless(a0, b0), carryless(a1, b1));
        Self { low, middle: carryless(a0 ^ a1, b0 ^ b1) ^ low ^ high, high }
    }

    /// Montgomery reduction, 64 bits at a time.
    pub(super) fn reduce(self) -> Element {
        // The modulus is 1 modulo x⁶⁴, so adding w times it clears the low word w. After the
        // division by x⁶⁴, that leaves w·(x⁶⁴ + x⁶³ + x⁶² + x⁵⁷).
        let fold = |low: u128| {
            let w = u128::from(low as u64);
            (low >> 64) ^ (w << 64) ^ (w << 63) ^ (w << 62) ^ (w << 57)
        };
        (fold(fold(self.low) ^ self.middle) ^ self.high).to_le_bytes()
    }
}

impl BitXorAssign for Wide {
    fn bitxor_assign(&mut self, other: Self) {
        self.low ^= other.low;
        self.middle ^= other.middle;
        self.high ^= other.high;
    }
}

impl Sum for Wide {
    fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
        let mut sum = Self::default();
        terms.for_each(|term| sum ^= term);
        sum
    }
}

fn halves(a: &Element) -> (u64, u64) {
    let a = u128::from_le_bytes(*a);
    (a as u64, (a >> 64) as u64)
}

/// Multiplies polynomials by multiplying integers that keep only every fifth bit. At most 13
/// terms meet in one place, so their carries stay in the four bits between.
fn carryless(a: u64, b: u64) -> u128 {
    const COMB: u128 = ((u128::MAX >> 3) / 0b11111) | (1 << 125);
    let teeth = |value: u64, offset: usize| u128::from(value & (COMB << offset) as u64);
    (0..5).fold(0, |product, k| {
        let terms = (0..5).fold(0, |sum, i| sum ^ (teeth(a, i) * teeth(b, (k + 5 - i) % 5)));
        product | (terms & (COMB << k))
    })
}

#[cfg(test)]
mod tests {
    use polyval::{Polyval, universal_hash::UniversalHash};
    use proptest::prelude::*;

    use super::*;

    fn element(text: &str) -> Element {
        hex::decode(text).unwrap().try_into().unwrap()
    }

    fn by_polyval(a: Element, b: Element) -> Element {
        let mut polyval = Polyval::new(&a.into());
        polyval.update_padded(&b);
        polyval.finalize().into()
    }

    #[test]
    fn matches_rfc_8452_section_7() {
        let a = element("66e94bd4ef8a2c3b884cfa59ca342b2e");
        let b = element("ff000000000000000000000000000000");
        assert_eq!(Wide::product(&a, &b).reduce(), element("ebe563401e7e91ea3ad6426b8140c394"));
    }

    #[test]
    fn the_most_carries_stay_in_their_gaps() {
        let ones = add([0xFF; 16], u128::from(u64::MAX).to_le_bytes());
        for a in [[0xFF; 16], ones] {
            assert_eq!(Wide::product(&a, &a).reduce(), by_polyval(a, a));
        }
    }

    #[test]
    fn only_zero_is_moved() {
        assert_ne!(nonzero([0; 16]), [0; 16]);
        for a in [2u128, 1 << 127, u128::MAX - 1].map(u128::to_le_bytes) {
            assert_eq!(nonzero(a), a);
        }
    }

    proptest! {
        #[test]
        fn matches_the_polyval_crate(a: Element, b: Element) {
            prop_assert_eq!(Wide::product(&a, &b).reduce(), by_polyval(a, b));
        }
    }
}
