//! Multiples of the generator, from a table.

use group::Group;
use subtle::{ConditionallySelectable, ConstantTimeEq};

use super::{Curve, SCALAR_LEN, scalar_bytes};

const DIGITS: usize = 16;

/// Row `i` holds `d·16ⁱ·P₁` for each hexadecimal digit `d`.
pub(super) struct FixedBase<C: Curve>(Vec<C::G1Affine>);

impl<C: Curve> FixedBase<C> {
    pub(super) fn of_generator() -> Self {
        let (mut table, mut base) = (Vec::new(), C::G1::generator());
        for _ in 0..2 * SCALAR_LEN {
            let mut multiple = C::G1::identity();
            for _ in 0..DIGITS {
                table.push(multiple);
                multiple += base;
            }
            base = multiple;
        }
        Self(C::normalize(&table))
    }

    /// The scalar is secret, so every entry of every row is read, and every digit is added.
    pub(super) fn times(&self, scalar: &C::Fr) -> C::G1 {
        let digits = scalar_bytes(scalar).into_iter().flat_map(|byte| [byte & 15, byte >> 4]);
        self.0.chunks(DIGITS).zip(digits).fold(C::G1::identity(), |sum, (row, digit)| {
            let mut chosen = row[0];
            (0u8..)
                .zip(row)
                .for_each(|(d, entry)| chosen.conditional_assign(entry, d.ct_eq(&digit)));
            sum + chosen
        })
    }
}
