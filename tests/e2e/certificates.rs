//! Certificates renew by themselves, and a revocation reaches everyone.

use std::{
    io::{Read, Write},
    time::{Duration, Instant},
};

use futures::{future::join_all, stream};
use holdproof_proto::v1::{self as pb, auditor_client::AuditorClient};
use holdproof_records::Timestamp;
use holdproof_runtime::{Link, Role};
use tokio::time::timeout;

use crate::harness::{
    Backends, Cloud, MIB, Output, binary, block_on, clock, copy, eventually, noise, under,
};

const DAY: i64 = 86_400;
const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn running_services_renew_and_audits_go_on() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        cloud.keys.set("certificate-life", "10s")
    });
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    let first =
        [cloud.storage.identity(), cloud.auditor.identity(), owner.identity()].map(|it| it.trust);
    eventually("those have expired", || {
        first.iter().all(|it| it.holder().valid.end < Timestamp::now())
    });

    owner.await_passes(2);
    owner.assert_holds("f", &content);
    assert_eq!(owner.status()["audits_failed"], 0);
    for (first, now) in
        first.iter().zip([cloud.storage.identity(), cloud.auditor.identity(), owner.identity()])
    {
        assert!(first.credentials().key != now.trust.credentials().key);
        assert_eq!(first.holder().uris(), now.trust.holder().uris());
    }
}

#[test]
fn everyone_renews_after_a_year_away_but_not_who_was_revoked_meanwhile() {
    let mut cloud = Cloud::start();
    let (mut owner, mut gone) = (cloud.owner(), cloud.owner());
    let content = owner.store(1000, "");
    cloud.operate(&format!("revoke {}", gone.identity().party())).expect(0);
    cloud.services().into_iter().rev().for_each(|service| service.stop());
    for service in cloud.services() {
        service.env.extend(clock(365 * DAY));
        service.start();
    }
    (owner.env, gone.env) = (clock(365 * DAY), clock(365 * DAY));

    cloud.keys.stop();
    owner.run("audit f").expect(4).says("could not be renewed").says("your certificate is for");
    cloud.keys.start();
    owner.assert_holds("f", &content);
    owner.file("delegate f", 0);
    gone.pipe("put - --name f", b"").says("you have been revoked").expect(1);
}

#[test]
fn a_revoked_owner_is_cut_off_mid_call_and_comes_back_only_with_an_invite() {
    let mut cloud = Cloud::start();
    let (owner, thief, bystander) = (cloud.newcomer(), cloud.newcomer(), cloud.owner());
    let invite = cloud.operate("invite --label ward-3").expect(0).stdout;
    owner.pipe("init --invite -", &invite).expect(0);
    let content = owner.store(48 * MIB, "");
    copy(&owner.home(), &thief.home());
    let key = owner.identity().party();
    let listed = || {
        cloud
            .operate("parties")
            .expect(0)
            .text()
            .lines()
            .find(|it| it.ends_with("ward-3"))
            .unwrap()
            .to_owned()
    };
    assert!(listed().starts_with(&format!("{key}  owner    active")));

    let (mut get, mut received) = (thief.spawn("get f -o -"), vec![0]);
    get.stdout.as_mut().unwrap().read_exact(&mut received).unwrap();
    let mut auditor = AuditorClient::new(cloud.auditor.link(&thief.identity()).transport());
    let mut answered = || block_on(auditor.identify(pb::IdentifyRequest {})).is_ok();
    assert!(answered());
    cloud.operate(&format!("revoke {key}")).expect(0);
    let (revoked, enrolment) = (Instant::now(), thief.identity().trust.holder().enrolment);
    eventually("the open connection is refused", || !answered());
    eventually("the storage server has heard", || {
        cloud.storage.identity().trust.is_revoked(enrolment)
    });
    assert!(revoked.elapsed() < MINUTE);
    assert!(Output::wait(get).expect(4).stdout.len() < content.len() - 1);
    assert!(listed().contains("revoked"));
    owner.pipe("rejoin --invite -", &invite).expect(1).says("revoked");

    // A service that restarts remembers, even with no key server to ask.
    cloud.keys.stop();
    cloud.storage.restart();
    thief.run("rm f").expect(1).says("you have been revoked");
    bystander.store(1000, "");
    cloud.keys.start();
    owner.run(&format!("rejoin --invite {}", cloud.invite(Role::Owner).display())).expect(0);
    owner.assert_holds("f", &content);
    thief.run("get f -o out").expect(1).says("you have been revoked");

    // The thief's connections take none of the owner's places.
    let crowd: Vec<_> = (0..256).map(|_| cloud.auditor.link(&thief.identity())).collect();
    let identify = async |link: &Link| {
        AuditorClient::new(link.transport()).identify(pb::IdentifyRequest {}).await
    };
    assert!(block_on(join_all(crowd.iter().map(identify))).iter().all(Result::is_err));
    block_on(identify(&cloud.auditor.link(&owner.identity()))).unwrap();

    // Revoking an invite reaches the party that spent it, however it has joined since.
    std::fs::write(cloud.path("first"), invite).unwrap();
    cloud.operate(&format!("revoke --invite-file {}", cloud.path("first").display())).expect(0);
    assert!(!cloud.operate("parties").text().contains(&format!("{key}  owner    active")));
}

