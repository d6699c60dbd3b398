//! The auditor mends a copy while its owner is away.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use holdproof_proto::v1::{self as pb, storage_client::StorageClient};
use holdproof_records::{
    ChunkId, Mask, Secret,
    chunk::{ChunkCodec, Chunking},
};
use prost::Message;
use serde_json::Value;
use tonic::Code;

use super::{BOTH, assert_both_hold, of_each, set_up};
use crate::harness::{
    Cloud, MIB, Output, Owner, block_on, eventually,
    log::literal,
    relay::Relay,
    web::{self, Receiver},
};

const HEAL: &str = "--every 1s --full-every 1s --heal";

/// The entries of its log that end a healing.
fn healings(owner: &Owner, name: &str) -> Vec<Value> {
    let audits = owner.file(&format!("history {name}"), 0)["audits"].as_array().unwrap().clone();
    audits.into_iter().filter(|it| it["healed_chunks"] != 0).collect()
}

fn await_trouble(cloud: &Cloud, words: &str) {
    let select = format!("SELECT COUNT(*) FROM healings WHERE trouble LIKE '%{words}%'");
    eventually(words, || cloud.auditor.database.number(&select) > 0);
}

fn await_no_healings(cloud: &Cloud) {
    eventually("no healing is left", || {
        cloud.auditor.database.number("SELECT COUNT(*) FROM healings") == 0
    });
}

#[test]
fn a_loss_is_healed_with_its_evidence_kept_and_one_alert() {
    let ((cloud, b, owner), receiver) = (set_up(), Receiver::start());
    let content = owner.store(4 * MIB, BOTH);
    owner.file(
        &format!(
            "delegate f --every 1h --full-every 1s --heal --share-names --webhook {}",
            receiver.url
        ),
        0,
    );
    owner.await_health("intact");
    let rows = owner.rows_at("b");
    // A lost object, a changed byte and a changed tag, all found by one audit.
    cloud.auditor.signal(rustix::process::Signal::STOP);
    b.lose(rows[0]);
    b.store.damage_in(b.object(rows[1]), |bytes| bytes[5] ^= 1);
    b.store.damage_in(b.object(rows[2]), |bytes| *bytes.last_mut().unwrap() ^= 1);
    cloud.auditor.signal(rustix::process::Signal::CONT);

    eventually("the alert comes", || !receiver.events().is_empty());
    let (alert, healed) = (receiver.alerts().remove(0), healings(&owner, "f"));
    let (file, text) = (&alert["files"][0], alert["text"].as_str().unwrap());
    assert!(
        alert["event"] == "healed" && alert["provider"] == "b" && file["good_copies"] == 2,
        "{alert}"
    );
    assert!(file["id"] == owner.file("ls f", 0)["id"] && file["healings"][0]["chunks"] == 3);
    assert!(
        text.contains("at `b`")
            && text.contains("3 lost chunks from `storage`")
            && text.contains("2 of 2"),
        "{text}"
    );
    assert!(
        healed.len() == 1
            && healed[0]["provider"] == "b"
            && healed[0]["healed_from"][0] == "storage"
    );
    assert!(
        healed[0]["healed_chunks"] == 3 && healed[0]["blocks_checked"] == healed[0]["blocks_total"]
    );

    let status = owner.file("status f", 0);
    let failed = of_each(&status, "audits_failed");
    assert!(failed[0] == 0 && failed[1] != 0 && status["heals"] == true);
    assert_both_hold(&owner, "f", &content);
    owner.file("evidence export f --provider b -o case", 0);
    let admitted = |it: &Value| {
        it["verdict"] == "failed" && it["reason"].as_str().unwrap().contains("the server says that")
    };
    assert!(owner.audits().iter().any(admitted));
    owner.await_passes(2);
    assert_eq!(receiver.events(), ["healed"]);
}

#[test]
fn a_collection_heals_in_both_directions_across_crashes_and_replicas() {
    let (mut cloud, b, owner) = set_up();
    owner.grow(1, 20, 200_000);
    owner.file(&format!("snapshot t --volume-size 1MiB {BOTH}"), 0);
    let (first, second) = (owner.rows_at("storage"), owner.rows_at("b"));
    for at in 0..first.len() {
        if at % 2 == 0 { cloud.store.delete(&cloud.object(first[at])) } else { b.lose(second[at]) }
    }
    // `b` takes a chunk, and the auditor dies before it hears so.
    let (relay, taken) =
        (Relay::start(&b.service, &[cloud.auditor.identity()]), Arc::new(AtomicBool::new(false)));
    let flag = taken.clone();
    relay.on(move |call| {
        let (is_heal, flag) = (call.method == "Heal", flag.clone());
        async move {
            let reply = call.pass().await;
            if is_heal {
                flag.store(true, Relaxed);
                std::future::pending::<()>().await;
            }
            reply
        }
    });
    cloud.auditor.set("provider-url", format!("b={}", relay.url));
    cloud.auditor.restart();
    owner.file(&format!("delegate t {HEAL}"), 0);
    eventually("a chunk is back", || taken.load(Relaxed));
    cloud.auditor.kill();
    relay.on(|call| call.pass());
    let mut replica = cloud.auditor.replica();
    replica.start();
    cloud.auditor.start();

    let healed = || {
        healings(&owner, "t").iter().map(|it| it["healed_chunks"].as_u64().unwrap()).sum::<u64>()
    };
    eventually("each chunk has been logged", || healed() >= first.len() as u64);
    await_no_healings(&cloud);
    assert_eq!(healed(), first.len() as u64);
    owner.file("status t", 0);
    owner.file("verify t", 0);
}

