//! The auditor's signed log.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use holdproof_proto::v1::{self as pb, auditor_client::AuditorClient};
use holdproof_records::{LogEntry, Verdict};
use holdproof_schemes::Registry;
use tonic::Code;

use crate::harness::{Backends, Cloud, Owner, block_on, eventually, log, relay::Relay, web};

/// Has the auditor audit once more, and then rest.
fn audit_once(cloud: &Cloud, owner: &Owner) {
    let count = || cloud.auditor.database.number("SELECT COALESCE(MAX(number), 0) FROM audit_log");
    let before = count();
    owner.file("delegate f", 0);
    eventually("it is logged", || count() > before);
}

/// Two passes and a failure.
fn set_up() -> (Cloud, Owner, Vec<LogEntry>) {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    (0..2).for_each(|_| audit_once(&cloud, &owner));
    cloud.store.flip_a_bit();
    audit_once(&cloud, &owner);
    let entries = log::entries(&cloud.auditor.database);
    (cloud, owner, entries)
}

#[test]
fn an_auditor_cannot_invent_a_pass() {
    let (cloud, owner, honest) = set_up();
    let with = |last: LogEntry| {
        log::rewrite(&cloud, [&honest[..2], &[last]].concat());
        owner.run("history f").expect(4).says("cannot be trusted")
    };
    cloud.auditor.database.run("UPDATE proofs SET passed = 1");
    with(LogEntry { verdict: Verdict::Passed, ..honest[2].clone() })
        .says("proof of its latest pass is wrong");
    cloud.auditor.database.run("DELETE FROM proofs");
    with(LogEntry { response: None, ..honest[1].clone() }).says("no answer of its own");
    with(honest[0].clone()).says("no answer of its own");
    let mut forged = honest[2].clone();
    let said = (**forged.response.as_ref().unwrap()).clone();
    forged.response = Some(holdproof_records::Signed::new(said, &cloud.auditor.identity().key));
    with(forged).says("another server");
    // Nor does it help to keep the wrong proof back.
    with(LogEntry { verdict: Verdict::Passed, ..honest[2].clone() }).says("kept no proof");
    let mut redated = honest.clone();
    redated[1].audit.time += 3_600_000;
    log::rewrite(&cloud, redated);
    owner.run("history f").expect(0).says("old answers as new").says("sent no proof");
    log::rewrite(&cloud, honest);
    owner.file("history f --accept", 0);
    assert_eq!(owner.verdicts(), ["passed", "passed", "failed"]);
}

#[test]
fn an_auditor_cannot_change_what_the_owner_has_seen() {
    let (cloud, owner, honest) = set_up();
    owner.file("history f --limit 1", 0);
    let database = &cloud.auditor.database;
    database.run("DELETE FROM proofs WHERE passed = 0");
    log::rewrite(&cloud, honest[..2].to_vec());
    owner.run("history f").expect(4).says("changed since you saw entry 3");
    let silence = LogEntry { verdict: Verdict::Unanswered, ..honest[2].clone() };
    log::rewrite(&cloud, [&honest[..2], &[silence.clone(), silence]].concat());
    owner.run("history f --limit 1").expect(4).says("changed since you saw entry 3");
    owner.file("history f --accept", 0);
    owner.file("history f", 0);
    database.run("DELETE FROM audit_log WHERE number = 3");
    owner.run("history f").expect(4).says("not the one before");
}

#[test]
fn a_pass_costs_under_a_kibibyte_and_only_the_latest_keeps_its_proof() {
    let cloud = Cloud::start();
    let (owner, database) = (cloud.owner(), &cloud.auditor.database);
    for profile in Registry::standard().profiles() {
        owner.store(1000, &format!("--scheme {}", profile.name));
        (0..2).for_each(|_| audit_once(&cloud, &owner));
        assert!(
            database.number("SELECT MAX(length(entry)) FROM audit_log") < 750,
            "{}",
            profile.name
        );
        cloud.store.damage(|bytes| bytes.iter_mut().for_each(|byte| *byte ^= 0xFF));
        (0..2).for_each(|_| audit_once(&cloud, &owner));
        assert_eq!(
            database.numbers("SELECT number FROM proofs ORDER BY number"),
            [2, 3, 4],
            "{}",
            profile.name
        );
        owner.file("history f", 0);
        owner.file("rm f", 0);
        eventually("its objects are gone", || cloud.store.list().is_empty());
    }
}

