//! How much a pass checked is worked out from what the server has signed.

use holdproof_proto::v1::{self as pb, storage_client::StorageClient};
use holdproof_records::{Challenge, LogEntry, Scope, Signed, Timestamp, Verdict};

use crate::{
    evidence::judged,
    harness::{Cloud, MIB, Owner, block_on, eventually, log},
};

const ONE_BLOCK: &str = "--damage 100% --confidence 1%";

/// Has the auditor audit once more, and gives its log.
fn audit_once(cloud: &Cloud, owner: &Owner, flags: &str) -> Vec<LogEntry> {
    let before = log::entries(&cloud.auditor.database).len();
    owner.file(&format!("delegate f {flags}"), 0);
    eventually("it is logged", || log::entries(&cloud.auditor.database).len() > before);
    log::entries(&cloud.auditor.database)
}

#[test]
fn one_block_that_is_called_every_byte_clears_nothing_and_makes_the_log_false() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    let (object, whole) = cloud.store.flip_a_bit();
    owner.file("audit f --full", 3);
    cloud.store.write(&object, whole);
    let honest = audit_once(&cloud, &owner, ONE_BLOCK).remove(0);
    cloud.store.flip_a_bit();
    cloud.auditor.database.run("UPDATE watched SET last_cleared = last_passed, cleared_on = 1");

    let total = honest.audit.blocks_total;
    for (blocks_checked, blocks_total, guarantee) in [
        (total, total, "every byte"),
        (1, 1, "every byte"),
        (1, total, "every byte"),
        (1, total, "finds 1% loss with 99% probability"),
    ] {
        let mut lie = honest.clone();
        (lie.audit.blocks_checked, lie.audit.blocks_total) = (blocks_checked, blocks_total);
        lie.audit.guarantee = guarantee.into();
        log::rewrite(&cloud, vec![lie]);
        owner.run("history f").expect(4).says("claims more than the server was asked");
        owner.run("status f").expect(3).says("damaged").says("cannot be trusted");
        assert_ne!(judged(&cloud, &owner, "")["finding"], "intact");
    }
    log::rewrite(&cloud, vec![honest]);
    assert_eq!(
        owner.audits().iter().find(|it| it["by"] == "auditor").unwrap()["blocks_checked"],
        1
    );
    assert_eq!(owner.file("status f", 3)["health"], "damaged");
}

#[test]
fn a_full_pass_has_an_answer_for_every_range() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(12 * MIB, "--scheme capdp");
    let honest = audit_once(&cloud, &owner, "--confidence 100%");
    let (last, parts) = honest.split_last().unwrap();
    assert!(!parts.is_empty() && parts.iter().all(|it| it.audit.is_part));
    let with = |parts: &[LogEntry], count: usize, format: u32| {
        let mut last = last.clone();
        (last.audit.parts, last.audit.format) = (count as u32, format);
        log::rewrite(&cloud, [parts, &[last]].concat());
        cloud.auditor.database.run("UPDATE proofs SET number = (SELECT entries FROM watched)");
        owner.run("history f --accept")
    };
    with(&parts[1..], parts.len() - 1, 2).expect(4).says("claims more");
    with(&parts[1..], parts.len(), 2).expect(4).says("cannot be trusted");
    with(parts, parts.len(), 3).expect(1).says("upgrade Holdproof");

    // 0.1.0 logged only the last range.
    with(&[], 0, 0).expect(0).says("by the auditor's word");
    assert_eq!(owner.file("status f", 0)["last_full_pass_on_word"], true);
    let case = judged(&cloud, &owner, &format!("--storage-url {}", cloud.keys.url()));
    assert_eq!((&case["finding"], &case["on_word"]), (&"intact".into(), &true.into()));

    with(parts, parts.len(), 2).expect(0);
    let [audit] = owner.audits().try_into().unwrap();
    assert_eq!((&audit["guarantee"], &audit["on_word"]), (&"every byte".into(), &false.into()));
}

#[test]
fn the_auditors_full_pass_clears_the_owners_failure_once_the_owner_has_checked_its_proof() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    let (object, whole) = cloud.store.flip_a_bit();
    owner.file("audit f --full", 3);
    cloud.store.write(&object, whole);
    audit_once(&cloud, &owner, "--confidence 100%");
    audit_once(&cloud, &owner, "--full-every 30d");
    let database = &cloud.auditor.database;
    database.run("UPDATE proofs SET number = -number WHERE passed = 2");
    assert_eq!(owner.file("status f", 3)["health"], "damaged");
    database.run("UPDATE proofs SET number = -number WHERE passed = 2");
    let status = owner.file("status f", 0);
    assert_eq!(status["full_every_seconds"], 30 * 86_400);
    assert_eq!(status["last_full_pass"], owner.audits()[1]["time"]);
    owner.run("status f").expect(0).says("in full every 30d, which last passed");
}

