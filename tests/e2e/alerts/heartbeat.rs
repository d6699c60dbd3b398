//! A heartbeat goes on only while all is well.

use std::time::Duration;

use holdproof_client::{Clock, Health, Registry, Terms};

use super::set_up;
use crate::harness::{
    block_on,
    embedded::{Embedded, status},
    eventually,
    web::Receiver,
};

#[test]
fn it_is_called_once_a_period_and_at_most_once_a_minute() {
    let (cloud, receiver) = (Embedded::start(Registry::standard()), Receiver::start());
    let (owner, database) =
        (cloud.enrol(&cloud.config(Registry::standard())), cloud.auditors_database());
    let file = cloud.put(&owner, "f", b"content", "algebraic").unwrap();
    let delegate = |seconds, heartbeat: Option<&String>| {
        let mut terms = Terms::every(Duration::from_secs(seconds));
        terms.heartbeat = heartbeat.cloned();
        block_on(file.delegate(&terms)).unwrap();
    };
    let (began, calls) = (cloud.clock.now(), || receiver.posts.lock().unwrap().len());
    let set_clock = |second: u64| cloud.clock.set(began + Duration::from_secs(second));
    // The calls so far, once the auditor has looked at this time, and has recorded what it then did.
    let calls_at = |second: u64, called: i64| {
        set_clock(second);
        let (now, called) = (cloud.clock.now().0, began.0 + called * 1000);
        let settled = format!(
            "SELECT COUNT(*) FROM heartbeats WHERE look_at > {now} AND called_at = {called}"
        );
        eventually("it has looked", || database.number(&settled) == 1);
        calls()
    };
    delegate(600, None);
    eventually("it has passed", || status(&owner, &file).health == Health::Intact);
    delegate(600, Some(&receiver.url));
    assert_eq!([calls_at(0, 0), calls_at(599, 0), calls_at(600, 600)], [1, 1, 2]);
    eventually("it has passed again", || status(&owner, &file).last_passed > Some(began));
    delegate(30, Some(&receiver.url));
    assert_eq!([calls_at(659, 600), calls_at(660, 660)], [2, 3]);

    // The server stops answering, and three periods go by.
    for object in cloud.objects() {
        let link = cloud.path();
        std::os::unix::fs::symlink(&object, &link).unwrap();
        std::fs::rename(link, object).unwrap();
    }
    assert_eq!(calls_at(1000, 660), 3);
    block_on(file.revoke()).unwrap();
    set_clock(2000);
    eventually("its URL is forgotten", || database.number("SELECT COUNT(*) FROM heartbeats") == 0);
    assert_eq!(calls(), 3);
}

#[test]
fn damage_in_a_later_volume_of_one_item_stops_it_for_every_owner() {
    let (cloud, receiver) = set_up();
    let (owner, database) = (cloud.owner(), &cloud.auditor.database);
    owner.grow(1, 3, 1_000_000);
    owner.snapshot("--volume-size 1MiB");
    let last = owner.rows_by_volume().pop().unwrap()[0];
    owner.store(1000, "");
    owner.run("delegate f --heartbeat http://localhost:1/").expect(1).says("webhook-hosts");
    let delegate =
        |names: &str| owner.files(&format!("delegate {names} --heartbeat {}", receiver.url), 0);
    let calls = || receiver.posts.lock().unwrap().len();
    delegate("f t");
    eventually("it is called", || database.number("SELECT COUNT(called_at) FROM heartbeats") == 1);

    cloud.store.delete(&cloud.object(last));
    delegate("t");
    eventually("it is damaged", || database.number("SELECT MIN(health) FROM delegations") == 0);
    assert_eq!(database.number("SELECT MIN(health) FROM delegations WHERE collection IS NULL"), 3);
    let before = calls();
    database.run("UPDATE heartbeats SET look_at = 0, not_before = 0, called_at = 0");
    eventually("it has looked, and waits for a recovery", || {
        database.number("SELECT look_at - not_before FROM heartbeats") > 0
    });
    owner.run("alerts test f").expect(4).says("not called, since a file that names it is damaged");
    let other = cloud.owner();
    other.store(1000, "");
    other.files(&format!("delegate f --heartbeat {}", receiver.url), 0);
    other.run("alerts test f").expect(4).says("a file that names it is damaged");
    assert_eq!(calls(), before);

    owner.files("revoke t", 0);
    delegate("f");
    eventually("it is called again", || calls() > before);
    assert!(!cloud.auditor.log().contains("hook-secret"));
}