#[test]
fn a_log_of_many_pages_is_read_to_its_start() {
    let (cloud, owner, honest) = set_up();
    let silence = LogEntry {
        verdict: Verdict::Unanswered,
        response: None,
        exhibit: None,
        ..honest[2].clone()
    };
    log::rewrite(&cloud, [honest, vec![silence; 260]].concat());
    assert_eq!(owner.audits().len(), 263);
}

#[test]
fn in_csv_a_name_stays_text() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.write("f", b"x");
    for (name, cell) in
        [("=SUM(1,\"2\")", r#""'=SUM(1,""2"")""#), ("007", r#""'007""#), ("plain", r#""plain""#)]
    {
        owner.file(&format!("put f --name {name}"), 0);
        owner.file(&format!("audit {name}"), 0);
        let csv = String::from_utf8(owner.run(&format!("history {name} --csv")).expect(0).stdout)
            .unwrap();
        let lines: Vec<&str> = csv.lines().collect();
        assert!(lines.len() == 2 && lines[0].starts_with("name,time,"), "{csv}");
        let rest = lines[1].strip_prefix(cell).expect(&csv);
        assert_eq!(rest.matches(',').count(), lines[0].matches(',').count(), "{csv}");
    }
}

#[test]
fn old_passes_fold_and_history_and_evidence_reach_across_them() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.set("keep-log", "1s")
    });
    let (owner, database) = (cloud.owner(), &cloud.auditor.database);
    owner.store(1000, "");
    (0..2).for_each(|_| audit_once(&cloud, &owner));
    owner.file("status f", 0);
    let (object, whole) = cloud.store.flip_a_bit();
    audit_once(&cloud, &owner);
    eventually("the first is folded", || {
        database.number("SELECT COUNT(*) FROM audit_log WHERE verdict = 5") == 1
    });
    owner.run("evidence export f -o lost");
    owner.run("evidence verify lost").expect(3).says("server_at_fault");
    assert!(owner.read("lost").starts_with(b"holdproof-evidence-v3\n"));

    cloud.store.write(&object, whole);
    (0..4).for_each(|_| audit_once(&cloud, &owner));
    let numbers = || database.numbers("SELECT number FROM audit_log ORDER BY number");
    eventually("all but the failure, its end and the latest are folded", || {
        numbers() == [2, 3, 4, 6, 7]
    });
    for reader in [&owner, &owner.second_home(&cloud, 0)] {
        let history = reader.file("history f", 0);
        let theirs =
            history["audits"].as_array().unwrap().iter().filter(|it| it["by"] == "auditor");
        assert_eq!(
            Vec::from_iter(theirs.map(|it| it["verdict"].clone())),
            ["failed", "passed", "passed"]
        );
        let counts =
            history["checkpoints"].as_array().unwrap().iter().map(|it| it["passed"].clone());
        assert_eq!(Vec::from_iter(counts), [2, 2]);
        assert_eq!(reader.status()["health"], "intact");
    }
    owner.run("history f").expect(0).says("checkpoint").says("2 passed, 2 of them in full");
    owner.run("history f --csv").expect(0).says("leaves out 4 older audits");
    owner.file("verify f", 0);
    owner.file("evidence export f -o whole", 0);
    owner.run("evidence verify whole").expect(0).says("intact");
    let (site, cookie) = crate::dashboard::log_in(&owner);
    assert_eq!(web::get(&format!("{site}/files/{}", owner.file_id()), &cookie).status, 200);

    // A caller that knows no checkpoints is told so, and not left to think that the log is false.
    let auditor = AuditorClient::new(cloud.auditor.link(&owner.identity()).transport());
    let page = |before| {
        let request =
            pb::GetHistoryRequest { file: owner.file_id().to_vec(), before, ..Default::default() };
        block_on(auditor.clone().get_history(request))
            .map(|it| it.into_inner().records.len())
            .map_err(|it| it.code())
    };
    assert_eq!([0, 7, 6].map(page), [Ok(1), Err(Code::FailedPrecondition), Err(Code::Aborted)]);
}

#[test]
fn a_reading_that_a_fold_gets_in_the_way_of_starts_again() {
    let (cloud, mut owner, _) = set_up();
    let (relay, aborted) =
        (Relay::start(&cloud.auditor, &[owner.identity()]), Arc::new(AtomicBool::new(false)));
    owner.redirect(cloud.auditor.role, &relay.url);
    let flag = aborted.clone();
    relay.on(move |call| {
        let aborts = call.method == "GetHistory" && !flag.swap(true, SeqCst);
        async move {
            if aborts { tonic::Status::aborted("folded").into_http() } else { call.pass().await }
        }
    });
    assert!(owner.verdicts() == ["passed", "passed", "failed"] && aborted.load(SeqCst));
}