#[test]
fn an_old_full_pass_with_one_fresh_block_clears_nothing() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    let mut old = audit_once(&cloud, &owner, "--confidence 100%").remove(0);
    audit_once(&cloud, &owner, "");
    owner.file("status f", 0);
    cloud.store.damage_in(cloud.object(*owner.rows().last().unwrap()), |bytes| bytes.fill(1));
    let honest = audit_once(&cloud, &owner, "--confidence 100%");
    owner.file("status f", 3);

    let access =
        Some(pb::Access { receipt: Some(owner.version().receipt().to_wire()), grant: None });
    let challenge = Some(Challenge::fresh(Scope::Range(0..1)).to_wire());
    let mut storage = StorageClient::new(cloud.storage.link(&owner.identity()).transport());
    let fresh =
        block_on(storage.prove(pb::ProveRequest { access, challenge })).unwrap().into_inner();
    let mut lie = LogEntry { response: Signed::verify(fresh.response).ok(), ..old.clone() };
    (lie.audit.time, lie.audit.parts, old.audit.is_part) = (Timestamp::now().0, 1, true);
    log::rewrite(&cloud, [honest, vec![old, lie]].concat());
    let database = &cloud.auditor.database;
    database.run("DELETE FROM proofs");
    let proof = log::literal(database, &fresh.proof);
    database.run(&format!("INSERT INTO proofs SELECT file, 2, entries, {proof} FROM watched"));
    database.run("UPDATE watched SET last_failed = NULL");
    assert_eq!(owner.file("status f", 3)["health"], "damaged");
}

#[test]
fn status_holds_the_auditor_to_its_log() {
    let cloud = Cloud::start();
    let (owner, database) = (cloud.owner(), &cloud.auditor.database);
    owner.store(4 * MIB, "");
    audit_once(&cloud, &owner, "");
    cloud.store.damage(|bytes| bytes.fill(1));
    let honest = audit_once(&cloud, &owner, "");
    assert_eq!(honest[1].verdict, Verdict::Failed);
    database.run("UPDATE watched SET last_failed = NULL");
    assert_eq!(owner.file("status f", 3)["health"], "damaged", "its log has the failure");
    database.run("DELETE FROM proofs WHERE passed = 0");
    log::rewrite(&cloud, honest[..1].to_vec());
    owner.run("status f").expect(3).says("changed since you saw entry 2");
    owner.file("history f --accept", 0);
    assert_eq!(owner.file("status f", 0)["health"], "intact");
    log::rewrite(&cloud, Vec::new());
    owner.run("status f").expect(4).says("overdue").says("changed since you saw entry 1");
}

#[test]
fn evidence_says_how_much_was_checked_and_a_weak_pass_is_not_enough() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(15 * MIB, "--scheme bls");
    let offline = format!("--storage-url {}", cloud.keys.url());
    let strength = |flags: &str| {
        let case = judged(&cloud, &owner, flags);
        assert!(
            case["blocks_checked"].as_u64() <= case["blocks_total"].as_u64()
                && case["time"].is_string()
        );
        let [finding, guarantee] =
            ["finding", "guarantee"].map(|field| case[field].as_str().unwrap());
        format!("{finding}, {guarantee}, rechecked: {}", case["rechecked"])
    };
    owner.file(&format!("audit f {ONE_BLOCK}"), 0);
    assert_eq!(
        strength(&offline),
        "unproven, finds 100% loss with 100% probability, rechecked: true"
    );
    owner.file("audit f --damage 10% --confidence 90%", 0);
    assert!(strength(&offline).starts_with("intact, finds 10% loss with 9"));
    assert!(strength("").starts_with("intact, finds 1% loss with 99"));
    owner.run("evidence verify bundle").expect(0).says("strength finds 1% loss");

    owner.file(&format!("audit f {ONE_BLOCK}"), 0);
    cloud.store.list().iter().step_by(2).for_each(|object| cloud.store.delete(object));
    assert_eq!(judged(&cloud, &owner, "")["finding"], "server_at_fault");
}
