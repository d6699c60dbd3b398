//! Storing, reading and changing a file that has copies.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use super::{BOTH, assert_both_hold, of_each, recover, set_up};
use crate::harness::{MIB, noise, relay::Relay};

#[test]
fn every_scheme_has_copies_from_one_reading_or_added_later() {
    let (cloud, b, owner) = set_up();
    let fetches = Arc::new(AtomicUsize::new(0));
    let (relay, count) = (Relay::start(&cloud.storage, &[owner.identity()]), fetches.clone());
    relay.on(move |call| {
        count.fetch_add(usize::from(call.method == "Fetch"), Relaxed);
        call.pass()
    });
    for (seed, scheme) in (0..).zip(["algebraic", "capdp", "sampling", "secdpos", "zss", "bls"]) {
        let content = noise(seed, if scheme == "algebraic" { 2 * MIB } else { 9000 });
        let tokens = if ["sampling", "secdpos"].contains(&scheme) { "--tokens 20" } else { "" };
        let words = format!(
            "put - --name {scheme} --scheme {scheme} {tokens} {BOTH} --storage-url {}",
            relay.url
        );
        let said = owner.pipe(&words, &content).expect(0).says("at storage, b");
        assert_eq!(said.stderr.contains("could keep one between them"), scheme == "secdpos");
        // A deduplicated file may never be sent to the first provider, so the second gets it from there.
        assert_eq!(fetches.swap(0, Relaxed) > 0, scheme == "secdpos", "{scheme}");
        let audited = owner.file(&format!("audit {scheme}"), 0);
        assert_eq!(of_each(&audited, "distinct"), [scheme != "secdpos"; 2]);
        assert_both_hold(&owner, scheme, &content);

        let (later, content) = (format!("{scheme}-later"), noise(seed + 100, 9000));
        owner.pipe(&format!("put - --name {later} --scheme {scheme} --to b"), &content).expect(0);
        assert_eq!(owner.file(&format!("copy {later} --to storage"), 0)["result"], "copied");
        assert_eq!(owner.file(&format!("copy {later} {BOTH}"), 0)["bytes_sent"], 0);
        assert_eq!(
            of_each(&owner.file(&format!("audit {later}"), 0), "provider"),
            ["b", "storage"]
        );
        owner.assert_holds(&format!("{later} --provider storage"), &content);

        if tokens.is_empty() {
            owner.pipe(&format!("append {later} -"), b"more").expect(0);
            owner.file(&format!("audit {later} --full"), 0);
            owner.assert_holds(
                &format!("{later} --provider storage"),
                &[&content[..], b"more"].concat(),
            );
        }
    }
    assert_eq!(owner.files("rm --all", 0).len(), 12);
    for service in [&cloud.storage, &b.service] {
        assert_eq!(service.database.numbers("SELECT charged FROM usage"), [0]);
    }
}

#[test]
fn a_file_comes_back_whenever_each_chunk_survives_somewhere() {
    let (cloud, b, owner) = set_up();
    let content = owner.store(5 * MIB, BOTH);
    let (first, second) = (owner.rows_at("storage"), owner.rows_at("b"));
    for at in 0..first.len() {
        match at % 2 {
            0 => cloud.store.delete(&cloud.object(first[at])),
            _ => _ = b.store.damage_in(b.object(second[at]), |bytes| bytes[7] ^= 1),
        }
    }
    owner.run("get f -o out").expect(0).says("came from another provider");
    assert!(owner.read("out") == content);
    owner.run("get f --provider b -o alone").expect(3);
    let status = owner.file("status f", 3);
    assert!(of_each(&status, "health") == ["damaged", "damaged"] && status["good_copies"] == 0);

    assert_eq!(owner.file("repair f --provider b", 0)["repaired_chunks"], first.len() / 2);
    let located = owner.file("locate f", 3);
    assert!(of_each(&located, "verdict") == ["failed", "passed"] && located["verdict"] == "failed");
    owner.run("status f").expect(3).says("damaged    f at storage").says("good copies: 1 of 2");
    let evidence = owner.file("evidence export f -o case", 0);
    assert!(evidence["provider"] == "storage" && evidence["finding"] == "server_at_fault");
    assert_eq!(owner.file("evidence export f --provider b -o other", 0)["finding"], "intact");
    owner.file("repair f", 0);
    assert_both_hold(&owner, "f", &content);

    cloud.store.delete(&cloud.object(first[1]));
    b.lose(second[1]);
    owner.run("get f -o none").expect(3);
    owner.file("repair f", 3);
    owner.file("repair f --from f", 0);

    owner.file("rm f --provider b", 0);
    cloud.store.delete(&cloud.object(first[1]));
    owner.run("copy f --to b").expect(3).says("at `storage`, the server says that it lacks");
    assert_eq!(owner.file("status f", 3)["good_copies"], 0);
}

