//! Postgres as operators have it: late, failing over, behind PgBouncer, and with a role of few rights.

use std::{
    fs,
    process::{Child, Command, Stdio},
};

use crate::harness::{
    Backends, Cloud, Database, Output, Port, eventually, noise, postgres::Postgres, provided,
    under, unique, wire::Wire,
};

const POSTGRES: Backends = Backends { postgres: true, s3: false };
const BLOCKED: &str = "SELECT COUNT(*) FROM pg_stat_activity
                       WHERE datname = current_database() AND wait_event_type = 'Lock'";

fn refusal(cloud: &Cloud, url: &str) -> Output {
    let mut serve = under(&["timeout", "60"], &cloud.storage.command("serve"));
    Output::of(serve.env("HOLDPROOF_DATABASE", url)).expect(1)
}

#[test]
fn a_database_that_is_late_or_goes_away_is_waited_for() {
    let mut cloud = Cloud::start_with(POSTGRES, |_| {});
    let (owner, port) = (cloud.owner(), Port::any());
    owner.write("f", &noise(1, 1000));
    cloud.storage.stop();
    Wire::route(&mut cloud.storage, &port);
    cloud.storage.spawn();
    eventually("it waits", || cloud.storage.log().contains("waiting for the database"));
    let wire = Wire::open(&port);
    eventually("it serves", || cloud.storage.is_healthy());
    owner.file("put f", 0);

    drop(wire);
    eventually("it is not healthy", || !cloud.storage.is_healthy());
    assert_eq!(owner.file("audit f --timeout 1s", 4)["verdict"], "unanswered");
    let _wire = Wire::open(&port);
    eventually("it is healthy again", || cloud.storage.is_healthy());
    owner.file("audit f", 0);
}

#[test]
fn every_service_serves_again_after_its_connections_go_silent() {
    let port = Port::any();
    let wire = Wire::open(&port);
    let cloud = Cloud::start_with(POSTGRES, |cloud| {
        cloud.services().into_iter().for_each(|service| Wire::route(service, &port))
    });
    let (owner, database) = (cloud.owner(), &cloud.storage.database);
    owner.store(1000, "");
    owner.file("delegate f --every 1s", 0);
    let names = Vec::from_iter((0..14).map(|number| format!("d/{number}")));
    names.iter().for_each(|name| owner.write(name, name.as_bytes()));
    // Every connection of the storage server is in a transaction, and they queue for one row.
    let mut puts = Vec::new();
    database.holding("UPDATE usage SET owner = owner", || {
        puts.extend(names.iter().map(|name| owner.spawn(&format!("put {name}"))));
        eventually("the pool is used up", || database.number(BLOCKED) >= 12);
        wire.silence();
        "SELECT 1".into()
    });
    puts.into_iter().for_each(|put| assert!(matches!(Output::wait(put).code, Some(0 | 4))));
    let left_open = "SELECT COUNT(*) FROM pg_stat_activity
                     WHERE datname = current_database() AND xact_start < now() - interval '10s'";
    assert!(database.number(left_open) < 6, "each would hold the row in its turn");
    eventually("it stores", || owner.run("put d").code == Some(0));
    assert!(cloud.storage.log().contains("gone silent"));
    owner.await_passes(2);
    assert_eq!(owner.status()["audits_failed"], 0);
    cloud.owner();

    // One that has been idle for a moment is tested before it is used, so no call fails.
    owner.files("revoke f", 0);
    wire.silence();
    std::thread::sleep(std::time::Duration::from_millis(300));
    owner.files("audit d", 0);
}

#[test]
fn a_statement_that_is_only_long_is_waited_for() {
    let cloud = Cloud::start_with(POSTGRES, |_| {});
    let (owner, database) = (cloud.owner(), &cloud.storage.database);
    owner.store(1000, "");
    let mut put = None;
    database.holding("UPDATE usage SET owner = owner", || {
        put = Some(owner.spawn("put f --name g"));
        eventually("it waits", || database.number(BLOCKED) == 1);
        "SELECT CAST(pg_sleep(14) AS TEXT)".into()
    });
    Output::wait(put.unwrap()).expect(0);
}

