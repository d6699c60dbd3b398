//! Schemes that count their audits.

use std::collections::HashSet;

use crate::harness::{Cloud, MIB, Output, cheat::Cheat, eventually, noise};

const SAMPLING: &str = "--scheme sampling";

#[test]
fn tokens_run_out_as_exit_4_and_are_renewed_from_a_copy_or_a_download() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(5 * MIB, &format!("{SAMPLING} --tokens 2"));
    assert_eq!(owner.status()["tokens_left"], 2);
    owner.run("audit f").expect(0).says("1 token left");
    assert_eq!(owner.file("audit f", 0)["own_tokens_left"], 0);
    owner.run("audit f").expect(4).says("holdproof renew");
    owner.run("status").expect(4).says("overdue").says("holdproof renew");
    owner.run("delegate f").expect(4).says("holdproof renew");

    owner.write("wrong", &noise(1, 5 * MIB));
    owner.run("renew f --from wrong").expect(1).says("not the stored one");
    assert_eq!(owner.file("renew f --from f --tokens 3", 0)["tokens_left"], 3);
    assert_eq!(owner.file("renew f --tokens 4", 0)["tokens_left"], 7);
    for _ in 0..7 {
        owner.file("audit f", 0);
    }
    owner.assert_holds("f", &content);
    cloud.store.flip_a_bit();
    owner.run("renew f").expect(3).says("damaged");
    assert_eq!(owner.status()["tokens_left"], 0, "no token is made from damaged data");
}

#[test]
fn tokens_have_the_strength_they_were_made_with_and_no_more() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(5 * MIB, &format!("{SAMPLING} --tokens 20 --confidence 95%"));
    assert!(
        owner.file("audit f", 0)["guarantee"]
            .as_str()
            .unwrap()
            .starts_with("finds 1% loss with 95")
    );
    for stronger in [
        "audit f --confidence 99%",
        "audit f --full",
        "delegate f --full-every 1d",
        "delegate f --damage 0.1%",
    ] {
        owner.run(stronger).expect(1).says("renew NAME --confidence");
    }
    assert_eq!(owner.status()["tokens_left"], 19, "a refusal spends nothing");

    owner.file("renew f --from f --tokens 2 --confidence 100%", 0);
    assert_ne!(owner.file("audit f", 0)["guarantee"], "every byte", "the weakest that will do");
    assert_eq!(owner.file("audit f --full", 0)["guarantee"], "every byte");
    cloud.store.flip_a_bit();
    owner.file("audit f --full", 3);
    owner.run("put f --name g --scheme sampling --tokens 100000").expect(1).says("at once");
}

#[test]
fn the_auditor_spends_its_own_share_warns_in_days_and_is_topped_up() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, &format!("{SAMPLING} --tokens 100"));
    owner.run("delegate f --every 1h").expect(0).says("run out in 3.5 days");
    eventually("the first audit has run", || owner.status()["tokens_left"] == 99);
    assert!(owner.file("delegate f --every 1d", 0)["warnings"].is_null());
    assert_eq!(
        owner.file("audit f", 0)["own_tokens_left"],
        9,
        "new terms took none of the owner's"
    );

    owner.file("revoke f", 0);
    assert_eq!(
        cloud
            .auditor
            .database
            .number("SELECT MAX(length(content)) + MAX(remaining) FROM token_lots"),
        0
    );
    owner.file("delegate f --every 1s", 0);
    eventually("the auditor has spent all", || owner.status()["auditor_tokens_left"] == 0);
    owner.run("status").expect(4).says("overdue").says("holdproof renew");

    cloud.auditor.stop();
    owner.file("renew f --tokens 50", 4);
    cloud.auditor.start();
    assert!(
        owner.file("renew f --tokens 10", 0)["auditor_tokens_left"].as_u64() > Some(45),
        "none was lost"
    );
    owner.await_health("intact");
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn an_outage_burns_no_token() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, &format!("{SAMPLING} --tokens 100"));
    cloud.storage.stop();
    owner.file("delegate f --every 1s", 0);
    for _ in 0..3 {
        owner.file("audit f", 4);
    }
    eventually("the auditor has tried three times", || owner.audits().len() >= 6);
    assert_eq!(owner.status()["tokens_left"], 98, "one open challenge each");
    cloud.storage.start();
    owner.file("audit f", 0);
    owner.await_passes(2);
    eventually("every token taken has bought a pass", || {
        let status = owner.status();
        status["tokens_left"].as_u64().unwrap() + status["audits_passed"].as_u64().unwrap() == 100
    });
}

#[test]
fn no_token_serves_two_audits_whoever_is_killed() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, &format!("{SAMPLING} --tokens 2000"));
    let (ours, theirs) = (Cheat::start(&cloud, &owner), Cheat::start(&cloud, &owner));
    cloud.auditor.set("storage-url", &theirs.url);
    cloud.auditor.set("lease", "1s");
    for round in 0..24 {
        let mut racers = [&ours.aimed("audit f"), &ours.aimed("audit f"), "delegate f --every 1s"]
            .map(|it| owner.spawn(it));
        std::thread::sleep(std::time::Duration::from_millis(10 + round * 5));
        racers[round as usize % 3].kill().unwrap();
        if round % 3 == 0 {
            cloud.auditor.kill();
            cloud.auditor.start();
        }
        drop(racers.map(Output::wait));
    }
    owner.file(&ours.aimed("audit f"), 0);
    owner.file("delegate f --every 1s", 0);
    eventually("the auditor has asked too", || theirs.asked().len() >= 3);
    cloud.auditor.stop();

    let seeds = |cheat: &Cheat| cheat.asked().into_iter().map(|it| it.seed).collect::<HashSet<_>>();
    assert!(seeds(&ours).is_disjoint(&seeds(&theirs)));
    let query = "SELECT entry FROM audit_log WHERE verdict = 1";
    let passes = [owner.catalog().blobs(query), cloud.auditor.database.blobs(query)].concat();
    let seed = |entry: &Vec<u8>| {
        let entry =
            holdproof_records::Signed::<holdproof_records::LogEntry>::decode(entry).unwrap();
        entry.response.as_ref().unwrap().challenge.as_ref().unwrap().seed
    };
    assert_eq!(passes.iter().map(seed).collect::<HashSet<_>>().len(), passes.len());
}

#[test]
fn a_lot_that_arrives_twice_is_spent_once() {
    let cloud = Cloud::shared();
    let owner = cloud.owner();
    owner.store(1000, &format!("{SAMPLING} --tokens 100"));
    // Keeps the lot as it would be if the auditor's confirmation were lost.
    owner
        .catalog()
        .run("CREATE TRIGGER lost BEFORE DELETE ON token_lots BEGIN SELECT RAISE(IGNORE); END");
    for left in [89, 88] {
        owner.file("delegate f", 0);
        eventually("it has audited once more", || owner.status()["audits_passed"] == 90 - left);
        assert_eq!(owner.status()["auditor_tokens_left"], left);
    }
}
