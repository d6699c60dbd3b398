//! After damage: finding it, reading through it, and mending it.

use holdproof_records::{Row, Timestamp};
use holdproof_schemes::Registry;
use serde_json::{Value, json};

use crate::harness::{Cloud, MIB, Owner, cheat::Cheat, eventually, noise};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Flip,
    Truncate,
    Delete,
    /// Under a scheme with no tags, this hits the ciphertext.
    FlipLastByte,
}

fn harm(cloud: &Cloud, row: Row, harm: Harm) {
    let object = cloud.object(row);
    let mut bytes = cloud.store.read(&object);
    match harm {
        Harm::Flip => bytes[7] ^= 1,
        Harm::Truncate => bytes.truncate(row.len as usize / 2),
        Harm::Delete => return cloud.store.delete(&object),
        Harm::FlipLastByte => *bytes.last_mut().unwrap() ^= 1,
    }
    cloud.store.write(&object, bytes);
}

fn range_of(rows: &[Row], index: usize) -> Value {
    json!({ "offset": rows[..index].iter().map(Row::plaintext_len).sum::<usize>(), "length": rows[index].plaintext_len() })
}

fn sent(report: &Value) -> u64 {
    report["bytes_sent"].as_u64().unwrap()
}

fn clean_up(cloud: &Cloud, owner: &Owner) {
    owner.file("rm f", 0);
    eventually("its objects are gone", || cloud.store.list().is_empty());
}

#[test]
fn every_kind_of_damage_is_named_and_mended_from_a_copy_under_every_scheme() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles() {
        let owner = cloud.owner();
        let tokens = if profile.counted() { "--tokens 64" } else { "" };
        let content = owner.store(3 * MIB, &format!("--scheme {} {tokens}", profile.name));
        let rows = owner.rows();
        assert_eq!(owner.file("verify f", 0)["damaged"], json!([]));
        for (case, kind) in
            [Harm::Flip, Harm::Truncate, Harm::Delete, Harm::FlipLastByte].into_iter().enumerate()
        {
            let index = case % rows.len();
            harm(&cloud, rows[index], kind);
            for command in ["verify f", "locate f"] {
                let found = owner.file(command, 3);
                assert_eq!(
                    found["damaged"],
                    json!([range_of(&rows, index)]),
                    "{} {kind:?} {command}",
                    profile.name
                );
                assert_eq!(found["next"], "holdproof repair f --from ORIGINAL");
            }
            // Bad tags are mended from the chunk itself. Anything else takes a copy.
            let repaired = if kind == Harm::FlipLastByte && profile.geometry.tag_len > 0 {
                owner.file("repair f", 0)
            } else {
                assert_eq!(owner.file("repair f", 3)["damaged"], json!([range_of(&rows, index)]));
                owner.file("repair f --from f", 0)
            };
            assert_eq!(
                (&repaired["repaired_chunks"], &repaired["verdict"]),
                (&1.into(), &"passed".into())
            );
            assert_eq!(
                sent(&repaired),
                u64::from(rows[index].len) + profile.geometry.tags_len(rows[index].len)
            );
        }
        owner.file("audit f", 0);
        assert_eq!(
            (&owner.status()["health"], &owner.file("ls", 0)["version"]),
            (&"intact".into(), &1.into())
        );
        owner.assert_holds("f", &content);
        clean_up(&cloud, &owner);
    }
}

#[test]
fn parity_mends_data_and_itself_with_no_copy_and_clears_the_auditor() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles().filter(|profile| profile.dedup.is_none()) {
        let owner = cloud.owner();
        let content = owner.store(3 * MIB + 5, &format!("--scheme {} --parity 100%", profile.name));
        let rows = owner.rows();
        let (last_data, last) = (rows.len() / 2 - 1, rows.len() - 1);
        owner.file("delegate f --every 1s", 0);
        owner.await_passes(1);
        harm(&cloud, rows[last], Harm::Delete);
        owner.await_health("damaged");
        assert_eq!(
            owner.file("locate f", 3)["damaged_parity_chunks"],
            1,
            "parity is audited like any chunk"
        );
        harm(&cloud, rows[last_data], Harm::Truncate);

        let read = owner
            .run("get f -o -")
            .expect(0)
            .says("came from parity")
            .says("next: holdproof repair f");
        assert!(read.stdout == content);
        owner.file("delegate f --every 1h", 0);
        let busy = format!(
            "SELECT COUNT(*) FROM delegations WHERE lease IS NOT NULL OR (active = 1 AND due_at < {})",
            Timestamp::now().0 + 1_800_000
        );
        eventually("the auditor is idle", || cloud.auditor.database.number(&busy) == 0);
        assert_eq!(owner.file("repair f", 0)["repaired_chunks"], 2, "{}", profile.name);
        assert_eq!(
            cloud
                .auditor
                .database
                .number("SELECT COUNT(*) FROM watched WHERE last_cleared > last_failed"),
            1
        );
        assert_eq!(owner.run("get f -o -").expect(0).stderr, "");
        owner.file("audit f", 0);
        clean_up(&cloud, &owner);
    }
    cloud.owner().run("put f --scheme secdpos --parity 10%").expect(2).says("deduplication");
}

