//! What an operator relies on: health, metrics, logs and draining.

use std::io::Read;

use holdproof_runtime::{Invite, Role, Trust};
use rustix::process::Signal;
use serde_json::Value;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::harness::{
    Backends, Cloud, MIB, Output, Port, Service, block_on, cheat::Cheat, eventually, web,
};

const POSTGRES: Backends = Backends { postgres: true, s3: false };

#[test]
fn each_service_has_health_and_reflection_for_members_only() {
    let mut cloud = Cloud::start();
    let member = cloud.party(Role::Owner);
    let mut invitee = member.clone();
    let invite = Invite::read(&cloud.invite(Role::Owner)).unwrap();
    invitee.trust = Trust::new(invite.credentials).unwrap();
    for (service, name) in
        [(&cloud.keys, "Keys"), (&cloud.storage, "Storage"), (&cloud.auditor, "Auditor")]
    {
        assert!(service.is_healthy());
        let reflect = |caller| {
            let mut client = ServerReflectionClient::new(service.link(caller).transport());
            let message_request = Some(MessageRequest::ListServices(String::new()));
            let request = futures::stream::iter([ServerReflectionRequest {
                message_request,
                host: String::new(),
            }]);
            block_on(async {
                client.server_reflection_info(request).await?.into_inner().message().await
            })
        };
        assert!(
            format!("{:?}", reflect(&member).unwrap()).contains(&format!("holdproof.v1.{name}"))
        );
        assert!(reflect(&invitee).is_err());
    }
    cloud.keys.stop();
    assert!(!cloud.keys.is_healthy());
}

#[test]
fn one_who_watches_health_hears_of_a_missing_store_and_of_the_end() {
    let mut cloud = Cloud::on_a_folder();
    let mut client = HealthClient::new(cloud.storage.link(&cloud.party(Role::Owner)).transport());
    let unknown = block_on(client.check(HealthCheckRequest { service: "other".into() }));
    assert_eq!(unknown.unwrap_err().code(), tonic::Code::NotFound);
    let request = HealthCheckRequest { service: "holdproof.v1.Storage".into() };
    let mut changes = block_on(client.watch(request)).unwrap().into_inner();
    let mut next = || block_on(changes.message()).unwrap().map(|it| it.status());
    assert_eq!(next(), Some(ServingStatus::Serving));
    cloud.store.delete(&cloud.store.marker().unwrap());
    assert_eq!(next(), Some(ServingStatus::NotServing));
    Output::of(&mut cloud.storage.command("health")).expect(1).says("is not mounted");
    cloud.storage.stop();
    assert_eq!([next(), next()], [Some(ServingStatus::NotServing), None]);
}

#[test]
fn metrics_count_the_work_and_one_request_id_follows_an_audit() {
    let ports = [(); 3].map(|()| Port::any());
    let cloud = Cloud::start_with(Backends::from_environment(), |cloud| {
        for (service, port) in
            [&mut cloud.keys, &mut cloud.storage, &mut cloud.auditor].into_iter().zip(&ports)
        {
            service.set("metrics-listen", format!("127.0.0.1:{port}"));
            service.set("log-format", "json");
        }
    });
    let owner = cloud.owner();
    owner.store(1000, "");
    owner.file("delegate f", 0);
    eventually("the audit is logged", || cloud.auditor.log().contains("\"audited\""));
    let expected = [
        r#"holdproof_grpc_calls_total{method="/holdproof.v1.Keys/Enrol",code="Ok"} 3"#,
        "holdproof_storage_read_bytes_total 1044",
        r#"holdproof_auditor_audits_total{verdict="passed"} 1"#,
    ];
    let pages = ports.map(|port| web::get(&format!("http://127.0.0.1:{port}/metrics"), "").body);
    for (page, line) in pages.iter().zip(expected) {
        assert!(page.lines().any(|it| it == line), "{line} is not in {page}");
    }
    let rules = include_str!("../../deploy/prometheus/alerts.yml");
    for word in rules.split([' ', '(', ')', '[']).filter(|word| word.starts_with("holdproof_")) {
        assert!(pages.iter().any(|page| page.contains(&format!("\n{word} "))), "no metric {word}");
    }

    let id_where = |service: &Service, key: &str, value: &str| {
        let lines: Vec<Value> =
            service.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let line = lines.iter().find(|line| line[key] == value).unwrap();
        line["span"]["request_id"].as_str().unwrap().to_owned()
    };
    let at_auditor = id_where(&cloud.auditor, "message", "audited");
    assert_eq!(at_auditor, id_where(&cloud.storage, "method", "/holdproof.v1.Storage/Prove"));
    assert_ne!(at_auditor, id_where(&cloud.storage, "method", "/holdproof.v1.Storage/Upload"));
}

#[test]
fn sigterm_lets_a_download_finish_and_takes_no_new_call() {
    let mut cloud = Cloud::start();
    let owner = cloud.owner();
    let content = owner.store(48 * MIB, "");
    let (mut get, mut received) = (owner.spawn("get f -o -"), vec![0]);
    get.stdout.as_mut().unwrap().read_exact(&mut received).unwrap();
    cloud.storage.signal(Signal::TERM);
    eventually("it drains", || cloud.storage.log().contains("draining"));
    owner.file("audit f", 4);
    received.extend(Output::wait(get).expect(0).stdout);
    assert!(received == content);
    cloud.storage.stop();
    assert!(!cloud.storage.log().contains("work under way"));
}

/// A cloud whose auditor's first audit is held up at the server, until the sender is dropped.
fn audit_in_flight() -> (Cloud, crate::harness::Owner, Cheat, std::sync::mpsc::Sender<()>) {
    let mut cloud = Cloud::start_with(POSTGRES, |_| {});
    let owner = cloud.owner();
    owner.store(1000, "");
    let (cheat, (release, held)) = (Cheat::start(&cloud, &owner), std::sync::mpsc::channel());
    cheat.lie(move |honest| held.recv().map_or(Ok(honest), |()| unreachable!()));
    cloud.auditor.stop();
    cloud.auditor.set("storage-url", &cheat.url);
    cloud.auditor.start();
    owner.file("delegate f", 0);
    eventually("the audit is under way", || cheat.asked().len() == 1);
    (cloud, owner, cheat, release)
}

#[test]
fn sigterm_lets_an_audit_be_recorded() {
    let (mut cloud, _owner, _cheat, release) = audit_in_flight();
    cloud.auditor.signal(Signal::TERM);
    eventually("it drains", || cloud.auditor.log().matches("draining").count() == 2);
    drop(release);
    cloud.auditor.stop();
    assert_eq!(cloud.auditor.database.number("SELECT passed FROM watched"), 1);
}

#[test]
fn a_long_audit_keeps_its_lease_and_one_that_lost_it_records_nothing() {
    let (cloud, owner, cheat, release) = audit_in_flight();
    let database = &cloud.auditor.database;
    let (lease, due) = (
        database.blobs("SELECT lease FROM delegations"),
        database.number("SELECT due_at FROM delegations"),
    );
    eventually("the lease outlasts its term", || {
        database.number("SELECT due_at FROM delegations") > due + 2500
    });
    assert_eq!((database.blobs("SELECT lease FROM delegations"), cheat.asked().len()), (lease, 1));

    // Another replica takes it over, and dies.
    database.run("UPDATE delegations SET lease = file");
    drop(release);
    owner.await_passes(1);
    eventually("a fresh audit follows", || owner.audits().len() == 2);
    let late: Vec<Value> = owner.audits().iter().map(|audit| audit["late"].clone()).collect();
    assert_eq!(late, [true, false]);
}
