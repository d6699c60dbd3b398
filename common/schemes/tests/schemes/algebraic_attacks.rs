//! The two flaws of the scheme as Gan, Wang and Fang print it (section 3.2), and ours against them.

use holdproof_records::Scope;
use polyval::{Polyval, universal_hash::UniversalHash};

use crate::bench::{File, noise, scheme, slice};

const LEN: usize = 64;

fn xor(a: &[u8], b: &[u8]) -> Vec<u8> {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

/// An algebraic signature: linear in `block`, for the given γ.
fn signature(gamma: &[u8], block: &[u8]) -> Vec<u8> {
    let mut polyval = Polyval::new(gamma.try_into().unwrap());
    polyval.update_padded(block);
    polyval.finalize().to_vec()
}

/// The paper's `f`: a Fisher–Yates shuffle of the bits.
fn shuffle(key: &[u8], input: &[u8]) -> Vec<u8> {
    let mut bits: Vec<u8> = (0..LEN * 8).map(|i| input[i / 8] >> (i % 8) & 1).collect();
    let mut stream = blake3::Hasher::new().update(key).finalize_xof();
    for i in (1..bits.len()).rev() {
        let mut word = [0; 8];
        stream.fill(&mut word);
        bits.swap(i, (u64::from_le_bytes(word) % (i as u64 + 1)) as usize);
    }
    bits.chunks(8).map(|bits| bits.iter().rev().fold(0, |byte, bit| byte << 1 | bit)).collect()
}

/// The printed protocol for one block, over any `f`.
struct Printed {
    f: fn(&[u8], &[u8]) -> Vec<u8>,
    gamma: Vec<u8>,
    keys: [Vec<u8>; 3],
    info: Vec<u8>,
    block: Vec<u8>,
    mask: Vec<u8>,
    tag: Vec<u8>,
}

impl Printed {
    fn new(f: fn(&[u8], &[u8]) -> Vec<u8>, trial: u64) -> Self {
        let [k1, k2, k3, info, block, r] = [0, 1, 2, 3, 4, 5].map(|i| noise(trial * 8 + i, LEN));
        let gamma = noise(trial * 8 + 6, 16);
        let c = f(&xor(&xor(&k1, &k2), &k3), &xor(&block, &r));
        let tag = signature(&gamma, &[c, info.clone()].concat());
        let mask = f(&k1, &xor(&info, &r));
        Self { f, gamma, keys: [k1, k2, k3], info, block, mask, tag }
    }

    fn accepts(&self, answer_with: &[u8]) -> bool {
        let v = noise(u64::MAX, LEN);
        let mu = xor(&self.mask, &(self.f)(&self.keys[2], &xor(answer_with, &v)));
        let omega = xor(&mu, &(self.f)(&self.keys[1], &xor(&self.info, &v)));
        signature(&self.gamma, &[omega, self.info.clone()].concat()) == self.tag
    }
}

/// A block of `len` bytes with the given signature, made from that signature alone. Only its last
/// element is nonzero, so that element is the signature divided by γ.
fn block_with_signature(gamma: &[u8], wanted: &[u8], len: usize) -> Vec<u8> {
    // γ⁻¹ = γ^(2¹²⁸ − 2) = γ² · γ⁴ ⋯ γ^(2¹²⁷); the signature of one element is a product.
    let (mut square, mut last) = (gamma.to_vec(), wanted.to_vec());
    for _ in 1..128 {
        square = signature(&square, &square);
        last = signature(&square, &last);
    }
    [vec![0; len - 16], last].concat()
}

#[test]
fn proposition_6_is_false_so_the_printed_scheme_blames_an_honest_server() {
    for trial in 0..1000 {
        let [k1, k2, a, b] = [0, 1, 2, 3].map(|i| noise(trial * 4 + i, LEN));
        assert_eq!(xor(&shuffle(&k1, &a), &shuffle(&k1, &b)), shuffle(&k1, &xor(&a, &b)));
        let combined = shuffle(&xor(&k1, &k2), &xor(&a, &b));
        assert_ne!(xor(&shuffle(&k1, &a), &shuffle(&k2, &b)), combined);
        let printed = Printed::new(shuffle, trial);
        assert!(!printed.accepts(&printed.block));
    }
}

#[test]
fn ours_accepts_every_honest_proof() {
    let file = File::with_blocks(&scheme("algebraic"), 1, 64);
    for token in file.challenges(Scope::Sample(16), 1000) {
        assert!(file.passes(&file.objects, &token));
    }
}

#[test]
fn with_a_linear_f_a_server_that_keeps_only_signatures_passes_the_printed_check() {
    for trial in 0..100 {
        let printed = Printed::new(xor, trial);
        assert!(printed.accepts(&printed.block), "a linear f makes honest proofs pass");
        assert!(!printed.accepts(&noise(trial, LEN + 1)[1..]), "and it finds plain damage");
        let kept = signature(&printed.gamma, &printed.block);
        let forged = block_with_signature(&printed.gamma, &kept, LEN);
        assert_ne!(forged, printed.block);
        assert!(printed.accepts(&forged));
    }
}

#[test]
fn ours_fails_that_server_because_it_cannot_know_gamma() {
    let file = File::with_blocks(&scheme("algebraic"), 1, 8);
    let passes_with = |gamma: &[u8]| {
        let token = file.challenge(file.everything());
        let proof = file.prove_from(&token, |span| {
            let object = &file.objects[&span.chunk.id];
            let forged = slice(object, &span.data)
                .chunks(4096)
                .flat_map(|block| block_with_signature(gamma, &signature(gamma, block), 4096));
            (forged.collect(), slice(object, &span.tags).to_vec())
        });
        file.verify(&token, &proof).is_ok()
    };
    let tags = file.objects.values().map(|object| object[object.len() - 16..].to_vec());
    for guess in tags.chain((0..20).map(|n| noise(n, 16))) {
        assert!(!passes_with(&guess));
    }
    // The attack itself is sound: with the auditor's secret, it works.
    let gamma = blake3::derive_key("holdproof v1 algebraic gamma", &file.audit_key);
    assert!(passes_with(&gamma[..16]));
}