#[test]
fn the_parity_of_one_chunk_or_of_repeated_chunks_is_a_real_second_copy() {
    let cloud = Cloud::start();
    for (content, scheme) in [
        (vec![], "algebraic"),
        (vec![7; 2], "sampling"),
        (vec![7; 2], "algebraic"),
        (vec![0; 80 * MIB], "algebraic"),
    ] {
        let owner = cloud.owner();
        owner.write("f", &content);
        owner.file(&format!("put f --parity 10% --scheme {scheme}"), 0);
        assert_eq!(cloud.store.list().len(), 2);
        harm(&cloud, owner.rows()[0], Harm::Delete);
        assert_eq!(owner.file("repair f", 0)["repaired_chunks"], 1);
        owner.assert_holds("f", &content);
        clean_up(&cloud, &owner);
    }
}

#[test]
fn past_what_parity_bears_the_rest_is_mended_listed_and_salvaged() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let mut content = owner.store(45 * MIB, "--scheme sampling --tokens 5 --parity 10%");
    let rows = owner.rows();
    assert_eq!(rows.len(), 45 + 2 + 2 + 1);
    for index in [3, 4, 9, 20, 39] {
        harm(&cloud, rows[index], Harm::Flip);
    }
    owner.run("get f -o out").expect(3).says("--salvage");
    let holes =
        json!([{ "offset": 3 * MIB, "length": 2 * MIB }, { "offset": 9 * MIB, "length": MIB }]);
    assert_eq!(owner.file("get f -o out --salvage", 3)["damaged"], holes);
    let repaired = owner.file("repair f", 3);
    assert_eq!((&repaired["repaired_chunks"], &repaired["damaged"]), (&2.into(), &holes));
    assert!(repaired["next"].as_str().unwrap().contains("--salvage"));

    *content.last_mut().unwrap() ^= 1;
    owner.write("almost", &content);
    let before = cloud.store.list();
    owner.run("repair f --from almost").expect(1).says("nothing was changed");
    assert_eq!(cloud.store.list(), before);
    *content.last_mut().unwrap() ^= 1;
    assert_eq!(owner.file("repair f --from f", 0)["repaired_chunks"], 3);
    for _ in 0..5 {
        owner.file("audit f", 0);
    }
    content[3 * MIB..5 * MIB].fill(0);
    content[9 * MIB..10 * MIB].fill(0);
    assert!(owner.read("out") == content);
}

#[test]
fn parity_stays_right_through_updates_and_only_touched_stripes_are_sent() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let mut model = owner.store(100 * MIB, "--parity 10%");
    let changes: [(&str, std::ops::Range<usize>, usize); 5] = [
        ("update f f", 30 * MIB..30 * MIB, 5),
        ("edit f --at 50MiB --remove 1 --insert more", 50 * MIB..50 * MIB + 1, MIB),
        ("edit f --at 1 --remove 60MiB", 1..60 * MIB + 1, 0),
        ("append f more", 41 * MIB + 4..41 * MIB + 4, 2 * MIB),
        ("edit f --at 0 --remove 45088772", 0..43 * MIB + 4, 0),
    ];
    for (words, range, len) in changes {
        owner.write("more", &noise(9, len));
        model.splice(range, noise(9, len));
        owner.write("f", &model);
        let changed = owner.file(words, 0);
        assert!(
            sent(&changed) < 24 * MIB as u64 && changed["size"] == model.len(),
            "{words}: {changed}"
        );
        assert_eq!(
            owner.file("put f", 0)["result"],
            "unchanged",
            "its parity is what the content gives"
        );
        let rows = owner.rows();
        harm(&cloud, rows[(rows.len() - 1) / 3], Harm::Delete);
        owner.assert_holds("f", &model);
        assert_eq!(owner.file("repair f", 0)["repaired_chunks"], 1, "{words}");
    }
}

