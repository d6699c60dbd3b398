//! `holdproof-local`.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Child, Stdio},
};

use rustix::process::Signal;

use crate::harness::{Output, Owner, Port, binary, files_under, signal};

struct Up(Child);

impl Up {
    fn start(dir: &Path, flags: &[&str]) -> Self {
        let mut command = binary("holdproof-local");
        let mut up = Self(
            command
                .arg("up")
                .arg("--dir")
                .arg(dir)
                .args(flags)
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let first = BufReader::new(up.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
        assert!(first.starts_with("ready"), "{first}");
        up
    }
}

impl Drop for Up {
    fn drop(&mut self) {
        signal(&self.0, Signal::TERM);
        assert!(self.0.wait().unwrap().success() || std::thread::panicking());
    }
}

fn five_ports_in_a_row() -> Vec<Port> {
    loop {
        let first = Port::any().number();
        if let Some(ports) = (first..first + 5).map(Port::at).collect() {
            return ports;
        }
    }
}

#[test]
fn up_serves_and_starts_again_from_its_folder() {
    let scratch = tempfile::tempdir().unwrap();
    let (dir, owner) = (scratch.path().join("a cloud?"), Owner::new(scratch.path().join("owner")));
    let local =
        |subcommand| Output::of(binary("holdproof-local").args([subcommand, "--dir"]).arg(&dir));
    local("invite").expect(1).says("holdproof-local up");
    let ports = five_ports_in_a_row();
    let up = Up::start(&dir, &["--port", &ports[0].to_string(), "--providers", "2"]);
    local("up").expect(1).says("served already");
    owner.pipe("init --invite -", &local("invite").expect(0).stdout).expect(0);
    let content = owner.store(1000, "--to storage,storage2");
    owner.file("delegate f --every 1s", 0);
    for provider in ["storage", "storage2"] {
        assert_eq!(files_under(&dir.join(provider).join("objects/v1")).len(), 1);
    }
    owner.run("providers").expect(0).says(&format!("storage2  https://127.0.0.1:{}", ports[4]));
    drop(up);
    let _up = Up::start(&dir, &["--auditor", "webhook-hosts=127.0.0.2"]);
    owner.file("delegate f --every 1s --webhook http://127.0.0.2:1/", 0);
    owner.file("delegate f --every 1s", 0);
    owner.await_passes(2);
    owner.assert_holds("f", &content);
}

#[test]
fn the_demo_tells_the_story_and_fails_if_it_cannot() {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("mine");
    let demo = || {
        Output::of(binary("holdproof-local").arg("demo").arg(&file).env("TMPDIR", scratch.path()))
    };
    demo().expect(1).says("mine");
    std::fs::write(&file, b"").unwrap();
    demo().expect(0).says("passed in").says("caught after").says("caught and healed");
    assert_eq!(files_under(scratch.path()), [file.as_path()]);
    std::fs::remove_file(&file).unwrap();
    std::fs::create_dir(&file).unwrap();
    std::fs::write(file.join("scan"), crate::harness::noise(1, 50_000)).unwrap();
    demo().expect(0).says("a second snapshot").says("caught after");
}
