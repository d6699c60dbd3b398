//! The flaw in the scheme as Khedr, Khater and Mohamed print it (section III-A), and ours against it.

use holdproof_records::{Scope, Share, Token};
use holdproof_schemes::plan;
use rug::{Integer, integer::Order};

use crate::bench::{File, assert_rate, scheme, slice};

const NUMBER: usize = 384;
const BLOCKS: u64 = 100;
const KEPT: u64 = 90;

fn number(bytes: &[u8]) -> Integer {
    Integer::from_digits(bytes, Order::Lsf)
}

fn bytes(number: &Integer) -> [u8; NUMBER] {
    let mut bytes = [0; NUMBER];
    number.write_digits(&mut bytes, Order::Lsf);
    bytes
}

/// A server that has worked out the product of all blocks, and then thrown some of them away.
struct Cheat {
    modulus: Integer,
    order: Integer,
    accumulator: Integer,
    product: Integer,
    kept: Vec<Integer>,
}

fn block(file: &File, position: u64) -> Integer {
    let span = file.block(position);
    let object = &file.objects[&span.chunk.id];
    ((number(slice(object, &span.data)) << 64u32) + number(slice(object, &span.tags))) << 1u32
}

impl Cheat {
    fn new(file: &File, keep: u64) -> Self {
        let [modulus, order, accumulator] =
            [0, 1, 2].map(|i| number(&file.params[i * NUMBER..][..NUMBER]));
        let product = (0..BLOCKS).fold(Integer::from(1), |all, j| all * block(file, j) % &order);
        Self {
            modulus,
            order,
            accumulator,
            product,
            kept: (0..keep).map(|j| block(file, j)).collect(),
        }
    }

    /// A block if it has it, and otherwise some other valid one.
    fn block(&self, position: u64) -> &Integer {
        self.kept.get(position as usize).unwrap_or(&self.kept[0])
    }

    /// Solves `b·e ≡ P (mod φ(N))`. That `b` is even only means dividing by a common factor first.
    fn witness(&self, block: &Integer) -> Integer {
        let common = block.clone().gcd(&self.order);
        let inverse = (block.clone() / &common).invert(&(self.order.clone() / &common)).unwrap();
        Integer::from(4)
            .pow_mod(&(self.product.clone() / &common * inverse), &self.modulus)
            .unwrap()
    }

    fn prove(&self, file: &File, token: &Token) -> Vec<u8> {
        let blocks: Vec<&Integer> = file.query(token).positions().map(|j| self.block(j)).collect();
        let witness = self.witness(blocks[0]);
        [&witness].into_iter().chain(blocks).flat_map(bytes).collect()
    }
}

fn file() -> File {
    let file = File::with_blocks(&scheme("capdp"), 1, BLOCKS as usize);
    assert_eq!(file.layout.blocks(), BLOCKS);
    file
}

#[test]
fn one_block_gives_the_papers_768_byte_proof_under_a_3072_bit_modulus() {
    let file = file();
    let token = file.challenge(Scope::Sample(1));
    let proof = file.prove(&file.objects, &token);
    assert_eq!((proof.len(), file.verify(&token, &proof)), (768, Ok(())));
    assert_eq!(Cheat::new(&file, 0).modulus.significant_bits(), 3072);
}

#[test]
fn the_product_and_the_asked_block_are_enough_for_the_printed_check() {
    let file = file();
    let cheat = Cheat::new(&file, KEPT);
    for asked in 0..BLOCKS {
        let answer = cheat.block(asked);
        let witness = cheat.witness(answer);
        // Equation 7, and the tag against the tag record table.
        let accumulates = witness.pow_mod(answer, &cheat.modulus).unwrap() == cheat.accumulator;
        let tag = |block: &Integer| Integer::from(block >> 1u32).keep_bits(64);
        assert!(accumulates, "the witness never shows the loss");
        assert_eq!(tag(answer) == tag(&block(&file, asked)), asked < KEPT);
    }
}

#[test]
fn ours_catches_that_server_at_the_sampling_rate() {
    const SAMPLE: u64 = 10;
    let file = file();
    let cheat = Cheat::new(&file, KEPT);
    let tokens = file.challenges(Scope::Sample(SAMPLE), 150);
    let caught = tokens.iter().filter(|token| {
        let caught = file.verify(token, &cheat.prove(&file, token)).is_err();
        assert_eq!(caught, file.query(token).positions().any(|j| j >= KEPT));
        caught
    });
    let expected = plan::detection(BLOCKS, Share::percent(10), SAMPLE, 1);
    assert_rate("capdp", caught.count(), tokens.len(), expected);
}

#[test]
fn a_witness_that_is_not_reduced_is_refused() {
    let file = file();
    let modulus = Cheat::new(&file, 0).modulus;
    let unreduced = file.challenges(Scope::Sample(1), 100).into_iter().find_map(|token| {
        let proof = file.prove(&file.objects, &token);
        let witness = number(&proof[..NUMBER]) + &modulus;
        (witness.significant_bits() <= 3072)
            .then(|| (token, [&bytes(&witness), &proof[NUMBER..]].concat()))
    });
    let (token, proof) = unreduced.unwrap();
    assert!(file.verify(&token, &proof).is_err());
}
