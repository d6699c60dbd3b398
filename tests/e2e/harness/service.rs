//! One service, as a process.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::PathBuf,
    process::{Child, Command},
};

use holdproof_runtime::{Identity, Link, Role};
use rustix::process::Signal;

use super::{Database, Port, binary, block_on, eventually, under, unique};

pub(crate) struct Service {
    pub(crate) role: Role,
    pub(crate) dir: PathBuf,
    pub(crate) port: Port,
    pub(crate) database: Database,
    pub(crate) env: BTreeMap<String, String>,
    /// A program to run it under, which must replace itself with the service.
    pub(crate) wrapper: Vec<String>,
    log: PathBuf,
    process: Option<Child>,
}

impl Service {
    pub(crate) fn new(dir: PathBuf, role: Role, postgres: bool) -> Self {
        let database = Database::new(dir.join(format!("{role}.db")), postgres);
        let log = dir.with_file_name(format!("{}.log", unique()));
        let mut service = Self {
            role,
            dir,
            port: Port::any(),
            database,
            env: BTreeMap::new(),
            wrapper: Vec::new(),
            log,
            process: None,
        };
        service.set("log", "debug,h2=info,hyper=info,hyper_util=info,rustls=info,tower=info");
        if postgres {
            service.set("database", service.database.url.clone());
        }
        service
    }

    /// Another process with the same keys and database. It has yet to be started.
    pub(crate) fn replica(&self) -> Self {
        let mut replica = Self::new(self.dir.clone(), self.role, false);
        (replica.database, replica.env) = (self.database.clone(), self.env.clone());
        replica
    }

    /// Gives a setting, from the next start on.
    pub(crate) fn set(&mut self, key: &str, value: impl ToString) {
        self.env.insert(
            format!("HOLDPROOF_{}", key.to_uppercase().replace('-', "_")),
            value.to_string(),
        );
    }

    pub(crate) fn url(&self) -> String {
        format!("https://127.0.0.1:{}", self.port)
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::load(&self.dir, self.role).unwrap()
    }

    /// A link to this service, from `caller`.
    pub(crate) fn link(&self, caller: &Identity) -> Link {
        block_on(async { caller.link(self.role, &self.url().parse().unwrap()).unwrap() })
    }

    pub(crate) fn command(&self, subcommand: &str) -> Command {
        let mut command = binary(&format!("holdproof-{}", self.role));
        command.arg(subcommand).arg("--dir").arg(&self.dir).envs(&self.env);
        command.args(["--listen", &format!("127.0.0.1:{}", self.port)]);
        command
    }

    pub(crate) fn is_healthy(&self) -> bool {
        super::Output::of(&mut self.command("health")).code == Some(0)
    }

    pub(crate) fn start(&mut self) {
        let (mut log, mut said) = (self.open_log(), Vec::new());
        log.seek(SeekFrom::End(0)).unwrap();
        self.spawn();
        eventually("the service is up", || {
            assert!(self.process.as_mut().unwrap().try_wait().unwrap().is_none(), "it exited");
            log.read_to_end(&mut said).unwrap();
            String::from_utf8_lossy(&said).contains("serving")
        });
    }

    /// Starts it, without waiting until it serves.
    pub(crate) fn spawn(&mut self) {
        let log = self.open_log();
        let mut serve = self.command("serve");
        if !self.wrapper.is_empty() {
            serve = under(&self.wrapper, &serve);
        }
        self.process = Some(serve.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub(crate) fn restart(&mut self) {
        self.stop();
        self.start();
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub(crate) fn peak_memory(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
            << 10
    }

    pub(crate) fn signal(&self, signal: Signal) {
        super::signal(self.process.as_ref().unwrap(), signal);
    }

    /// Stops it as an operator would.
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.process.take().unwrap().wait().unwrap().success());
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    fn open_log(&self) -> File {
        File::options().create(true).read(true).append(true).open(&self.log).unwrap()
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// At the end of a test: shows the log's end if the test has failed, and else looks for a panic.
    pub(super) fn check_log(&self) {
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<&str> =
                log.lines().filter(|line| !line.contains("call answered")).collect();
            eprintln!("--- {}\n{}", self.role, lines[lines.len().saturating_sub(8)..].join("\n"));
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.kill();
        self.check_log();
    }
}
