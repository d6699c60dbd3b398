//! The PMULL kernel.
#![allow(unsafe_code)]

use std::arch::{aarch64::vmull_p64, is_aarch64_feature_detected};

use super::{Block, Element, Kernel, Wide, WideBlock, accumulate_by};

/// The kernels that this processor can run. Rust's `aes` feature includes PMULL.
pub(super) fn vector_kernels() -> impl Iterator<Item = Kernel> {
    let kernel = is_aarch64_feature_detected!("aes").then_some(Kernel {
        // SAFETY: this kernel exists only if PMULL was detected.
        accumulate: |sums, v, blocks| unsafe { accumulate(sums, v, blocks) },
        // SAFETY: likewise.
        inner_product: |a, b| unsafe { inner_product(a, b) },
    });
    kernel.into_iter()
}

#[target_feature(enable = "neon,aes")]
fn product(a: &Element, b: &Element) -> Wide {
    let (a, b) = (u128::from_le_bytes(*a), u128::from_le_bytes(*b));
    let (a0, a1, b0, b1) = (a as u64, (a >> 64) as u64, b as u64, (b >> 64) as u64);
    let middle = vmull_p64(a0, b1) ^ vmull_p64(a1, b0);
    Wide { low: vmull_p64(a0, b0), middle, high: vmull_p64(a1, b1) }
}

#[target_feature(enable = "neon,aes")]
fn inner_product(a: &[Element], b: &[Element]) -> Wide {
    a.iter().zip(b).map(|(a, b)| product(a, b)).sum()
}

#[target_feature(enable = "neon,aes")]
fn accumulate(sums: &mut WideBlock, coefficients: &[Element], blocks: &[Block]) {
    accumulate_by(|a, b| product(a, b), sums, coefficients, blocks);
}
