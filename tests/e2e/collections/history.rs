//! One snapshot after another: what each costs, how they differ, and forgetting them.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use holdproof_proto::v1 as pb;
use holdproof_runtime::Role;
use serde_json::{Value, json};

use super::SMALL;
use crate::harness::{
    Cloud, MIB, Output, Owner, eventually, noise,
    relay::{Call, Relay, lost},
    under,
};

fn sent(owner: &Owner, flags: &str) -> usize {
    owner.file(&format!("snapshot t {flags}"), 0)["bytes_sent"].as_u64().unwrap() as usize
}

#[test]
fn a_repeat_reads_and_sends_only_what_has_changed() {
    let (owner, mut big) = (Cloud::shared().owner(), noise(1, 12 * MIB));
    owner.grow(1, 30, 50_000);
    owner.write("t/big", &big);
    assert!(sent(&owner, "") > 13 * MIB);
    let opens_big = |flags: &str| {
        let command = owner.command(&format!("snapshot t {flags}"));
        let traced = Output::of(&mut under(&["strace", "-fqq", "-e", "trace=openat"], &command));
        traced.expect(0).stderr.contains("\"big\"")
    };
    assert_eq!([opens_big(""), opens_big("--reread")], [false, true]);
    assert!(sent(&owner, "--reread") < 10_000);
    owner.shell("mv t/d0 t/moved; cp t/big t/copy");
    assert!(sent(&owner, "") < 60_000);
    big.splice(5 * MIB..5 * MIB, *b"inserted");
    owner.write("t/big", &big);
    assert!(sent(&owner, "") < 3 * MIB);

    // Other content, with the size and the time that it had.
    owner
        .shell("touch -r t/d1/f1 was; printf x | dd of=t/d1/f1 conv=notrunc; touch -r was t/d1/f1");
    assert_eq!(owner.file("snapshot t", 0)["changed"], 1);
    owner.assert_restores("latest", &owner.dir.join("t"));
}

#[test]
fn compression_is_kept_until_it_is_changed() {
    let owner = Cloud::shared().owner();
    for (round, (flags, is_small)) in
        [("", true), ("--compression off", false), ("", false), ("--compression 19", true)]
            .iter()
            .enumerate()
    {
        owner.write("t/f", format!("round {round}\n").repeat(60_000).as_bytes());
        assert_eq!(sent(&owner, flags) < 100_000, *is_small, "{flags}");
        owner.assert_holds("t/f", &owner.read("t/f"));
    }
    owner.run("snapshot t --compression 20").expect(2);
    owner.run("snapshot t --volume-size 1KiB").expect(2).says("from 1 MiB");
}

#[test]
fn the_counts_of_a_snapshot_and_of_a_dry_run_are_those_of_the_diff() {
    let owner = Cloud::shared().owner();
    owner.grow(1, 9, 100);
    assert_eq!(owner.file("snapshot t --dry-run", 0)["added"], 12);
    assert_eq!(owner.files("ls", 0).len(), 0);
    let first = owner.snapshot("");
    owner.shell("cd t; rm -r d0; echo more >> d1/f1; chmod 700 d2; rm d1/f4; mkdir d1/f4; touch d1/f4/in new");
    let counts = |it: Value| ["added", "changed", "removed"].map(|key| it[key].as_u64().unwrap());
    assert_eq!(counts(owner.file("snapshot t --dry-run", 0)), [2, 3, 4]);
    assert_eq!(owner.snapshots(), [first.as_str()]);
    assert_eq!(counts(owner.file("snapshot t", 0)), [2, 3, 4]);
    let diff = owner.file(&format!("diff t {} latest", &first[..12]), 0);
    assert_eq!(diff["added"], json!(["d1/f4/in", "new"]));
    assert_eq!(diff["changed"], json!(["d1/f1", "d1/f4", "d2"]));
    assert_eq!(diff["removed"], json!(["d0", "d0/f0", "d0/f3", "d0/f6"]));
    owner.run("diff t 1999-01-01 latest").expect(1).says("no snapshot `1999-01-01`");
    assert_eq!(owner.files(&format!("ls t/d0 --snapshot {first}"), 0).len(), 3);

    assert_eq!(owner.run("snapshot t").expect(0).stderr, "");
    owner.shell("rm -r t/d*");
    owner.run("snapshot t").expect(0).says("less than half of the previous");
}

