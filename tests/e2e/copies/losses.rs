//! A provider that goes back in time, or loses everything.

use std::fs;

use super::{BOTH, assert_both_hold, of_each, recover};
use crate::harness::{Backends, Cloud, Output, Owner, Provider, copy, tree::assert_same};

/// On SQLite, so that all that `b` has is in its folder.
fn set_up() -> (Cloud, Provider, Owner) {
    let cloud = Cloud::start();
    let (b, owner) =
        (cloud.provider_with("b", Backends { postgres: false, s3: false }, |_| {}), cloud.owner());
    owner.write("f", b"one");
    owner.grow(1, 12, 200_000);
    (cloud, b, owner)
}

/// Backs it up, and gives a way to restore that.
fn back_up(cloud: &Cloud, b: &mut Provider) -> impl Fn(&mut Provider) + use<> {
    let backup = cloud.path("backup");
    b.service.stop();
    copy(&b.service.dir, &backup);
    b.service.start();
    move |b| {
        b.service.stop();
        fs::remove_dir_all(&b.service.dir).unwrap();
        copy(&backup, &b.service.dir);
        b.service.start();
    }
}

fn assert_b_holds_the_tree(home: &Owner, owner: &Owner) {
    let out = home.dir.join(crate::harness::unique());
    home.file(&format!("get t --provider b -o {}", out.display()), 0);
    assert_same(&owner.dir.join("t"), &out);
}

#[test]
fn recovery_catches_a_roll_back_by_the_other_copy_with_no_auditor() {
    let (cloud, mut b, owner) = set_up();
    owner.file(&format!("put f {BOTH}"), 0);
    owner.file(&format!("snapshot t --volume-size 1MiB {BOTH}"), 0);
    let restore = back_up(&cloud, &mut b);
    for (seed, more) in [(2, " two"), (3, " three")] {
        owner.pipe("append f -", more.as_bytes()).expect(0);
        owner.grow(seed, 12, 200_000);
        owner.file("snapshot t", 0);
    }
    let (_, found) = recover(&cloud, &owner, 0);
    assert!(
        found
            .iter()
            .all(|it| of_each(it, "provider") == ["storage", "b"] && it["cross_checked"] == true)
    );

    restore(&mut b);
    let (heir, found) = recover(&cloud, &owner, 3);
    assert!(
        found
            .iter()
            .all(|it| it["result"] == "rolled back" && of_each(it, "behind") == [false, true])
    );
    heir.assert_holds("f", b"one two three");
    heir.files("repair --all", 0);
    assert_both_hold(&heir, "f", b"one two three");
    assert_b_holds_the_tree(&heir, &owner);
    heir.files("status", 0);
}

#[test]
fn a_new_server_under_an_old_name_is_not_blamed_and_gets_a_new_copy() {
    let (cloud, b, owner) = set_up();
    owner.file(&format!("put f {BOTH}"), 0);
    drop(b);
    let _b = cloud.provider("b");
    owner.run("providers").expect(0);
    assert_eq!(of_each(&owner.file("audit f", 4), "verdict"), ["passed", "unanswered"]);
    owner.run("repair f").expect(4).says("is now a server with other keys");
    owner.file("rm f --provider b", 0);
    owner.file("copy f --to b", 0);
    assert_both_hold(&owner, "f", b"one");
}

#[test]
fn one_that_has_lost_its_database_too_is_refilled_by_a_repair() {
    let (cloud, mut b, owner) = set_up();
    let restore = back_up(&cloud, &mut b);
    owner.file(&format!("put f {BOTH}"), 0);
    owner.file(&format!("put f --name counted --scheme sampling --tokens 50 {BOTH}"), 0);
    owner.file(&format!("snapshot t --volume-size 1MiB {BOTH}"), 0);
    owner.files("delegate f t --every 1s --heal", 0);

    restore(&mut b);
    for audited in owner.files("audit --all", 3) {
        assert_eq!(of_each(&audited, "verdict"), ["passed", "failed"]);
    }
    owner.assert_holds("f", b"one");
    owner.files("repair --all", 0);
    owner.files("audit --all", 0);
    assert_both_hold(&owner, "f", b"one");
    assert_both_hold(&owner, "counted", b"one");
    assert_b_holds_the_tree(&owner, &owner);
    crate::harness::eventually("the auditor agrees", || owner.run("status").code == Some(0));

    // And if it has only its keys left, and the home is lost too.
    b.service.stop();
    fs::remove_dir_all(b.service.dir.join("objects")).unwrap();
    for ending in ["db", "db-wal", "db-shm"] {
        _ = fs::remove_file(b.service.dir.join("storage").with_extension(ending));
    }
    b.service.start();
    assert_eq!(of_each(&owner.file("audit f", 4), "verdict"), ["passed", "unanswered"]);
    Output::of(&mut b.service.command("declare-lost")).expect(0);
    let (heir, _) = recover(&cloud, &owner, 3);
    heir.files("repair --all", 0);
    assert_both_hold(&heir, "f", b"one");
    assert_b_holds_the_tree(&heir, &owner);
    crate::harness::eventually("the auditor agrees", || heir.run("status f t").code == Some(0));
}

#[test]
fn a_version_that_no_copy_has_any_more_is_not_passed_over() {
    let (mut cloud, mut b, owner) = set_up();
    owner.file(&format!("put f {BOTH}"), 0);
    owner.file("delegate f", 0);
    let restore = back_up(&cloud, &mut b);
    cloud.storage.stop();
    owner.pipe("append f -", b" two").expect(4);
    cloud.storage.start();
    restore(&mut b);

    let (heir, _) = recover(&cloud, &owner, 3);
    for words in ["get f -o -", "repair f", "get f -o -", "status f"] {
        heir.run(words).expect(3).says("holdproof update f");
    }
    assert_eq!(
        heir.run("status f --provider storage --json").json()["files"][0]["audits_failed"],
        0
    );
    heir.write("f", b"one");
    heir.file("update f f", 0);
    assert_both_hold(&heir, "f", b"one");
}

#[test]
fn a_copy_that_was_removed_while_away_is_kept_if_another_home_has_changed_it() {
    let (mut cloud, mut b, owner) = set_up();
    owner.file(&format!("put f {BOTH}"), 0);
    let (other, _) = recover(&cloud, &owner, 0);
    cloud.storage.stop();
    other.pipe("append f -", b" two").expect(4);
    cloud.storage.start();
    b.service.stop();
    owner.file("rm f --provider b", 0);
    b.service.start();
    owner.run("audit f").expect(0).says("was not deleted");
    recover(&cloud, &owner, 4).0.assert_holds("f", b"one two");
}

#[test]
fn a_repair_from_a_folder_reaches_every_copy_though_each_is_over_its_quota() {
    let (mut cloud, mut second, owner) = set_up();
    owner.grow(1, 30, 100_000);
    let snapshot = owner.snapshot(BOTH);
    for store in [&cloud.store, &second.store] {
        store
            .list()
            .iter()
            .filter(|it| store.read(it).len() > 500_000)
            .for_each(|it| store.delete(it));
    }
    for service in [&mut cloud.storage, &mut second.service] {
        service.set("quota", "1MiB");
        service.restart();
    }
    let repaired = owner.file("repair t --from t", 0);
    assert_eq!(of_each(&repaired, "behind"), [false, false]);
    owner.assert_restores(&format!("{snapshot} --provider b"), &owner.dir.join("t"));
}
