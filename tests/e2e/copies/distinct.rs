//! Providers that pool their disks.

use super::{BOTH, of_each, set_up};
use crate::harness::MIB;

/// The two keep one copy's chunks between them, and each keeps its own tags, which are small.
#[test]
fn two_that_keep_one_copy_between_them_cannot_both_pass() {
    for scheme in ["algebraic", "capdp", "sampling", "zss", "bls", "secdpos"] {
        let (cloud, b, owner) = set_up();
        owner.store(
            if scheme == "algebraic" { 2 * MIB } else { 9000 },
            &format!("--scheme {scheme} {BOTH}"),
        );
        let rows = || owner.rows_at("storage").into_iter().zip(owner.rows_at("b"));
        let pairs = Vec::from_iter(
            rows().map(|(a, b_row)| (cloud.object(a), b.object(b_row), a.len as usize)),
        );
        let own = Vec::from_iter(
            pairs.iter().map(|(first, second, _)| (cloud.store.read(first), b.store.read(second))),
        );
        for keeper in [0, 1] {
            for ((first, second, len), (ours, theirs)) in pairs.iter().zip(&own) {
                let kept = &[ours, theirs][keeper][..*len];
                cloud.store.write(first, [kept, &ours[*len..]].concat());
                b.store.write(second, [kept, &theirs[*len..]].concat());
            }
            let audited = owner.run("audit f --json");
            let verdicts = of_each(&audited.json()["files"][0], "verdict");
            if scheme == "secdpos" {
                assert_eq!(verdicts, ["passed", "passed"]);
                owner.run("status f").says("could keep one between them");
            } else {
                assert!(
                    verdicts[keeper] == "passed" && verdicts[1 - keeper] == "failed",
                    "{scheme}: {verdicts:?}"
                );
            }
        }
    }
}