#[test]
fn forgetting_frees_space_and_leaves_parity_right() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let held = || cloud.storage.database.number("SELECT charged FROM usage") as usize;
    owner.grow(1, 40, 100_000);
    let first = owner.snapshot(&format!("{SMALL} --parity 20%"));
    owner.grow(2, 30, 100_000);
    let second = owner.snapshot("");
    owner.shell("rm -r t/d0 t/d1");
    let last = owner.snapshot("");
    let (before, dry) = (held(), owner.file("forget t --keep-last 1 --dry-run", 0));
    assert_eq!(owner.snapshots().len(), 3);
    let forgot = owner.file("forget t --keep-last 1", 0);
    // 57 files are gone. How much parity goes with them depends on where the keys put the cuts.
    for it in [dry, forgot] {
        assert_eq!(it["forgotten"], json!([first, second]));
        assert!(
            (57 * 100_000..before).contains(&(it["bytes_freed"].as_u64().unwrap() as usize)),
            "{it}"
        );
    }
    owner.run("forget t latest").expect(1).says("would leave no snapshot");
    owner.run(&format!("get t --snapshot {first} -o out")).expect(1).says("no snapshot");
    assert_eq!(owner.file("forget t", 0)["bytes_freed"], 0);

    // Each stripe bears the loss of one chunk, and the largest are those with content.
    owner.drop_cache();
    let rows = owner.all_rows();
    let largest = rows.iter().max_by_key(|row| row.len).unwrap();
    cloud.store.delete(&cloud.object(*largest));
    owner.assert_restores(&last, &owner.dir.join(&last));
    assert_eq!(owner.file("repair t", 0)["repaired_chunks"], 1);

    // The room is used again.
    let volumes = owner.file("ls", 0)["volumes"].clone();
    owner.grow(3, 20, 100_000);
    owner.snapshot("");
    assert_eq!(owner.file("ls", 0)["volumes"], volumes);
    owner.file("rm t", 0);
    assert_eq!(owner.catalog().number("SELECT COUNT(*) FROM files"), 0);
    eventually("all its room is free", || held() == 0);
}

#[test]
fn an_interrupted_snapshot_carries_on_from_its_checkpoint() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.grow(1, 20, MIB);
    owner.write("t/large", &noise(2, 120 * MIB));
    let (relay, commits) =
        (Relay::start(&cloud.storage, &[owner.identity()]), Arc::new(AtomicUsize::new(0)));
    relay.on(move |call: Call| {
        // The first makes the collection, and the second is a checkpoint.
        let seen = commits.fetch_add((call.method == "CommitVersion").into(), Ordering::SeqCst);
        async move { if seen >= 2 { lost() } else { call.pass().await } }
    });
    owner.redirect(Role::Storage, &relay.url);
    owner.run("snapshot t --compression off").expect(4);
    owner.env.clear();
    assert_eq!(owner.snapshots().len(), 0);
    owner.file("forget t", 0);
    let taken = owner.file("snapshot t", 0);
    assert!(taken["bytes_sent"].as_u64().unwrap() < 78 * MIB as u64, "{taken}");
    assert_eq!((&taken["added"], owner.snapshots().len()), (&json!(24), 1));
    owner.assert_restores("latest", &owner.dir.join("t"));
}

#[test]
fn one_file_takes_only_its_own_packs() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.grow(1, 160, 100_000);
    owner.file("snapshot t", 0);
    let (relay, fetched) =
        (Relay::start(&cloud.storage, &[owner.identity()]), Arc::new(AtomicUsize::new(0)));
    let count = fetched.clone();
    relay.on(move |mut call: Call| {
        let count = count.clone();
        async move {
            if call.method == "Fetch" {
                let request: pb::FetchRequest = call.message().await.unwrap();
                count.fetch_add(request.chunks.len(), Ordering::SeqCst);
            }
            call.pass().await
        }
    });
    owner.redirect(Role::Storage, &relay.url);
    owner.drop_cache();
    // A frame may lie across two packs. The first time, the head, the index and the listings come too.
    for (name, most) in [("t/d1/f100", 5), ("t/d2/f2", 2)] {
        owner.assert_holds(name, &owner.read(name));
        assert!((1..=most).contains(&fetched.swap(0, Ordering::SeqCst)));
    }
}

#[test]
fn a_damaged_cache_is_made_again_and_blames_nobody() {
    let owner = Cloud::shared().owner();
    owner.grow(1, 200, 1000);
    let id = owner.snapshot("");
    let cache =
        || std::fs::read_dir(owner.home().join("cache")).unwrap().next().unwrap().unwrap().path();
    for change in [
        "DELETE FROM pieces",
        "UPDATE pieces SET start = start + 1",
        "DROP TABLE listed",
        "UPDATE packs SET content = x'00'",
    ] {
        owner.snapshots();
        owner.files("ls t", 0);
        rusqlite::Connection::open(cache()).unwrap().execute_batch(change).unwrap();
        owner.assert_restores(&id, &owner.dir.join(&id));
    }
    owner.snapshots();
    std::fs::write(cache(), noise(1, 50_000)).unwrap();
    assert!(sent(&owner, "") < 10_000);
    assert_eq!(owner.file("status t", 0)["audits_failed"], 0);
}
