//! Changing stored files.

use std::{fs, io::Read, time::Duration};

use holdproof_records::{Answer, Digest};
use holdproof_schemes::Registry;

use crate::harness::{
    Backends, Cloud, MIB, Output, Owner, amount, cheat::Cheat, eventually, files_under, noise,
};

fn sent(report: &serde_json::Value) -> usize {
    report["bytes_sent"].as_u64().unwrap() as usize
}

/// A second machine with the same keys and catalog.
fn twin(cloud: &Cloud, owner: &Owner) -> Owner {
    let twin = cloud.newcomer();
    for path in files_under(&owner.home()) {
        twin.write(
            path.strip_prefix(&owner.dir).unwrap().to_str().unwrap(),
            &fs::read(&path).unwrap(),
        );
    }
    twin
}

#[test]
fn random_edits_match_a_model_under_every_scheme_that_has_updates() {
    let cloud = Cloud::start();
    for (seed, profile) in
        (1..).zip(Registry::standard().profiles().filter(|profile| profile.updates))
    {
        let (owner, mut dice) = (cloud.owner(), noise(seed, 4096).into_iter());
        let mut roll = |bound: usize| {
            dice.by_ref().take(4).fold(0, |n, byte| n << 8 | usize::from(byte)) % bound
        };
        let mut model = owner.store(3 * MIB, &format!("--scheme {}", profile.name));
        for step in 0..amount(14, 24) {
            let mut edges = vec![0];
            owner
                .rows()
                .iter()
                .for_each(|row| edges.push(edges[edges.len() - 1] + row.plaintext_len()));
            let mut place = || match roll(3) {
                0 => roll(model.len() + 1),
                _ => (edges[roll(edges.len())] + roll(3)).saturating_sub(1).min(model.len()),
            };
            let (a, b) = (place(), place());
            let (at, end) = if step == 12 {
                (0, model.len())
            } else {
                (a.min(b), [a.max(b), a.min(b)][roll(2)])
            };
            let len = if step == 12 {
                0
            } else {
                [0, 1, 5000, MIB, 3 * MIB][roll(if model.len() > 5 * MIB { 3 } else { 5 })]
            };
            // Zeros and earlier content make chunks repeat, leave and come back.
            let insert =
                [noise(step, len), vec![0; len], noise(3 * MIB as u64, len)][roll(3)].clone();
            owner.write("insert", &insert);
            let (words, range) = match roll(4) {
                0 if step != 12 => ("append f insert".into(), model.len()..model.len()),
                1 => ("update f f".into(), at..end),
                _ => (format!("edit f --at {at} --remove {} --insert insert", end - at), at..end),
            };
            model.splice(range, insert);
            owner.write("f", &model);
            let case = format!("{} step {step}: {words}", profile.name);
            let changed = owner.file(&words, 0);
            assert_eq!(changed["size"], model.len(), "{case}");
            owner.assert_holds("f", &model);
            assert_eq!(owner.file("audit f --full", 0)["version"], changed["version"], "{case}");
            owner.file("audit f --damage 50%", 0);
            assert_eq!(owner.file("update f f", 0)["bytes_sent"], 0, "{case}");
        }
    }
}

#[test]
fn a_small_change_moves_about_two_chunks() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let mut content = owner.store(48 * MIB, "");
    content.splice(20 * MIB..20 * MIB, *b"inserted");
    owner.write("f", &content);
    let updated = owner.file("update f f", 0);
    assert!(updated["version"] == 2 && (1..5 * MIB).contains(&sent(&updated)));
    assert_eq!(
        (sent(&owner.file("update f f", 0)), owner.file("ls", 0)["version"].clone()),
        (0, 2.into())
    );

    // Only the chunks at the edges are fetched, so damage between them is not even noticed.
    cloud.store.delete(&cloud.object(owner.rows()[10]));
    assert!(sent(&owner.file("edit f --at 2MiB --remove 30MiB", 0)) < 5 * MIB);
    content.drain(2 * MIB..32 * MIB);
    owner.pipe("append f -", b"tail").expect(0);
    content.extend(b"tail");
    owner.assert_holds("f", &content);
    owner.run("edit f --at 1GiB --remove 1").expect(1).says("past its end");
    owner.run("edit f --at 0").expect(2);
    owner.run("update nothing f").expect(1).says("no stored file");
}

