//! One audit, one delegation and one recovery, for all of a collection's volumes.

use serde_json::json;

use super::SMALL;
use crate::harness::{Cloud, Owner, eventually, web};

fn health(owner: &Owner) -> serde_json::Value {
    owner.run("status t --json").json()["files"][0]["health"].clone()
}

#[test]
fn one_delegation_covers_later_volumes_and_shows_as_one_row() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.grow(1, 2, 1000);
    owner.snapshot(SMALL);
    let other = owner.second_home(&cloud, 0);
    owner.file("delegate t --every 1s --full-every 2s --share-names", 0);
    // This home does not know of the delegation.
    other.grow(2, 30, 100_000);
    other.snapshot("");
    let volumes = other.file("ls", 0)["volumes"].as_i64().unwrap();
    assert!(volumes >= 3);
    assert_eq!(cloud.auditor.database.number("SELECT COUNT(*) FROM watched"), volumes);
    eventually("it is intact", || health(&owner) == "intact");

    let last = *other.rows_by_volume().last().unwrap().first().unwrap();
    let (object, bytes) = cloud.store.damage_in(cloud.object(last), |bytes| bytes[0] ^= 1);
    eventually("the auditor finds it", || health(&owner) == "damaged");
    let (site, cookie) = crate::dashboard::log_in(&owner);
    let page = web::get(&site, &cookie).body;
    assert_eq!(page.matches("href=\"/files/").count(), 1, "{page}");
    let history = owner.file("history t", 0);
    let mut failed =
        history["audits"].as_array().unwrap().iter().filter(|it| it["verdict"] == "failed");
    assert_eq!(failed.next().unwrap()["volume"], volumes - 1);
    assert_eq!(owner.file("evidence export t -o evidence", 0)["finding"], "server_at_fault");
    owner.run("evidence verify evidence").expect(3).says("server_at_fault");
    for words in ["audit t --full", "verify t", "locate t"] {
        assert_eq!(owner.file(words, 3)["verdict"], "failed");
    }

    cloud.store.write(&object, bytes);
    owner.file("verify t", 0);
    eventually("it is intact again", || health(&owner) == "intact");
    owner.file("revoke t", 0);
    assert_eq!(owner.file("status t", 0)["delegated"], false);
    assert_eq!(other.run("status t --json").json()["files"][0]["delegated"], false);
}

#[test]
fn a_volume_that_began_while_the_auditor_was_away_is_delegated_later() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.grow(1, 2, 1000);
    owner.snapshot(SMALL);
    owner.file("delegate t --every 1s", 0);
    cloud.auditor.stop();
    owner.grow(2, 30, 100_000);
    owner.run("snapshot t").expect(0).says("not delegated yet");
    cloud.auditor.start();
    owner.file("audit t", 0);
    assert_eq!(
        owner.file("ls", 0)["volumes"],
        cloud.auditor.database.number("SELECT COUNT(*) FROM watched")
    );
}

#[test]
fn the_public_schemes_keep_collections_and_the_others_say_why_not() {
    let cloud = Cloud::start();
    let (owner, stranger) = (cloud.owner(), cloud.owner());
    owner.grow(1, 16, 100_000);
    for (scheme, why) in
        [("capdp", "read all"), ("sampling", "cannot change"), ("secdpos", "cannot change")]
    {
        owner.run(&format!("snapshot t --scheme {scheme}")).expect(2).says(why);
    }
    for scheme in ["zss", "bls"] {
        let id = owner.snapshot(&format!("{SMALL} --scheme {scheme}"));
        owner.run("snapshot t --scheme algebraic").expect(0).says("keeps the scheme");
        owner.assert_restores(&id, &owner.dir.join(&id));
        owner.file(&format!("forget t {id}"), 0);
        let total = owner.file("audit t --full", 0)["blocks_total"].clone();
        owner.file("publish t -o public --force", 0);
        let public = owner.read("public");
        stranger.write("public", &public);
        assert_eq!(stranger.file("audit --public public", 0)["blocks_total"], total);
        stranger.write("public", &public[..public.len() - 1]);
        stranger.run("audit --public public").expect(1);
        owner.file("rm t", 0);
    }
}

#[test]
fn no_volume_can_be_left_out_of_evidence() {
    let owner = Cloud::shared().owner();
    owner.grow(1, 20, 100_000);
    owner.snapshot(SMALL);
    let total = owner.file("audit t --full", 0)["blocks_total"].clone();
    assert_eq!(owner.file("evidence export t -o evidence", 0)["blocks_total"], total);
    owner.run("evidence verify evidence").expect(0).says("intact");
    let bytes = owner.read("evidence");
    let (heading, parts) = bytes.split_at("holdproof-evidence-v2\nvolumes\n".len());
    let first = 8 + u64::from_le_bytes(*parts.first_chunk().unwrap()) as usize;
    owner.write("evidence", &[heading, &parts[first..]].concat());
    owner.run("evidence verify evidence").expect(3).says("invalid");
}

#[test]
fn the_recovery_key_alone_brings_back_every_snapshot() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let take = |seed| {
        owner.grow(seed, 12, 100_000);
        owner.snapshot(SMALL)
    };
    let ids = [1, 2, 3].map(take);
    owner.file("delegate t", 0);
    let other = owner.second_home(&cloud, 0);
    let listed = other.file("ls", 0);
    assert_eq!((&listed["kind"], &listed["snapshot_count"]), (&json!("collection"), &json!(3)));
    assert_eq!(other.snapshots(), ids);
    ids.iter().for_each(|id| other.assert_restores(id, &owner.dir.join(id)));
    assert_eq!(other.file("status t", 0)["delegated"], true);
}
