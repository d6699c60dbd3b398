//! Damage by name, and what brings it back.

use std::fs;

use holdproof_records::Row;
use serde_json::{Value, json};

use crate::harness::{
    Cloud, Owner, eventually, files_under,
    tree::{assert_same, each},
};

/// The third pack of content, which is of the first snapshot.
fn a_pack(owner: &Owner) -> Row {
    owner.all_rows().into_iter().filter(|row| row.len > 500_000).nth(2).unwrap()
}

fn stored() -> (Cloud, Owner, [String; 2]) {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.grow(1, 60, 100_000);
    let first = owner.snapshot("");
    owner.write("t/new", b"new");
    let second = owner.snapshot("");
    (cloud, owner, [first, second])
}

#[test]
fn lost_content_is_named_the_rest_is_restored_and_any_folder_with_it_mends_it() {
    let (cloud, owner, ids) = stored();
    cloud.store.delete(&cloud.object(a_pack(&owner)));
    let hurt = owner.file("locate t", 3)["damaged_files"].clone();
    let paths = each(&hurt, "path");
    assert!((5..25).contains(&paths.len()), "{hurt}");
    assert!(hurt.as_array().unwrap().iter().all(|it| it["snapshots"] == json!(ids)));
    assert_eq!(owner.file("verify t", 3)["damaged_files"], hurt);
    owner.run("locate t").says(&format!("{}  in 2 snapshots", paths[0]));

    assert_eq!(each(&owner.file("get t -o out", 3)["damaged_files"], "path"), paths);
    assert_eq!(each(&owner.file("get t -o holes --salvage", 3)["damaged_files"], "path"), paths);
    assert_eq!(files_under(&owner.dir.join("out")).len(), 61 - paths.len());
    for path in files_under(&owner.dir.join("t")) {
        let (below, content) = (
            path.strip_prefix(owner.dir.join("t")).unwrap().to_str().unwrap(),
            fs::read(&path).unwrap(),
        );
        match paths.iter().any(|it| it == below) {
            true => assert!(
                owner
                    .read(&format!("holes/{below}"))
                    .iter()
                    .zip(&content)
                    .all(|(got, was)| [0, *was].contains(got))
            ),
            false => assert!(owner.read(&format!("out/{below}")) == content),
        }
    }
    owner.run(&format!("get t/{} -o -", paths[0])).expect(3);

    // Neither tidying nor a wrong folder makes the loss go out of sight.
    owner.write("other/f", b"other");
    for words in ["repair t", "repair t --from other"] {
        assert_eq!(owner.file(words, 3)["damaged_files"], hurt);
    }
    owner.file("audit t --full", 3);
    owner.shell("cp -r t other/moved");
    assert_eq!(owner.file("repair t --from other", 0)["damaged_files"], json!([]));
    owner.drop_cache();
    ids.iter().for_each(|id| owner.assert_restores(id, &owner.dir.join(id)));
    assert_eq!(owner.file("status t", 0)["health"], "intact");
}

#[test]
fn a_snapshot_stores_again_what_is_lost_and_says_what_it_cannot() {
    let (cloud, owner, ids) = stored();
    cloud.store.delete(&cloud.object(a_pack(&owner)));
    let gone = each(&owner.file("locate t", 3)["damaged_files"], "path").remove(0);
    fs::remove_file(owner.dir.join("t").join(&gone)).unwrap();
    assert_eq!(
        owner.file("snapshot t", 3)["damaged_files"],
        json!([{ "path": gone, "snapshots": ids }])
    );
    owner.assert_restores("latest", &owner.dir.join("t"));
    owner.file("audit t --full", 3);
    owner.file(&format!("forget t {}", ids.join(" ")), 0);
    owner.file("repair t", 0);
    owner.assert_restores("latest", &owner.dir.join("t"));

    // Nobody knows of this loss, and it is more than a sample can miss.
    owner
        .all_rows()
        .iter()
        .filter(|row| row.len > 50_000)
        .for_each(|row| cloud.store.delete(&cloud.object(*row)));
    owner.run("snapshot t").expect(0).says("that was stored again");
    owner.assert_restores("latest", &owner.dir.join("t"));
}

