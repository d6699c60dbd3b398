//! Small files go in batches, and come out as if each had gone alone.

use crate::harness::{
    Backends, Cloud, MIB, Owner, noise,
    relay::{Relay, lost, reply_once},
};

fn write_folder(owner: &Owner) -> Vec<Vec<u8>> {
    let contents: Vec<Vec<u8>> =
        (0..150).map(|i| noise(i, if i == 70 { MIB } else { i as usize * 50 })).collect();
    contents.iter().enumerate().for_each(|(i, content)| owner.write(&format!("d/{i:03}"), content));
    contents
}

#[track_caller]
fn assert_whole(owner: &Owner, contents: &[Vec<u8>]) {
    owner.files("get d -o out", 0);
    assert!(
        contents
            .iter()
            .enumerate()
            .all(|(i, content)| owner.read(&format!("out/{i:03}")) == *content)
    );
}

#[test]
fn a_folder_takes_a_few_calls_and_each_file_is_its_own() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let contents = write_folder(&owner);
    let stored = owner.files("put d", 0);
    assert!(
        stored
            .iter()
            .enumerate()
            .all(|(i, it)| it["name"] == format!("d/{i:03}") && it["result"] == "stored")
    );
    let calls = |method| cloud.storage.log().matches(&format!("Storage/{method}")).count();
    assert_eq!((calls("StoreSmall"), calls("CommitVersion")), (2, 1));
    assert_whole(&owner, &contents);
    owner.files("audit d", 0);
    owner.pipe("append d/005 -", b"more").expect(0);

    // Names that are taken, or that lie under a stored file, get the usual answers.
    (0..9).for_each(|i| owner.write(&format!("e/{i:03}"), &contents[i]));
    let again = owner.files("put e --name d", 1);
    assert_eq!(again.iter().filter(|file| file["result"] == "unchanged").count(), 8);
    owner.run("put e --name d/001").expect(1).says("Of 9 files: 9 not handled");
    owner.pipe("put - --name g/004/below", b"").expect(0);
    owner.run("put e --name g").expect(1).says("Of 9 files: 1 not handled");
    owner.files("rm --all", 0);
    assert_eq!(cloud.storage.database.number("SELECT charged FROM usage"), 0);
}

#[test]
fn a_batch_whose_request_or_reply_is_lost_is_stored_all_the_same() {
    let cloud = Cloud::start();
    for delivered in [false, true] {
        let mut owner = cloud.owner();
        let (contents, relay) =
            (write_folder(&owner), Relay::start(&cloud.storage, &[owner.identity()]));
        owner.redirect(cloud.storage.role, &relay.url);
        relay.on(move |call| async move {
            match call.method.as_str() {
                "StoreSmall" if delivered => (call.honest_answer().await, lost()).1,
                "StoreSmall" => lost(),
                _ => call.pass().await,
            }
        });
        let put = owner.run("put d --json").expect(0);
        assert_eq!(put.json()["files"].as_array().unwrap().len(), contents.len());
        let [warning] =
            Vec::from_iter(put.stderr.lines().filter(|line| !line.starts_with("hint:")))
                .try_into()
                .unwrap();
        assert!(warning.starts_with("warning: a batch of small files was not stored"), "{warning}");
        assert!(warning.contains("lost on the way"), "{warning}");
        assert_whole(&owner, &contents);
    }
    assert_eq!(cloud.storage.database.number("SELECT COUNT(*) FROM versions"), 300);
}

#[test]
fn a_batch_without_its_receipts_is_not_taken_for_stored() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    let (contents, relay) =
        (write_folder(&owner), Relay::start(&cloud.storage, &[owner.identity()]));
    owner.redirect(cloud.storage.role, &relay.url);
    relay.on(|call| async {
        if call.method == "StoreSmall" { reply_once(Vec::new()) } else { call.pass().await }
    });
    owner.run("put d").expect(0).says("receipt is not valid");
    assert_whole(&owner, &contents);
}

#[test]
fn once_a_batch_is_refused_no_more_are_made() {
    let cloud =
        Cloud::start_with(Backends::from_environment(), |cloud| cloud.storage.set("quota", "1KiB"));
    let owner = cloud.owner();
    // Five batches, of which three go at once.
    (0..65).for_each(|i| owner.write(&format!("d/{i}"), &noise(i, MIB / 8)));
    owner.run("put d").expect(1).says("quota").says("65 not handled");
    assert_eq!(cloud.storage.log().matches("Storage/StoreSmall").count(), 3);
}

#[test]
fn batches_work_under_each_scheme_that_has_no_tokens() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    (0..8).for_each(|i| owner.write(&format!("d/{i}"), &noise(i, 1000)));
    for scheme in ["capdp", "zss", "bls"] {
        owner.files(&format!("put d/0 --name first-{scheme} --scheme {scheme}"), 0);
        owner.files(&format!("put d --name {scheme} --scheme {scheme}"), 0);
        owner.files(&format!("audit {scheme}"), 0);
    }
    assert_eq!(cloud.storage.log().matches("Storage/StoreSmall").count(), 3);
}
