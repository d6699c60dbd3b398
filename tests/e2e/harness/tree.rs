//! Local trees, and an owner's collection `t` of the folder with that name.

use std::{fs, path::Path, process::Command};

use serde_json::Value;

use super::{Cloud, Output, Owner, noise, unique};

/// By another program's judgement, down to nanoseconds, hard links and extended attributes.
#[track_caller]
pub(crate) fn assert_same(one: &Path, other: &Path) {
    let mut rsync = Command::new("rsync");
    rsync.args(["-aHXnc", "--delete", "-i", "--modify-window=-1"]);
    let differences = Output::of(rsync.arg(one.join("")).arg(other.join(""))).expect(0).text();
    assert!(differences.is_empty(), "{differences:.2000}");
}

pub(crate) fn copy_exactly(from: &Path, to: &Path) {
    Output::of(Command::new("cp").arg("-a").arg(from).arg(to)).expect(0);
}

/// One field of each of these, as text.
pub(crate) fn each(list: &Value, field: &str) -> Vec<String> {
    list.as_array().unwrap().iter().map(|it| it[field].as_str().unwrap().into()).collect()
}

impl Owner {
    /// Gives `t` this many files of noise, in a few folders, all different from those of another seed.
    pub(crate) fn grow(&self, seed: u64, files: u64, size: usize) {
        for number in 0..files {
            self.write(&format!("t/d{}/f{number}", number % 3), &noise(seed << 32 | number, size));
        }
    }

    pub(crate) fn shell(&self, script: &str) {
        Output::of(Command::new("bash").args(["-ec", script]).current_dir(&self.dir)).expect(0);
    }

    /// Takes a snapshot, keeps a copy of the folder under its id, and gives that.
    #[track_caller]
    pub(crate) fn snapshot(&self, flags: &str) -> String {
        let id =
            self.file(&format!("snapshot t {flags}"), 0)["snapshot"].as_str().unwrap().to_owned();
        copy_exactly(&self.dir.join("t"), &self.dir.join(&id));
        id
    }

    pub(crate) fn snapshots(&self) -> Vec<String> {
        each(&self.file("snapshots t", 0)["snapshots"], "id")
    }

    #[track_caller]
    pub(crate) fn assert_restores(&self, snapshot: &str, like: &Path) {
        let out = unique();
        self.file(&format!("get t --snapshot {snapshot} -o {out}"), 0);
        assert_same(like, &self.dir.join(&out));
        fs::remove_dir_all(self.dir.join(out)).unwrap();
    }

    /// A second home, from this one's recovery key. The recovery must exit with `code`.
    #[track_caller]
    pub(crate) fn second_home(&self, cloud: &Cloud, code: i32) -> Self {
        let (other, invite) = (cloud.newcomer(), cloud.invite(holdproof_runtime::Role::Owner));
        self.run(&format!("key export -o {}", other.dir.join("key").display())).expect(0);
        other.files(&format!("init --invite {} --recover key", invite.display()), code);
        other
    }

    pub(crate) fn drop_cache(&self) {
        fs::remove_dir_all(self.home().join("cache")).unwrap();
    }
}