#[test]
fn a_snapshot_mends_what_only_the_auditor_has_found() {
    let (cloud, owner, _) = stored();
    cloud.store.damage_in(cloud.object(a_pack(&owner)), |bytes| bytes[0] ^= 1);
    owner.file("delegate t --every 1h --confidence 100%", 0);
    eventually("the auditor finds it", || owner.run("status t").code == Some(3));
    owner.run("snapshot t").expect(0).says("that was stored again");
    assert_eq!(owner.file("status t", 0)["health"], "intact");
}

#[test]
fn forgetting_never_drops_a_loss_that_a_snapshot_still_has() {
    let (cloud, owner, _) = stored();
    // So that most of the stripe is unused, and it would be written again.
    owner.shell("rm -r t/d0 t/d2");
    owner.snapshot("");
    cloud.store.delete(&cloud.object(a_pack(&owner)));
    owner.file("forget t --keep-last 1", 0);
    assert!(!each(&owner.file("locate t", 3)["damaged_files"], "path").is_empty());
    owner.file("repair t --from t", 0);
    owner.assert_restores("latest", &owner.dir.join("t"));
}

#[test]
fn no_one_object_holds_the_only_copy_of_a_name() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.grow(1, 9, 1000);
    let id = owner.snapshot("");
    let (names, rows) = (owner.files("ls t", 0), owner.all_rows());
    assert_eq!(rows.len(), 7);
    for row in &rows {
        let (object, bytes) = cloud.store.damage_in(cloud.object(*row), Vec::clear);
        owner.drop_cache();
        assert_eq!(owner.files("ls t", 0), names);
        cloud.store.write(&object, bytes);
    }
    // One copy each of the listings, the index and the head. Their twins make new ones.
    [1, 4, 5].map(|at| cloud.object(rows[at])).iter().for_each(|it| cloud.store.delete(it));
    owner.drop_cache();
    assert_eq!(owner.file("locate t", 3)["damaged_files"], json!([]));
    assert_eq!(owner.file("repair t", 0)["repaired_chunks"], 3);
    owner.assert_restores(&id, &owner.dir.join(&id));
}

#[test]
fn both_copies_of_a_listing_or_an_index_come_back_from_the_folder() {
    for both in [[1, 2], [3, 4]] {
        let cloud = Cloud::start();
        let owner = cloud.owner();
        owner.grow(1, 9, 1000);
        let (id, rows) = (owner.snapshot(""), owner.all_rows());
        both.map(|at| cloud.object(rows[at])).iter().for_each(|it| cloud.store.delete(it));
        owner.drop_cache();
        owner.run("ls t").expect(3);
        assert_eq!(
            owner.file("locate t", 3)["damaged_files"],
            json!([{ "path": "", "snapshots": [id] }])
        );
        owner.file("get t -o out", 3);
        // Nothing is known to be unused.
        owner.file("forget t", 3);
        assert_eq!(owner.all_rows(), rows);
        owner.file("snapshot t", 0);
        owner.drop_cache();
        owner.assert_restores(&id, &owner.dir.join(&id));
        owner.file("audit t --full", 0);
    }
}

#[test]
fn a_pack_that_cannot_be_read_blames_nobody() {
    let (cloud, owner, _) = stored();
    let undo = cloud.make_unreadable(a_pack(&owner));
    let got = owner.file("get t -o out", 4);
    assert_ne!(got["damaged_files"], json!([]));
    assert_eq!(
        each(&owner.file("locate t", 4)["damaged_files"], "path"),
        each(&got["damaged_files"], "path")
    );
    undo();
    assert_eq!(owner.file("get t -o again", 0)["next"], Value::Null);
    assert_same(&owner.dir.join("t"), &owner.dir.join("again"));
    assert_eq!(owner.file("status t", 0)["audits_failed"], 0);
}

#[test]
fn both_copies_of_the_head_come_back_from_the_cache() {
    let (cloud, owner, [_, id]) = stored();
    owner.all_rows().iter().rev().take(2).for_each(|row| cloud.store.delete(&cloud.object(*row)));
    owner.second_home(&cloud, 0).file("snapshots t", 3);
    owner.file("repair t", 0);
    owner.drop_cache();
    owner.assert_restores(&id, &owner.dir.join(&id));
}
