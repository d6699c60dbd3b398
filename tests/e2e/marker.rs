//! A server signs for a loss only in its own store.

use std::fs;

use crate::{
    evidence::judged,
    formats::{fixtures, restore_with},
    harness::{Backends, Cloud, MIB, Output, Owner},
};

const REFUSAL: &str = "not mounted, or is not the right one";

fn blames_nobody(cloud: &Cloud, owner: &Owner) {
    owner.write("new", b"new");
    for words in ["audit f", "get f -o out", "verify f", "put new"] {
        owner.run(words).expect(4).says(REFUSAL);
    }
    assert_eq!(judged(cloud, owner, "")["finding"], "unproven");
    assert!(cloud.storage.log().contains("declare-lost"));
}

fn is_whole(cloud: &Cloud, owner: &Owner) {
    owner.file("audit f", 0);
    owner.file("put new", 0);
    assert_eq!(owner.file("status f", 0)["audits_failed"], 0);
    assert_eq!(judged(cloud, owner, "")["finding"], "intact");
}

#[test]
fn a_volume_that_is_not_mounted_is_no_loss() {
    let mut cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(2 * MIB, "");
    let (objects, volume) = (cloud.storage.dir.join("objects"), cloud.path("volume"));
    fs::rename(&objects, &volume).unwrap();
    fs::create_dir(&objects).unwrap();
    blames_nobody(&cloud, &owner);
    cloud.storage.restart();
    blames_nobody(&cloud, &owner);
    fs::remove_dir_all(&objects).unwrap();
    fs::rename(&volume, &objects).unwrap();
    is_whole(&cloud, &owner);
}

#[test]
fn the_wrong_place_or_an_empty_database_is_no_loss() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(2 * MIB, "");
    let right = cloud.storage.env.clone();
    let folder = cloud.storage.dir.join("objects").display().to_string();
    let elsewhere = format!("{}-typo", right.get("HOLDPROOF_OBJECTS").unwrap_or(&folder));
    let empty = |name| format!("sqlite://{}", cloud.path(name).display());
    for wrong in [
        vec![("objects", elsewhere.clone())],
        vec![("database", empty("typo.db"))],
        // It takes these for a new deployment, which is younger than the receipt.
        vec![("objects", elsewhere), ("database", empty("new.db"))],
    ] {
        cloud.storage.env = right.clone();
        wrong.iter().for_each(|(key, value)| cloud.storage.set(key, value));
        cloud.storage.restart();
        owner.run("audit f").expect(4).says(REFUSAL);
        owner.run("get f -o out").expect(4);
    }
    cloud.storage.env = right;
    cloud.storage.restart();
    owner.write("new", b"new");
    is_whole(&cloud, &owner);
}

#[test]
fn a_store_that_is_declared_lost_convicts_and_can_be_filled_again() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(2 * MIB, "");
    let declare = || Output::of(&mut cloud.storage.command("declare-lost")).expect(0);
    declare().says("has its marker already");
    cloud.store.list().iter().chain(&cloud.store.marker()).for_each(|it| cloud.store.delete(it));
    blames_nobody(&cloud, &owner);
    declare().says("has a new marker");
    owner.run("audit f").expect(3).says("lacks chunk");
    assert_eq!(judged(&cloud, &owner, "")["finding"], "server_at_fault");
    assert_eq!(owner.file("put f", 0)["result"], "mended");
    owner.assert_holds("f", &content);
    assert_eq!(owner.file("status f", 0)["health"], "intact");
}

#[test]
fn a_store_of_0_1_0_gets_its_marker_only_once_it_is_seen_to_be_the_right_one() {
    let postgres = Backends::from_environment().postgres;
    let fixtures = fixtures(if postgres { "0.1.0-postgres" } else { "0.1.0-sqlite" });
    let (cloud, owner) = restore_with(&fixtures[0], 3600, |cloud| {
        fs::rename(cloud.storage.dir.join("objects"), cloud.path("volume")).unwrap();
    });
    owner.run("audit d/algebraic").expect(4).says(REFUSAL);
    assert!(cloud.store.marker().is_none());
    crate::harness::copy(&cloud.path("volume"), &cloud.storage.dir.join("objects"));
    owner.file("audit d/algebraic", 0);
    owner.run("audit lost --full").expect(3);
    owner.file("put content --name new", 0);
    assert!(cloud.store.marker().is_some());
}

#[test]
fn one_file_does_not_make_a_store_the_right_one_nor_one_unreadable_object_the_wrong_one() {
    let mut cloud = Cloud::on_a_folder();
    let owners = [3 * MIB, 1000, 2000].map(|size| {
        let owner = cloud.owner();
        owner.store(size, "--scheme sampling --tokens 8");
        owner
    });
    let small = [1, 2].map(|i| cloud.object(owners[i].rows()[0]));
    let kept = small.map(|object| (cloud.store.read(&object), object));
    kept.iter().for_each(|(_, object)| cloud.store.delete(object));
    // As 0.1.0 would have left them.
    cloud.storage.stop();
    cloud.store.delete(&cloud.store.marker().unwrap());
    cloud.storage.database.run("DELETE FROM store");
    cloud.storage.start();
    owners[1].run("audit f").expect(4).says(REFUSAL);

    kept.into_iter().for_each(|(bytes, object)| cloud.store.write(&object, bytes));
    let _ = cloud.make_unreadable(owners[1].rows()[0]);
    owners[1].file("repair f --from f", 0);
    assert!(cloud.store.marker().is_some());
}
