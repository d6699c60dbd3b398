//! Losing the owner's machine.

use std::{
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    process::{Command, Stdio},
};

use holdproof_records::Timestamp;
use holdproof_runtime::Role;
use holdproof_schemes::Registry;
use serde_json::Value;

use crate::harness::{Cloud, Output, Owner, eventually, noise};

fn recovery(cloud: &Cloud, flags: &str) -> String {
    format!("init --invite {} --recover key {flags}", cloud.invite(Role::Owner).display())
}

fn lose_home(owner: &Owner) {
    fs::remove_dir_all(owner.home()).unwrap();
}

#[test]
fn the_key_and_an_invite_bring_back_every_file_under_every_scheme() {
    let cloud = Cloud::start();
    let owner = cloud.newcomer();
    owner
        .run(&format!("init --invite {}", cloud.invite(Role::Owner).display()))
        .expect(0)
        .says("key export");
    owner.run("key export -o key").expect(0);
    owner.run("key export -o key").expect(1).says("never overwrites");
    assert_eq!(fs::metadata(owner.dir.join("key")).unwrap().permissions().mode() & 0o777, 0o600);

    let schemes: Vec<&str> = Registry::standard().profiles().map(|profile| profile.name).collect();
    for (seed, scheme) in (0..).zip(&schemes) {
        owner.write("f", &noise(seed, 70_000));
        owner.file(&format!("put f --name delegated/{scheme} --scheme {scheme}"), 0);
    }
    fs::create_dir_all(owner.dir.join("plain/empty")).unwrap();
    owner.write("plain/doomed", b"x");
    owner.files("put plain", 0);
    owner.file("put f --parity 10%", 0);
    owner.file("append f f", 0);
    owner.file("append delegated/capdp plain/doomed", 0);
    owner.files("delegate delegated plain/doomed --every 1s", 0);
    owner.file(&format!("rm plain/doomed --auditor-url {}", cloud.keys.url()), 0);
    owner.files("get --all -o before", 0);
    let listing = owner.files("ls", 0);

    lose_home(&owner);
    let recovered = owner.files(&recovery(&cloud, ""), 0);
    for file in &recovered {
        assert_eq!(
            file["cross_checked"],
            file["name"].as_str().unwrap().starts_with("delegated/"),
            "{file}"
        );
    }
    assert_eq!(owner.files("ls", 0), listing);
    assert_eq!(owner.files(&recovery(&cloud, ""), 0).len(), recovered.len(), "it can be run again");
    for scheme in schemes {
        let name = format!("delegated/{scheme}");
        owner.assert_holds(&name, &owner.read(&format!("before/{name}")));
        assert_eq!(owner.file(&format!("status {name}"), 0)["delegated"], true);
        if Registry::standard().get(scheme).unwrap().profile().counted() {
            owner.run(&format!("audit {name}")).expect(4).says("holdproof renew");
            owner.file(&format!("renew {name} --tokens 64"), 0);
        }
        owner.file(&format!("audit {name}"), 0);
    }
    owner.file("append delegated/capdp f", 0);
    owner.file("audit delegated/capdp", 0);
    owner.files("verify --all", 0);
    owner.files("revoke delegated", 0);
    assert_eq!(
        cloud.auditor.database.number("SELECT COUNT(*) FROM delegations WHERE active = 1"),
        0
    );
}

#[test]
fn the_auditor_reveals_a_file_that_the_server_leaves_out_or_rolls_back() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.run("key export -o key").expect(0);
    owner.store(1000, "");
    let database = cloud.storage.database.clone();
    let tables = ["files", "versions", "table_pages", "chunks"];
    tables
        .iter()
        .for_each(|it| database.run(&format!("CREATE TABLE old_{it} AS SELECT * FROM {it}")));
    owner.file("put f --name later", 0);
    owner.file("append f f", 0);
    owner.files("delegate --all --share-names", 0);
    eventually("both are audited", || {
        cloud.auditor.database.number("SELECT MIN(passed) FROM watched") > 0
    });
    for table in tables {
        database.run(&format!("DELETE FROM {table}"));
        database.run(&format!("INSERT INTO {table} SELECT * FROM old_{table}"));
    }

    lose_home(&owner);
    cloud.auditor.stop();
    owner.run(&recovery(&cloud, "")).expect(4).says("no file was cross-checked");
    cloud.auditor.start();
    let results: Vec<[Value; 2]> = owner
        .files(&recovery(&cloud, ""), 3)
        .iter()
        .map(|it| [it["name"].clone(), it["result"].clone()])
        .collect();
    assert_eq!(
        results,
        [["f", "rolled back"], ["later", "missing"]].map(|pair| pair.map(Value::from))
    );
    assert_eq!(owner.file("status", 3)["health"], "damaged");
    for words in ["verify f", "audit f --full", "get f -o old", "repair f --from key", "status f"] {
        owner.run(words).expect(3).says("has lost version 2").says("next: holdproof update f");
    }
    assert_eq!(owner.read("old"), owner.read("f"), "what is left can still be had");
    assert_eq!(owner.file("status", 3)["health"], "damaged", "the old version clears nothing");
    let updated = owner.file("update f f", 0);
    assert_eq!(updated["version"], 3, "the lost version's number is not signed again");
    owner.await_health("intact");
}

