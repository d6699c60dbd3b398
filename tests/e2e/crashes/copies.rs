//! The run's one file with two copies, `c`, which the auditor heals.

use super::Run;
use crate::harness::{eventually, noise};

impl Run {
    pub(super) fn put_copies(&mut self) {
        self.stage.owner.write("c", &self.copied);
        self.stage.finish("put of copies", "put c --to storage,b", &[0, 4]);
        self.stage.finish("delegate", &self.delegation_to_heal(), &[0, 4]);
        self.heal();
    }

    pub(super) fn update_copies(&mut self, round: u64) {
        let (old, at) = (self.copied.clone(), self.dice.below(self.copied.len()));
        self.copied.splice(at..at, noise(round, 1 + self.dice.below(9000)));
        self.stage.owner.write("c", &self.copied);
        let acknowledged = self.stage.inject("update of copies", "update c c", &[0, 4]);
        let held = self.download("c").unwrap();
        assert!(held == self.copied || (held == old && !acknowledged), "c is neither version");
        self.stage.finish("update of copies", "update c c", &[0, 4]);
    }

    /// Only `b` is ever damaged, so the other must never be blamed.
    pub(super) fn heal(&mut self) {
        let (before, delegate) = (self.healings(), self.delegation_to_heal());
        self.stage.second.lose(self.dice.pick(&self.stage.owner.rows_of("c", "b")));
        self.stage.inject_into_the_auditors("healing", 24, &delegate);
        // A fault may have put the next attempt off for longer than is worth waiting.
        self.stage.calmly(&delegate);
        eventually("it is healed", || self.healings() > before);
        self.check_both_copies();
    }

    fn delegation_to_heal(&self) -> String {
        format!("delegate c --every {}s --confidence 100% --heal", self.period)
    }

    fn healings(&self) -> usize {
        let history = self.stage.calmly("history c --json --limit 1000000").json();
        let audits = history["files"][0]["audits"].as_array().unwrap();
        assert!(audits.iter().all(|it| it["provider"] == "b" || it["verdict"] != "failed"));
        audits.iter().filter(|it| it["healed_chunks"] != 0).count()
    }

    fn check_both_copies(&self) {
        for provider in ["storage", "b"] {
            let held = self.stage.calmly(&format!("get c --provider {provider} -o -")).stdout;
            assert!(held == self.copied, "c differs at {provider}");
        }
    }

    pub(super) fn check_copies(&mut self) {
        self.check_both_copies();
        assert!(self.healings() > 0);
        self.stage.calmly("verify c");
        self.remove_under_a_fault("c");
    }
}
