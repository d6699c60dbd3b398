//! What a server was asked stays owed: across updates, restarts and a revocation.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{Asked, Scope, Verdict};
use tonic::Status;

use crate::{
    evidence::judged,
    harness::{
        Cloud, MIB, Owner, eventually, log,
        relay::{Relay, lost},
    },
};

/// Too weak to come upon any one chunk again by chance, more than now and then.
const WEAK: &str = "--damage 100% --confidence 1%";

/// Sees each challenge of the owner's, and lets it through unless `refuse` has something to say.
fn watch(
    cloud: &Cloud,
    owner: &mut Owner,
    refuse: impl Fn(&Asked, usize) -> Option<Status> + Send + Sync + 'static,
) -> (Relay, Arc<Mutex<Vec<Asked>>>) {
    let relay = Relay::start(&cloud.storage, &[owner.identity()]);
    let (all, refuse) = (Arc::<Mutex<Vec<Asked>>>::default(), Arc::new(refuse));
    let seen = all.clone();
    relay.on(move |mut call| {
        let (seen, refuse) = (seen.clone(), refuse.clone());
        async move {
            if call.method == "Prove" {
                let Some(request) = call.message::<pb::ProveRequest>().await else { return lost() };
                let (asked, mut seen) =
                    (Asked::from_wire(request.challenge).unwrap(), seen.lock().unwrap());
                seen.push(asked.clone());
                if let Some(status) = refuse(&asked, seen.len()) {
                    return status.into_http();
                }
            }
            call.pass().await
        }
    });
    owner.redirect(cloud.storage.role, &relay.url);
    (relay, all)
}

fn away() -> Option<Status> {
    Some(Status::unavailable("later"))
}

/// Has the auditor ask for the first chunk, which cannot be read.
fn stall_the_auditor(cloud: &Cloud, owner: &Owner) -> impl FnOnce() + use<> {
    let restore = cloud.make_unreadable(owner.rows()[0]);
    owner.file("delegate f --every 1s", 0);
    owner.await_health("overdue");
    restore
}

#[test]
fn updates_and_restarts_do_not_hide_a_chunk_that_cannot_be_read() {
    let mut cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(8 * MIB, "");
    let restore = cloud.make_unreadable(owner.rows()[0]);
    owner.file("delegate f --every 1s", 0);
    let entries = |cloud: &Cloud| log::entries(&cloud.auditor.database);
    eventually("it is asked", || !entries(&cloud).is_empty());
    // A new draw would nearly always miss the chunk.
    owner.file(&format!("delegate f --every 1s {WEAK}"), 0);
    for version in 2..8 {
        owner.pipe("append f -", b"x").expect(0);
        if version == 4 {
            cloud.auditor.kill();
            cloud.auditor.start();
        }
        eventually("it is asked again", || {
            entries(&cloud).last().unwrap().audit.version == version
        });
    }
    owner.await_health("overdue");
    assert!(entries(&cloud).iter().all(|entry| entry.verdict != Verdict::Passed));
    restore();
    owner.await_health("intact");
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn a_server_that_was_away_during_updates_owes_one_sample() {
    let cloud = Cloud::start();
    for knows_lists in [true, false] {
        let mut owner = cloud.owner();
        owner.store(6 * MIB, "");
        let (_relay, asked) = watch(&cloud, &mut owner, move |asked, count| match asked {
            _ if count <= 3 => away(),
            Asked::Listed(_) if !knows_lists => {
                Some(Status::invalid_argument("malformed challenge"))
            }
            _ => None,
        });
        for _ in 0..3 {
            owner.file("audit f --damage 10%", 4);
            owner.pipe("append f -", b"x").expect(0);
        }
        assert_eq!(owner.file("audit f --damage 10%", 0)["verdict"], "passed");
        let asked = asked.lock().unwrap().clone();
        let blocks = |asked: &Asked| asked.challenge().scope.blocks();
        let [first, .., fresh] = &asked[..] else { panic!() };
        let (owed, ranges) = (&asked[3], &asked[4..asked.len() - 1]);
        assert!(matches!(owed, Asked::Listed(_)) && (1..=blocks(first)).contains(&blocks(owed)));
        assert_eq!(
            ranges.iter().map(blocks).sum::<u64>(),
            if knows_lists { 0 } else { blocks(owed) }
        );
        assert!(
            matches!(fresh.challenge().scope, Scope::Sample(_))
                && blocks(fresh) <= blocks(first) + 1
        );
        assert_eq!(owner.file("status f", 0)["audits_failed"], 0);
    }
}

#[test]
fn a_debt_is_paid_under_every_scheme_that_updates_and_a_loss_fails_it() {
    let cloud = Cloud::start();
    for profile in holdproof_schemes::Registry::standard().profiles().filter(|it| it.updates) {
        let mut owner = cloud.owner();
        owner.store(5 * MIB, &format!("--scheme {}", profile.name));
        let (_relay, asked) =
            watch(&cloud, &mut owner, |_, count| away().filter(|_| [1, 4].contains(&count)));
        for code in [0, 3] {
            owner.file("audit f", 4);
            owner.pipe("append f -", b"x").expect(0);
            if code == 3 {
                cloud.store.damage_in(cloud.object(owner.rows()[0]), |bytes| bytes.fill(1));
            }
            owner.file(&format!("audit f {WEAK}"), code);
        }
        assert!(matches!(asked.lock().unwrap()[4..], [Asked::Listed(_)]), "{}", profile.name);
        assert_eq!(judged(&cloud, &owner, "")["finding"], "server_at_fault", "{}", profile.name);
    }
}

#[test]
fn a_full_audit_goes_on_across_an_update_and_asks_for_no_chunk_twice() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.store(12 * MIB, "--scheme capdp");
    let (_relay, asked) = watch(&cloud, &mut owner, |_, count| away().filter(|_| count == 2));
    owner.file("audit f --full", 4);
    owner.pipe("append f -", b"x").expect(0);
    // This finishes the open one, and then makes a fresh one.
    let total = owner.file("audit f --full", 0)["blocks_total"].as_u64().unwrap();
    let blocks =
        asked.lock().unwrap().iter().map(|it| it.challenge().scope.blocks()).collect::<Vec<_>>();
    assert_eq!(blocks.iter().sum::<u64>() - blocks[1], 2 * total, "{blocks:?}");
    let entries = log::entries(&owner.catalog());
    let whole = entries.iter().position(|it| it.audit.parts > 0).unwrap();
    assert_eq!(
        HashSet::from_iter(entries[1..=whole].iter().map(|it| it.audit.version)),
        HashSet::from([1, 2])
    );
    assert_eq!(owner.verdicts().iter().filter(|it| *it == "passed").count(), 2);
}

