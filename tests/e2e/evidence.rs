//! Taking a file to a dispute.

use holdproof_proto::v1::{self as pb, storage_client::StorageClient, upload_request::Part};
use holdproof_records::{Answer, ChunkId, LogEntry, Response, Signed, Verdict};
use holdproof_schemes::Registry;
use holdproof_verifier::evidence;
use prost::Message;
use serde_json::Value;

use crate::harness::{Cloud, MIB, Owner, block_on, cheat::Cheat, eventually, log};

/// What a stranger with no home makes of the owner's export.
pub(crate) fn judged(cloud: &Cloud, owner: &Owner, export_flags: &str) -> Value {
    let exported = owner.file(&format!("evidence export f -o bundle --force {export_flags}"), 0);
    let stranger = cloud.newcomer();
    stranger.write("bundle", &owner.read("bundle"));
    let output = stranger.run("evidence verify bundle --json");
    let result = output.json();
    let code = [("intact", 0), ("server_at_fault", 3), ("unproven", 4)]
        .into_iter()
        .find(|it| result["finding"] == it.0);
    assert!(
        output.code == code.map(|it| it.1) && exported["finding"] == result["finding"],
        "{result}"
    );
    assert!(!stranger.home().exists());
    result
}

fn audit_and_await(cloud: &Cloud, owner: &Owner, health: &str) {
    let before = log::entries(&cloud.auditor.database).len();
    owner.file("delegate f", 0);
    eventually("it is logged", || log::entries(&cloud.auditor.database).len() > before);
    owner.await_health(health);
}

#[test]
fn a_server_that_lost_a_chunk_is_at_fault_under_every_scheme() {
    let cloud = Cloud::start();
    let offline = format!("--storage-url {}", cloud.keys.url());
    for profile in Registry::standard().profiles() {
        let owner = cloud.owner();
        owner.store(MIB + 5000, &format!("--scheme {}", profile.name));
        audit_and_await(&cloud, &owner, "intact");
        let grounds = if profile.public { "checked again here" } else { "auditor's signed word" };
        let intact = judged(&cloud, &owner, &offline);
        assert!(
            intact["finding"] == "intact" && intact["reason"].as_str().unwrap().contains(grounds),
            "{intact}"
        );
        let key = owner.catalog().blobs("SELECT audit_key FROM watched").remove(0);
        assert!(
            key.len() < 16
                || !owner.read("bundle").windows(16).any(|it| *it == key[key.len() - 16..])
        );

        for deleted in [false, true] {
            let (object, _) =
                cloud.store.damage(|bytes| bytes.iter_mut().for_each(|byte| *byte ^= 0xFF));
            if deleted {
                cloud.store.delete(&object);
            }
            audit_and_await(&cloud, &owner, "damaged");
            // The auditor has the admission already, so the server need not answer again.
            assert_eq!(
                judged(&cloud, &owner, &offline)["finding"],
                "server_at_fault",
                "{} {deleted}",
                profile.name
            );
            owner.file("repair f --from f", 0);
            assert_eq!(
                judged(&cloud, &owner, "")["finding"],
                "intact",
                "{} {deleted}",
                profile.name
            );
        }
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn an_owner_alone_can_get_the_admission_unless_the_server_denies_everything() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    cloud.store.flip_a_bit();
    owner.file("get f -o out", 3);
    let cheat = Cheat::start(&cloud, &owner);
    assert_eq!(judged(&cloud, &owner, &cheat.aimed(""))["finding"], "unproven");
    let result = judged(&cloud, &owner, "");
    assert!(result["finding"] == "server_at_fault" && result["auditor"].is_null());
}

#[test]
fn an_owner_who_uploads_bad_tags_convicts_nobody() {
    let cloud = Cloud::start();
    for profile in Registry::standard().profiles().filter(|profile| profile.geometry.tag_len > 0) {
        let owner = cloud.owner();
        owner.store(1000, &format!("--scheme {}", profile.name));
        let row = owner.rows()[0];
        let mut data = cloud.store.read(&cloud.object(row));
        let mut tags = data.split_off(row.len as usize);
        tags[5] ^= 1;
        let parts = [
            Part::Header(pb::upload_request::Header {
                file: owner.file_id().to_vec(),
                scheme: profile.name.into(),
            }),
            Part::Chunk(pb::Chunk {
                id: row.id.to_vec().into(),
                data: data.into(),
                tags: tags.into(),
            }),
        ];
        let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
        block_on(storage.upload(futures::stream::iter(
            parts.map(|part| pb::UploadRequest { part: Some(part) }),
        )))
        .unwrap();
        audit_and_await(&cloud, &owner, "damaged");
        assert_eq!(judged(&cloud, &owner, "")["finding"], "unproven", "{}", profile.name);
        owner.file("rm f", 0);
    }
}

#[test]
fn an_auditor_who_lies_convicts_nobody() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme zss");
    audit_and_await(&cloud, &owner, "intact");
    let (pass, auditor) =
        (log::entries(&cloud.auditor.database).remove(0), cloud.auditor.identity());
    let ask = |chunk: ChunkId| {
        let access =
            Some(pb::Access { receipt: Some(owner.version().receipt().to_wire()), grant: None });
        let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
        let reply =
            block_on(storage.exhibit(pb::ExhibitRequest { access, chunks: vec![chunk.to_vec()] }));
        Signed::<Response>::verify(reply.unwrap().into_inner().response).unwrap()
    };
    let (real, never_stored) = (owner.rows()[0].id, ask(ChunkId([7; 32])));
    assert!(matches!(never_stored.answer, Answer::LacksChunk(_)));
    let forged = Signed::new(
        Response { answer: Answer::LacksChunk(real), ..(*never_stored).clone() },
        &auditor.key,
    );
    for exhibit in [None, Some(ask(real)), Some(never_stored), Some(forged)] {
        let mut failure = LogEntry { verdict: Verdict::Failed, exhibit, ..pass.clone() };
        failure.audit.time += 3_600_000;
        log::rewrite(&cloud, vec![pass.clone(), failure]);
        owner.run("history f --accept");
        assert_ne!(judged(&cloud, &owner, "")["finding"], "server_at_fault");
    }
}