#[test]
fn a_folder_gains_new_files_and_keeps_those_that_are_gone() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    for name in ["same", "changed", "gone"] {
        owner.write(&format!("d/{name}"), name.as_bytes());
    }
    owner.files("put d --scheme bls", 0);
    owner.write("d/changed", b"other");
    owner.write("d/sub/new", b"new");
    fs::remove_file(owner.dir.join("d/gone")).unwrap();
    let files = owner.files("update d d", 0);
    let results: Vec<String> = files
        .iter()
        .map(|it| format!("{} {}", it["name"], it["result"]).replace('"', ""))
        .collect();
    assert_eq!(
        results,
        ["d/changed updated", "d/same unchanged", "d/sub/new stored", "d/gone gone"]
    );
    assert_eq!(files[2]["scheme"], "bls");
    owner.assert_holds("d/gone", b"gone");
    owner.assert_holds("d/changed", b"other");
    for typo in ["update d d/same", "update d nothing"] {
        assert!(!owner.run(typo).expect(1).says("is not a folder").text().contains("holdproof rm"));
    }
    owner.run("append d d/same").expect(2).says("one file");
}

#[test]
fn token_schemes_refuse_and_say_what_to_do() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles().filter(|profile| !profile.updates) {
        let owner = cloud.owner();
        let content = owner.store(1000, &format!("--scheme {}", profile.name));
        owner.write("g", b"other");
        for words in ["update f g", "append f g", "edit f --at 0 --remove 1"] {
            owner.run(words).expect(1).says("cannot change").says("holdproof put");
        }
        owner.assert_holds("f", &content);
    }
}

#[test]
fn of_two_updates_that_race_one_wins() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme capdp");
    let other = twin(&cloud, &owner);
    for rival in [&owner, &other] {
        // The first has its version in hand, and waits for its input.
        let mut first = owner.spawn("update f -");
        let mut input = first.stdin.take().unwrap();
        std::io::Write::write_all(&mut input, &noise(1, MIB)).unwrap();
        rival.write("g", b"the rival's");
        let (second, same_home) = (rival.run("update f g"), rival.dir == owner.dir);
        drop(input);
        let (winner, loser) =
            if same_home { (Output::wait(first), second) } else { (second, Output::wait(first)) };
        winner.expect(0);
        loser.expect(1).says("conflict");
        owner.assert_holds("f", &if same_home { noise(1, MIB) } else { b"the rival's".to_vec() });
        owner.file("audit f", 0);
        owner.file("edit f --at 0 --remove 1", 0);
    }
}

#[test]
fn after_a_kill_at_any_point_the_file_is_old_or_new_and_a_rerun_finishes() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    let mut model = owner.store(1000, "--scheme capdp");
    let started = std::time::Instant::now();
    owner.write("more", &noise(0, 9000));
    owner.file("append f more", 0);
    model.extend(noise(0, 9000));
    for (round, pause) in (1..=30).map(|n| (n, started.elapsed() * n / 25)).collect::<Vec<_>>() {
        let more = noise(round.into(), 9000);
        owner.write("more", &more);
        let mut append = owner.spawn("append f more");
        std::thread::sleep(pause);
        if round % 3 == 0 {
            cloud.storage.kill();
            append.wait().unwrap();
            cloud.storage.start();
        }
        append.kill().unwrap();
        append.wait().unwrap();
        let (old, new) = (model.clone(), [model, more].concat());
        let now =
            if round % 2 == 0 { owner.run("get f -o -").expect(0).stdout } else { old.clone() };
        assert!(now == old || now == new);
        if owner.file("ls", 0)["size"] != new.len() {
            owner.file("append f more", 0);
        }
        owner.assert_holds("f", &new);
        owner.file("audit f", 0);
        model = new;
    }
}

#[test]
fn a_commit_whose_receipt_was_lost_is_finished_and_not_done_twice() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    owner.write("more", b"once");
    owner.catalog().run("CREATE TRIGGER crash BEFORE UPDATE OF version ON files BEGIN SELECT RAISE(FAIL, 'crash'); END");
    owner.file("append f more", 1);
    owner.catalog().run("DROP TRIGGER crash");
    owner.run("get f -o -").expect(0);
    owner.run("append f more").expect(0).says("not made again");
    owner.assert_holds("f", &[&content[..], b"once"].concat());
    assert_eq!(owner.file("append f more", 0)["version"], 3, "once reported, it is a new wish");
}