#[test]
fn a_recovery_takes_the_auditors_word_for_a_past_check_only_as_that() {
    let cloud = Cloud::start();
    let (owner, database) = (cloud.owner(), &cloud.auditor.database);
    owner.run("key export -o key").expect(0);
    owner.store(1000, "");
    let (object, whole) = cloud.store.flip_a_bit();
    owner.file("delegate f", 0);
    owner.await_health("damaged");
    cloud.store.write(&object, whole);
    owner.file("verify f", 0);
    assert_eq!(owner.file("status f", 0)["last_full_pass_on_word"], false);

    lose_home(&owner);
    owner.files(&recovery(&cloud, ""), 0);
    assert_eq!(owner.file("status f", 0)["last_full_pass_on_word"], true);
    owner.file("verify f", 0);
    assert_eq!(owner.file("status f", 0)["last_full_pass_on_word"], false);

    cloud.store.flip_a_bit();
    owner.file("audit f --full", 3);
    database.run(&format!("UPDATE watched SET last_cleared = {}", Timestamp::now().0));
    owner.files(&recovery(&cloud, ""), 0);
    assert_eq!(owner.file("status f", 3)["health"], "damaged");
}

#[test]
fn one_damaged_manifest_does_not_stop_a_recovery() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.run("key export -o key").expect(0);
    let content = owner.store(1000, "");
    cloud.storage.database.run("UPDATE versions SET manifest = signed");
    owner.file("put f --name whole", 0);
    lose_home(&owner);
    owner.run(&recovery(&cloud, "")).expect(3).says("lost its manifest");
    owner.assert_holds("whole", &content);
}

#[test]
fn a_sealed_key_needs_its_passphrase_however_the_files_were_saved() {
    let cloud = Cloud::start();
    let (owner, stranger) = (cloud.owner(), cloud.owner());
    let content = owner.store(1000, "");
    owner.write("pass", b"correct horse\n");
    owner.run("key export -o key --passphrase-file pass").expect(0);
    let key = String::from_utf8(owner.read("key")).unwrap();
    assert!(key.starts_with("-----BEGIN AGE") && !key.contains("holdproof"));
    let windows = |text: &str| -> Vec<u8> {
        format!("\u{FEFF}\r\n{}", text.replace('\n', " \r\n\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect()
    };
    owner.write("key", &windows(&key));

    lose_home(&owner);
    owner.run(&recovery(&cloud, "")).expect(2).says("--passphrase-file");
    owner.run(&recovery(&cloud, "--passphrase-file f")).expect(1);
    owner.write("pass", b"wrong horse");
    owner.run(&recovery(&cloud, "--passphrase-file pass")).expect(1).says("passphrase is wrong");
    assert!(!owner.home().exists());
    owner.write("pass", b"\xEF\xBB\xBFcorrect horse\r\n");
    owner.run(&recovery(&cloud, "--passphrase-file pass")).expect(0);
    owner.assert_holds("f", &content);

    owner.run("key export -o plain").expect(0);
    stranger.write("key", &owner.read("plain"));
    stranger.run(&recovery(&cloud, "")).expect(1).says("already has other keys");
}

#[test]
fn a_sealed_key_goes_both_ways_with_the_age_tool() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    owner.write("pass", b"correct horse\n");
    owner.run("key export -o plain").expect(0);
    owner.run("key export -o ours --passphrase-file pass").expect(0);
    // It takes a passphrase only from a terminal, which `script` gives it.
    for (flags, typed) in [("-d -o opened ours", 1), ("-p -a -o key plain", 2)] {
        let mut age = Command::new("script");
        age.args(["-qec", &format!("age {flags}"), "/dev/null"]).current_dir(&owner.dir);
        let mut age = age.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut keyboard = age.stdin.take().unwrap();
        keyboard.write_all(&owner.read("pass").repeat(typed)).unwrap();
        Output::wait(age).expect(0);
    }
    assert!(owner.read("opened") == owner.read("plain"));
    lose_home(&owner);
    let invite = cloud.invite(Role::Owner);
    owner.file(
        &format!("init --invite {} --recover key --passphrase-file pass", invite.display()),
        0,
    );
    owner.assert_holds("f", &content);
}
