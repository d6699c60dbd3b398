//! What earlier releases have stored still opens, and what later ones will store is refused.
//!
//! Each folder of `tests/fixtures` is one deployment, made by `scripts/make-fixtures`. It never changes.

use std::{fs, path::PathBuf};

use holdproof_records::Timestamp;
use holdproof_runtime::{Peer, Role};

use crate::harness::{
    Backends, Cloud, Output, Owner, Service, clock, copy, eventually, postgres::program,
};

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

/// From 0.2.0 on, a fixture has a place, and a second provider.
fn restore(fixture: &std::path::Path, age: i64) -> (Cloud, Owner, Option<Service>) {
    let (mut vault, postgres) = (None, fixture.join("vault.sql").exists());
    let (cloud, mut owner) = restore_with(fixture, age, |cloud| {
        if fixture.join("vault").exists() {
            let vault = vault.insert(Service::new(cloud.path("vault"), Role::Storage, postgres));
            cloud.auditor.set("provider-url", format!("vault={}", vault.url()));
            cloud.storage.set("in-place", format!("nas={}", cloud.path("place").display()));
            cloud.storage.set("in-place-for", "nas=*");
        }
    });
    if let Some(vault) = &mut vault {
        start(vault, &owner, &[cloud.keys.url(), cloud.storage.url()]);
        owner.env.insert("HOLDPROOF_PROVIDER_URL".into(), format!("vault={}", vault.url()));
    }
    (cloud, owner, vault)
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
    let urls = [cloud.keys.url(), cloud.storage.url()];
    for service in cloud.services() {
        start(service, &owner, &urls);
        owner.redirect(service.role, &service.url());
    }
    (cloud, owner)
}

/// Loads any dump that lies beside its folder, and gives it the owner's clock.
fn start(service: &mut Service, owner: &Owner, [keys, storage]: &[String; 2]) {
    let dump = service.dir.with_extension("sql");
    if dump.exists() {
        let mut psql = program("psql");
        Output::of(psql.args(["-qv", "ON_ERROR_STOP=1", &service.database.url, "-f"]).arg(dump))
            .expect(0);
    }
    service
        .env
        .extend(owner.env.clone().into_iter().filter(|(name, _)| !name.starts_with("HOLDPROOF")));
    service.set("keys-url", keys);
    service.set("storage-url", storage);
    service.start();
}

/// What the second owner of a fixture has, from 0.2.0 on.
fn collections_open_whole(fixture: &std::path::Path, age: i64) {
    let (cloud, first, _vault) = restore(fixture, age);
    let owner = Owner { dir: cloud.path("collections"), ..first };
    assert!(cloud.storage.database.number("SELECT COUNT(outline) FROM table_pages") > 0);

    for item in ["t", "c", "bag"] {
        assert_eq!(
            owner.run(&format!("evidence verify evidence/{item} --json")).expect(0).json()["finding"],
            "intact"
        );
    }
    owner.files("audit t c f bag", 0);
    owner.files("verify t c f bag", 0);
    owner.file("audit --public publication", 0);
    assert!(!owner.file("history t", 0)["checkpoints"].as_array().unwrap().is_empty());
    let recovered = Owner { env: owner.env.clone(), ..cloud.newcomer() };
    let (invite, key) = (cloud.invite(Role::Owner), owner.dir.join("key"));
    assert_eq!(
        recovered
            .files(&format!("init --invite {} --recover {}", invite.display(), key.display()), 0)
            .len(),
        4
    );
    for reader in [&owner, &recovered] {
        assert_eq!(reader.snapshots().len(), 46);
        reader.assert_holds(&format!("t/count --snapshot {}", reader.snapshots()[7]), b"7\n");
        for (item, like) in [
            ("t", "t"),
            ("c", "c"),
            ("c --provider vault", "c"),
            ("bag", "../place/bag"),
            ("bag --provider vault", "../place/bag"),
        ] {
            reader.file(&format!("get {item} -o out"), 0);
            reader.shell(&format!(
                "diff -r --no-dereference out {}; rm -r out",
                owner.dir.join(like).display()
            ));
        }
    }

    // Each goes on: pieces are found again, a place is as it was adopted, and the auditor heals with its old keys.
    assert!(owner.file("snapshot t --reread", 0)["bytes_sent"].as_u64() < Some(100_000));
    owner.file("forget t --keep-last 2", 0);
    assert_eq!(owner.file("adopt nas/bag --name bag --check bagit", 0)["added"], 0);
    owner.pipe("append f -", b"more").expect(0);
    owner.assert_holds("f --provider vault", &[&owner.read("c/first")[..], b"more"].concat());
    cloud.store.delete(&cloud.object(owner.rows_of("f", "storage")[0]));
    cloud.auditor.database.run("UPDATE delegations SET due_at = 0 WHERE mask IS NOT NULL");
    eventually("it is healed", || owner.audits().iter().any(|it| it["healed_chunks"] == 1));
}

#[test]
fn collections_copies_and_places_open_whole_a_year_on() {
    let engine = if Backends::from_environment().postgres { "postgres" } else { "sqlite" };
    let later =
        Vec::from_iter(fixtures(engine).into_iter().filter(|it| it.join("collections").exists()));
    assert!(!later.is_empty());
    later.iter().for_each(|fixture| collections_open_whole(fixture, 8766 * HOUR));
}

fn opens_whole(fixture: &std::path::Path, age: i64) {
    let (cloud, owner, _vault) = restore(fixture, age);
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
    let (mut cloud, owner, _) = restore(&fixtures("0.1.0-sqlite")[0], HOUR);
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
