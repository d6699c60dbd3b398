//! Alerts, to receivers of the test's own.

mod heartbeat;
mod services;

use std::process::Command;

use crate::harness::{
    Backends, Cloud, Output, amount, eventually, provided,
    web::{self, Receiver},
};

fn set_up() -> (Cloud, Receiver) {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.auditor.set("webhook-hosts", "127.0.0.1");
        cloud.auditor.set("alert-delay", "2s");
    });
    (cloud, Receiver::start())
}

/// Waits until nothing more is on its way, and gives all events so far.
fn settled(cloud: &Cloud, receiver: &Receiver, at_least: usize) -> Vec<String> {
    let waiting = "SELECT (SELECT COUNT(*) FROM changes) + (SELECT COUNT(*) FROM outbox)";
    eventually("the alerts are out", || {
        receiver.events().len() >= at_least && cloud.auditor.database.number(waiting) == 0
    });
    receiver.events()
}

#[test]
fn damage_and_recovery_are_each_posted_once_and_signed() {
    let (cloud, receiver) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.run("delegate f --webhook http://localhost:1/").expect(1).says("webhook-hosts");
    let auditor = owner.file(&format!("delegate f --every 2s --share-names --webhook {}", receiver.url), 0)["auditor"].clone();
    owner.await_health("intact");
    cloud.store.flip_a_bit();
    eventually("it has failed more than once", || {
        owner.status()["audits_failed"].as_u64() > Some(1)
    });
    assert_eq!(settled(&cloud, &receiver, 1), ["damaged"]);
    owner.file("repair f --from f", 0);
    // It may be overdue for a moment, having had no pass since the damage.
    eventually("it has recovered", || receiver.events().contains(&"recovered".into()));
    assert_eq!(settled(&cloud, &receiver, 2).iter().filter(|event| *event != "overdue").count(), 2);

    let (alert, post) = (receiver.alerts().remove(0), receiver.posts.lock().unwrap()[0].clone());
    assert!(
        alert["files"][0]["name"] == "f" && alert["files"][0]["id"] == owner.file_id().to_string()
    );
    let text = alert["text"].as_str().unwrap();
    assert!(
        text.contains("Intact now: 0 of your 1") && text.contains("`holdproof repair NAME`"),
        "{text}"
    );
    let check = |body: &str| {
        let mut python = Command::new(provided("TEST_PYTHON"));
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/python/webhook.py"));
        Output::of(python.args([auditor.as_str().unwrap(), &post.signature, body]))
    };
    check(&post.body).expect(0);
    check(&post.body.replace("damaged", "recovered")).expect(1).says("InvalidSignature");
    assert!(!cloud.auditor.log().contains("hook-secret"));
}

#[test]
fn an_alert_outlives_refusals_and_a_crash_and_follows_no_redirect() {
    let (mut cloud, receiver) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "--scheme sampling --tokens 20");
    receiver.script.lock().unwrap().extend([307, 500, 503]);
    owner.file(&format!("delegate f --webhook {}", receiver.url), 0);
    eventually("one attempt is on record", || {
        cloud.auditor.database.number("SELECT COUNT(*) FROM outbox WHERE attempts = 1") == 1
    });
    cloud.auditor.kill();
    cloud.auditor.start();
    owner.file("renew f", 0);
    assert_eq!(
        settled(&cloud, &receiver, 5),
        ["low_tokens", "low_tokens", "low_tokens", "low_tokens", "recovered"]
    );
    assert!(
        receiver.alerts()[..4]
            .iter()
            .all(|alert| *alert == receiver.alerts()[0] && alert["files"][0]["name"].is_null())
    );
    assert!(receiver.posts.lock().unwrap().iter().all(|post| post.path == "/hook-secret"));
    assert!(!cloud.auditor.log().contains("hook-secret"));
}

#[test]
fn a_host_that_is_taken_off_the_list_gets_nothing_more() {
    let (mut cloud, receiver) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file(&format!("delegate f --every 1s --webhook {}", receiver.url), 0);
    owner.await_health("intact");
    cloud.auditor.stop();
    cloud.auditor.set("webhook-hosts", "localhost");
    cloud.store.flip_a_bit();
    cloud.auditor.start();
    eventually("it holds the alert back", || {
        cloud.auditor.log().contains("may not go to 127.0.0.1")
    });
    assert!(receiver.events().is_empty());
}

