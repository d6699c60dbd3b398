//! The VPCLMULQDQ and PCLMULQDQ kernels.
#![allow(unsafe_code)]

use std::{arch::x86_64::*, array::from_ref, mem::transmute, ops::BitXor};

use super::{Block, Element, Kernel, SECTORS, Wide, WideBlock, accumulate_by};

/// The kernels that this processor can run, fastest first.
pub(super) fn vector_kernels() -> impl Iterator<Item = Kernel> {
    let has_128 = is_x86_feature_detected!("pclmulqdq");
    let has_256 =
        has_128 && is_x86_feature_detected!("avx2") && is_x86_feature_detected!("vpclmulqdq");
    let has_512 = has_256 && is_x86_feature_detected!("avx512f");
    macro_rules! kernel {
        ($is_detected:expr, $accumulate:path, $inner_product:path) => {
            $is_detected.then_some(Kernel {
                // SAFETY: this kernel exists only if the features that it needs were detected.
                accumulate: |sums, v, blocks| unsafe { $accumulate(sums, v, blocks) },
                // SAFETY: likewise.
                inner_product: |a, b| unsafe { $inner_product(a, b) },
            })
        };
    }
    let kernels = [
        kernel!(has_512, bits_512::accumulate, bits_512::inner_product),
        kernel!(has_256, bits_256::accumulate, bits_256::inner_product),
        kernel!(has_128, accumulate, inner_product),
    ];
    kernels.into_iter().flatten()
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

#[target_feature(enable = "pclmulqdq")]
fn accumulate(sums: &mut WideBlock, coefficients: &[Element], blocks: &[Block]) {
    accumulate_by(|a, b| product(a, b), sums, coefficients, blocks);
}

/// The same two functions, on vectors of several sectors. A `group` of blocks is taken together, so that each
/// sum is loaded and stored once for all of them. It is as large as the registers allow.
macro_rules! wide_kernel {
    (mod $name:ident for $features:literal: $vector:ty, group $group:literal, $xor:ident, $times:ident, $shuffle:ident) => {
        mod $name {
            use super::*;

            const LANES: usize = size_of::<$vector>() / size_of::<Element>();

            fn vector(sectors: [Element; LANES]) -> $vector {
                // SAFETY: the types have one size, and no invalid values.
                unsafe { transmute(sectors) }
            }

            fn lanes(vector: $vector) -> [u128; LANES] {
                // SAFETY: likewise.
                unsafe { transmute(vector) }
            }

            #[target_feature(enable = $features)]
            pub(super) fn inner_product(a: &[Element], b: &[Element]) -> Wide {
                let count = a.len().min(b.len());
                let ((a, a_rest), (b, b_rest)) = (a[..count].as_chunks(), b[..count].as_chunks());
                let [mut low, mut middle, mut high] = [vector([[0; 16]; LANES]); 3];
                for (a, b) in a.iter().zip(b) {
                    let (a, b) = (vector(*a), vector(*b));
                    low = $xor(low, $times::<0x00>(a, b));
                    middle = $xor(middle, $xor($times::<0x01>(a, b), $times::<0x10>(a, b)));
                    high = $xor(high, $times::<0x11>(a, b));
                }
                let [low, middle, high] =
                    [low, middle, high].map(|it| lanes(it).into_iter().fold(0, BitXor::bitxor));
                [Wide { low, middle, high }, super::inner_product(a_rest, b_rest)].into_iter().sum()
            }

            #[target_feature(enable = $features)]
            pub(super) fn accumulate(sums: &mut WideBlock, v: &[Element], blocks: &[Block]) {
                let count = v.len().min(blocks.len());
                let (v_groups, v_rest) = v[..count].as_chunks::<$group>();
                let (groups, rest) = blocks[..count].as_chunks::<$group>();
                for (v, blocks) in v_groups.iter().zip(groups) {
                    accumulate_group(sums, v, blocks);
                }
                for (v, block) in v_rest.iter().zip(rest) {
                    accumulate_group(sums, from_ref(v), from_ref(block));
                }
            }

            /// Takes three multiplications for each product: by Karatsuba, the middle part is
            /// `(v₀ ⊕ v₁)·(b₀ ⊕ b₁) ⊕ low ⊕ high`.
            #[target_feature(enable = $features)]
            fn accumulate_group<const N: usize>(
                sums: &mut WideBlock,
                v: &[Element; N],
                blocks: &[Block; N],
            ) {
                let fold = |x| $xor(x, $shuffle::<0b01_00_11_10>(x));
                let add = |plane: &mut [u128; SECTORS], j: usize, term| {
                    let sum = &mut plane.as_chunks_mut().0[j];
                    *sum = lanes($xor(vector(sum.map(u128::to_le_bytes)), term));
                };
                let v = v.map(|v| vector([v; LANES]));
                let folded = v.map(fold);
                for j in 0..SECTORS / LANES {
                    let [mut low, mut cross, mut high] = [vector([[0; 16]; LANES]); 3];
                    for i in 0..N {
                        let b = vector(blocks[i].as_chunks().0[j]);
                        low = $xor(low, $times::<0x00>(v[i], b));
                        cross = $xor(cross, $times::<0x00>(folded[i], fold(b)));
                        high = $xor(high, $times::<0x11>(v[i], b));
                    }
                    add(&mut sums.low, j, low);
                    add(&mut sums.middle, j, $xor(cross, $xor(low, high)));
                    add(&mut sums.high, j, high);
                }
            }
        }
    };
}

wide_kernel!(mod bits_256 for "avx2,pclmulqdq,vpclmulqdq": __m256i, group 4,
    _mm256_xor_si256, _mm256_clmulepi64_epi128, _mm256_shuffle_epi32);
wide_kernel!(mod bits_512 for "avx512f,pclmulqdq,vpclmulqdq": __m512i, group 8,
    _mm512_xor_si512, _mm512_clmulepi64_epi128, _mm512_shuffle_epi32);
