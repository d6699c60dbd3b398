//! Sums of products, with the fastest instructions that the processor turns out to have.

#[cfg(target_arch = "aarch64")]
mod aarch64;
#[cfg(target_arch = "x86_64")]
mod x86_64;

#[cfg(target_arch = "aarch64")]
use self::aarch64::vector_kernels;
#[cfg(target_arch = "x86_64")]
use self::x86_64::vector_kernels;
use super::{
    Block, SECTORS,
    field::{Element, Wide},
};

/// One way to compute the sums. All give the same results.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    accumulate: fn(&mut WideBlock, &[Element], &[Block]),
    inner_product: fn(&[Element], &[Element]) -> Wide,
}

/// A block of unreduced sums, with each part in a plane of its own for vector loads.
#[repr(align(64))]
pub(super) struct WideBlock {
    low: [u128; SECTORS],
    middle: [u128; SECTORS],
    high: [u128; SECTORS],
}

const PORTABLE: Kernel = Kernel {
    accumulate: |sums, coefficients, blocks| {
        accumulate_by(Wide::product, sums, coefficients, blocks);
    },
    inner_product: |a, b| a.iter().zip(b).map(|(a, b)| Wide::product(a, b)).sum(),
};

impl Kernel {
    pub(super) fn fastest() -> Self {
        vector_kernels().next().unwrap_or(PORTABLE)
    }

    /// Adds `coefficients[i]·blocks[i]` to `sums`, for each `i` that both have.
    pub(super) fn accumulate(&self, sums: &mut WideBlock, coefficients: &[Element], of: &[Block]) {
        (self.accumulate)(sums, coefficients, of);
    }

    /// `⊕ a[i]·b[i]`.
    pub(super) fn inner_product(&self, a: &[Element], b: &[Element]) -> Wide {
        (self.inner_product)(a, b)
    }
}

#[cfg(not(any(target_arch = "aarch64", target_arch = "x86_64")))]
fn vector_kernels() -> impl Iterator<Item = Kernel> {
    std::iter::empty()
}

/// [`Kernel::accumulate`], one sector at a time.
#[inline(always)]
fn accumulate_by(
    product: impl Fn(&Element, &Element) -> Wide,
    sums: &mut WideBlock,
    coefficients: &[Element],
    blocks: &[Block],
) {
    for (v, block) in coefficients.iter().zip(blocks) {
        for (j, sector) in block.iter().enumerate() {
            let Wide { low, middle, high } = product(v, sector);
            sums.low[j] ^= low;
            sums.middle[j] ^= middle;
            sums.high[j] ^= high;
        }
    }
}

impl WideBlock {
    pub(super) fn sector(&self, j: usize) -> Wide {
        Wide { low: self.low[j], middle: self.middle[j], high: self.high[j] }
    }
}

impl Default for WideBlock {
    fn default() -> Self {
        Self { low: [0; SECTORS], middle: [0; SECTORS], high: [0; SECTORS] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_here_agrees_with_the_portable_one() {
        #[cfg(target_arch = "x86_64")]
        assert_eq!(vector_kernels().next().is_some(), is_x86_feature_detected!("pclmulqdq"));
        let mut noise = blake3::Hasher::new().finalize_xof();
        for count in [0, 1, 3, 4, 5, 8, 11, 19] {
            let mut blocks = vec![[[0; 16]; SECTORS]; count];
            let mut v = vec![[0; 16]; count];
            noise.fill(blocks.as_flattened_mut().as_flattened_mut());
            noise.fill(v.as_flattened_mut());
            let run = |kernel: Kernel| {
                let mut sums = WideBlock::default();
                kernel.accumulate(&mut sums, &v, &blocks);
                kernel.accumulate(&mut sums, &v[count / 2..], &blocks);
                let mu: Vec<Element> = (0..SECTORS).map(|j| sums.sector(j).reduce()).collect();
                (mu, kernel.inner_product(&v, blocks.as_flattened()).reduce())
            };
            for kernel in vector_kernels() {
                assert_eq!(run(kernel), run(PORTABLE), "{count} blocks");
            }
        }
    }
}
