//! A server that has gone back, for one volume or for all.

use std::fs;

use holdproof_runtime::Role;
use serde_json::json;
use tonic::Status;

use super::SMALL;
use crate::harness::{
    Backends, Cloud, Owner, copy, eventually, noise,
    relay::{Call, Relay},
};

/// Two volumes, of which there is a backup, and then a second snapshot that adds to the second.
fn backed_up(flags: &str) -> (Cloud, Owner, [String; 2]) {
    let (cloud, owner, first) = only_backed_up(flags);
    let second = add_to_the_second(&owner);
    (cloud, owner, [first, second])
}

fn only_backed_up(flags: &str) -> (Cloud, Owner, String) {
    let mut cloud = Cloud::start_with(Backends { postgres: false, s3: false }, |_| {});
    let owner = cloud.owner();
    owner.grow(1, 13, 100_000);
    let first = owner.snapshot(&format!("{SMALL} {flags}"));
    assert_eq!(owner.file("ls", 0)["volumes"], 2);
    cloud.storage.stop();
    fs::create_dir(cloud.path("backup")).unwrap();
    copy(&cloud.storage.dir, &cloud.path("backup"));
    cloud.storage.start();
    (cloud, owner, first)
}

fn add_to_the_second(owner: &Owner) -> String {
    owner.write("t/new", &noise(9, 100_000));
    let second = owner.snapshot("");
    assert_eq!(owner.file("ls", 0)["volumes"], 2);
    second
}

/// Removes the server's rows for the volumes that `which` picks, and maybe puts back the backup's.
fn go_back(cloud: &mut Cloud, owner: &Owner, which: &str, to_backup: bool) {
    cloud.storage.stop();
    let database = rusqlite::Connection::open(cloud.storage.dir.join("storage.db")).unwrap();
    database.execute("ATTACH ? AS old", [cloud.path("backup/storage.db").to_str()]).unwrap();
    for id in owner.catalog().blobs(&format!("SELECT id FROM files WHERE {which}")) {
        for (table, key) in
            [("files", "id"), ("table_pages", "holder"), ("versions", "file"), ("chunks", "holder")]
        {
            database.execute(&format!("DELETE FROM main.{table} WHERE {key} = ?"), [&id]).unwrap();
            let restore =
                format!("INSERT INTO main.{table} SELECT * FROM old.{table} WHERE {key} = ?");
            if to_backup {
                database.execute(&restore, [&id]).unwrap();
            }
        }
    }
    drop(database);
    cloud.storage.start();
}

/// It has the very listings that were lost, since it is the very folder.
fn repair(home: &Owner, owner: &Owner, id: &str) {
    home.file(&format!("repair t --from {}", owner.dir.join("t").display()), 0);
    home.drop_cache();
    home.assert_restores(id, &owner.dir.join(id));
    home.file("audit t --full", 0);
}

#[test]
fn a_volume_that_has_gone_back_shows_even_to_a_home_that_never_saw_it_newer() {
    let (mut cloud, owner, [_, id]) = backed_up("--scheme bls");
    go_back(&mut cloud, &owner, "id <> collection", true);
    owner.file("audit t", 3);
    let other = owner.second_home(&cloud, 3);
    for words in
        ["audit t", "audit t --full", "verify t", "status t", "delegate t", "publish t -o p"]
    {
        other.file(words, 3);
    }
    assert_ne!(other.file("evidence export t -o evidence", 0)["finding"], "intact");

    // It answers for every byte of the volumes that it has, and keeps quiet about the head.
    let relay = Relay::start(&cloud.storage, &[other.identity()]);
    relay.on(|call: Call| async move {
        if call.method == "Fetch" {
            Status::unavailable("not now").into_http()
        } else {
            call.pass().await
        }
    });
    other.drop_cache();
    other.file(&format!("audit t --full --timeout 1s --{}-url {}", Role::Storage, relay.url), 4);
    assert_eq!(other.file("status t", 3)["health"], "damaged");

    let hurt = other.file("locate t", 3)["damaged_files"].clone();
    assert!(hurt.as_array().unwrap().iter().all(|it| it["snapshots"] == json!([id])), "{hurt}");
    repair(&other, &owner, &id);
}

#[test]
fn volumes_that_had_all_of_one_head_are_held_to_the_next_afresh() {
    let (mut cloud, owner, _) = only_backed_up("");
    let other = owner.second_home(&cloud, 0);
    other.file("audit t", 0);
    add_to_the_second(&owner);
    go_back(&mut cloud, &owner, "id <> collection", true);
    // A finding that a volume is short is not remembered as a pass either.
    (0..2).for_each(|_| _ = other.run("audit t").expect(3).says("lost volume 1"));
}

#[test]
fn a_volume_that_has_gone_back_or_is_gone_is_mended_from_the_folder() {
    for (to_backup, knows_it) in [(true, true), (false, true), (false, false)] {
        let (mut cloud, owner, [first, second]) = backed_up("");
        owner.file("delegate t --every 1s --full-every 2s", 0);
        owner.file(&format!("forget t {first}"), 0);
        go_back(&mut cloud, &owner, "id <> collection", to_backup);
        let other = (!knows_it).then(|| owner.second_home(&cloud, 3));
        let home = other.as_ref().unwrap_or(&owner);
        home.file("repair t", 3);
        repair(home, &owner, &second);
        eventually("the auditor agrees", || home.run("status t").code == Some(0));
    }
}

#[test]
fn a_collection_that_has_gone_back_whole_goes_on_from_a_new_home() {
    let (mut cloud, owner, [first, _]) = backed_up("");
    owner.file("delegate t --every 1h", 0);
    go_back(&mut cloud, &owner, "TRUE", true);
    ["audit t", "snapshot t"].iter().for_each(|words| _ = owner.file(words, 3));
    owner.run("repair t --from t").expect(3).says("--recover");

    let other = owner.second_home(&cloud, 3);
    other.run("audit t").expect(3).says("holdproof snapshot");
    other.file(&format!("snapshot {}", owner.dir.join("t").display()), 0);
    assert_eq!(other.snapshots().len(), 2);
    other.assert_restores(&first, &owner.dir.join(&first));
    other.assert_restores("latest", &owner.dir.join("t"));
    assert_eq!(other.file("status t", 0)["health"], "intact");
}
