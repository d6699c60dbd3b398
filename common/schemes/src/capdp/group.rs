//! The RSA group. Its order is given to the server, so nothing here is secret from anyone.

use holdproof_records::Secret;
use rug::{Integer, integer::Order};

use super::block::Block;
use crate::{Wire, sample};

/// Every number on the wire is this long, and little-endian.
pub(super) const NUMBER_LEN: usize = 384;
const BITS: u32 = NUMBER_LEN as u32 * 8;
pub(super) const GENERATOR: u32 = 4;

/// `N` and `φ(N)`.
#[derive(Clone)]
pub(super) struct Group {
    modulus: Integer,
    order: Integer,
}

/// `∏ b mod φ(N)`, over some of a file's blocks.
pub(crate) struct Product {
    value: Integer,
    /// Kept for its allocation.
    factor: Integer,
}

impl Group {
    /// The same seed always gives the same group.
    pub(super) fn generate(seed: &Secret) -> Self {
        let prime = |context| {
            let mut start = [0; NUMBER_LEN / 2];
            sample::stream(context, seed.expose()).fill(&mut start);
            // With the top two bits set, the product of two has all 3,072.
            start[NUMBER_LEN / 2 - 1] |= 0b1100_0000;
            number(&start).next_prime()
        };
        let (p, q) =
            rayon::join(|| prime("holdproof v1 capdp p"), || prime("holdproof v1 capdp q"));
        Self { modulus: Integer::from(&p * &q), order: (p - 1) * (q - 1) }
    }

    /// `base` to the power of all the products together.
    pub(super) fn accumulate<'a>(
        &self,
        base: &Integer,
        products: impl IntoIterator<Item = &'a Product>,
    ) -> Integer {
        let exponent =
            products.into_iter().fold(Integer::from(1), |all, it| all * &it.value % &self.order);
        self.power(base, &exponent)
    }

    pub(super) fn power(&self, base: &Integer, exponent: &Integer) -> Integer {
        // Only a negative exponent has no result, and no number here is negative.
        base.clone().pow_mod(exponent, &self.modulus).unwrap_or_default()
    }

    /// Refuses a number that is not reduced.
    pub(super) fn element(&self, bytes: &[u8; NUMBER_LEN]) -> Option<Integer> {
        Some(number(bytes)).filter(|it| *it < self.modulus)
    }
}

impl Product {
    pub(super) fn multiply(&mut self, block: &Block, group: &Group) {
        self.factor.assign_digits(&block.0, Order::Lsf);
        self.value *= &self.factor;
        self.value %= &group.order;
    }
}

impl Default for Product {
    fn default() -> Self {
        Self { value: 1.into(), factor: Integer::new() }
    }
}

pub(super) fn number(bytes: &[u8]) -> Integer {
    Integer::from_digits(bytes, Order::Lsf)
}

/// For a number that has been reduced.
pub(super) fn bytes(number: &Integer) -> [u8; NUMBER_LEN] {
    let mut bytes = [0; NUMBER_LEN];
    number.write_digits(&mut bytes, Order::Lsf);
    bytes
}

/// No bytes stand for the empty product.
impl Wire for Product {
    fn encode(&self) -> Vec<u8> {
        bytes(&self.value).into()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.len() {
            0 => Some(Self::default()),
            NUMBER_LEN => Some(Self { value: number(bytes), ..Self::default() }),
            _ => None,
        }
    }
}

impl Wire for Group {
    fn encode(&self) -> Vec<u8> {
        [bytes(&self.modulus), bytes(&self.order)].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let ([modulus, order], []) = bytes.as_chunks::<NUMBER_LEN>() else { return None };
        let (modulus, order) = (number(modulus), number(order));
        let sized = modulus.significant_bits() == BITS && order.significant_bits() == BITS;
        (sized && modulus.is_odd() && order < modulus).then_some(Self { modulus, order })
    }
}
