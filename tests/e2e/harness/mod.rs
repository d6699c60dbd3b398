//! A deployment of separate processes, for one test.

pub(crate) mod cheat;
mod database;
pub(crate) mod disk;
pub(crate) mod embedded;
pub(crate) mod log;
mod owner;
mod port;
pub(crate) mod postgres;
mod provider;
pub(crate) mod relay;
pub(crate) mod s3;
mod service;
mod shared;
mod store;
pub(crate) mod tree;
pub(crate) mod web;
pub(crate) mod wire;

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    time::{Duration, Instant},
};

use holdproof_runtime::{Identity, Role};
use tempfile::TempDir;

pub(crate) use self::{
    database::Database,
    owner::{Output, Owner},
    port::Port,
    provider::Provider,
    service::Service,
    store::Store,
};

pub(crate) const MIB: usize = 1 << 20;

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub(crate) struct Cloud {
    pub(crate) auditor: Service,
    pub(crate) storage: Service,
    pub(crate) keys: Service,
    pub(crate) store: Store,
    dir: TempDir,
}

/// What a cloud runs on.
#[derive(Clone, Copy)]
pub(crate) struct Backends {
    pub(crate) postgres: bool,
    pub(crate) s3: bool,
}

impl Backends {
    pub(crate) fn from_environment() -> Self {
        let is = |name, value| std::env::var(name).is_ok_and(|set| set == value);
        Self { postgres: is("TEST_ENGINE", "postgres"), s3: is("TEST_STORE", "s3") }
    }
}

impl Cloud {
    pub(crate) fn start() -> Self {
        Self::start_with(Backends::from_environment(), |_| {})
    }

    pub(crate) fn on_a_folder() -> Self {
        Self::start_with(Backends { s3: false, ..Backends::from_environment() }, |_| {})
    }

    /// Sets up as three operators would, with invites. `configure` runs before anything starts.
    pub(crate) fn start_with(backends: Backends, configure: impl FnOnce(&mut Self)) -> Self {
        let mut cloud = Self::empty(backends);
        let mut init = binary("holdproof-keys");
        init.arg("init").arg("--dir").arg(&cloud.keys.dir);
        for service in [&cloud.keys, &cloud.storage, &cloud.auditor] {
            init.args([format!("--{}-url", service.role), service.url()]);
        }
        Output::of(&mut init).expect(0);
        let invites = [Role::Storage, Role::Auditor].map(|role| cloud.invite(role));
        cloud.storage.set("invite", invites[0].display());
        cloud.auditor.set("invite", invites[1].display());
        configure(&mut cloud);
        cloud.services().into_iter().for_each(Service::start);
        cloud
    }

    /// With no keys, and nothing running.
    pub(crate) fn empty(backends: Backends) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let service =
            |role| Service::new(dir.path().join(Role::to_string(&role)), role, backends.postgres);
        let (keys, mut storage, mut auditor) =
            (service(Role::Keys), service(Role::Storage), service(Role::Auditor));
        auditor.set("lease", "2s");
        auditor.set("dashboard-listen", "127.0.0.1:0");
        let store = Store::new(&mut storage, backends.s3);
        Self { auditor, storage, keys, store, dir }
    }

    /// In the order in which they start.
    pub(crate) fn services(&mut self) -> [&mut Service; 3] {
        [&mut self.keys, &mut self.storage, &mut self.auditor]
    }

    /// A command of the key server's operator.
    pub(crate) fn operate(&self, words: &str) -> Output {
        let mut command = binary("holdproof-keys");
        Output::of(
            command
                .args(words.split_whitespace())
                .envs(&self.keys.env)
                .env("HOLDPROOF_DIR", &self.keys.dir),
        )
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub(crate) fn invite(&self, role: Role) -> PathBuf {
        let path = self.path(&format!("{}.invite", unique()));
        fs::write(&path, self.operate(&format!("invite --role {role}")).expect(0).stdout).unwrap();
        path
    }

    /// The object that holds a chunk.
    pub(crate) fn object(&self, row: holdproof_records::Row) -> object_store::path::Path {
        self.store.object(&self.storage, row)
    }

    /// Leaves a link to itself in place of a chunk's object, which cannot be read and is no loss.
    /// Gives a way to undo that. The store must be a folder.
    pub(crate) fn make_unreadable(&self, row: holdproof_records::Row) -> impl FnOnce() + use<> {
        let path = self.storage.dir.join("objects").join(self.object(row).as_ref());
        let (aside, link) = (self.path(&unique()), self.path(&unique()));
        fs::hard_link(&path, &aside).unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        fs::rename(link, &path).unwrap();
        move || fs::rename(aside, path).unwrap()
    }

    /// An owner who has not run `init` yet.
    pub(crate) fn newcomer(&self) -> Owner {
        Owner::new(self.path(&unique()))
    }

    pub(crate) fn owner(&self) -> Owner {
        let owner = self.newcomer();
        owner.run(&format!("init --invite {}", self.invite(Role::Owner).display())).expect(0);
        owner
    }

    /// Another enrolled party, with no process of its own.
    pub(crate) fn party(&self, role: Role) -> Identity {
        let invite = holdproof_runtime::Invite::read(&self.invite(role)).unwrap();
        block_on(Identity::enrol(&self.path(&unique()), role, invite)).unwrap()
    }
}