#[test]
fn a_standby_is_not_served_from_until_it_is_promoted() {
    let postgres = Postgres::new();
    let mut cloud = Cloud::start_with(Backends { postgres: false, s3: false }, |cloud| {
        postgres.host(&mut cloud.storage)
    });
    let owner = cloud.owner();
    owner.store(1000, "");
    postgres.demote();
    Output::of(&mut cloud.storage.command("health")).expect(1).says("its database");
    eventually("it says why", || cloud.storage.log().contains("it is a standby"));
    postgres.promote();
    eventually("it audits", || owner.run("audit f").code == Some(0));
    cloud.storage.stop();
}

#[test]
fn what_postgres_refuses_is_named_with_its_fix() {
    let mut cloud = Cloud::start_with(POSTGRES, |_| {});
    cloud.storage.stop();
    let (role, database) = (unique(), Database::on(&provided("TEST_POSTGRES")));
    let (url, name) = (
        database.url.replace("test@", &format!("{role}@")),
        database.url.rsplit('/').next().unwrap(),
    );
    refusal(&cloud, &url).says("check the role");
    database.run(&format!("CREATE ROLE {role} LOGIN"));
    for parameter in ["ssl=true", "sslMode=verify-full", "channel_binding=require"] {
        let name = parameter.split('=').next().unwrap();
        refusal(&cloud, &format!("{url}?{parameter}")).says(&format!("`{name}` is not supported"));
    }
    refusal(&cloud, &format!("{url}?sslmode=require")).says("turn TLS on at the server");
    database.run(&format!("REVOKE ALL ON DATABASE {name} FROM PUBLIC"));
    database.run("REVOKE ALL ON SCHEMA public FROM PUBLIC");
    for (fix, on) in
        [("GRANT CONNECT ON DATABASE", name), ("GRANT USAGE, CREATE ON SCHEMA", "public")]
    {
        assert!(!refusal(&cloud, &url).says(fix).stderr.contains("password"));
        database.run(&format!("{fix} {on} TO {role}"));
    }
    let cloud = Cloud::start_with(POSTGRES, |cloud| cloud.storage.set("database", &url));
    cloud.owner().store(1000, "");
}

/// PgBouncer in front of the tests' Postgres, until it is dropped.
struct Bouncer(Child, Port);

impl Bouncer {
    fn start(cloud: &Cloud, settings: &str) -> Self {
        let (port, file) = (Port::any(), cloud.path(&unique()));
        let postgres = provided("TEST_POSTGRES").rsplit(':').next().unwrap().to_owned();
        let user = if rustix::process::geteuid().is_root() { "user = nobody" } else { "" };
        let text = format!(
            "[databases]\n* = host=127.0.0.1 port={postgres} user=test\n[pgbouncer]\n{user}\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             {settings}\n"
        );
        fs::write(&file, text).unwrap();
        let mut command = Command::new("pgbouncer");
        command.env("PATH", provided("PATH") + ":/usr/sbin").arg(file).stderr(Stdio::null());
        let bouncer = Self(command.spawn().unwrap(), port);
        let address = ("127.0.0.1", bouncer.1.number());
        eventually("it listens", || std::net::TcpStream::connect(address).is_ok());
        bouncer
    }

    fn url(&self, cloud: &Cloud) -> String {
        let name = cloud.storage.database.url.rsplit('/').next().unwrap();
        format!("postgres://test@127.0.0.1:{}/{name}", self.1)
    }
}

impl Drop for Bouncer {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn pgbouncer_works_with_sessions_and_is_otherwise_refused_with_the_cause() {
    let mut cloud = Cloud::start_with(POSTGRES, |_| {});
    cloud.storage.stop();
    let ignoring = "ignore_startup_parameters = extra_float_digits";
    for (settings, cause) in [
        ("", "`ignore_startup_parameters`"),
        (&format!("{ignoring}\npool_mode = transaction"), "`pool_mode = session`"),
        (&format!("{ignoring}\npool_mode = statement"), "`pool_mode = session`"),
    ] {
        let bouncer = Bouncer::start(&cloud, settings);
        assert!(!refusal(&cloud, &bouncer.url(&cloud)).says(cause).stderr.contains("password"));
    }
    let bouncer = Bouncer::start(&cloud, ignoring);
    cloud.storage.set("database", bouncer.url(&cloud));
    cloud.storage.start();
    let owner = cloud.owner();
    let content = owner.store(1000, "");
    // Its backends are handed on, with whatever the last client has prepared.
    cloud.storage.restart();
    owner.assert_holds("f", &content);
    owner.file("rm f", 0);
}
