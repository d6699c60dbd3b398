//! Delegated audits.

use crate::harness::{Cloud, MIB, eventually};

#[test]
fn the_auditor_passes_a_file_then_catches_damage_and_remembers_it() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    owner.file("delegate f --every 1s --damage 5% --confidence 90%", 0);
    owner.await_passes(2);
    let status = owner.status();
    assert_eq!((&status["delegated"], &status["audits_failed"]), (&true.into(), &0.into()));
    assert!(
        status["last_passed"].as_str().unwrap().ends_with('Z') && status["tokens_left"].is_null()
    );
    let first = &owner.audits()[0];
    assert_eq!((&first["by"], &first["version"]), (&"auditor".into(), &1.into()));
    assert!(first["guarantee"].as_str().unwrap().starts_with("finds 5% loss with 90"));

    let (object, original) = cloud.store.damage(|object| object.fill(0));
    owner.await_health("damaged");
    cloud.store.write(&object, original);
    owner.await_passes(2);
    assert_eq!(owner.file("status f", 3)["health"], "damaged", "samples do not clear it");
    owner.file("revoke f", 0);
    assert_eq!(owner.file("status f", 3)["health"], "damaged", "nor does revoking");

    owner.file("delegate f --every 1h", 0);
    owner.file("audit f --full", 0);
    assert_eq!(
        cloud
            .auditor
            .database
            .number("SELECT COUNT(*) FROM watched WHERE last_cleared > last_failed"),
        1
    );
    assert_eq!(owner.file("status f", 0)["health"], "intact");
}

#[test]
fn a_scheduled_full_audit_finds_one_bit_and_later_clears_it() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(4 * MIB, "");
    owner.file("delegate f --every 1h --full-every 1s", 0);
    owner.await_passes(1);
    let (object, original) = cloud.store.flip_a_bit();
    owner.await_health("damaged");
    cloud.store.write(&object, original);
    owner.await_health("intact");
}

#[test]
fn an_outage_is_unanswered_then_overdue_then_over() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(MIB, "");
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(1);
    cloud.storage.kill();
    eventually("an audit goes unanswered", || owner.verdicts().contains(&"unanswered".into()));
    owner.await_health("overdue");
    owner.file("delegate f --every 1s", 0);
    assert_eq!(owner.file("status", 4)["health"], "overdue", "new terms do not excuse it");
    cloud.storage.start();
    owner.await_health("intact");
    assert!(!owner.verdicts().contains(&"failed".into()));
    assert!(
        owner.audits().iter().any(|audit| audit["late"] == true && audit["verdict"] == "passed")
    );
}

#[test]
fn the_auditor_carries_on_after_being_killed() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(MIB, "");
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(1);
    cloud.auditor.kill();
    owner.run("status").expect(4).says("the auditor at");
    owner.run("history f").expect(4).says("only your own audits");
    cloud.auditor.start();
    owner.await_passes(2);
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn revoking_ends_the_audits_and_erases_the_key() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(MIB, "");
    owner.run("revoke f").expect(0).says("not delegated");
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(1);

    cloud.auditor.stop();
    owner.file("revoke f", 4);
    cloud.auditor.start();
    eventually("the server refuses the auditor", || {
        owner
            .audits()
            .iter()
            .any(|audit| audit["reason"].as_str().is_some_and(|why| why.contains("revoked")))
    });
    owner.file("revoke f", 0);
    let database = cloud.auditor.database.clone();
    assert_eq!(database.number("SELECT COUNT(audit_key) FROM watched"), 0);
    assert_eq!(database.number("SELECT COUNT(*) FROM delegations WHERE active = 1"), 0);
    cloud.auditor.stop();
    // The challenge that the server refused is the owner's to ask now, and would soon be overdue.
    owner.file("audit f", 0);
    let status = owner.file("status", 0);
    assert_eq!((&status["delegated"], &status["health"]), (&false.into(), &"intact".into()));

    cloud.auditor.start();
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(2);
}

#[test]
fn a_deletion_that_the_auditor_missed_is_superseded_and_not_damage() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    cloud.auditor.stop();
    owner.run("rm f").expect(0).says("will learn of it");
    cloud.auditor.start();
    let database = &cloud.auditor.database;
    eventually("the auditor stops", || {
        database.number("SELECT COUNT(*) FROM delegations WHERE active = 1") == 0
    });
    assert_eq!(database.number("SELECT failed FROM watched"), 0);
    assert!(cloud.auditor.log().contains("superseded"));
}

#[test]
fn an_auditor_that_has_lost_a_delegation_is_noticed() {
    let cloud = Cloud::start();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f", 0);
    owner.await_health("intact");
    cloud.auditor.database.run("DELETE FROM delegations");
    owner.run("status").expect(4).says("no longer audits it");
}
