//! The flaw in the RDPC protocol as printed (Algorithms 2 and 3), and ours against it.

use holdproof_records::{Scope, Token};
use rug::{Integer, integer::Order};

use crate::bench::{File, scheme, slice};

fn block(file: &File, position: u64) -> &[u8] {
    let span = file.block(position);
    slice(&file.objects[&span.chunk.id], &span.data)
}

/// All that the cheating server keeps: 32 bytes a block.
fn hashes(file: &File) -> Vec<[u8; 32]> {
    (0..file.layout.blocks()).map(|j| blake3::hash(block(file, j)).into()).collect()
}

fn printed_sum(file: &File, token: &Token, hash: impl Fn(u64) -> [u8; 32]) -> Integer {
    file.query(token).positions().map(|j| Integer::from_digits(&hash(j), Order::Lsf)).sum()
}

#[test]
fn hashes_alone_pass_the_printed_check_and_fail_ours() {
    let file = File::with_blocks(&scheme("sampling"), 1, 200);
    let kept = hashes(&file);
    for token in file.challenges(Scope::Sample(20), 100) {
        let precomputed = printed_sum(&file, &token, |j| blake3::hash(block(&file, j)).into());
        assert_eq!(printed_sum(&file, &token, |j| kept[j as usize]), precomputed);

        let xor = |sum: [u8; 32], j: u64| std::array::from_fn(|i| sum[i] ^ kept[j as usize][i]);
        let summed = file.query(&token).positions().fold([0; 32], xor);
        let rehashed = file.prove_from(&token, |span| {
            let hashes = &kept[span.position as usize..][..span.count as usize];
            (hashes.iter().flat_map(|hash| hash.repeat(256)).collect(), Vec::new())
        });
        assert!(file.verify(&token, &summed).is_err() && file.verify(&token, &rehashed).is_err());
        assert!(file.passes(&file.objects, &token));
    }
}

#[test]
fn the_answer_to_one_token_says_nothing_of_the_next_even_over_the_same_blocks() {
    let file = File::with_blocks(&scheme("sampling"), 1, 200);
    let tokens = file.challenges(file.everything(), 2);
    assert!(file.verify(&tokens[1], &file.prove(&file.objects, &tokens[0])).is_err());
}
