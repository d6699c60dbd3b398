//! Every decoder of bytes from a peer or a file, with what must hold whatever the bytes are.
//!
//! `scripts/fuzz` runs these under libFuzzer, and `cargo test` on seeded changes of valid input.
//! Where a signature or a checksum guards a decoder, the harness supplies it, as a hostile party could.
#![allow(clippy::unwrap_used)]

mod collections;
mod files;
mod private;
mod records;
mod schemes;

use std::{fs, path::PathBuf, sync::LazyLock};

use holdproof_client::fuzz;
use holdproof_runtime::{Identity, Role};

// The source files in `private` look for this at the root of their crate.
use self::private::pending;

/// Some decoders. An input's first byte picks one.
pub struct Target {
    /// For `scripts/fuzz`.
    pub name: &'static str,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
    /// Says if the input was accepted, and panics if a property fails.
    decode: fn(u8, &[u8]) -> bool,
}

/// All of them. `scripts/fuzz` reads their names from these lines.
#[rustfmt::skip]
pub const TARGETS: [Target; 14] = [
    Target { name: "messages", seeds: records::message_seeds, decode: records::message },
    Target { name: "statements", seeds: records::statement_seeds, decode: records::statement },
    Target { name: "tables", seeds: records::table_seeds, decode: records::table },
    Target { name: "secrets", seeds: records::secret_seeds, decode: records::secret },
    Target { name: "proofs", seeds: schemes::proof_seeds, decode: schemes::proof },
    Target { name: "provers", seeds: schemes::prover_seeds, decode: schemes::prover },
    Target { name: "bundles", seeds: files::bundle_seeds, decode: files::bundle },
    Target { name: "texts", seeds: files::text_seeds, decode: files::text },
    Target { name: "private", seeds: private::seeds, decode: private::decode },
    Target { name: "listings", seeds: collections::listing_seeds, decode: |_, it| fuzz::listing(it) },
    Target { name: "packs", seeds: collections::pack_seeds, decode: fuzz::pack },
    Target { name: "recipes", seeds: collections::recipe_seeds, decode: collections::recipe },
    Target { name: "bags", seeds: collections::bag_seeds, decode: |_, it| fuzz::bag(it) },
    Target { name: "lists", seeds: collections::list_seeds, decode: |_, it| fuzz::list(it) },
];

static OWNER: LazyLock<Identity> =
    LazyLock::new(|| Identity::load(&fixture("home"), Role::Owner).unwrap());

impl Target {
    /// Says if the input was accepted.
    pub fn feed(&self, input: &[u8]) -> bool {
        input.split_first().is_some_and(|(which, bytes)| (self.decode)(*which, bytes))
    }
}

fn fixture(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "../fixtures/0.1.0-sqlite/owner", name].iter().collect()
}

fn read_fixture(name: &str) -> Vec<u8> {
    fs::read(fixture(name)).unwrap()
}

/// An input for decoder number `which`.
fn input(which: usize, bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&[which as u8], bytes.as_ref()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    const INPUTS: usize = 1500;

    #[test]
    fn seeded_changes_of_valid_input_break_no_decoder() {
        for target in &TARGETS {
            let mut stream = blake3::Hasher::new().update(target.name.as_bytes()).finalize_xof();
            let mut below = |bound: usize| {
                let mut word = [0; 4];
                stream.fill(&mut word);
                u32::from_le_bytes(word) as usize % bound
            };
            let (seeds, mut refused) = ((target.seeds)(), 0);
            assert_eq!(
                seeds.iter().position(|seed| !target.feed(seed)),
                None,
                "a seed of {}",
                target.name
            );
            for seed in seeds.iter().cycle().take(INPUTS) {
                let mut input = seed.clone();
                for _ in 0..=below(3) {
                    let (at, from) = (1 + below(input.len()), below(input.len()));
                    let (removed, added) = match below(6) {
                        0 => (input.len(), Vec::new()),
                        1 => (below(9), Vec::new()),
                        2 => (0, input[from..].iter().take(below(80)).copied().collect()),
                        3 => (1, [vec![0xFF; below(10)], vec![1]].concat()),
                        4 => (1, vec![0]),
                        _ => (1, vec![below(256) as u8]),
                    };
                    input.splice(at..input.len().min(at + removed), added);
                }
                refused += usize::from(!target.feed(&input));
            }
            assert!(refused > INPUTS / 10, "{} refused only {refused}", target.name);
        }
    }
}
