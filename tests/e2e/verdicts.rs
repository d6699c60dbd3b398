//! Damage is found, and nothing else is called damage.

use rustix::process::Signal;

use crate::harness::{Backends, Cloud, MIB, eventually, files_under};

#[test]
fn one_flipped_bit_in_256_mib_fails_a_full_audit_and_a_download() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(256 * MIB, "");
    assert_eq!(owner.file("audit f --full", 0)["verdict"], "passed");
    cloud.store.flip_a_bit();
    assert_eq!(owner.file("audit f --full", 3)["verdict"], "failed");
    owner.run("get f -o out/").expect(3).says("damaged");
    assert!(files_under(&owner.dir.join("out")).is_empty());
    assert_eq!(owner.file("status", 3)["health"], "damaged");
}

#[test]
fn each_kind_of_loss_fails_and_put_mends_it() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(6 * MIB, "");
    let (store, index) = (&cloud.store, &cloud.storage.database);
    let losses: [(&str, &dyn Fn()); 6] = [
        ("the proof is wrong", &|| drop(store.flip_a_bit())),
        ("the proof is wrong", &|| drop(store.damage(|object| *object.last_mut().unwrap() ^= 1))),
        ("lacks chunk", &|| drop(store.damage(|object| _ = object.pop()))),
        ("lacks chunk", &|| drop(store.damage(Vec::clear))),
        ("lacks chunk", &|| store.delete(&store.list()[0])),
        ("lacks chunk", &|| {
            index.run("DELETE FROM chunks WHERE len = (SELECT MAX(len) FROM chunks)")
        }),
    ];
    let objects = store.list().len();
    for (case, (reason, lose)) in losses.into_iter().enumerate() {
        lose();
        owner.run("audit f --full").expect(3).says(reason).says("next: holdproof repair f");
        let mended = owner.file("put f", 0);
        assert_eq!(mended["result"], "mended");
        assert!(mended["bytes_sent"].as_u64().unwrap() < 3 * MIB as u64, "only the damaged chunk");
        assert_eq!(owner.file("status", 0)["health"], "intact");
        // Only the loss of its index row orphans an object.
        eventually("the damaged object is gone", || {
            store.list().len() == objects + usize::from(case == 5)
        });
    }
    owner.assert_holds("f", &content);
}

#[test]
fn a_server_that_has_forgotten_the_file_fails_and_can_be_given_it_again() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(MIB, "");
    owner.file("delegate f --every 1s", 0);
    for table in ["files", "versions", "table_pages", "chunks"] {
        cloud.storage.database.run(&format!("DELETE FROM {table}"));
    }
    owner.await_health("damaged");
    owner.run("audit f").expect(3).says("does not have the file");
    owner.run("get f -o out").expect(3);
    assert_eq!(owner.file("put f", 0)["result"], "mended");
    owner.await_health("intact");
    owner.assert_holds("f", &content);
}

#[test]
fn damage_stays_until_a_full_audit_passes() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(8 * MIB, "");
    assert_eq!(owner.file("status", 0)["health"], "unchecked");
    let (object, original) = cloud.store.flip_a_bit();
    owner.run("get f -o out").expect(3);
    cloud.store.write(&object, original);
    owner.run("audit f").expect(0).says("only a full audit or `verify` clears");
    assert_eq!(owner.file("status", 3)["health"], "damaged");
    owner.file("audit f --full", 0);
    let status = owner.file("status", 0);
    assert_eq!((&status["audits_passed"], &status["audits_failed"]), (&2.into(), &1.into()));
    assert_eq!(owner.verdicts(), ["failed", "passed", "passed"]);
}

#[test]
fn a_stopped_or_frozen_server_is_never_damage() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(MIB, "");
    cloud.storage.signal(Signal::STOP);
    assert_eq!(owner.file("audit f --timeout 1s", 4)["verdict"], "unanswered");
    cloud.storage.signal(Signal::CONT);
    cloud.storage.stop();
    assert_eq!(owner.file("audit f --full", 4)["verdict"], "unanswered");
    for words in ["get f -o out", "put f", "rm f"] {
        owner.run(words).expect(4).says("the storage server at");
    }
    assert_eq!(owner.file("status", 0)["health"], "unchecked");
    cloud.storage.start();
    owner.file("audit f", 0);
    assert_eq!(owner.file("status", 0)["audits_failed"], 0);
}

#[test]
fn a_store_that_hangs_or_cannot_be_read_is_never_damage() {
    let backends = Backends { s3: false, ..Backends::from_environment() };
    let mut cloud = Cloud::start_with(backends, |cloud| cloud.storage.set("store-timeout", "2s"));
    let owner = cloud.owner();
    owner.store(1000, "");
    let [object] = files_under(&cloud.storage.dir.join("objects/v1")).try_into().unwrap();
    std::fs::remove_file(&object).unwrap();
    std::os::unix::fs::symlink(&object, &object).unwrap();
    owner.run("audit f").expect(4).says("object store failed");

    std::fs::remove_file(&object).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &object, rustix::fs::Mode::RWXU).unwrap();
    owner.run("audit f").expect(4).says("did not answer in time");
    cloud.storage.stop();
}

#[test]
fn a_catalog_that_is_no_database_is_named_and_left_as_it_is() {
    let cloud = Cloud::shared();
    let (owner, text) = (cloud.owner(), "some other file ".repeat(100));
    owner.write("home/catalog.db", text.as_bytes());
    owner.run("ls").expect(1).says("catalog.db").says("not a database");
    assert_eq!(owner.read("home/catalog.db"), text.as_bytes());
}

#[test]
fn a_damaged_ledger_is_the_owners_error_and_not_the_servers_fault() {
    let cloud = Cloud::shared();
    for damage in [
        "UPDATE watched SET audit_key = zeroblob(32)",
        "UPDATE watched_pages SET content = CAST(zeroblob(32) || substr(content, 33) AS BLOB)",
    ] {
        let owner = cloud.owner();
        owner.store(1000, "");
        owner.catalog().run(damage);
        owner.run("audit f").expect(1).says("the database is damaged");
    }
}

#[test]
fn damage_outranks_silence_and_errors_and_each_file_is_named() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.write("d/big", &[1; 9000]);
    owner.write("d/small", b"x");
    owner.files("put d", 0);
    owner.run("audit d nothing").expect(1).says("Of 3 files: 1 not handled");
    cloud.store.flip_a_bit();
    let files = owner.files("audit d nothing", 3);
    let results: Vec<_> =
        files.iter().map(|file| (file["name"].as_str(), file["verdict"].as_str())).collect();
    assert_eq!(
        results,
        [
            (Some("nothing"), None),
            (Some("d/big"), Some("failed")),
            (Some("d/small"), Some("passed"))
        ]
    );
    assert!(files[0]["error"].is_string());
}