#[test]
fn three_audits_with_no_answer_make_a_file_overdue_until_the_challenge_is_answered() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(8 * MIB, "");
    owner.file("audit f", 0);
    let restore = cloud.make_unreadable(owner.rows()[0]);
    for flags in ["", WEAK, WEAK] {
        assert_eq!(owner.file("status f", 0)["health"], "intact");
        owner.file(&format!("audit f {flags}"), 4);
    }
    owner.run("status f").expect(4).says("overdue").says("is still unanswered");
    assert_eq!(judged(&cloud, &owner, "")["finding"], "unproven");
    restore();
    owner.file("audit f", 0);
    assert_eq!(owner.file("status f", 0)["health"], "intact");
}

#[test]
fn a_server_that_stalls_on_locate_owes_what_it_was_asked() {
    let cloud = Cloud::start();
    let mut owner = cloud.owner();
    owner.store(3 * MIB, "");
    let (_relay, asked) = watch(&cloud, &mut owner, |_, count| away().filter(|_| count <= 3));
    (0..3).for_each(|_| _ = owner.file("locate f", 4));
    assert_eq!(owner.file("status f", 4)["health"], "overdue");
    let total = owner.file("audit f", 0)["blocks_total"].as_u64().unwrap();
    assert!(matches!(&asked.lock().unwrap()[3], Asked::Listed(it) if it.blocks() == total));
}

#[test]
fn a_challenge_too_long_to_hand_over_does_not_stop_a_revocation() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(80 * MIB, "");
    let _ = cloud.make_unreadable(owner.rows()[0]);
    // This draws half of the blocks, which makes the most runs.
    owner.file("delegate f --every 1s --damage 0.001% --confidence 50%", 0);
    owner.await_health("overdue");
    owner.file("revoke f", 0);
    owner.run("status f").expect(4).says("`holdproof verify NAME` settles that");
}

#[test]
fn revoking_an_overdue_file_leaves_its_challenge_to_the_owner() {
    let cloud = Cloud::on_a_folder();
    for flags in ["", "--scheme sampling --tokens 400", "--dedup --tokens 400"] {
        let owner = cloud.owner();
        owner.store(3 * MIB + flags.len(), flags);
        owner.file("audit f", 0);
        let restore = stall_the_auditor(&cloud, &owner);
        owner.file("revoke f", 0);
        assert_eq!(owner.file("status f", 4)["health"], "overdue", "{flags}");
        owner.file(&format!("audit f {WEAK}"), 4);

        // Nor does a new delegation start with a clean sheet.
        owner.file("delegate f --every 1h", 0);
        assert_eq!(owner.file("status f", 4)["health"], "overdue", "{flags}");
        owner.file("revoke f", 0);
        restore();
        owner.file("audit f", 0);
        let status = owner.file("status f", 0);
        assert_eq!(
            (&status["health"], &status["audits_failed"]),
            (&"intact".into(), &0.into()),
            "{flags}"
        );
        assert_eq!(judged(&cloud, &owner, "")["finding"], "intact", "{flags}");
    }
}

#[test]
fn revoking_in_the_middle_of_a_full_audit_leaves_every_byte_owed() {
    let cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(12 * MIB, "--scheme capdp");
    let restore = cloud.make_unreadable(*owner.rows().last().unwrap());
    owner.file("delegate f --every 1s --confidence 100%", 0);
    owner.await_health("overdue");
    owner.file("revoke f", 0);
    owner.run("status f").expect(4).says("`holdproof verify NAME` settles that");
    restore();
    owner.file("verify f", 0);
    assert_eq!(owner.file("status f", 0)["health"], "intact");
}

#[test]
fn evidence_is_unproven_while_the_auditor_has_a_challenge_open() {
    let mut cloud = Cloud::on_a_folder();
    let owner = cloud.owner();
    owner.store(3 * MIB, "");
    let restore = stall_the_auditor(&cloud, &owner);
    // The server now answers the owner, and has yet to answer the auditor.
    cloud.auditor.set("storage-url", cloud.keys.url());
    cloud.auditor.restart();
    restore();
    owner.file("audit f", 0);
    let case = judged(&cloud, &owner, "");
    assert!(
        case["finding"] == "unproven" && case["reason"].as_str().unwrap().contains("is open"),
        "{case}"
    );
    cloud.auditor.set("storage-url", cloud.storage.url());
    cloud.auditor.restart();
    eventually("the auditor has its answer", || judged(&cloud, &owner, "")["finding"] == "intact");
}
