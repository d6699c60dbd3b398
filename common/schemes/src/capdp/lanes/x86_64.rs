//! The AVX-512 and AVX2 kernels. They differ only in how many lanes they take at a time.
#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::{BITS, Kernel, LANES, LIMBS, MASK, Modulus, Numbers, ROWS};

/// The kernels that this processor can run, fastest first.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    // SAFETY: this kernel is given out only if AVX-512F was detected.
    let wide: Kernel = |a, b, modulus| unsafe { multiply_512(a, b, modulus) };
    // SAFETY: and this one only if AVX2 was.
    let narrow: Kernel = |a, b, modulus| unsafe { multiply_256(a, b, modulus) };
    let wide = is_x86_feature_detected!("avx512f").then_some(wide);
    wide.into_iter().chain(is_x86_feature_detected!("avx2").then_some(narrow))
}

/// `mul` takes the low 32 bits of each lane, and gives all 64 of the product.
macro_rules! kernel {
    ($name:ident, $feature:literal, $vector:ty, $splat:ident, $add:ident, $mul:ident, $and:ident, $shift:ident) => {
        #[target_feature(enable = $feature)]
        fn $name(a: &mut Numbers, b: &Numbers, modulus: &Modulus) {
            const WIDTH: usize = size_of::<$vector>() / 8;
            // SAFETY: both types have the same size, and no invalid values.
            let (vector, words) = unsafe {
                (
                    |x| transmute::<[u64; WIDTH], $vector>(x),
                    |x| transmute::<$vector, [u64; WIDTH]>(x),
                )
            };
            let splat = |word: u64| $splat(word as i64);
            let (zero, mask, inverse) = (splat(0), splat(MASK), splat(modulus.inverse));
            for part in 0..LANES / WIDTH {
                let load = |numbers: &Numbers, i: usize| vector(numbers[i].0.as_chunks().0[part]);
                let (mut sums, mut carry) = ([zero; 2 * LIMBS], zero);
                for first in (0..LIMBS).step_by(ROWS) {
                    let x: [$vector; ROWS] = std::array::from_fn(|row| load(a, first + row));
                    let term = |x, q, j: usize| {
                        $add($mul(x, load(b, j)), $mul(q, splat(modulus.limbs[j])))
                    };
                    // Each q is the multiple of the modulus that clears its column.
                    let mut q = [zero; ROWS];
                    for row in 0..ROWS {
                        let mut column =
                            $add($add(sums[first + row], carry), $mul(x[row], load(b, 0)));
                        for earlier in 0..row {
                            column = $add(column, term(x[earlier], q[earlier], row - earlier));
                        }
                        q[row] = $and($mul(column, inverse), mask);
                        carry = $shift::<{ BITS as _ }>($add(
                            column,
                            $mul(q[row], splat(modulus.limbs[0])),
                        ));
                    }
                    for (sum, j) in sums[first + ROWS..].iter_mut().zip(ROWS..LIMBS + ROWS - 1) {
                        for row in 0..ROWS {
                            *sum = $add(*sum, term(x[row], q[row], j - row));
                        }
                    }
                }
                for (limb, sum) in a.iter_mut().zip(&sums[LIMBS..]) {
                    let sum = $add(*sum, carry);
                    limb.0.as_chunks_mut().0[part] = words($and(sum, mask));
                    carry = $shift::<{ BITS as _ }>(sum);
                }
            }
        }
    };
}

kernel!(
    multiply_512,
    "avx512f",
    __m512i,
    _mm512_set1_epi64,
    _mm512_add_epi64,
    _mm512_mul_epu32,
    _mm512_and_si512,
    _mm512_srli_epi64
);
kernel!(
    multiply_256,
    "avx2",
    __m256i,
    _mm256_set1_epi64x,
    _mm256_add_epi64,
    _mm256_mul_epu32,
    _mm256_and_si256,
    _mm256_srli_epi64
);
