//! The VPCLMULQDQ and PCLMULQDQ kernels.
#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::{Block, Element, Kernel, SECTORS, Wide, WideBlock, accumulate_by};

/// Blocks taken together, so that each sum is loaded and stored once for all of them.
const GROUP: usize = 4;

/// The kernels that this processor can run, fastest first.
pub(super) fn vector_kernels() -> impl Iterator<Item = Kernel> {
    let narrow = is_x86_feature_detected!("pclmulqdq").then_some(Kernel {
        // SAFETY: this kernel exists only if PCLMULQDQ was detected.
        accumulate: |sums, v, blocks| unsafe { accumulate_128(sums, v, blocks) },
        // SAFETY: likewise.
        inner_product: |a, b| unsafe { inner_product(a, b) },
    });
    let has_wide = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq");
    let wide = narrow.filter(|_| has_wide).and(Some(Kernel {
        // SAFETY: this kernel exists only if AVX2 and VPCLMULQDQ were detected.
        accumulate: |sums, v, blocks| unsafe { accumulate_256(sums, v, blocks) },
        // SAFETY: likewise.
        inner_product: |a, b| unsafe { inner_product_256(a, b) },
    }));
    wide.into_iter().chain(narrow)
}

#[target_feature(enable = "pclmulqdq")]
fn product(a: &Element, b: &Element) -> Wide {
    // SAFETY: all three types are 16 bytes with no invalid values.
    let (vector, number) =
        unsafe { (|x| transmute::<Element, __m128i>(x), |x| transmute::<__m128i, u128>(x)) };
    let (a, b) = (vector(*a), vector(*b));
    let middle =
        _mm_xor_si128(_mm_clmulepi64_si128::<0x01>(a, b), _mm_clmulepi64_si128::<0x10>(a, b));
    Wide {
        low: number(_mm_clmulepi64_si128::<0x00>(a, b)),
        middle: number(middle),
        high: number(_mm_clmulepi64_si128::<0x11>(a, b)),
    }
}

#[target_feature(enable = "pclmulqdq")]
fn inner_product(a: &[Element], b: &[Element]) -> Wide {
    a.iter().zip(b).map(|(a, b)| product(a, b)).sum()
}

/// Works on two products at a time.
#[target_feature(enable = "avx2,vpclmulqdq")]
fn inner_product_256(a: &[Element], b: &[Element]) -> Wide {
    // SAFETY: all three types are 32 bytes with no invalid values.
    let (vector, halves) = unsafe {
        (|x| transmute::<[Element; 2], __m256i>(x), |x| transmute::<__m256i, [u128; 2]>(x))
    };
    let (count, xor) = (a.len().min(b.len()), |a, b| _mm256_xor_si256(a, b));
    let ((a_pairs, a_rest), (b_pairs, b_rest)) = (a[..count].as_chunks(), b[..count].as_chunks());
    let [mut low, mut middle, mut high] = [_mm256_setzero_si256(); 3];
    for (a, b) in a_pairs.iter().zip(b_pairs) {
        let (a, b) = (vector(*a), vector(*b));
        low = xor(low, _mm256_clmulepi64_epi128::<0x00>(a, b));
        middle = xor(
            middle,
            xor(_mm256_clmulepi64_epi128::<0x01>(a, b), _mm256_clmulepi64_epi128::<0x10>(a, b)),
        );
        high = xor(high, _mm256_clmulepi64_epi128::<0x11>(a, b));
    }
    let [low, middle, high] = [low, middle, high].map(halves).map(|[left, right]| left ^ right);
    [Wide { low, middle, high }, inner_product(a_rest, b_rest)].into_iter().sum()
}

#[target_feature(enable = "pclmulqdq")]
fn accumulate_128(sums: &mut WideBlock, coefficients: &[Element], blocks: &[Block]) {
    accumulate_by(|a, b| product(a, b), sums, coefficients, blocks);
}

#[target_feature(enable = "avx2,vpclmulqdq")]
fn accumulate_256(sums: &mut WideBlock, coefficients: &[Element], blocks: &[Block]) {
    let count = coefficients.len().min(blocks.len());
    let (v_groups, v_rest) = coefficients[..count].as_chunks::<GROUP>();
    let (groups, rest) = blocks[..count].as_chunks::<GROUP>();
    for (v, blocks) in v_groups.iter().zip(groups) {
        accumulate_group(sums, v, blocks);
    }
    for (v, block) in v_rest.iter().zip(rest) {
        accumulate_group(sums, std::array::from_ref(v), std::array::from_ref(block));
    }
}

/// Works on two sectors at a time, with three multiplications for each product: by Karatsuba, the
/// middle part is `(v₀ ⊕ v₁)·(b₀ ⊕ b₁) ⊕ low ⊕ high`.
#[target_feature(enable = "avx2,vpclmulqdq")]
fn accumulate_group<const N: usize>(sums: &mut WideBlock, v: &[Element; N], blocks: &[Block; N]) {
    // SAFETY: all three types are 32 bytes with no invalid values.
    let (from_sectors, from_sums, to_sums) = unsafe {
        (
            |x| transmute::<[Element; 2], __m256i>(x),
            |x| transmute::<[u128; 2], __m256i>(x),
            |x| transmute::<__m256i, [u128; 2]>(x),
        )
    };
    let xor = |a, b| _mm256_xor_si256(a, b);
    let fold = |x| xor(x, _mm256_shuffle_epi32::<0b01_00_11_10>(x));
    let v = v.map(|v| from_sectors([v, v]));
    let folded = v.map(fold);
    let lows = sums.low.as_chunks_mut().0;
    let middles = sums.middle.as_chunks_mut().0;
    let highs = sums.high.as_chunks_mut().0;
    for j in 0..SECTORS / 2 {
        let [mut low, mut cross, mut high] = [_mm256_setzero_si256(); 3];
        for i in 0..N {
            let b = from_sectors(blocks[i].as_chunks().0[j]);
            low = xor(low, _mm256_clmulepi64_epi128::<0x00>(v[i], b));
            cross = xor(cross, _mm256_clmulepi64_epi128::<0x00>(folded[i], fold(b)));
            high = xor(high, _mm256_clmulepi64_epi128::<0x11>(v[i], b));
        }
        lows[j] = to_sums(xor(from_sums(lows[j]), low));
        middles[j] = to_sums(xor(from_sums(middles[j]), xor(cross, xor(low, high))));
        highs[j] = to_sums(xor(from_sums(highs[j]), high));
    }
}
