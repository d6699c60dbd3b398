//! What earlier releases have stored still opens, and what later ones will store is refused.
//!
//! Each folder of `tests/fixtures` is one deployment, made by `scripts/make-fixtures`. It never changes.

use std::{fs, path::PathBuf};

use holdproof_records::Timestamp;
use holdproof_runtime::{Peer, Role};

use crate::harness::{Backends, Cloud, Output, Owner, clock, copy, eventually, postgres::program};

const SCHEMES: [&str; 6] = ["algebraic", "bls", "capdp", "sampling", "secdpos", "zss"];
const HOUR: i64 = 3600;

pub(crate) fn fixtures(engine: &str) -> Vec<PathBuf> {
    let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap();
    let folders: Vec<PathBuf> = folders
        .map(|it| it.unwrap().path())
        .filter(|it| it.to_str().unwrap().ends_with(engine))
        .collect();
    assert!(!folders.is_empty());
    folders
}

fn restore(fixture: &std::path::Path, age: i64) -> (Cloud, Owner) {
    restore_with(fixture, age, |_| {})
}

/// Starts a fixture, with every clock `age` seconds after its making, whatever the date here.
pub(crate) fn restore_with(
    fixture: &std::path::Path,
    age: i64,
    prepare: impl FnOnce(&mut Cloud),
) -> (Cloud, Owner) {
    let postgres = fixture.join("storage.sql").exists();
    let mut cloud = Cloud::empty(Backends { postgres, s3: false });
    copy(fixture, &cloud.path(""));
    prepare(&mut cloud);
    let mut owner = cloud.newcomer();
    copy(&fixture.join("owner"), &owner.dir);
    let made = owner.identity().trust.holder().valid.start + Peer::BACKDATE;
    owner.env = clock((made.0 - Timestamp::now().0) / 1000 + age);
    let (keys, storage) = (cloud.keys.url(), cloud.storage.url());
    for service in cloud.services() {
        if postgres {
            let dump = fixture.join(format!("{}.sql", service.role));
            Output::of(
                program("psql")
                    .args(["-qv", "ON_ERROR_STOP=1", &service.database.url, "-f"])
                    .arg(dump),
            )
            .expect(0);
        }
        service.env.extend(
            owner.env.clone().into_iter().filter(|(name, _)| !name.starts_with("HOLDPROOF")),
        );
        service.set("keys-url", &keys);
        service.set("storage-url", &storage);
        service.start();
        owner.redirect(service.role, &service.url());
    }
    (cloud, owner)
}

fn opens_whole(fixture: &std::path::Path, age: i64) {
    let (cloud, owner) = restore(fixture, age);
    let listed = owner.files("ls d", 0);
    assert!(listed.iter().map(|file| file["scheme"].as_str().unwrap()).eq(SCHEMES));
    for scheme in SCHEMES {
        let finding =
            owner.run(&format!("evidence verify evidence/{scheme} --json")).expect(0).json();
        assert_eq!(finding["finding"], "intact");
        owner.assert_holds(&format!("d/{scheme}"), &owner.read("content"));
    }
    owner.run("evidence verify evidence/lost").expect(3).says("server_at_fault");

    // The auditor goes on by itself, with its old keys and tokens, and each log goes on from its head.
    // Decades on, the old pass is folded.
    let auditors_passes = |file: &serde_json::Value| {
        let [audits, checkpoints] =
            ["audits", "checkpoints"].map(|it| file[it].as_array().unwrap());
        let folded: u64 = checkpoints.iter().map(|it| it["passed"].as_u64().unwrap()).sum();
        folded
            + audits.iter().filter(|it| it["by"] == "auditor" && it["verdict"] == "passed").count()
                as u64
    };
    eventually("each passes again", || {
        owner.files("history d", 0).iter().all(|file| auditors_passes(file) >= 2)
    });
    assert!(owner.files("audit d", 0).iter().all(|file| file["verdict"] == "passed"));
    owner.file("audit --public publication", 0);
    // Tags and chunks still come out as they were stored.
    assert!(owner.files("verify d", 0).iter().all(|file| file["verdict"] == "passed"));
    for scheme in SCHEMES {
        assert_eq!(
            owner.file(&format!("put content --name d/{scheme} --scheme {scheme}"), 0)["result"],
            "unchanged"
        );
    }
    assert_eq!(owner.file("status lost", 3)["health"], "damaged");
    assert_eq!(owner.file("repair lost", 0)["repaired_chunks"], 1);
    owner.pipe("append d/capdp -", b"more").expect(0);
    owner.file("audit d/capdp", 0);

    let invite = cloud.invite(Role::Owner);
    let recover = format!(
        "init --invite {} --recover key --passphrase-file passphrase --home second",
        invite.display()
    );
    assert_eq!(owner.files(&recover, 0).len(), SCHEMES.len() + 1);
    assert_eq!(owner.file("put content --name again --dedup --home second", 0)["result"], "linked");
    owner.run("audit f --home revoked").expect(4).says("you have been revoked");
}

#[test]
fn sqlite_fixtures_open_whole_the_next_day_and_decades_on() {
    for fixture in fixtures("sqlite") {
        [24 * HOUR, 30 * 8766 * HOUR].into_iter().for_each(|age| opens_whole(&fixture, age));
    }
}

#[test]
fn postgres_fixtures_open_whole_a_year_on() {
    fixtures("postgres").iter().for_each(|fixture| opens_whole(fixture, 8766 * HOUR));
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_is() {
    let (mut cloud, owner) = restore(&fixtures("sqlite")[0], HOUR);
    owner.run("key export -o plain-key").expect(0);
    fs::copy(cloud.invite(Role::Owner), owner.dir.join("invite")).unwrap();
    for (file, old, new, words, code) in [
        ("home/identity.toml", "format = 1", "format = 2", "ls", 1),
        ("home/seed.key", "-v1:", "-v2:", "ls", 1),
        ("home/revoked", "-v1:", "-v2:", "ls", 1),
        ("invite", "-v1:", "-v2:", "init --invite invite --home new", 1),
        ("plain-key", "-v1:", "-v2:", "init --invite invite --recover plain-key --home new", 1),
        ("publication", "-v1\n", "-v2\n", "audit --public publication", 1),
        ("evidence/zss", "-v1\n", "-v2\n", "evidence verify evidence/zss", 1),
    ] {
        let (original, mut newer) = (owner.read(file), owner.read(file));
        let at = newer.windows(old.len()).position(|it| it == old.as_bytes()).unwrap();
        newer[at..at + new.len()].copy_from_slice(new.as_bytes());
        owner.write(file, &newer);
        owner.run(words).expect(code).says("newer").says("upgrade Holdproof");
        assert!(owner.read(file) == newer);
        owner.write(file, &original);
    }

    let migrate = |name| {
        format!("INSERT INTO {name}_migrations VALUES (99, 'x', CURRENT_TIMESTAMP, 1, x'00', 0)")
    };
    owner.catalog().run(&migrate("owner".to_owned()));
    owner.run("ls").expect(1).says("newer release");
    for service in cloud.services().into_iter().rev() {
        service.stop();
        service.database.run(&migrate(service.role.to_string()));
        let before = service.database.dump();
        Output::of(&mut service.command("serve")).expect(1).says("newer release");
        assert!(service.database.dump() == before);
    }
}
