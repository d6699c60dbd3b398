//! The run's one collection, `t`, which has several volumes and two copies.

use std::{fs, path::PathBuf};

use super::Run;
use crate::harness::{
    eventually,
    tree::{assert_same, copy_exactly, each},
};

const MOST_SNAPSHOTS: usize = 3;

impl Run {
    pub(super) fn snapshot_or_forget(&mut self, round: u64) {
        let count = self.snapshots.len();
        if count >= MOST_SNAPSHOTS || (count > 1 && self.dice.below(2) == 0) {
            self.forget();
        } else {
            self.snapshot(round);
        }
    }

    fn snapshot(&mut self, round: u64) {
        let (owner, is_first) = (&self.stage.owner, self.snapshots.is_empty());
        // Seeds come again, so a snapshot may rely on pieces that a `forget` has half removed.
        owner.grow(self.dice.below(3) as u64, 4 + self.dice.below(12) as u64, 100_000);
        let (copy, words) = (
            owner.dir.join(format!("t{round}")),
            "snapshot t --volume-size 1MiB --parity 10% --to storage,b",
        );
        copy_exactly(&owner.dir.join("t"), &copy);
        let before = self.snapshots.len();
        let runs = self.stage.finish("snapshot", words, &[0, 4]);
        // Each run that was not acknowledged, or that left a copy behind, may have added one too.
        let new = self.listed().into_iter().filter(|id| !self.snapshots.contains_key(id));
        self.snapshots.extend(Vec::from_iter(new.map(|id| (id, copy.clone()))));
        assert!((before + 1..=before + runs).contains(&self.snapshots.len()));
        if is_first {
            self.stage.finish("delegate", &self.delegation("t"), &[0, 4]);
        }
    }

    fn forget(&mut self) {
        let id = self.dice.pick(&Vec::from_iter(self.snapshots.keys().cloned()));
        let acknowledged = self.stage.inject("forget", &format!("forget t {id}"), &[0, 4]);
        // This sends any commit that the other has left.
        if self.listed().contains(&id) {
            self.stage.calmly("forget t");
        }
        if !self.listed().contains(&id) {
            self.snapshots.remove(&id);
        }
        assert!(!(acknowledged && self.snapshots.contains_key(&id)));
        self.check_snapshots();
    }

    fn listed(&self) -> Vec<String> {
        each(&self.stage.calmly("snapshots t --json").json()["files"][0]["snapshots"], "id")
    }

    fn check_snapshots(&self) {
        let out: PathBuf = self.stage.owner.dir.join("restored");
        assert_eq!(self.listed().len(), self.snapshots.len());
        for (id, copy) in &self.snapshots {
            self.stage.calmly(&format!("get t --snapshot {id} -o restored/ --force"));
            assert_same(copy, &out.join("t"));
            fs::remove_dir_all(&out).unwrap();
        }
    }

    /// Ends by removing it, under a fault.
    pub(super) fn check_collection(&mut self) {
        self.stage.calmly("forget t");
        self.check_snapshots();
        self.stage.calmly("verify t");
        let history = self.stage.calmly("history t --json --limit 1000000").json();
        assert!(!each(&history["files"][0]["audits"], "verdict").contains(&"failed".into()));
        let health =
            || self.stage.owner.run("status t --json").json()["files"][0]["health"].clone();
        eventually("it is intact", || health() == "intact");
        self.remove_under_a_fault("t");
    }
}
