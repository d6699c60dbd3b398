//! What must hold in every history.

use std::{collections::BTreeMap, sync::Mutex};

use holdproof_proto::v1 as pb;
use holdproof_records::{Asked, Health, Share, Verdict};
use holdproof_schemes::{Layout, plan::Strength};

use super::{
    server::Given,
    world::{Conduct, FILE, PERIOD, World},
};
use crate::{
    Coverage, Logged,
    evidence::{Case, Conclusion},
    health::PERIODS_OF_GRACE,
    ledger,
    walk::{Distrust, Log},
};

/// How often each invariant had something to say. One that never does is no check.
#[derive(Default)]
pub(super) struct Tally(Mutex<BTreeMap<Occasion, u64>>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Occasion {
    HealthOverALoss,
    EvidenceOverALoss,
    EvidenceIsIntact,
    EvidenceConvicts,
    FullPassInParts,
    DebtIsListed,
    LogIsFalse,
    LogIsFolded,
    HonestServerRecovers,
}

impl Tally {
    pub(super) fn check(&self, histories: u64) {
        let counts = self.0.lock().unwrap();
        println!("{histories} histories: {counts:#?}");
        let common = counts.values().filter(|count| **count >= histories / 100).count();
        assert!(
            histories < 1000 || common == Occasion::HonestServerRecovers as usize + 1,
            "{counts:#?}"
        );
    }

    fn count(&self, occasion: Occasion) {
        *self.0.lock().unwrap().entry(occasion).or_default() += 1;
    }
}

impl World<'_> {
    pub(super) fn check_verdict(&self, verdict: Verdict) {
        assert!(verdict != Verdict::Failed || !self.is_honest(), "an honest server has failed");
    }

    pub(super) fn check_health(&self, health: Option<Health>) {
        self.note(format_args!("  {health:?}"));
        if self.is_honest() && !self.cast.auditor_lies {
            assert_ne!(health, Some(Health::Damaged), "an honest server is blamed");
        }
        if self.loss_is_due() {
            self.tally.count(Occasion::HealthOverALoss);
            assert_ne!(health, Some(Health::Intact), "a loss is hidden");
        }
    }

    pub(super) fn check_case(&self, case: &Case) {
        self.note(format_args!("  {}: {}", case.conclusion, case.reason));
        if case.conclusion == Conclusion::ServerAtFault {
            self.tally.count(Occasion::EvidenceConvicts);
            assert!(!self.is_honest(), "an honest server is convicted");
        }
        if self.loss_is_due() {
            self.tally.count(Occasion::EvidenceOverALoss);
            assert_ne!(case.conclusion, Conclusion::Intact, "a loss is hidden");
        }
        if case.conclusion == Conclusion::Intact {
            self.tally.count(Occasion::EvidenceIsIntact);
            let coverage = case.coverage.as_ref().unwrap();
            self.check_coverage(case.version, coverage, !self.cast.auditor_lies, case.rechecked);
            let found = self.scheme.profile().detection(
                coverage.blocks_total,
                Share::percent(10),
                coverage.blocks_checked,
                1,
            );
            assert!(found >= 0.9, "a weak pass makes it intact");
        }
    }

    pub(super) fn check_logged(&self, Logged { entry, coverage, .. }: &Logged, is_honest: bool) {
        if let Some(coverage) = coverage {
            self.check_coverage(entry.audit.version, coverage, is_honest, is_honest);
        }
        if entry.audit.parts > 0 {
            self.tally.count(Occasion::FullPassInParts);
        }
    }

    /// An honest auditor's whole log accounts for every pass, and still has every failure.
    pub(super) async fn check_counts(&self, Log { audits, checkpoints, .. }: &Log) {
        if self.cast.auditor_lies || checkpoints.is_empty() {
            return;
        }
        self.tally.count(Occasion::LogIsFolded);
        let all = ledger::standing(&mut self.auditor.db.read().await.unwrap(), FILE).await.unwrap();
        let count = |verdict| audits.iter().filter(|it| it.entry.verdict == verdict).count() as u64;
        let folded: u64 = checkpoints.iter().map(|it| it.counts.passed).sum();
        assert_eq!(
            (count(Verdict::Passed) + folded, count(Verdict::Failed)),
            (all.passed, all.failed)
        );
    }

    pub(super) fn check_trust(&self, distrust: Option<&Distrust>) {
        if let Some(why) = distrust {
            self.tally.count(Occasion::LogIsFalse);
            assert!(self.cast.auditor_lies, "an honest auditor is distrusted: {why}");
        }
    }

    /// However long a server was away, it is asked for no more than one sample of the default strength.
    pub(super) fn check_debt(&self, request: &pb::ProveRequest) {
        if let Ok(Asked::Listed(listing)) = Asked::from_wire(request.challenge.clone()) {
            self.tally.count(Occasion::DebtIsListed);
            assert!(listing.blocks() <= 460, "{} blocks are owed", listing.blocks());
        }
    }

    /// Calling everything overdue would keep the other invariants. So a server that has lost nothing
    /// must be able to get back to `intact`.
    pub(super) async fn check_recovery(&self) {
        if !self.is_honest() || self.cast.auditor_lies {
            return;
        }
        self.note(format_args!("Recovery"));
        self.home().is_calm = true;
        self.pass(PERIOD / 100);
        self.scheduled_audit().await;
        self.own_audit(Strength::default()).await;
        let health = self.health().await;
        self.tally.count(Occasion::HonestServerRecovers);
        assert_eq!(health, Some(Health::Intact));
    }

    /// `is_honest` is about the keeper, and `proved` says that the proofs are given as right.
    fn check_coverage(&self, version: u64, coverage: &Coverage, is_honest: bool, proved: bool) {
        if coverage.on_word && !is_honest {
            return;
        }
        let (server, profile) = (self.server(), self.scheme.profile());
        let layout = Layout::new(profile.geometry, &server.versions[version as usize - 1].1);
        let since = |it: &&Given| Some(it.time) >= coverage.answered && (it.is_right || !proved);
        let given: Vec<&Given> = server.given.iter().filter(since).collect();
        let checked = match coverage.is_full() {
            true => {
                let whole = |id| given.iter().any(|it| it.whole_chunks.contains(&id));
                layout
                    .chunks()
                    .iter()
                    .filter(|row| whole(row.id))
                    .map(|row| u64::from(row.len))
                    .sum()
            }
            false => {
                let ours = given
                    .iter()
                    .find(|it| (Some(it.time), it.version) == (coverage.answered, version));
                ours.map_or(0, |it| it.blocks)
            }
        };
        let words = [1, 10, 100]
            .map(|it| profile.guarantee_of(checked, layout.blocks(), Share::percent(it)));
        let is_true =
            (coverage.blocks_checked, coverage.blocks_total) == (checked, layout.blocks());
        assert!(
            is_true && words.contains(&coverage.guarantee),
            "{checked} of {}: {coverage:?}",
            layout.blocks()
        );
    }

    fn is_honest(&self) -> bool {
        self.cast.server == Conduct::Honest
    }

    /// Whether an honest verifier asked for a lost chunk more than three periods ago.
    fn loss_is_due(&self) -> bool {
        self.server().touched.is_some_and(|time| self.now() > time + PERIOD * PERIODS_OF_GRACE)
    }
}