#[test]
fn nobody_talks_to_a_revoked_service_until_it_has_a_new_invite() {
    let mut cloud = Cloud::start();
    let mut owner = cloud.owner();
    let content = owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(1);
    cloud.operate(&format!("revoke {}", cloud.storage.identity().party())).expect(0);
    eventually("the auditor stops", || {
        cloud.auditor.log().contains("its certificate has been revoked")
    });

    // Half a minute on, the owner's next command asks the key server first.
    owner.env = clock(30);
    owner.run("audit f").expect(4).says("its certificate has been revoked");

    // It is the same party again, so its receipts still hold.
    cloud.storage.set("invite", cloud.invite(Role::Storage).display());
    cloud.storage.restart();
    owner.assert_holds("f", &content);
    owner.await_passes(1);
    assert_eq!(owner.status()["audits_failed"], 0);
}

#[test]
fn a_long_command_hears_of_a_revocation() {
    let cloud = Cloud::start();
    let (owner, auditor) = (cloud.owner(), cloud.auditor.identity());
    let mut put = owner.spawn("put - --name f");
    // This is more than a pipe holds, so the command is past its start.
    put.stdin.as_mut().unwrap().write_all(&noise(0, MIB)).unwrap();
    cloud.operate(&format!("revoke {}", auditor.party())).expect(0);
    eventually("it has heard", || {
        owner.identity().trust.is_revoked(auditor.trust.holder().enrolment)
    });
    Output::wait(put).expect(0);
}

#[test]
fn an_open_call_ends_when_the_clock_jumps_past_its_certificate() {
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        let (mut variables, dial) = (clock(0), cloud.path("clock"));
        std::fs::write(&dial, "+0").unwrap();
        variables.remove("FAKETIME");
        variables.insert("FAKETIME_TIMESTAMP_FILE".into(), dial.display().to_string());
        variables.insert("FAKETIME_CACHE_DURATION".into(), "1".into());
        cloud.auditor.env.extend(variables);
    });
    let auditor = AuditorClient::new(cloud.auditor.link(&cloud.party(Role::Owner)).transport());
    let mut call = Box::pin(async { auditor.clone().advance(stream::pending()).await });
    let mut ended = || block_on(async { timeout(Duration::from_secs(1), &mut call).await }).is_ok();
    block_on(auditor.clone().identify(pb::IdentifyRequest {})).unwrap();
    assert!(!ended());
    std::fs::write(cloud.path("clock"), "+31d").unwrap();
    eventually("it is cut off", ended);
}

#[test]
fn a_service_that_could_not_save_a_renewal_does_not_start() {
    let mut cloud = Cloud::start();
    cloud.storage.stop();
    let script =
        format!("mount --bind -o ro '{0}' '{0}' && exec \"$@\"", cloud.storage.dir.display());
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", &script, "sh"];
    Output::of(&mut under(&wrapper, &cloud.storage.command("serve")))
        .expect(1)
        .says("must be writable");
}

#[test]
fn a_revocation_that_would_do_nothing_is_an_error() {
    let cloud = Cloud::start();
    cloud.operate(&format!("revoke {}", "ab".repeat(32))).expect(1).says("no party has this key");
    cloud.operate("revoke abc").expect(2).says("64 hex digits");
    let unused = cloud.path("unused");
    Output::of(binary("holdproof-keys").args(["init", "--dir"]).arg(&unused)).expect(0);
    let invite = cloud.invite(Role::Owner);
    let mut revoke = binary("holdproof-keys");
    Output::of(revoke.args(["revoke", "--invite-file"]).arg(&invite).arg("--dir").arg(&unused))
        .expect(1)
        .says("`database`");

    cloud
        .operate(&format!("revoke --invite-file {}", invite.display()))
        .expect(0)
        .says("Nobody had used it");
    // If the key server hears of that during the call, it cuts the call off. That happens only once.
    let init = || cloud.newcomer().run(&format!("init --invite {}", invite.display()));
    let answer = Some(init()).filter(|it| it.code != Some(4)).unwrap_or_else(init);
    answer.expect(1).says("revoked");
}
