//! Eight products at once, one in each lane of a vector, by Montgomery's multiplication.
//!
//! A number is 110 limbs of 28 bits. A column of a product then sums to less than 2⁶⁴, so no carry
//! moves until the end; and `R = 2³⁰⁸⁰` is so far above any modulus that no step has to subtract.

#[cfg(target_arch = "x86_64")]
mod x86_64;

use rug::Integer;

#[cfg(target_arch = "x86_64")]
use self::x86_64::kernels;
use super::block::Block;

const LANES: usize = 8;
const BITS: u32 = 28;
const MASK: u64 = (1 << BITS) - 1;
const LIMBS: usize = 110;
/// The limbs of one factor that are taken together, so that each sum is stored once for all.
const ROWS: usize = 5;

/// One limb of each of the numbers.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Limb([u64; LANES]);

/// With zeros on top, which spare the inner loop a special end.
type Numbers = [Limb; LIMBS + ROWS];
/// `a ← a·b / R`, modulo the modulus.
type Kernel = fn(&mut Numbers, &Numbers, &Modulus);

/// An odd number below 2³⁰⁷², on a processor that has the instructions for this.
#[derive(Clone)]
pub(super) struct Modulus {
    value: Integer,
    limbs: [u64; LIMBS + ROWS],
    /// `−1 / value`, modulo 2²⁸.
    inverse: u64,
    kernel: Kernel,
}

/// The product of some blocks.
pub(super) struct Lanes {
    products: Numbers,
    /// Blocks that wait until there is one for each lane.
    waiting: Vec<Block>,
    /// The blocks in `products`. Each has divided it by `R`.
    count: u64,
}

impl Modulus {
    pub(super) fn new(odd: Integer) -> Option<Self> {
        let mut words = odd.to_digits::<u64>(rug::integer::Order::Lsf);
        words.resize(48, 0);
        let limbs = std::array::from_fn(|i| limb(&words, i));
        // Newton's step doubles the bits that are right, and an odd number is its own inverse modulo 8.
        let step = |x: u64, _| x.wrapping_mul(2u64.wrapping_sub(x.wrapping_mul(limbs[0])));
        let inverse = (0..4).fold(limbs[0], step).wrapping_neg() & MASK;
        Some(Self { value: odd, limbs, inverse, kernel: kernels().next()? })
    }
}

impl Lanes {
    pub(super) fn new() -> Box<Self> {
        let mut products = [Limb::default(); LIMBS + ROWS];
        products[0] = Limb([1; LANES]);
        Box::new(Self { products, waiting: Vec::with_capacity(LANES), count: 0 })
    }

    pub(super) fn multiply(&mut self, block: &Block, modulus: &Modulus) {
        self.waiting.push(block.clone());
        if let Some(blocks) = self.waiting.as_array::<LANES>() {
            let factors =
                std::array::from_fn(|i| Limb(blocks.each_ref().map(|block| limb(&block.0, i))));
            (modulus.kernel)(&mut self.products, &factors, modulus);
            self.waiting.clear();
            self.count += LANES as u64;
        }
    }

    pub(super) fn total(&self, Modulus { value: modulus, .. }: &Modulus) -> Integer {
        let lanes = (0..LANES).map(|lane| {
            self.products
                .iter()
                .rev()
                .fold(Integer::new(), |number, limb| (number << BITS) + limb.0[lane])
        });
        let waiting = self.waiting.iter().map(|block| super::group::number(&block.to_bytes()));
        let radix = Integer::from(1) << (BITS * LIMBS as u32);
        let undo = radix.pow_mod(&self.count.into(), modulus).unwrap_or_default();
        lanes.chain(waiting).fold(undo, |product, factor| product * factor % modulus)
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn kernels() -> impl Iterator<Item = Kernel> {
    std::iter::empty()
}

/// Limb `i` of a number that is given in words.
#[inline]
fn limb(words: &[u64], i: usize) -> u64 {
    let (bit, word) =
        (i * BITS as usize, |at: usize| u128::from(words.get(at).copied().unwrap_or(0)));
    ((word(bit / 64) | word(bit / 64 + 1) << 64) >> (bit % 64)) as u64 & MASK
}

#[cfg(test)]
mod tests {
    use super::{super::group::number, *};

    #[test]
    fn every_kernel_agrees_with_gmp() {
        let mut noise = blake3::Hasher::new().finalize_xof();
        let mut random = || {
            let mut bytes = [0; 384];
            noise.fill(&mut bytes);
            bytes
        };
        // All ones make every column and every carry as large as it can be.
        let largest: Integer = (Integer::from(1) << 3072) - 1;
        for odd in [number(&random()) | 1u32, largest, 3.into(), 1.into()] {
            for (kernel, all_ones) in kernels().flat_map(|kernel| [(kernel, false), (kernel, true)])
            {
                let modulus = Modulus { kernel, ..Modulus::new(odd.clone()).unwrap() };
                let (mut lanes, mut expected) = (Lanes::new(), Integer::from(1));
                for _ in 0..5 * LANES + 3 {
                    let bytes = if all_ones { [0xFF; 384] } else { random() };
                    lanes.multiply(
                        &Block(std::array::from_fn(|i| u64::from_le_bytes(bytes.as_chunks().0[i]))),
                        &modulus,
                    );
                    expected = expected * number(&bytes) % &odd;
                    assert_eq!(lanes.total(&modulus), expected);
                }
            }
        }
    }
}