#[test]
fn chunks_that_left_are_collected_but_not_from_under_a_download() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("collect-after", "4s")
    });
    let owner = cloud.owner();
    let content = owner.store(48 * MIB, "");
    let (mut get, mut received) = (owner.spawn("get f -o -"), vec![0]);
    get.stdout.as_mut().unwrap().read_exact(&mut received).unwrap();
    owner.pipe("update f -", b"short").expect(0);
    let expiry = cloud.storage.database.number("SELECT MAX(expires) FROM chunks");
    // Past the chunks' time, and past the collector's next round.
    eventually("they would have gone", || holdproof_records::Timestamp::now().0 > expiry + 5000);
    received.extend(Output::wait(get).expect(0).stdout);
    assert!(received == content);
    eventually("only the new chunk is left", || cloud.store.list().len() == 1);
    owner.assert_holds("f", b"short");
}

#[test]
fn a_chunk_sent_to_mend_a_file_does_not_expire() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("collect-after", "4s")
    });
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    cloud.store.flip_a_bit();
    owner.file("put f", 0);
    let database = &cloud.storage.database;
    database.run("UPDATE chunks SET expires = 1");
    eventually("the collector has looked", || {
        database.number("SELECT COUNT(expires) FROM chunks") == 0
    });
    owner.assert_holds("f", &content);
}

#[test]
fn audits_every_second_during_many_updates_never_report_damage() {
    let mut cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.storage.set("collect-after", "4s")
    });
    let owner = cloud.owner();
    owner.store(20_000, "--scheme capdp");
    owner.file("delegate f --every 1s --full-every 2s", 0);
    let (reader, count) = (twin(&cloud, &owner), amount(70, 200));
    std::thread::scope(|scope| {
        let updates = scope.spawn(|| {
            for n in 0..count {
                match n {
                    _ if n == count * 2 / 5 => cloud.auditor.kill(),
                    _ if n == count * 3 / 5 => cloud.auditor.start(),
                    _ => {}
                }
                owner
                    .pipe(&format!("edit f --at {} --remove 2 --insert -", n * 50), &noise(n, 3))
                    .expect(0);
            }
        });
        while !updates.is_finished() {
            assert!(matches!(reader.run("audit f").code, Some(0 | 4)));
            std::thread::sleep(Duration::from_millis(200));
        }
    });
    owner.await_passes(2);
    let audits = owner.audits();
    assert!(audits.iter().all(|audit| audit["verdict"] != "failed"));
    assert_eq!(audits.last().unwrap()["version"], count + 1);
}

#[test]
fn the_auditor_follows_an_update_that_it_missed() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    cloud.auditor.stop();
    owner.run("append f f").expect(0).says("next command will tell the auditor");
    cloud.auditor.start();
    let database = &cloud.auditor.database;
    eventually("the server's word is enough", || {
        database.number("SELECT COUNT(*) FROM audit_log WHERE version = 2 AND verdict = 1") > 0
    });
    assert_eq!(database.number("SELECT COUNT(*) FROM audit_log WHERE verdict = 4"), 1);
}

#[test]
fn a_server_restored_from_an_old_backup_is_caught_even_if_the_auditor_was_down() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme capdp");
    owner.file("delegate f --every 1s", 0);
    let database = cloud.storage.database.clone();
    let tables = ["files", "versions", "table_pages", "chunks"];
    tables
        .iter()
        .for_each(|it| database.run(&format!("CREATE TABLE old_{it} AS SELECT * FROM {it}")));
    cloud.auditor.stop();
    owner.file("append f f", 0);
    owner.file("append f f", 0);
    for table in tables {
        database.run(&format!("DELETE FROM {table}"));
        database.run(&format!("INSERT INTO {table} SELECT * FROM old_{table}"));
    }
    cloud.auditor.start();
    // Any command empties the outbox.
    owner.file("history f", 0);
    eventually("the auditor objects", || {
        cloud.auditor.log().contains("offers version 1, having receipted 3")
    });
    for words in ["audit f", "get f -o out", "append f f", "verify f"] {
        owner.file(words, 3);
    }

    // With the content, the owner can put it right, in a version that builds on no other.
    let content = owner.read("f").repeat(3);
    owner.run("repair f").expect(3).says("--from");
    owner.write("f", &content);
    assert_eq!(owner.file("repair f --from f", 0)["verdict"], "passed");
    owner.await_passes(2);
    owner.await_health("intact");
    owner.assert_holds("f", &content);
}