#[test]
fn what_cannot_be_healed_is_told_and_tried_again() {
    let ((mut cloud, b, owner), receiver) = (set_up(), Receiver::start());
    let content = owner.store(1000, BOTH);
    owner.file(&format!("delegate f {HEAL} --webhook {}", receiver.url), 0);
    owner.await_health("intact");
    cloud.storage.stop();
    b.store.flip_a_bit();
    let find = |event: &str| receiver.alerts().into_iter().find(|it| it["event"] == event);
    eventually("both alerts come", || find("damaged").is_some() && find("overdue").is_some());
    let (damaged, overdue) = (find("damaged").unwrap(), find("overdue").unwrap());
    assert!(
        damaged["provider"] == "b"
            && overdue["provider"] == "storage"
            && overdue["also_unanswered"] == 0
    );
    assert!(
        damaged["files"][0]["healings"][0]["trouble"]
            .as_str()
            .unwrap()
            .contains("storage server at")
    );

    let link = owner.run("dashboard --json").expect(0).json()["url"].as_str().unwrap().to_owned();
    let cookie = web::get(&link, "").headers["set-cookie"]
        .to_str()
        .unwrap()
        .split(';')
        .next()
        .unwrap()
        .to_owned();
    let page = |path: &str| {
        web::get(&format!("{}{path}", link.split_once("/login").unwrap().0), &cookie).body
    };
    let (overview, copy) =
        (page("/"), page(&format!("/files/{}", damaged["files"][0]["copy"].as_str().unwrap())));
    assert!(
        overview.contains("Your file is damaged")
            && overview.contains("Good copies: 0 of 2; overdue at storage; damaged at b"),
        "{overview}"
    );
    assert!(
        copy.contains("began to heal") && copy.contains("stopped: the storage server at"),
        "{copy}"
    );

    cloud.storage.start();
    eventually("it is healed", || find("healed").is_some());
    assert_both_hold(&owner, "f", &content);
    assert!(healings(&owner, "f").iter().all(|it| it["provider"] == "b"));
}

#[test]
fn healing_goes_only_between_equal_generations_and_takes_no_bad_chunk() {
    let (cloud, mut b, owner) = set_up();
    let mut content = owner.store(3 * MIB, BOTH);
    owner.file(&format!("delegate f {HEAL}"), 0);
    b.service.stop();
    *content.last_mut().unwrap() ^= 1;
    owner.write("f", &content);
    owner.file("update f f", 4);
    b.service.start();
    let (ours, theirs) = (owner.rows_at("storage")[0], owner.rows_at("b")[0]);
    cloud.store.delete(&cloud.object(ours));
    await_trouble(&cloud, "`b` has another generation");

    let (object, bytes) = b.store.damage_in(b.object(theirs), |bytes| bytes[0] ^= 1);
    owner.file("repair f --provider b", 3);
    await_trouble(&cloud, "no other copy gave 1 lost chunk");
    assert!(healings(&owner, "f").is_empty());
    b.store.write(&object, bytes);
    owner.file(&format!("delegate f {HEAL}"), 0);
    eventually("it is healed", || !healings(&owner, "f").is_empty());
    assert_both_hold(&owner, "f", &content);
}

#[test]
fn an_unreadable_chunk_is_healed_with_no_blame_and_a_wiped_store_waits_for_its_operator() {
    let (cloud, _b, owner) = set_up();
    let content = owner.store(2 * MIB, BOTH);
    owner.file(&format!("delegate f {HEAL}"), 0);
    owner.await_health("intact");
    let _ = cloud.make_unreadable(owner.rows_at("storage")[1]);
    eventually("it is healed", || !healings(&owner, "f").is_empty());
    let audits = owner.audits();
    let time = |verdict: &str| {
        audits.iter().find(|it| it["verdict"] == verdict).map(|it| it["time"].clone())
    };
    assert!(time("unanswered").is_some() && time("failed").is_none());

    await_no_healings(&cloud);
    let objects = cloud.storage.dir.join("objects");
    std::fs::rename(&objects, cloud.path("unmounted")).unwrap();
    std::fs::create_dir(&objects).unwrap();
    await_trouble(&cloud, "not mounted");
    assert!(cloud.store.list().is_empty() && !owner.verdicts().contains(&"failed".into()));
    Output::of(&mut cloud.storage.command("declare-lost")).expect(0);
    eventually("it is healed again", || healings(&owner, "f").len() == 2);
    assert_both_hold(&owner, "f", &content);
}