#[test]
fn a_server_that_lies_about_what_is_damaged_changes_no_result() {
    let cloud = Cloud::start();
    for scheme in ["algebraic", "zss", "bls", "capdp", "sampling"] {
        let owner = cloud.owner();
        owner.store(10 * MIB, &format!("--scheme {scheme}"));
        let (rows, cheat) = (owner.rows(), Cheat::start(&cloud, &owner));
        let ids = |rows: &[Row]| rows.iter().map(|row| row.id.to_vec()).collect::<Vec<_>>();
        // All is whole; nothing is; only the damaged ones are.
        for claimed in [ids(&rows), Vec::new(), ids(&[rows[1], rows[4]])] {
            harm(&cloud, rows[1], Harm::Flip);
            harm(&cloud, rows[4], Harm::Delete);
            let only_hides = claimed.len() == rows.len();
            cheat.claim_whole(claimed);
            let found = owner.file(&cheat.aimed("locate f"), 3);
            assert_eq!(
                found["damaged"],
                json!([range_of(&rows, 1), range_of(&rows, 4)]),
                "{scheme}"
            );
            let by_proofs = !["capdp", "sampling"].contains(&scheme);
            assert_eq!(
                found["bytes_received"].as_u64() < Some(MIB as u64 / 4),
                by_proofs,
                "{scheme}"
            );
            let repaired = owner.file(&cheat.aimed("repair f --from f"), 0);
            assert!(sent(&repaired) < 5 * MIB as u64 || (scheme == "sampling" && !only_hides));
        }
        clean_up(&cloud, &owner);
    }
}

#[test]
fn lost_attachments_are_found_and_restored_with_no_copy() {
    let cloud = Cloud::start();
    for scheme in ["bls", "secdpos"] {
        let owner = cloud.owner();
        owner.store(1000, &format!("--scheme {scheme}"));
        cloud.storage.database.run("DELETE FROM attachments");
        owner.run("verify f").expect(3).says("its proofs need");
        owner.file("repair f", 0);
        owner.file("audit f", 0);
    }
}

#[test]
fn damage_to_the_servers_records_is_found_and_mended_with_no_copy() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles() {
        let owner = cloud.owner();
        owner.store(5000, &format!("--scheme {}", profile.name));
        let mut harms = vec![
            "UPDATE versions SET manifest = signed",
            "UPDATE table_pages SET content = holder",
        ];
        if profile.updates {
            owner.pipe("update f -", b"second").expect(0);
        }
        if profile.updates && profile.reads_whole_file {
            harms.push("UPDATE versions SET carry = SUBSTR(carry, 1, 0)");
        }
        for harm in harms {
            cloud.storage.database.run(harm);
            assert_eq!(owner.file("verify f", 3)["damaged"], json!([]), "{} {harm}", profile.name);
            assert_eq!(owner.file("repair f", 0)["verdict"], "passed", "{} {harm}", profile.name);
            owner.file("audit f", 0);
        }
        clean_up(&cloud, &owner);
    }
}

#[test]
fn an_object_that_cannot_be_read_blames_nobody_and_is_worked_around() {
    let cloud = Cloud::on_a_folder();
    for flags in ["--parity 10%", "--scheme sampling --tokens 8"] {
        let owner = cloud.owner();
        let content = owner.store(3 * MIB, flags);
        let rows = owner.rows();
        let _ = cloud.make_unreadable(rows[0]);

        for command in ["verify f", "locate f"] {
            let found = owner.file(command, 4);
            assert_eq!(
                [&found["verdict"], &found["damaged"]],
                [&json!("unanswered"), &json!([range_of(&rows, 0)])]
            );
        }
        if flags.contains("parity") {
            owner.assert_holds("f", &content);
            owner.file("repair f", 0);
        } else {
            owner.file("get f -o out", 4);
            owner.file("get f -o out --salvage", 4);
            owner.file("repair f --from f", 0);
        }
        owner.file("verify f", 0);
        assert_eq!(owner.status()["audits_failed"], 0);
    }
}
