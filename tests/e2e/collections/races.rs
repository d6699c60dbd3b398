//! Two homes, a reader and the auditor, all at once.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
};

use holdproof_runtime::Role;
use serde_json::json;

use super::SMALL;
use crate::harness::{
    Cloud, Output, Owner, eventually,
    relay::{Call, Relay},
    tree::{assert_same, copy_exactly, each},
    unique,
};

/// Runs a command, and `meanwhile` just before its call of `method` with this number, from 0. Gives
/// nothing if it made no such call.
fn interrupted(
    cloud: &Cloud,
    owner: &Owner,
    words: &str,
    (method, number): (&'static str, usize),
    meanwhile: impl FnOnce(),
) -> Option<Output> {
    let (relay, calls) =
        (Relay::start(&cloud.storage, &[owner.identity()]), Arc::new(AtomicUsize::new(0)));
    let gate = Arc::new(tokio::sync::Semaphore::new(0));
    let (counted, waiting) = (calls.clone(), gate.clone());
    relay.on(move |call: Call| {
        let is_it = call.method == method && counted.fetch_add(1, Ordering::SeqCst) == number;
        let gate = waiting.clone();
        async move {
            if is_it {
                gate.acquire().await.unwrap().forget();
            }
            call.pass().await
        }
    });
    let mut child =
        owner.spawn(&format!("{words} --json --timeout 5m --{}-url {}", Role::Storage, relay.url));
    let has_come = || calls.load(Ordering::SeqCst) > number;
    eventually("it comes to that call", || has_come() || child.try_wait().unwrap().is_some());
    let has_come = has_come().then(meanwhile);
    gate.add_permits(1);
    let output = Output::wait(child);
    has_come.map(|()| output)
}

/// `t` has a snapshot of seed 1, and then one of seed 2. The second home's folder is of seed 1.
fn two_homes(cloud: &Cloud) -> [Owner; 2] {
    let owner = cloud.owner();
    for seed in [1, 2] {
        owner.grow(seed, 8, 100_000);
        owner.snapshot(SMALL);
    }
    let other = owner.second_home(cloud, 0);
    other.grow(1, 11, 100_000);
    [owner, other]
}

fn assert_never_blamed(owner: &Owner) {
    owner.file("verify t", 0);
    assert!(!each(&owner.file("history t", 0)["audits"], "verdict").contains(&"failed".into()));
}

#[test]
fn a_snapshot_that_relies_on_pieces_wins_a_race_with_the_forget_that_frees_them() {
    let cloud = Cloud::start();
    for commit in 0.. {
        let [owner, other] = two_homes(&cloud);
        let forget = || _ = owner.file("forget t --keep-last 1", 0);
        let Some(output) =
            interrupted(&cloud, &other, "snapshot t", ("CommitVersion", commit), forget)
        else {
            return assert!(commit >= 2);
        };
        output.expect(0);
        assert_eq!(owner.snapshots().len(), 2);
        owner.assert_restores("latest", &other.dir.join("t"));
        [owner, other].iter().for_each(assert_never_blamed);
    }
}

#[test]
fn a_forget_that_loses_a_race_with_a_snapshot_keeps_what_that_needs() {
    let cloud = Cloud::start();
    for commit in 0.. {
        let [owner, other] = two_homes(&cloud);
        let (words, take) =
            (format!("forget t {}", owner.snapshots()[0]), || _ = other.snapshot(""));
        let Some(output) = interrupted(&cloud, &owner, &words, ("CommitVersion", commit), take)
        else {
            return assert!(commit >= 2);
        };
        output.expect(0);
        let [kept, new] = owner.snapshots().try_into().unwrap();
        owner.assert_restores(&kept, &owner.dir.join(&kept));
        owner.assert_restores(&new, &other.dir.join(&new));
        [owner, other].iter().for_each(assert_never_blamed);
    }
}

#[test]
fn a_forget_that_starts_over_drops_the_snapshot_that_was_meant() {
    let cloud = Cloud::start();
    let [owner, other] = two_homes(&cloud);
    let (before, mut new) = (owner.snapshots(), String::new());
    let take = || new = other.snapshot("");
    interrupted(&cloud, &owner, "forget t latest", ("CommitVersion", 0), take).unwrap().expect(0);
    assert_eq!(owner.snapshots(), [before[0].clone(), new]);
}

#[test]
fn both_of_two_snapshots_that_race_are_kept() {
    let cloud = Cloud::start();
    let [owner, other] = two_homes(&cloud);
    for commit in 0.. {
        owner.grow(10 + commit as u64, 6, 100_000);
        other.grow(20 + commit as u64, 6, 100_000);
        let (before, mut theirs) = (owner.snapshots().len(), String::new());
        let take = || {
            owner.run("forget t").expect(1).says("another command");
            theirs = other.snapshot("")
        };
        let Some(output) =
            interrupted(&cloud, &owner, "snapshot t", ("CommitVersion", commit), take)
        else {
            assert!(commit >= 2);
            break;
        };
        let ours = output.expect(0).json()["files"][0]["snapshot"].as_str().unwrap().to_owned();
        assert_eq!(other.snapshots().len(), before + 2);
        other.assert_restores(&ours, &owner.dir.join("t"));
        owner.assert_restores(&theirs, &other.dir.join("t"));
    }
    [owner, other].iter().for_each(assert_never_blamed);
}

#[test]
fn a_get_that_loses_a_race_with_a_forget_follows_its_pieces_or_says_so() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    for is_kept in [true, false] {
        owner.grow(1, 30, 100_000);
        let first = owner.snapshot(SMALL);
        owner.shell("rm t/*/f*[1-9]");
        let (second, out) = (owner.snapshot(""), unique());
        let words = format!("get t -o {out} --snapshot {}", if is_kept { &second } else { &first });
        let forget =
            || assert_eq!(owner.file("forget t --keep-last 1", 0)["forgotten"], json!([first]));
        let output = interrupted(&cloud, &owner, &words, ("Fetch", 0), forget).unwrap();
        match is_kept {
            true => {
                drop((output.expect(0), assert_same(&owner.dir.join("t"), &owner.dir.join(out))))
            }
            false => drop(output.expect(1).says("forgotten meanwhile")),
        }
        assert_never_blamed(&owner);
        owner.file("rm t", 0);
    }
}

