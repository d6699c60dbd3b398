//! The run's two adopted folders. `kept` only grows, and has a copy at `b`. `hurt` is changed and mended.

use std::fs;

use super::Run;
use crate::harness::{eventually, noise, tree::each};

const FILES: usize = 5;

impl Run {
    pub(super) fn adopt_places(&mut self) {
        for number in 0..FILES {
            self.write_in_place(&format!("hurt/{number}"), number as u64);
        }
        self.stage.finish("adopt", "adopt p/hurt --name hurt", &[0, 4]);
        self.grow_place(0);
        self.stage.finish("copy of a place", "copy kept --to b", &[0, 4]);
        self.stage.finish("delegate", &self.delegation("kept"), &[0, 4]);
    }

    pub(super) fn grow_place(&mut self, round: u64) {
        for number in 0..=self.dice.below(3) as u64 {
            self.write_in_place(&format!("kept/{round}/{number}"), round << 8 | number);
        }
        self.stage.finish("adopt", "adopt p/kept --name kept --volume-size 1MiB", &[0, 4]);
        self.assert_restores_place("kept", "");
    }

    /// No fault may turn the damage into a pass, or keep the honest server from one afterwards.
    pub(super) fn hurt_place(&mut self, round: u64) {
        let name = self.dice.below(FILES).to_string();
        let (path, owner) = (format!("place/hurt/{name}"), &self.stage.owner);
        let (original, mut changed) = (owner.read(&path), owner.read(&path));
        changed[self.dice.below(original.len())] ^= 1;
        match self.dice.below(3) {
            0 => fs::remove_file(owner.dir.join(&path)).unwrap(),
            _ => owner.write(&path, &changed),
        }
        self.stage.inject("audit of a damaged place", "audit hurt --full", &[3, 4]);
        let located = self.stage.calmly_with("locate hurt --json", 3).json();
        assert_eq!(each(&located["files"][0]["damaged_files"], "path"), [&name[..]]);
        if self.dice.below(2) == 0 {
            self.stage.owner.write(&path, &original);
        } else {
            self.write_in_place(&format!("hurt/{name}"), round);
            self.stage.finish("adopt of changes", "adopt p/hurt --name hurt --accept", &[0, 4]);
        }
        self.stage.finish("audit of a place", "audit hurt --full", &[0, 4]);
        self.assert_restores_place("hurt", "");
    }

    fn write_in_place(&mut self, path: &str, seed: u64) {
        let content = noise(seed, 1 + self.dice.below(300_000));
        self.stage.owner.write(&format!("place/{path}"), &content);
    }

    fn assert_restores_place(&self, name: &str, flags: &str) {
        self.stage.calmly(&format!("get {name} -o restored/ --force {flags}"));
        self.stage.owner.shell(&format!("diff -r place/{name} restored/{name}; rm -r restored"));
    }

    /// Ends by removing them, under faults.
    pub(super) fn check_places(&mut self) {
        self.assert_restores_place("kept", "--provider b");
        self.stage.calmly("verify kept hurt");
        let history = self.stage.calmly("history kept --json --limit 1000000").json();
        assert!(!each(&history["files"][0]["audits"], "verdict").contains(&"failed".into()));
        eventually("they are intact", || self.stage.owner.run("status kept hurt").code == Some(0));
        ["kept", "hurt"].into_iter().for_each(|name| self.remove_under_a_fault(name));
    }
}