/// The folder of the programs under test: those of this build, or `TEST_PROGRAMS`.
pub(crate) fn programs() -> PathBuf {
    let built = || Path::new(env!("CARGO_BIN_EXE_holdproof")).with_file_name("");
    std::env::var_os("TEST_PROGRAMS").map_or_else(built, PathBuf::from)
}

/// One of them, with none of this machine's settings.
pub(crate) fn binary(name: &str) -> Command {
    let mut command = Command::new(programs().join(name));
    command.env_clear().stdin(std::process::Stdio::null());
    command
}

/// The variables that set a process's clock this many seconds ahead.
pub(crate) fn clock(ahead: i64) -> BTreeMap<String, String> {
    // `faketime` names a semaphore after its process id, and fails if an earlier process with that id
    // was killed under its library and left one. So the one that is about to be used is removed first.
    let script = "rm -f /dev/shm/sem.faketime_sem_$$ /dev/shm/faketime_shm_$$
                  exec faketime -m -f +0 printenv LD_PRELOAD";
    let library = Output::of(Command::new("sh").args(["-c", script]));
    let variables = [
        ("LD_PRELOAD", library.expect(0).text().trim().to_owned()),
        ("FAKETIME", format!("{ahead:+}")),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
        ("NO_FAKE_STAT", "1".into()),
    ];
    variables.map(|(name, value)| (name.into(), value)).into()
}

/// `command`, run by another program that takes it as its last arguments.
pub(crate) fn under(wrapper: &[impl AsRef<OsStr>], command: &Command) -> Command {
    let mut wrapped = Command::new(&wrapper[0]);
    wrapped.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args());
    wrapped.env_clear().env("PATH", provided("PATH")).stdin(std::process::Stdio::null());
    wrapped.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
    wrapped.current_dir(command.get_current_dir().unwrap_or(Path::new(".")));
    wrapped
}

/// Copies all that is in one folder into another.
pub(crate) fn copy(from: &Path, to: &Path) {
    Output::of(Command::new("cp").arg("-R").arg(from.join(".")).arg(to)).expect(0);
}

/// Choices that follow from a seed.
pub(crate) struct Dice(blake3::OutputReader);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(blake3::Hasher::new_derive_key("dice").update(&seed.to_le_bytes()).finalize_xof())
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        let mut word = [0; 8];
        self.0.fill(&mut word);
        u64::from_le_bytes(word) as usize % bound
    }

    pub(crate) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }
}

/// How much of something to try: more in `make test-release`.
pub(crate) fn amount<T>(usual: T, thorough: T) -> T {
    if std::env::var_os("TEST_THOROUGH").is_some() { thorough } else { usual }
}

/// A service that `scripts/test` provides.
pub(crate) fn provided(variable: &str) -> String {
    std::env::var(variable).unwrap_or_else(|_| panic!("{variable} is not set; run `make test`"))
}

pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(work)
}

pub(crate) fn unique() -> String {
    format!("t{}", hex::encode(holdproof_records::random::<6>()))
}

pub(crate) fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Waits for something that must happen. The limit only ends a test that has already failed.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !happened() {
        assert!(started.elapsed() < Duration::from_secs(120), "gave up waiting until {what}");
        std::thread::sleep(
            Duration::from_millis(10) + started.elapsed().min(Duration::from_secs(2)) / 10,
        );
    }
}

/// Every file below `path`.
pub(crate) fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.exists().then(|| path.to_owned())),
    }
}

pub(crate) fn signal(child: &std::process::Child, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(child), signal).unwrap();
}