#[test]
fn two_homes_a_reader_and_the_auditor_at_once() {
    let cloud = Cloud::start();
    let (homes, done) = (two_homes(&cloud), AtomicBool::new(false));
    let ([owner, _], copies) = (&homes, Mutex::new(BTreeMap::<String, PathBuf>::new()));
    copies
        .lock()
        .unwrap()
        .extend(owner.snapshots().into_iter().map(|id| (id.clone(), owner.dir.join(id))));
    owner.file("delegate t --every 1s --full-every 2s", 0);
    // A command that keeps losing races may give up, and then has changed nothing.
    let run = |home: &Owner, words: &str| {
        let output = home.run(&format!("{words} --json"));
        let is_conflict = output.code == Some(1) && output.stderr.contains("conflict");
        (!is_conflict).then(|| output.expect(0).json()["files"][0].clone())
    };
    let write = |seed: u64, home: &Owner| {
        let mut own = Vec::new();
        for round in 0..4 {
            home.grow(seed + round % 2, 8, 100_000);
            let Some(taken) = run(home, "snapshot t") else { continue };
            let id = taken["snapshot"].as_str().unwrap().to_owned();
            copy_exactly(&home.dir.join("t"), &home.dir.join(&id));
            copies.lock().unwrap().insert(id.clone(), home.dir.join(&id));
            if let Some(old) = own.pop() {
                copies.lock().unwrap().remove(&old);
                run(home, &format!("forget t {old}"));
            }
            own.push(id);
        }
    };
    std::thread::scope(|scope| {
        let writers = [(1, &homes[0]), (2, &homes[1])]
            .map(|(seed, home)| scope.spawn(move || write(seed, home)));
        scope.spawn(|| {
            let kept = owner.snapshots().remove(0);
            while !done.load(Ordering::Relaxed) {
                owner.assert_restores(&kept, &owner.dir.join(&kept));
                run(owner, "audit t");
            }
        });
        let results = writers.map(|writer| writer.join());
        done.store(true, Ordering::Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    let copies = copies.into_inner().unwrap();
    assert!(copies.len() >= 3);
    copies.iter().for_each(|(id, copy)| homes[1].assert_restores(id, copy));
    homes.iter().for_each(assert_never_blamed);
}