#[test]
fn a_public_pass_is_checked_again_and_not_taken_on_anyones_word() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--scheme bls");
    cloud.store.flip_a_bit();
    owner.file("audit f", 3);
    let (catalog, key) = (owner.catalog(), owner.identity().key);
    let mut lie =
        LogEntry { verdict: Verdict::Passed, exhibit: None, ..log::entries(&catalog).remove(0) };
    lie.audit.set_verdict(pb::Verdict::Passed);
    let check = |proof: Vec<u8>| {
        let parts = pb::Evidence {
            version: Some(owner.version().to_wire()),
            pages: catalog.blobs("SELECT content FROM watched_pages"),
            owner_log: vec![pb::LogRecord {
                checkpoint: None,
                entry: Some(Signed::new(lie.clone(), &key).to_wire()),
                proof,
            }],
            ..Default::default()
        };
        evidence::check(&evidence::seal(&parts, &key)).map(|case| case.conclusion)
    };
    assert!(check(catalog.blobs("SELECT content FROM proofs").remove(0)).is_err());
    assert_eq!(check(Vec::new()), Ok(evidence::Conclusion::Unproven));
}

#[test]
fn any_changed_byte_or_unexpected_key_makes_a_bundle_invalid() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    audit_and_await(&cloud, &owner, "intact");
    let result = judged(&cloud, &owner, "");
    let bundle = owner.read("bundle");
    for at in 0..bundle.len() {
        for mask in [0x01, 0x80] {
            let mut changed = bundle.clone();
            changed[at] ^= mask;
            assert!(evidence::check(&changed).is_err(), "byte {at}");
        }
        assert!(evidence::check(&bundle[..at]).is_err(), "cut at {at}");
    }
    owner.write("longer", &[&bundle[..], b"\n"].concat());
    assert_eq!(owner.run("evidence verify longer --json").expect(3).json()["finding"], "invalid");

    for (role, party) in [
        ("owner", owner.identity()),
        ("server", cloud.storage.identity()),
        ("auditor", cloud.auditor.identity()),
    ] {
        assert_eq!(result[role], party.party().to_string());
        owner.run(&format!("evidence verify bundle --{role} {}", party.party())).expect(0);
        owner
            .run(&format!("evidence verify bundle --{role} {}", cloud.keys.identity().party()))
            .expect(3)
            .says("invalid");
    }
}

#[test]
fn a_challenge_for_a_made_up_attachment_convicts_nobody() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "--dedup --tokens 64");
    audit_and_await(&cloud, &owner, "intact");
    let (pass, version) = (log::entries(&cloud.auditor.database).remove(0), owner.version());
    let mut challenge = pass.response.as_ref().unwrap().challenge.clone().unwrap();
    let real = cloud
        .storage
        .database
        .blobs("SELECT digest FROM attachments WHERE batch IS NOT NULL")
        .remove(0);
    let at = challenge.hint.windows(32).position(|it| it == real).unwrap();
    challenge.hint[at..at + 32].copy_from_slice(&version.commit().root.0);
    let access = Some(pb::Access { receipt: Some(version.receipt().to_wire()), grant: None });
    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let reply =
        block_on(storage.prove(pb::ProveRequest { access, challenge: Some(challenge.to_wire()) }));
    let response = Signed::verify(reply.unwrap().into_inner().response).ok();
    cloud.auditor.database.run("DELETE FROM proofs");
    log::rewrite(&cloud, vec![LogEntry { verdict: Verdict::Failed, response, ..pass }]);
    assert_eq!(judged(&cloud, &owner, "")["finding"], "unproven");
}

#[test]
fn neither_the_auditors_word_nor_a_fast_clock_lets_a_server_off() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("verify f", 0);
    let mut verified = log::entries(&owner.catalog()).remove(0);
    verified.audit.time += 3_600_000;
    let (object, whole) = cloud.store.flip_a_bit();
    audit_and_await(&cloud, &owner, "damaged");
    cloud.store.write(&object, whole);
    audit_and_await(&cloud, &owner, "intact");

    owner.file("evidence export f -o bundle", 0);
    let (bundle, key) = (owner.read("bundle"), owner.identity().key);
    let mut parts =
        pb::Evidence::decode(&bundle["holdproof-evidence-v1\n".len()..bundle.len() - 64]).unwrap();
    parts.owner_log[0].entry = Some(Signed::new(verified, &key).to_wire());
    assert_eq!(
        evidence::check(&evidence::seal(&parts, &key)).unwrap().conclusion,
        evidence::Conclusion::ServerAtFault
    );

    parts.owner_log = vec![pb::LogRecord::default(); 10_001];
    assert!(
        evidence::check(&evidence::seal(&parts, &key))
            .unwrap_err()
            .to_string()
            .contains("too many")
    );
}