#[test]
fn an_outage_of_many_files_is_one_alert() {
    let (mut cloud, receiver) = set_up();
    let (owner, database) = (cloud.owner(), cloud.auditor.database.clone());
    let all = amount(200, 1000);
    (0..all).for_each(|number| owner.write(&format!("d/{number}"), b"x"));
    owner.files("put d", 0);
    owner.files(&format!("delegate d --webhook {}", receiver.url), 0);
    let count = |condition: &str| {
        database.number(&format!("SELECT COUNT(*) FROM delegations WHERE {condition}"))
    };
    eventually("all have passed", || count("health = 3") == all);

    // Hours go by: each file's audit comes due, and then, at times far apart, they turn overdue.
    cloud.storage.stop();
    database.run("UPDATE delegations SET due_at = 0");
    eventually("none is answered", || count("attempts > 0") == all);
    for (files, overdue) in [("label LIKE ' 0%'", count("label LIKE ' 0%'")), ("1 = 1", all)] {
        cloud.auditor.stop();
        database.run(&format!("UPDATE delegations SET overdue_at = 0 WHERE {files}"));
        cloud.auditor.start();
        eventually("they are overdue", || count("health = 1") == overdue);
        assert_eq!(settled(&cloud, &receiver, 1), ["overdue"]);
        // New terms are no recovery.
        owner.files(&format!("delegate d/1 d/2 d/3 --webhook {}", receiver.url), 0);
    }
    let alert = receiver.alerts().remove(0);
    assert_eq!(alert["count"].as_i64().unwrap() + alert["also_unanswered"].as_i64().unwrap(), all);

    cloud.auditor.stop();
    cloud.storage.start();
    database.run("UPDATE delegations SET due_at = 0");
    cloud.auditor.set("alert-delay", "5s");
    cloud.auditor.start();
    eventually("all have passed again", || count("health = 3") == all);
    assert_eq!(settled(&cloud, &receiver, 2), ["overdue", "recovered"]);
    assert_eq!(receiver.alerts()[1]["count"], all);
}

#[test]
fn a_files_last_alert_is_its_last_change() {
    let (cloud, receiver) = set_up();
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file(&format!("delegate f --webhook {}", receiver.url), 0);
    let change = |event, time| {
        format!("SELECT owner, destinations, '{event}', file, name, {time} FROM delegations")
    };
    let changes = [change("damaged", 1), change("recovered", 2), change("damaged", 3)];
    cloud.auditor.database.run(&format!(
        "INSERT INTO changes (owner, destinations, event, file, name, time) {}",
        changes.join(" UNION ALL ")
    ));
    assert_eq!(settled(&cloud, &receiver, 2), ["damaged", "recovered", "damaged"]);
}

#[test]
fn a_refusal_is_shown_without_its_secret_and_its_wait_is_honoured() {
    let (mut cloud, receiver) = set_up();
    let (owner, database) = (cloud.owner(), cloud.auditor.database.clone());
    owner.store(1000, "--scheme sampling --tokens 20");
    owner.run("alerts test f").expect(1).says("not delegated");
    owner.file("delegate f", 0);
    owner.run("alerts test f").expect(1).says("--webhook");
    owner.run("delegate f --email a@example.org").expect(1).says("smtp-url");
    receiver.script.lock().unwrap().extend([429, 404]);
    owner.file(&format!("delegate f --webhook {}", receiver.url), 0);
    eventually("it is refused", || {
        database.number("SELECT COUNT(*) FROM outbox WHERE attempts = 1") == 1
    });
    assert!(database.number("SELECT due_at - began FROM outbox") >= 7_200_000);

    let (site, cookie) = crate::dashboard::log_in(&owner);
    let shown = || {
        let page = |path: &str| web::get(&format!("{site}{path}"), &cookie).body;
        let status = |flag: &str| owner.run(&format!("status {flag}")).expect(0).text();
        [status(""), status("--json"), page("/"), page(&format!("/files/{}", owner.file_id()))]
    };
    assert!(
        shown().iter().all(|it| it.contains("429 Too Many") && !it.contains("hook-secret")),
        "{:?}",
        shown()
    );
    let tried = owner.file("alerts test f", 4)["destinations"][0].clone();
    assert!(tried["kind"] == "webhook" && tried["delivered"] == false, "{tried}");
    assert!(tried["reason"].as_str().unwrap().contains("404"));
    assert_eq!(owner.file("alerts test f", 0)["destinations"][0]["delivered"], true);
    assert!(shown().iter().all(|it| !it.contains("it answered")));
    assert_eq!(receiver.events(), ["low_tokens", "test", "test"]);

    // A failure is forgotten with its destination.
    receiver.script.lock().unwrap().push_back(404);
    owner.file("alerts test f", 4);
    owner.file("delegate f", 0);
    assert!(shown().iter().all(|it| !it.contains("it answered")));
    cloud.auditor.restart();
    eventually("its row has gone", || database.number("SELECT COUNT(*) FROM failures") == 0);
}
