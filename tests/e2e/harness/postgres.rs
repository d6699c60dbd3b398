//! A Postgres server of one test's own, which that test may crash.

use std::{os::unix::fs::chown, path::Path, process::Command};

use tempfile::TempDir;

use super::{Database, Output, Port, Service, provided};

const NOBODY: u32 = 65_534;

pub(crate) struct Postgres {
    dir: TempDir,
    port: Port,
}

/// One of Postgres's own programs.
pub(crate) fn program(name: &str) -> Command {
    Command::new(Path::new(&provided("TEST_POSTGRES_BIN")).join(name))
}

impl Postgres {
    pub(crate) fn new() -> Self {
        let server = Self { dir: tempfile::tempdir().unwrap(), port: Port::any() };
        if rustix::process::geteuid().is_root() {
            chown(&server.dir, Some(NOBODY), None).unwrap();
        }
        let mut initdb = server.command("initdb");
        Output::of(initdb.args(["--username=test", "--auth=trust", "--no-sync", "--locale=C"]))
            .expect(0);
        server.start();
        server
    }

    /// Gives `service` a database here, from its next start on.
    pub(crate) fn host(&self, service: &mut Service) {
        service.database = Database::on(&format!("postgres://test@127.0.0.1:{}", self.port));
        service.set("database", service.database.url.clone());
    }

    /// Its processes are killed and the machine is not, so `fsync` would change nothing but the time.
    pub(crate) fn start(&self) {
        let options = format!("-h 127.0.0.1 -p {} -k '' -c fsync=off", self.port);
        Output::of(self.command("pg_ctl").args(["start", "--log=log", "-o", &options])).expect(0);
    }

    /// Ends it with no checkpoint, so the next start recovers from its log.
    pub(crate) fn crash(&self) -> Output {
        Output::of(self.command("pg_ctl").args(["stop", "--mode=immediate"]))
    }

    /// Starts it again as a standby, as an old primary comes back.
    pub(crate) fn demote(&self) {
        Output::of(self.command("pg_ctl").args(["stop", "--mode=fast"])).expect(0);
        std::fs::write(self.dir.path().join("data/standby.signal"), "").unwrap();
        self.start();
    }

    pub(crate) fn promote(&self) {
        Output::of(self.command("pg_ctl").arg("promote")).expect(0);
    }

    fn command(&self, name: &str) -> Command {
        let mut command = program(name);
        // It refuses to run as root.
        if rustix::process::geteuid().is_root() {
            std::os::unix::process::CommandExt::uid(&mut command, NOBODY);
        }
        command.current_dir(&self.dir).env("PGDATA", "data");
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}
