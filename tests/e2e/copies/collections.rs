//! Collections that have copies.

use super::{BOTH, of_each, recover, set_up};
use crate::harness::{Owner, tree::assert_same, unique};

#[track_caller]
fn assert_gives_the_tree(home: &Owner, of: &Owner, flags: &str) {
    let out = unique();
    home.file(&format!("get t -o {out} {flags}"), 0);
    assert_same(&of.dir.join("t"), &home.dir.join(out));
}

#[test]
fn each_copy_has_every_snapshot_and_makes_up_for_the_other() {
    let (mut cloud, mut b, owner) = set_up();
    owner.grow(1, 12, 200_000);
    owner.file("snapshot t --volume-size 1MiB", 0);
    owner.file("delegate t --every 1s", 0);
    owner.file("copy t --to b", 0);
    let (other, _) = recover(&cloud, &owner, 0);
    owner.grow(2, 12, 200_000);
    assert_eq!(of_each(&owner.file("snapshot t", 0), "behind"), [false, false]);
    // With so short a period it may be overdue, which is not what is tested.
    let status = owner.run("status t --json").json();
    assert_eq!(of_each(&status["files"][0], "delegated"), [true, true]);
    let (first, second) = (owner.rows_at("storage"), owner.rows_at("b"));
    assert!(owner.volumes_at("b").len() > 2 && first.len() == second.len());
    assert!(first.iter().all(|row| !second.contains(row)));
    owner.file("revoke t", 0);

    for at in 0..first.len() {
        if at % 2 == 0 { cloud.store.delete(&cloud.object(first[at])) } else { b.lose(second[at]) }
    }
    assert_gives_the_tree(&other, &owner, "");
    assert_eq!(of_each(&owner.file("locate t", 3), "verdict"), ["failed", "failed"]);
    owner.file("repair t", 0);
    assert_gives_the_tree(&owner, &owner, "--provider b");

    for (seed, at) in [(3, 0), (4, 1)] {
        let away = if at == 0 { &mut cloud.storage } else { &mut b.service };
        away.stop();
        std::fs::remove_dir_all(owner.dir.join("t")).unwrap();
        owner.grow(seed, 12, 200_000);
        assert_eq!(of_each(&owner.file("snapshot t", 4), "behind"), [at == 0, at == 1]);
        owner.file("forget t --keep-last 1", 4);
        assert_gives_the_tree(&owner, &owner, "");
        away.start();
        owner.file("snapshot t", 0);
        assert_gives_the_tree(&owner, &owner, ["--provider storage", "--provider b"][at]);
        assert_eq!(
            owner.rows_at("storage").len(),
            owner.rows_at("b").len(),
            "what was forgotten is gone from both"
        );
    }
    owner.file("verify t", 0);

    owner.file("rm t --provider storage", 0);
    owner.grow(5, 12, 200_000);
    owner.file("snapshot t", 0);
    assert_gives_the_tree(&recover(&cloud, &owner, 0).0, &owner, "");
    owner.file("rm t", 0);
    for service in [&cloud.storage, &b.service] {
        assert_eq!(service.database.numbers("SELECT charged FROM usage"), [0]);
    }
}

#[test]
fn either_side_of_a_forked_collection_can_be_fetched() {
    let (mut cloud, mut b, owner) = set_up();
    owner.grow(1, 8, 200_000);
    owner.file(&format!("snapshot t --volume-size 1MiB {BOTH}"), 0);
    let (other, _) = recover(&cloud, &owner, 0);
    b.service.stop();
    owner.grow(2, 8, 200_000);
    owner.file("snapshot t", 4);
    b.service.start();
    cloud.storage.stop();
    other.grow(3, 12, 200_000);
    other.file("snapshot t", 4);
    cloud.storage.start();
    for home in [&owner, &other] {
        home.run("snapshot t").expect(1).says("changed independently");
        home.run("forget t --keep-last 1").expect(1);
        assert_gives_the_tree(home, &owner, "--provider storage");
        assert_gives_the_tree(home, &other, "--provider b");
    }
}

#[test]
fn homes_that_take_snapshots_at_once_keep_the_copies_together() {
    let (cloud, _b, owner) = set_up();
    owner.grow(1, 4, 200_000);
    owner.file(&format!("snapshot t --volume-size 1MiB {BOTH}"), 0);
    let (other, _) = recover(&cloud, &owner, 0);
    for round in 1..=3 {
        let running = [(&owner, 10), (&other, 20)].map(|(home, seed)| {
            home.grow(seed + round, 8, 200_000);
            home.spawn("snapshot t")
        });
        for child in running {
            crate::harness::Output::wait(child).expect(0);
        }
    }
    owner.file("verify t", 0);
    let listed = |at| owner.file(&format!("snapshots t --provider {at}"), 0)["snapshots"].clone();
    assert!(listed("b") == listed("storage") && listed("b").as_array().unwrap().len() == 7);
}
