//! A FUSE disk that only one test's commands can see.

use std::{
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use super::{Output, provided, under};

/// It is mounted until this is dropped.
pub(crate) struct Disk {
    holder: Child,
    dir: PathBuf,
}

impl Disk {
    /// Runs `mount` in `dir`, in a namespace of its own, to mount something on `dir/disk`.
    pub(crate) fn mount(dir: &Path, mount: &str) -> Self {
        let script =
            format!("mkdir disk && {{ {mount}; }} >/dev/null && echo up && cat; umount disk");
        let mut holder = Command::new("unshare");
        holder.args(["--map-root-user", "--mount", "sh", "-c", &script]).current_dir(dir);
        holder.env("PATH", provided("PATH") + ":/usr/sbin").stderr(Stdio::null());
        let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let said = BufReader::new(holder.stdout.take().unwrap()).lines().next();
        assert!(said.is_some(), "`{mount}` failed; it needs /dev/fuse");
        Self { holder, dir: dir.into() }
    }

    /// Runs `command` in `dir`, where it can see the disk.
    pub(crate) fn run(&self, command: &Command) -> Output {
        let (target, dir) = (self.holder.id().to_string(), self.dir.display().to_string());
        let enter =
            ["nsenter", "--preserve-credentials", "-U", "-m", "-t", &target, "env", "-C", &dir];
        Output::of(&mut under(&enter, command))
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        drop(self.holder.stdin.take());
        self.holder.wait().unwrap();
    }
}