#[test]
fn other_schemes_are_refused_and_without_heal_nothing_is_touched() {
    let (cloud, b, owner) = set_up();
    owner.store(1000, &format!("--scheme capdp --name other {BOTH}"));
    owner.run("delegate other --heal").expect(1).says("holdproof repair");
    assert_eq!(owner.file("status other", 0)["delegated"], false);
    owner.file("rm other", 0);

    owner.store(2000, BOTH);
    let masks = || cloud.auditor.database.number("SELECT COUNT(mask) FROM delegations");
    for words in ["revoke f", "delegate f --every 1s"] {
        owner.file("delegate f --heal", 0);
        assert_eq!(masks(), 2);
        owner.file(words, 0);
        assert_eq!(masks(), 0);
    }
    b.lose(owner.rows_at("b")[0]);
    eventually("it fails again and again", || owner.status()["audits_failed"].as_u64() > Some(2));
    assert!(healings(&owner, "f").is_empty());
}

#[test]
fn the_auditor_can_restore_and_can_neither_decrypt_nor_change_add_or_remove() {
    let (mut cloud, b, owner) = set_up();
    let content = b"patient 4711 was admitted on a Tuesday; ".repeat(200);
    owner.write("f", &content);
    owner.file(&format!("put f {BOTH}"), 0);
    owner.file("delegate f --heal", 0);
    cloud.auditor.stop();
    let ((version, rows), database) = (owner.volumes_at("b").remove(0), &cloud.auditor.database);
    let of_copy = |column: &str, table: &str| {
        database
            .blobs(&format!(
                "SELECT {column} FROM {table} WHERE file = {}",
                literal(database, &version.commit().file.0)
            ))
            .remove(0)
    };
    let grant = pb::Signed::decode(&of_copy("access_grant", "watched")[..]).unwrap();
    let access =
        Some(pb::Access { receipt: Some(version.receipt().to_wire()), grant: Some(grant) });
    let storage = StorageClient::new(b.service.link(&cloud.auditor.identity()).transport());
    let request = pb::FetchRequest {
        access: access.clone(),
        chunks: vec![rows[0].id.to_vec()],
        tags: true,
        continuing: false,
    };
    let fetched =
        block_on(async { storage.clone().fetch(request).await?.into_inner().message().await });
    let Some(pb::fetch_response::Part::Chunk(chunk)) = fetched.unwrap().unwrap().part else {
        panic!("no chunk")
    };

    // Its mask gives the first copy's chunk, which the owner's secret opens, and no 32 bytes that it holds.
    let mut unmasked = chunk.data.to_vec();
    Mask::parse(&of_copy("mask", "delegations")).unwrap().apply(&mut unmasked);
    assert_eq!(ChunkId::of(&unmasked), owner.rows_at("storage")[0].id);
    let opens = |secret: &[u8]| {
        ChunkCodec::new(&Secret::parse(secret).unwrap(), Chunking::ContentDefined)
            .open(unmasked.clone())
            .ok()
    };
    let manifest =
        owner.catalog().blobs("SELECT manifest FROM files WHERE provider = 'storage'").remove(0);
    let first = owner.volumes_at("storage")[0].0.commit().file;
    let manifest =
        holdproof_records::Manifest::open(&manifest, &owner.identity().seed, first).unwrap();
    assert!(opens(manifest.secret.expose()) == Some(content.clone()));
    let held = [database.dump(), cloud.auditor.identity().seed.expose().to_vec()].concat();
    assert!(held.windows(32).all(|it| opens(it).is_none() && it != owner.identity().seed.expose()));

    let heal = |chunk: pb::Chunk| {
        let request = pb::HealRequest { access: access.clone(), chunk: Some(chunk) };
        block_on(storage.clone().heal(request)).map(drop).map_err(|status| status.code())
    };
    let other = vec![7; chunk.data.len()];
    let wrong_tags = pb::Chunk { tags: vec![0; chunk.tags.len()].into(), ..chunk.clone() };
    let changed = pb::Chunk { data: other.clone().into(), ..chunk.clone() };
    let added = pb::Chunk { id: ChunkId::of(&other).to_vec().into(), ..changed.clone() };
    let before = (b.store.list(), b.store.read(&b.object(rows[0])));
    for chunk in
        [&wrong_tags, &changed, &added, &pb::Chunk { id: chunk.id.clone(), ..Default::default() }]
    {
        assert_eq!(heal(chunk.clone()), Err(Code::FailedPrecondition));
    }
    assert!((b.store.list(), b.store.read(&b.object(rows[0]))) == before);

    b.lose(rows[0]);
    assert!(heal(changed).is_err() && heal(added).is_err() && b.store.list().is_empty());
    // Wrong tags are all that it can do, to a chunk that was lost already, and they can be replaced.
    assert_eq!(heal(wrong_tags), Ok(()));
    owner.file("audit f --provider b", 3);
    assert_eq!(heal(chunk.clone()), Ok(()));
    assert_both_hold(&owner, "f", &content);
    cloud.auditor.start();
    owner.file("revoke f", 0);
    assert_eq!(heal(chunk), Err(Code::PermissionDenied));
}
