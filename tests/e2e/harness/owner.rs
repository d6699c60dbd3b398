//! The owner's command line, as a process.

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    path::PathBuf,
    process::{Child, Command, Stdio},
};

use holdproof_records::{FileId, Row, Table, Version};
use holdproof_runtime::{Identity, Role};
use serde_json::Value;

use super::{Database, binary, eventually, noise, under};

/// An owner, with a folder to work in.
pub(crate) struct Owner {
    pub(crate) dir: PathBuf,
    /// For each of its commands.
    pub(crate) env: BTreeMap<String, String>,
}

pub(crate) struct Output {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Owner {
    pub(crate) fn new(dir: PathBuf) -> Self {
        fs::create_dir(&dir).unwrap();
        Self { dir, env: BTreeMap::new() }
    }

    /// Sends its calls for the service with this role to `url`.
    pub(crate) fn redirect(&mut self, role: Role, url: &str) {
        self.env.insert(format!("HOLDPROOF_{}_URL", role.to_string().to_uppercase()), url.into());
    }

    /// Also gives the command's peak memory.
    pub(crate) fn run_measured(&self, words: &str) -> (Output, usize) {
        let output =
            Output::of(&mut under(&["time", "-qo", "peak", "-f", "%M"], &self.command(words)));
        (
            output,
            String::from_utf8(self.read("peak")).unwrap().trim().parse::<usize>().unwrap() << 10,
        )
    }

    pub(crate) fn home(&self) -> PathBuf {
        self.dir.join("home")
    }

    pub(crate) fn identity(&self) -> Identity {
        Identity::load(&self.home(), Role::Owner).unwrap()
    }

    pub(crate) fn catalog(&self) -> Database {
        Database::new(self.home().join("catalog.db"), false)
    }

    /// The signed version of the owner's only file.
    pub(crate) fn version(&self) -> Version {
        Version::decode(&self.catalog().blobs("SELECT version FROM watched")[0]).unwrap()
    }

    /// The record table of the owner's only file.
    pub(crate) fn rows(&self) -> Vec<Row> {
        let pages = self.catalog().blobs("SELECT content FROM watched_pages ORDER BY page");
        Table::from_pages(self.version().commit(), pages).unwrap().rows().to_vec()
    }

    /// The record tables of the owner's only collection, in the order of its volumes.
    pub(crate) fn rows_by_volume(&self) -> Vec<Vec<Row>> {
        let of = |table, column| {
            let join =
                format!("FROM files JOIN {table} ON file = id ORDER BY id <> collection, name");
            self.catalog().blobs(&format!("SELECT {table}.{column} {join}"))
        };
        let table = |(version, page): (Vec<u8>, _)| {
            Table::from_pages(Version::decode(&version).unwrap().commit(), vec![page]).unwrap()
        };
        let tables =
            of("watched", "version").into_iter().zip(of("watched_pages", "content")).map(table);
        tables.map(|table| table.rows().to_vec()).collect()
    }

    pub(crate) fn all_rows(&self) -> Vec<Row> {
        self.rows_by_volume().concat()
    }

    pub(crate) fn file_id(&self) -> FileId {
        self.version().commit().file
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = binary("holdproof");
        command
            .args(words.split_whitespace())
            .env("HOLDPROOF_HOME", self.home())
            .envs(&self.env)
            .current_dir(&self.dir);
        command
    }

    pub(crate) fn run(&self, words: &str) -> Output {
        Output::of(&mut self.command(words))
    }

    /// Without root's right to read and write anywhere.
    pub(crate) fn run_unprivileged(&self, words: &str) -> Output {
        let mut command = self.command(words);
        if rustix::process::geteuid().is_root() {
            command = under(&["setpriv", "--bounding-set=-all", "--inh-caps=-all"], &command);
        }
        Output::of(&mut command)
    }

    pub(crate) fn spawn(&self, words: &str) -> Child {
        let mut command = self.command(words);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    pub(crate) fn pipe(&self, words: &str, input: &[u8]) -> Output {
        let mut child = self.spawn(words);
        child.stdin.take().unwrap().write_all(input).unwrap();
        Output::wait(child)
    }

    /// The entries of a command that must exit with `code`.
    #[track_caller]
    pub(crate) fn files(&self, words: &str, code: i32) -> Vec<Value> {
        self.run(&format!("{words} --json")).expect(code).json()["files"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// Its one entry.
    #[track_caller]
    pub(crate) fn file(&self, words: &str, code: i32) -> Value {
        let [file] = self.files(words, code).try_into().unwrap();
        file
    }

    pub(crate) fn write(&self, name: &str, content: &[u8]) {
        let path = self.dir.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.dir.join(name)).unwrap()
    }

    /// Stores `size` bytes of noise as `f`, and gives them.
    #[track_caller]
    pub(crate) fn store(&self, size: usize, flags: &str) -> Vec<u8> {
        let content = noise(size as u64, size);
        self.write("f", &content);
        self.file(&format!("put f {flags}"), 0);
        content
    }

    #[track_caller]
    pub(crate) fn assert_holds(&self, name: &str, content: &[u8]) {
        assert!(
            self.run(&format!("get {name} -o -")).expect(0).stdout == content,
            "{name} differs"
        );
    }

    /// The status of `f`, whatever the exit code.
    pub(crate) fn status(&self) -> Value {
        self.run("status f --json").json()["files"][0].clone()
    }

    #[track_caller]
    pub(crate) fn await_health(&self, health: &str) {
        eventually(&format!("it is {health}"), || self.status()["health"] == health);
    }

    /// Waits until `f` has passed this many more audits.
    #[track_caller]
    pub(crate) fn await_passes(&self, more: u64) {
        let passed = || self.status()["audits_passed"].as_u64().unwrap_or_default();
        let goal = passed() + more;
        eventually("more audits pass", || passed() >= goal);
    }

    /// The log of `f`, oldest first.
    pub(crate) fn audits(&self) -> Vec<Value> {
        self.file("history f", 0)["audits"].as_array().unwrap().clone()
    }

    pub(crate) fn verdicts(&self) -> Vec<String> {
        self.audits().iter().map(|audit| audit["verdict"].as_str().unwrap().into()).collect()
    }
}

impl Output {
    pub(crate) fn of(command: &mut Command) -> Self {
        Self::wait(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    pub(crate) fn wait(child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(!stderr.contains("panicked"), "{stderr}");
        Self { code: output.status.code(), stdout: output.stdout, stderr }
    }

    #[track_caller]
    pub(crate) fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{:.1500}\n{}", self.text(), self.stderr);
        self
    }

    /// Asserts that either stream has these words.
    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        let said = self.text() + &self.stderr;
        assert!(said.contains(words), "{words:?} is not in: {said}");
        self
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout)
            .unwrap_or_else(|_| panic!("{}{}", self.text(), self.stderr))
    }
}
