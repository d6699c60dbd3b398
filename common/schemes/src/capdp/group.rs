//! The RSA group. Its order is given to the server, so nothing here is secret from anyone.

use holdproof_records::Secret;
use rug::{Integer, integer::Order};

use super::{
    block::Block,
    lanes::{Lanes, Modulus},
};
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
    /// `φ(N)` is `2^twos` times an odd number.
    twos: u32,
    /// That number, if this processor can multiply in lanes.
    odd: Option<Box<Modulus>>,
}

/// `∏ b mod φ(N)`, over some of a file's blocks.
pub(crate) struct Product {
    value: Integer,
    /// Kept for its allocation.
    factor: Integer,
    /// More factors, known only modulo the odd part of `φ(N)`.
    lanes: Option<Box<Lanes>>,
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
        Self::new(Integer::from(&p * &q), (p - 1) * (q - 1))
    }

    fn new(modulus: Integer, order: Integer) -> Self {
        let twos = order.find_one(0).unwrap_or_default();
        Self {
            odd: Modulus::new(Integer::from(&order >> twos)).map(Box::new),
            modulus,
            order,
            twos,
        }
    }

    /// `base` to the power of all the products together.
    pub(super) fn accumulate<'a>(
        &self,
        base: &Integer,
        products: impl IntoIterator<Item = &'a Product>,
    ) -> Integer {
        let exponent = products
            .into_iter()
            .fold(Integer::from(1), |all, it| all * it.total(self) % &self.order);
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
        // Blocks are even, so after the first few the product is 0 modulo the twos of `φ(N)`, and
        // stays so. From then on only the odd part matters, which is what Montgomery needs.
        if let Some(odd) = group.odd.as_ref().filter(|_| self.value.is_divisible_2pow(group.twos)) {
            return self.lanes.get_or_insert_with(Lanes::new).multiply(block, odd);
        }
        self.factor.assign_digits(&block.0, Order::Lsf);
        self.value *= &self.factor;
        self.value %= &group.order;
    }

    pub(super) fn total(&self, group: &Group) -> Integer {
        let more = self.lanes.as_ref().zip(group.odd.as_ref()).map(|(lanes, odd)| lanes.total(odd));
        more.unwrap_or(1.into()) * &self.value % &group.order
    }

    /// No bytes stand for the empty product.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        match bytes.len() {
            0 => Some(Self::default()),
            NUMBER_LEN => Some(Self { value: number(bytes), ..Self::default() }),
            _ => None,
        }
    }
}

impl Default for Product {
    fn default() -> Self {
        Self { value: 1.into(), factor: Integer::new(), lanes: None }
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

impl Wire for Group {
    fn encode(&self) -> Vec<u8> {
        [bytes(&self.modulus), bytes(&self.order)].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let ([modulus, order], []) = bytes.as_chunks::<NUMBER_LEN>() else { return None };
        let (modulus, order) = (number(modulus), number(order));
        let sized = modulus.significant_bits() == BITS && order.significant_bits() == BITS;
        (sized && modulus.is_odd() && order < modulus).then(|| Self::new(modulus, order))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_product_is_the_plain_one_however_many_twos_the_order_has() {
        for twos in [0u32, 2, 9, 40, 3000] {
            let order = ((Integer::from(0xABCD_EF01u32) << (BITS - 32 - twos)) + 12_345) << twos;
            let group = Group::new(Integer::new(), order);
            let (mut product, mut plain) = (Product::default(), Integer::from(1));
            for n in 0..70u8 {
                let block = Block::new(&[n | 1; 375], &[n; 8]);
                product.multiply(&block, &group);
                plain = plain * number(&block.to_bytes()) % &group.order;
                assert_eq!(product.total(&group), plain);
            }
        }
    }
}
