//! How many blocks an audit must sample.
//!
//! With `x` bad blocks in `n`, a sample of `c` distinct ones misses them all with probability
//! `C(n − x, c) / C(n, c)`. That is computed exactly here; the papers use a looser bound.

use std::ops::Range;

use holdproof_records::{
    Scope, Share,
    chunk::{FIXED_PLAINTEXT, OVERHEAD},
};

use crate::{Layout, Profile};

/// The loss that audits look for, unless told otherwise.
pub const DEFAULT_DAMAGE: Share = Share::percent(1);
/// How surely they find it.
pub const DEFAULT_CONFIDENCE: Share = Share::percent(99);
/// The most blocks that can be planned for.
pub const MAX_BLOCKS: u64 = 1 << 45;
/// Ranges of an object that are closer than this cost less as one read than as two.
pub const READ_GAP: u64 = 16 << 10;

/// Up to here, sampling saves too little to be worth any doubt.
const CHECKED_WHOLE: u64 = 460;
/// Far above the rounding of the product, and far below any difference that matters. Without it,
/// a sample that meets its confidence exactly could come out one too large.
const ROUNDING: f64 = 1e-10;
/// The data in one range of a full audit, which bounds the work lost to a broken connection.
const RANGE_BYTES: u64 = 1 << 30;

/// The strength that a user asks of an audit. Where one part is not given, the default holds, or
/// the strength of the file's tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Strength {
    /// The loss to find.
    pub damage: Option<Share>,
    /// How surely.
    pub confidence: Option<Share>,
}

impl Strength {
    /// Every block.
    pub const FULL: Self = Self { damage: None, confidence: Some(Share::ALL) };

    /// The loss to find.
    pub fn damage(&self) -> Share {
        self.damage.unwrap_or(DEFAULT_DAMAGE)
    }

    /// What one audit of a file of `blocks` covers. A confidence of 100% means every block, and so
    /// does a sample that is too large for one proof.
    pub fn scope(&self, profile: &Profile, blocks: u64) -> Scope {
        let confidence = self.confidence.unwrap_or(DEFAULT_CONFIDENCE);
        Some(Scope::Sample(profile.sample_size(blocks, self.damage(), confidence, 1)))
            .filter(|sample| confidence < Share::ALL && profile.fits(sample))
            .unwrap_or(Scope::Range(0..blocks))
    }

    /// The blocks that a token must cover to have this strength. If none is named, any will do.
    pub fn token_blocks(&self, profile: &Profile, blocks: u64) -> u64 {
        if *self == Self::default() { 0 } else { self.scope(profile, blocks).blocks() }
    }
}

