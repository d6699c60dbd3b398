//! One compose project, under a name and on ports of its own.

use std::{
    collections::BTreeSet,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::port::Port;

pub(crate) struct Project {
    env: Vec<(&'static str, String)>,
    _scratch: TempDir,
    _ports: [Port; 5],
}

impl Project {
    pub(crate) fn up(overrides: &[&str]) -> Self {
        std::env::var("COMPOSE").expect("run this with `make test-compose`");
        let scratch = tempfile::tempdir().unwrap();
        let ports = [(); 5].map(|()| Port::any());
        let [keys, storage, auditor, dashboard, storage2] = ports.each_ref().map(Port::to_string);
        let binaries = Path::new(env!("CARGO_BIN_EXE_holdproof")).parent().unwrap().display();
        let env = vec![
            ("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap())),
            (
                "COMPOSE_PROJECT_NAME",
                format!("holdproof{}", hex::encode(holdproof_records::random::<4>())),
            ),
            ("COMPOSE_FILE", [&["docker-compose.yml"], overrides].concat().join(":")),
            ("HOLDPROOF_KEYS_PORT", keys),
            ("HOLDPROOF_STORAGE_PORT", storage),
            ("HOLDPROOF_STORAGE2_PORT", storage2),
            ("HOLDPROOF_AUDITOR_PORT", auditor),
            ("HOLDPROOF_DASHBOARD_URL", format!("http://127.0.0.1:{dashboard}")),
            ("HOLDPROOF_DASHBOARD_PORT", dashboard),
            ("HOLDPROOF_HOME", scratch.path().join("home").display().to_string()),
            ("SCRATCH", scratch.path().display().to_string()),
        ];
        let project = Self { env, _scratch: scratch, _ports: ports };
        project.shell("$COMPOSE up -d");
        project.await_healthy();
        project
    }

    /// What a script prints, or else all that it said.
    pub(crate) fn try_shell(&self, script: &str) -> Result<String, String> {
        let mut shell = Command::new("bash");
        shell.args(["-o", "pipefail", "-c", script]).envs(self.env.clone()).stdin(Stdio::null());
        let output = shell.current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout).trim().to_owned();
        if output.status.success() {
            Ok(stdout)
        } else {
            Err(stdout + &String::from_utf8_lossy(&output.stderr))
        }
    }

    #[track_caller]
    pub(crate) fn shell(&self, script: &str) -> String {
        self.try_shell(script).unwrap_or_else(|said| panic!("{script}\n{said}"))
    }

    #[track_caller]
    pub(crate) fn await_healthy(&self) {
        let format = "{{if .State.Health}}{{.State.Health.Status}}{{end}}";
        eventually("every service is healthy", || {
            let states =
                self.shell(&format!("docker inspect --format '{format}' $($COMPOSE ps -q)"));
            let states: Vec<&str> = states.split_whitespace().collect();
            states.len() >= 4 && states.iter().all(|state| *state == "healthy")
        });
    }

    /// Waits until each file that is audited every few seconds has passed two more audits.
    #[track_caller]
    pub(crate) fn await_more_passes(&self) {
        self.sql("DROP TABLE IF EXISTS earlier; CREATE TABLE earlier AS SELECT file, passed FROM watched");
        let behind = "earlier JOIN watched USING (file) JOIN delegations USING (file) \
                      WHERE every_ms < 10000 AND watched.passed < earlier.passed + 2";
        eventually("more audits pass", || self.count(behind) == 0);
    }

    /// The different healths of the host owner's files.
    pub(crate) fn health(&self) -> Vec<String> {
        let status: Value =
            serde_json::from_str(&self.shell("holdproof status --json || true")).unwrap();
        let files = status["files"].as_array().unwrap().iter();
        let healths: BTreeSet<&str> =
            files.map(|file| file["health"].as_str().unwrap_or("unknown")).collect();
        assert!(!healths.contains("damaged"));
        healths.into_iter().map(String::from).collect()
    }

    /// Runs a statement in the auditor's database.
    #[track_caller]
    pub(crate) fn sql(&self, statement: &str) -> String {
        self.shell(&format!("$COMPOSE exec -T postgres psql -At -d auditor -c '{statement}'"))
    }

    #[track_caller]
    pub(crate) fn count(&self, rows: &str) -> u64 {
        self.sql(&format!("SELECT COUNT(*) FROM {rows}")).parse().unwrap()
    }

    /// How often a service has logged these words.
    pub(crate) fn logged(&self, service: &str, words: &str) -> u64 {
        self.shell(&format!("$COMPOSE logs {service}")).matches(words).count() as u64
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.try_shell("$COMPOSE logs --tail 8").unwrap_or_else(|said| said));
        }
        let _ =
            self.try_shell("$COMPOSE unpause; $COMPOSE --profile cli down --volumes --timeout 1");
    }
}

/// Waits for something that must happen. The limit only ends a test that has already failed.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(240);
    while !happened() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(500));
    }
}
