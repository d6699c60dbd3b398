//! Drawing positions from a seed.
//!
//! Tokens last for years, so these streams are a stored format. They use BLAKE3 alone, and no
//! library's distributions.

use std::{collections::HashSet, ops::Range};

use holdproof_records::{Challenge, Scope};

/// Which of so many blocks a challenge is for: in order, with neighbours joined. `None` if it does not fit.
pub(crate) fn ranges(challenge: &Challenge, blocks: u64) -> Option<Vec<Range<u64>>> {
    match &challenge.scope {
        Scope::Sample(count) => (1..=blocks).contains(count).then(|| {
            positions(&challenge.seed, *count, blocks)
                .chunk_by(|a, b| a + 1 == *b)
                .map(|run| run[0]..run[0] + run.len() as u64)
                .collect()
        }),
        Scope::Range(range) => {
            (!range.is_empty() && range.end <= blocks).then(|| vec![range.clone()])
        }
    }
}

/// The endless stream of bytes that `seed` gives for one purpose.
pub(crate) fn stream(context: &'static str, seed: &[u8; 32]) -> blake3::OutputReader {
    blake3::Hasher::new_derive_key(context).update(seed).finalize_xof()
}

/// `count` distinct positions below `total`, in order, each such set being equally likely
/// (Floyd's algorithm).
pub(crate) fn positions(seed: &[u8; 32], count: u64, total: u64) -> Vec<u64> {
    let mut words = words(stream("holdproof v1 sample positions", seed));
    let mut chosen = HashSet::with_capacity(count as usize);
    for top in total - count..total {
        if !chosen.insert(below(top + 1, &mut words)) {
            chosen.insert(top);
        }
    }
    let mut positions: Vec<u64> = chosen.into_iter().collect();
    positions.sort_unstable();
    positions
}

/// The stream as little-endian words.
pub(crate) fn words(mut stream: blake3::OutputReader) -> impl FnMut() -> u64 {
    let mut buffer = [[0; 8]; 64];
    let mut next = buffer.len();
    move || {
        if next == buffer.len() {
            stream.fill(buffer.as_flattened_mut());
            next = 0;
        }
        next += 1;
        u64::from_le_bytes(buffer[next - 1])
    }
}

/// A uniform number below `bound`. Words past its last whole multiple would bias it, and are
/// thrown away.
pub(crate) fn below(bound: u64, words: &mut impl FnMut() -> u64) -> u64 {
    let limit = u64::MAX - u64::MAX % bound;
    loop {
        let word = words();
        if word < limit {
            return word % bound;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn the_stream_is_frozen() {
        assert_eq!(positions(&[7; 32], 4, 1_000_000), [227_206, 298_592, 427_242, 728_175]);
    }

    #[test]
    fn a_sample_of_everything_is_everything() {
        assert_eq!(positions(&[1; 32], 5, 5), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn every_subset_is_equally_likely() {
        let mut seen: HashMap<Vec<u64>, f64> = HashMap::new();
        for trial in 0..20_000u32 {
            let seed = blake3::hash(&trial.to_le_bytes()).into();
            *seen.entry(positions(&seed, 3, 6)).or_default() += 1.0;
        }
        assert_eq!(seen.len(), 20);
        let chi_squared: f64 = seen.values().map(|n| (n - 1000.0).powi(2) / 1000.0).sum();
        assert!(chi_squared < 43.8, "{chi_squared} is past the 99.9th percentile");
    }

    #[test]
    fn biased_words_are_thrown_away() {
        let mut words = [u64::MAX, 12].into_iter();
        assert_eq!(below(10, &mut || words.next().unwrap()), 2);
    }
}