/// The smallest sample with which `audits` audits find `damage` with at least this confidence.
/// A file of at most 460 blocks is checked whole.
pub fn sample_size(blocks: u64, damage: Share, confidence: Share, audits: u32) -> u64 {
    let bad = damage.of(blocks);
    let certain = blocks - bad + 1;
    if blocks <= CHECKED_WHOLE {
        return blocks;
    }
    if confidence == Share::ALL {
        return certain;
    }
    let allowed = confidence.complement() * (1.0 + ROUNDING);
    let enough = |sample| miss(blocks, bad, sample).powf(audits.into()) <= allowed;
    // Doubling first keeps every probe, and so its cost, near the answer.
    let mut high = 1;
    while !enough(high) {
        high = certain.min(high * 2);
    }
    let mut low = high / 2;
    while high - low > 1 {
        let middle = low.midpoint(high);
        *(if enough(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}

/// The probability that `audits` audits of `sample` blocks each find `damage`. It is 1 only if
/// they cannot miss.
pub fn detection(blocks: u64, damage: Share, sample: u64, audits: u32) -> f64 {
    let bad = damage.of(blocks);
    if sample > blocks - bad {
        return 1.0;
    }
    (1.0 - miss(blocks, bad, sample).powf(audits.into())).min(1f64.next_down())
}

/// How many reads of its store a server makes, on average, for `sample` of a file's `blocks`.
///
/// A chunk's object holds its blocks and then their tags. A sampled block, or its tag, starts a read
/// unless another lies within [`READ_GAP`] before it.
pub fn reads(profile: &Profile, blocks: u64, sample: u64) -> u64 {
    let geometry = profile.geometry;
    let most = geometry.blocks_in((FIXED_PLAINTEXT + OVERHEAD) as u32);
    let sampled = if profile.reads_whole_file { 1.0 } else { sample as f64 / blocks as f64 };
    let none_of = |count: u64| (1.0 - sampled).powf(count as f64);
    let of_chunk = |count: u64| {
        let near = |bits: u32| count.min(READ_GAP * 8 / u64::from(bits) + 1);
        let among =
            |near: u64| 1.0 - none_of(near) + (count - near) as f64 * sampled * none_of(near);
        let near_blocks = near(geometry.block_bits);
        let tags = match geometry.tag_len {
            0 => 0.0,
            // The first tags go with the last blocks.
            len => among(near(len * 8)) - (1.0 - none_of(near_blocks)),
        };
        among(near_blocks) + tags
    };
    ((blocks / most) as f64 * of_chunk(most) + of_chunk(blocks % most)).round().max(1.0) as u64
}

/// A probability in words, rounded down so that it never promises too much.
pub fn percentage(probability: f64) -> String {
    if probability >= 1.0 {
        return "100%".into();
    }
    // One decimal, and one more for each nine after 99.9.
    let decimals = (-(1.0 - probability).log10() + 1e-6).floor().clamp(3.0, 9.0) as i32;
    let step = 10u32.pow(9 - decimals as u32);
    let billionths = (((probability + 1e-12) * 1e9) as u32).min(999_999_999);
    Share::from_billionths(billionths / step * step)
        .map_or_else(|_| "under 0.1%".into(), |share| share.to_string())
}

/// The range of a full audit that starts at block `start`: whole chunks, as many as one proof
/// can take.
pub fn next_range(profile: &Profile, layout: &Layout, start: u64) -> Range<u64> {
    let (mut end, mut bytes) = (start, 0);
    for span in layout.spans(start..layout.blocks()) {
        let further = span.position + u64::from(span.count);
        bytes += span.data.end - span.data.start;
        if end > start && (bytes > RANGE_BYTES || !profile.fits(&Scope::Range(start..further))) {
            break;
        }
        end = further;
    }
    start..end
}

/// The same for samples of single bits. A server that has lost a bit guesses it right half of the
/// time, so each sampled bit shows a loss `l` with probability at least `l/2`.
pub(crate) mod bits {
    use holdproof_records::Share;

    /// `⌈ln(1/miss) / (l/2)⌉`, raised to the next multiple of ten as Park et al. raise it.
    pub(crate) fn sample_size(bits: u64, damage: Share, confidence: Share, audits: u32) -> u64 {
        let exact = -confidence.complement().ln() / (damage.fraction() / 2.0) / f64::from(audits);
        (exact.ceil() as u64 / 10 * 10).saturating_add(10).min(bits)
    }

    pub(crate) fn detection(bits: u64, damage: Share, sample: u64, audits: u32) -> f64 {
        let lost = damage.of(bits) as f64 / bits as f64;
        let miss = (1.0 - lost / 2.0).powf(sample as f64 * f64::from(audits));
        (1.0 - miss).min(1f64.next_down())
    }
}

/// `C(n − x, c) / C(n, c)`. It is symmetric in `x` and `c`, so the product runs over the smaller.
fn miss(n: u64, x: u64, c: u64) -> f64 {
    if x.saturating_add(c) > n {
        return 0.0;
    }
    let (few, many) = (x.min(c), x.max(c));
    let mut product = 1.0;
    for i in 0..few {
        product *= (n - many - i) as f64 / (n - i) as f64;
        if product < 1e-30 {
            break;
        }
    }
    product
}

#[cfg(test)]
mod tests {
    use rug::Integer;

    use super::*;

    fn share(text: &str) -> Share {
        text.parse().unwrap()
    }

    #[test]
    fn a_large_file_takes_a_read_for_each_sampled_block_and_one_for_its_tag() {
        let registry = crate::Registry::standard();
        let of =
            |name, blocks, sample| reads(&registry.get(name).unwrap().profile(), blocks, sample);
        // The last 5 of a chunk's 257 blocks are read together with their tags.
        assert_eq!(of("algebraic", 1 << 32, 459), 2 * 459 - 9);
        assert_eq!(of("sampling", 1 << 32, 459), 459);
        assert_eq!([of("algebraic", 1, 1), of("algebraic", 200, 200)], [1, 1]);
    }

    #[test]
    fn sample_sizes_are_the_published_ones() {
        for (blocks, damage, audits, confidence, sample) in [
            (1_000_000, "1%", 1, "99%", 459),
            (1_000_000, "1%", 1, "95%", 299),
            (10_000, "1%", 1, "99%", 448),
            (10_000, "1%", 1, "95%", 294),
            (10_000, "0.1%", 6, "99%", 739),
            (10_000, "0.1%", 10, "99%", 450),
        ] {
            assert_eq!(sample_size(blocks, share(damage), share(confidence), audits), sample);
        }
    }

    #[test]
    fn the_sample_is_the_smallest_in_exact_arithmetic() {
        for n in [461u32, 500, 1_000, 4_097, 20_000] {
            for damage in ["0.001%", "0.1%", "1%", "7%", "50%", "100%"].map(share) {
                for confidence in ["1%", "50%", "95%", "99%", "99.9999%", "100%"].map(share) {
                    let good = n - damage.of(n.into()) as u32;
                    let enough = |c: u32| {
                        let allowed = 1_000_000_000 - confidence.billionths();
                        Integer::from(good).binomial(c) * 1_000_000_000u32
                            <= Integer::from(n).binomial(c) * allowed
                    };
                    let c = sample_size(n.into(), damage, confidence, 1) as u32;
                    assert!(enough(c) && !enough(c - 1), "{n} {damage} {confidence}: {c}");
                }
            }
        }
    }

    #[test]
    fn small_files_are_checked_whole() {
        for blocks in [1, 2, 460] {
            assert_eq!(sample_size(blocks, DEFAULT_DAMAGE, DEFAULT_CONFIDENCE, 1), blocks);
        }
    }

    #[test]
    fn words_never_promise_too_much() {
        for (probability, words) in [
            (0.99, "99%"),
            (0.99008, "99%"),
            (0.98999, "98.9%"),
            (0.9999, "99.99%"),
            (0.999_995, "99.999%"),
            (detection(1 << 30, DEFAULT_DAMAGE, 1 << 20, 1), "99.9999999%"),
            (detection(1_000, DEFAULT_DAMAGE, 991, 1), "100%"),
            (0.0001, "under 0.1%"),
        ] {
            assert_eq!(percentage(probability), words);
        }
    }
}