#[test]
fn a_slow_provider_is_not_waited_for() {
    let (cloud, _b, owner) = set_up();
    let content = owner.store(2 * MIB, BOTH);
    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    relay.on(|call| async move {
        if call.method == "Fetch" {
            std::future::pending::<()>().await;
        }
        call.pass().await
    });
    // Waiting for it would outlast any test.
    owner.assert_holds(&format!("f --timeout 1h --storage-url {}", relay.url), &content);
    assert_eq!(owner.file("status f", 0)["audits_failed"], 0);
}

#[test]
fn a_copy_whose_provider_is_away_falls_behind_unblamed_and_catches_up() {
    let (mut cloud, mut b, owner) = set_up();
    let mut content = owner.store(8 * MIB, BOTH);
    owner.file("delegate f --every 1s", 0);
    for (at, name) in ["storage", "b"].into_iter().enumerate() {
        let away = if at == 0 { &mut cloud.storage } else { &mut b.service };
        away.stop();
        owner.assert_holds("f", &content);
        content[100] ^= 1;
        owner.write("f", &content);
        let updated = owner.file("update f f", 4);
        assert_eq!(of_each(&updated, "behind"), [at == 0, at == 1]);
        owner.assert_holds("f", &content);
        assert_eq!(of_each(&owner.file("audit f", 4), "verdict")[at], "unanswered");
        away.start();

        // It holds what it was given, but it is never read in place of the newer one.
        owner
            .run("audit f")
            .expect(4)
            .says(&format!("passed      f at {name}"))
            .says("this copy is behind");
        owner.assert_holds("f", &content);
        content.extend(b"more");
        let appended = owner.pipe("append f - --json", b"more").expect(0).json();
        assert!(appended["files"][0]["bytes_sent"].as_u64().unwrap() < 7 * MIB as u64);
        assert_both_hold(&owner, "f", &content);
    }
    assert!(!owner.verdicts().contains(&"failed".into()));

    // Nor is an old version given when it is all that can be reached.
    b.service.stop();
    owner.pipe("append f -", b"last").expect(4);
    owner.write("g", b"new");
    assert_eq!(of_each(&owner.file(&format!("put g {BOTH}"), 4), "behind"), [false, true]);
    b.service.start();
    cloud.storage.stop();
    owner.run("get f -o -").expect(4);
    owner.pipe("append f -", b"fork").expect(4);
    assert!(
        owner.run("get f --provider b -o -").expect(0).says("not the newest").stdout == content
    );
    cloud.storage.start();
    owner.files("repair --all", 0);
    assert_both_hold(&owner, "f", &[&content[..], b"last"].concat());
    assert_both_hold(&owner, "g", b"new");
}

#[test]
fn two_homes_that_each_changed_another_copy_lose_nothing() {
    let (mut cloud, mut b, owner) = set_up();
    owner.write("f", b"root");
    owner.file(&format!("put f {BOTH}"), 0);
    let (other, _) = recover(&cloud, &owner, 0);
    b.service.stop();
    owner.pipe("append f -", b" left").expect(4);
    b.service.start();
    cloud.storage.stop();
    other.pipe("append f -", b" right").expect(4);
    other.pipe("append f -", b" again").expect(4);
    cloud.storage.start();

    let (heir, found) = recover(&cloud, &owner, 1);
    assert_eq!(of_each(&found[0], "forked"), [true, true]);
    for home in [&owner, &other, &heir] {
        assert_eq!(of_each(&home.file("status f", 1), "forked"), [true, true]);
        home.run("get f -o -").expect(1).says("changed independently");
        home.pipe("append f -", b"!").expect(1).says("changed independently");
        home.run("repair f").expect(1).says("forked");
        home.run("rm f --provider b").expect(1).says("--drop-changes");
        home.assert_holds("f --provider storage", b"root left");
        home.assert_holds("f --provider b", b"root right again");
    }
    owner.file("rm f --provider b --drop-changes", 0);
    owner.file("copy f --to b", 0);
    assert_both_hold(&owner, "f", b"root left");
    // The others are never told to remove what is left.
    other.assert_holds("f", b"root left");
    assert_eq!(of_each(&heir.file("audit f", 0), "provider"), ["storage"]);
}

#[test]
fn a_change_by_a_home_that_knows_of_no_copies_leaves_them_behind() {
    let (mut cloud, _b, owner) = set_up();
    owner.write("f", b"one");
    owner.file("put f", 0);
    let (unaware, _) = recover(&cloud, &owner, 0);
    owner.file("copy f --to b", 0);
    unaware.pipe("append f -", b" two").expect(0);
    owner.pipe("append f -", b" three").expect(0);
    assert_both_hold(&owner, "f", b"one two three");

    owner.file("put f --name g --to b", 0);
    cloud.storage.stop();
    assert_eq!(owner.file("put f --name g", 0)["result"], "unchanged");
    owner.file("put f --name new", 4);
}