#[test]
fn a_server_that_keeps_the_old_chunks_or_says_superseded_for_ever_is_caught() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles().filter(|profile| profile.updates) {
        let owner = cloud.owner();
        owner.store(5000, &format!("--scheme {}", profile.name));
        let (stale, before) = (twin(&cloud, &owner), cloud.store.list());
        let old = before.iter().map(|object| cloud.store.read(object)).next().unwrap();
        owner.pipe("edit f --at 9 --remove 1 --insert -", &[!noise(5000, 10)[9]]).expect(0);

        let (cheat, newer) = (Cheat::start(&cloud, &owner), owner.version());
        cheat.sign(move |said, _| said.answer = Answer::Newer(newer.clone().into()));
        owner.run(&cheat.aimed("audit f")).expect(3).says("newer version");
        assert_eq!(stale.file("audit f", 0)["version"], 2, "once, it is the truth");

        let new = cloud.store.list().into_iter().find(|object| !before.contains(object)).unwrap();
        cloud.store.write(&new, old);
        owner.file("audit f", 3);
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn an_aborted_update_retried_with_other_content_never_tags_one_info_twice() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(5000, "");
    owner.catalog().run("CREATE TRIGGER crash BEFORE UPDATE OF draft ON files BEGIN SELECT RAISE(FAIL, 'crash'); END");
    for attempt in [b"a", b"b", b"a", b"c"] {
        owner.pipe("edit f --at 9 --remove 1 --insert -", attempt).expect(1);
    }
    // An `info` is a chunk id and an index. Each id that the server has seen names one content, and
    // no two contents were tagged under one pad.
    let objects: Vec<Vec<u8>> =
        cloud.store.list().iter().map(|object| cloud.store.read(object)).collect();
    let mut ids: Vec<Vec<u8>> =
        objects.iter().map(|object| Digest::of(&object[..5028]).to_vec()).collect();
    let mut indexed = cloud.storage.database.blobs("SELECT id FROM chunks");
    ids.sort();
    indexed.sort();
    assert!(ids.len() == 4 && ids == indexed);
    let key = owner.catalog().blobs("SELECT audit_key FROM watched").remove(0);
    let gamma = blake3::derive_key("holdproof v1 algebraic gamma", &key);
    let pad = |object: &Vec<u8>| {
        use polyval::universal_hash::UniversalHash;
        let mut signature = polyval::Polyval::new(gamma[..16].try_into().unwrap());
        signature.update_padded(&object[..4096]);
        signature.finalize().iter().zip(&object[5028..]).map(|(a, b)| a ^ b).collect::<Vec<u8>>()
    };
    assert_eq!(objects.iter().map(pad).collect::<std::collections::HashSet<_>>().len(), 4);
}

#[test]
fn a_capdp_update_over_a_damaged_chunk_or_tag_poisons_nothing() {
    let cloud = Cloud::start();
    for from_end in [1000, 1] {
        let owner = cloud.owner();
        owner.store(5000, "--scheme capdp");
        cloud.store.damage(|object| *object.iter_mut().nth_back(from_end).unwrap() ^= 1);
        owner.write("g", b"new content");
        owner.run("update f g").expect(3).says("damaged");
        assert_eq!(owner.file("put f", 0)["result"], "mended");
        assert_eq!(
            owner.file("update f g", 0)["version"],
            3,
            "a refused number is not signed again"
        );
        owner.file("audit f", 0);
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn with_only_newer_content_an_update_replaces_a_damaged_or_lost_version() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles().filter(|profile| profile.updates) {
        let owner = cloud.owner();
        owner.store(5000, &format!("--scheme {}", profile.name));
        cloud.store.flip_a_bit();
        owner.file("audit f", 3);
        owner.pipe("update f -", b"second").expect(0).says("the whole file was uploaded again");
        assert_eq!(owner.status()["health"], "intact");

        for table in ["files", "versions", "table_pages", "attachments"] {
            cloud.storage.database.run(&format!("DELETE FROM {table}"));
        }
        owner.pipe("update f -", b"third").expect(0).says("the whole file was uploaded again");
        owner.pipe("append f -", b"!").expect(0);
        owner.file("audit f", 0);
        owner.assert_holds("f", b"third!");
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn a_version_that_builds_on_none_does_not_overwrite_a_rivals_update() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(5000, "--scheme capdp");
    let rival = twin(&cloud, &owner);
    let (object, whole) = cloud.store.flip_a_bit();
    owner.pipe("update f -", b"refused, which uses up a number").expect(3);
    cloud.store.write(&object, whole);
    cloud.storage.database.run("ALTER TABLE table_pages RENAME TO away");
    owner.pipe("update f -", b"a draft that is left over").expect(4);
    cloud.storage.database.run("ALTER TABLE away RENAME TO table_pages");
    rival.pipe("update f -", b"the rival's").expect(0);
    owner.pipe("append f -", b"!").expect(0);
    owner.assert_holds("f", b"the rival's!");
}
