//! The owner's commands, in brief: the calls that `holdproof-client` makes to this crate.

use holdproof_proto::v1 as pb;
use holdproof_records::{Grant, Health, Mark, Signed, Timestamp, Verdict};
use holdproof_schemes::plan::{self, Strength};

use super::{
    server::{Given, Line},
    world::{Conduct, FILE, Party, World},
};
use crate::{
    Error, Finding, Watched,
    evidence::{self, Case, Conclusion},
    exchange::Examiner,
    health::{self, Assessment, Report},
    ledger,
    walk::{Distrust, Log, Seen, Walk},
};

/// Its catalog.
#[derive(Clone, Default)]
pub(super) struct Home {
    pub(super) is_delegated: bool,
    final_status: Option<pb::FileStatus>,
    delegated_at: Option<Timestamp>,
    pub(super) seen: Seen,
    /// Nothing more will happen during an audit.
    pub(super) is_calm: bool,
}

impl World<'_> {
    /// Under 3, something happens while a verifier waits.
    pub(super) fn mischance(&self) -> usize {
        if self.home().is_calm { usize::MAX } else { self.below(16) }
    }

    /// Audits once, for either verifier. There is no finding if it died, or had no token.
    pub(super) async fn audit(
        &self,
        by: &Party,
        is_honest: bool,
        strength: Strength,
    ) -> Option<Finding> {
        let line = Line { world: self, is_honest, crash: Default::default() };
        let examiner = Examiner { db: &by.db, registry: &self.stage.registry, outside: &line };
        let finding = tokio::select! {
            finding = examiner.audit(FILE, strength) => match finding {
                Err(Error::TokensSpent | Error::TokensTooWeak { .. }) => return None,
                finding => finding.unwrap(),
            },
            () = line.crash.notified() => return None,
        };
        match self.mischance() {
            0 => self.update().await,
            1 => return None,
            _ => {}
        }
        self.record(by, &finding).await;
        Some(finding)
    }

    pub(super) async fn own_audit(&self, strength: Strength) {
        while self.audit(&self.owner, true, strength).await.is_some_and(|it| it.wants_another()) {}
    }

    pub(super) async fn mend(&self) {
        if !self.server().is_away {
            self.server().restore();
            self.verify().await;
        }
    }

    /// Downloads every chunk.
    pub(super) async fn verify(&self) {
        let (file, began) = (self.watched().await, self.now());
        let chunks = vec![file.table.rows()[0].id.to_vec()];
        let Ok(stamp) =
            self.exhibit(pb::ExhibitRequest { access: Some(file.access(&file.version)), chunks })
        else {
            return;
        };
        self.touch(file.table.distinct());
        let lost = self.server().lost;
        let finding = match lost {
            None => {
                let whole_chunks = file.table.distinct().map(|row| row.id).collect();
                let (time, version, blocks) = (stamp.time, stamp.version, file.layout.blocks());
                self.server().given.push(Given {
                    time,
                    version,
                    blocks,
                    whole_chunks,
                    is_right: true,
                });
                Finding::whole_during(&file, began..began, Some(stamp))
            }
            Some(_) if self.cast.server == Conduct::Lies => {
                Finding::damage_at(&file.version, "wrong bytes".into(), began)
            }
            Some(unread) => {
                let mut tx = self.owner.db.write().await.unwrap();
                ledger::owe(&mut tx, &file, &[unread]).await.unwrap();
                return tx.commit().await.unwrap();
            }
        };
        self.record(&self.owner, &finding).await;
    }

    pub(super) async fn delegate(&self) {
        if self.desk().is_away {
            return;
        }
        let unpaid = self.silence().await.is_some_and(|it| it.inherited);
        let status = self.accept(unpaid).await;
        let mut tx = self.owner.db.write().await.unwrap();
        if unpaid && status.open_since.is_some() {
            ledger::hand_back(&mut tx, FILE).await.unwrap();
        }
        tx.commit().await.unwrap();
        let mut home = self.home();
        (home.is_delegated, home.final_status) = (true, None);
        home.delegated_at = Some(Timestamp(status.now));
    }

    pub(super) async fn revoke(&self) {
        if !self.home().is_delegated || self.desk().is_away {
            return;
        }
        let (status, debts) = self.resign().await;
        let mut report = Report { status, call: self.now()..self.now() };
        let _ = self.hold_to_log(&mut report).await;
        let (mut tx, counted) =
            (self.owner.db.write().await.unwrap(), self.scheme.profile().counted());
        ledger::inherit(&mut tx, FILE, counted, &report.status, Some(debts)).await.unwrap();
        tx.commit().await.unwrap();
        self.home().is_delegated = false;
        self.home().final_status = Some(report.on_our_clock());
        if self.silence().await.is_some_and(|it| it.inherited && it.unanswered == 0) {
            let line = Line { world: self, is_honest: true, crash: Default::default() };
            let examiner =
                Examiner { db: &self.owner.db, registry: &self.stage.registry, outside: &line };
            tokio::select! {
                unpaid = examiner.collect_all(FILE) => if let Some(unpaid) = unpaid.unwrap() {
                    self.record(&self.owner, &unpaid).await;
                },
                () = line.crash.notified() => {}
            }
        }
    }

    /// What `status` shows, unless the auditor cannot be asked.
    pub(super) async fn health(&self) -> Option<Health> {
        let (mut report, mut is_false) = (self.view().await, false);
        if let Some(report) = &mut report {
            is_false = self.hold_to_log(report).await.is_err();
        }
        let ours = ledger::standing(&mut self.owner.db.read().await.unwrap(), FILE).await.unwrap();
        let (live, home) = (report.as_ref().map(Report::on_our_clock), self.home().clone());
        let theirs = live.as_ref().or(home.final_status.as_ref());
        let assessed = Assessment::new(ours, self.silence().await, theirs, self.now());
        let is_damaged = assessed.standing.is_damaged();
        if live.as_ref().is_some_and(|it| health::standing(it).is_damaged()) && !is_damaged {
            self.report_intact(ours.last_cleared.unwrap()).await;
        }
        (is_damaged || !home.is_delegated || live.is_some()).then(|| assessed.health(is_false))
    }

    pub(super) async fn history(&self) {
        let file = self.watched().await;
        let ours = self.read(&self.owner, Walk::own(&file, usize::MAX)).await.unwrap();
        ours.audits.iter().for_each(|audit| self.check_logged(audit, true));
        if let Some(Ok(theirs)) = self.auditors_log(usize::MAX, false).await {
            self.check_counts(&theirs).await;
            theirs
                .audits
                .iter()
                .for_each(|audit| self.check_logged(audit, !self.cast.auditor_lies));
        }
    }

    pub(super) async fn export(&self) -> Case {
        let (file, view) = (self.watched().await, self.view().await);
        let (version, pages) = (Some(file.version.to_wire()), file.table.pages().collect());
        let taken_over =
            self.home().final_status.as_ref().is_some_and(|it| !it.log_head.is_empty());
        let mut parts = pb::Evidence { version, pages, taken_over, ..Default::default() };
        match self.auditors_log(evidence::MAX_ENTRIES, false).await {
            Some(Ok(log)) => {
                let grant =
                    Grant { file: FILE, auditor: Some(self.auditor.key.party()), serial: 0 };
                (parts.grant, parts.auditor_log) =
                    (Some(Signed::new(grant, &self.owner.key).to_wire()), log.records);
            }
            _ => parts.lacks_auditors_log = self.has_an_auditor(),
        }
        let mut case = self.bundle(&file, view.as_ref(), parts.clone()).await;
        let is_weak = case.wants_audit || parts.lacks_auditors_log;
        if case.conclusion == Conclusion::Unproven
            || (case.conclusion == Conclusion::Intact && is_weak)
        {
            // An export holds the file's lock, so no update comes in between.
            let was_calm = std::mem::replace(&mut self.home().is_calm, true);
            if self.server().is_away {
                parts.in_doubt = parts.lacks_auditors_log;
            } else if is_weak || !self.scheme.profile().counted() {
                self.own_audit(Strength { damage: Some(plan::DEFAULT_DAMAGE), confidence: None })
                    .await;
            }
            self.home().is_calm = was_calm;
            case = self.bundle(&file, view.as_ref(), parts).await;
        }
        self.check_case(&case);
        case
    }

    async fn bundle(&self, file: &Watched, view: Option<&Report>, parts: pb::Evidence) -> Case {
        let in_doubt = parts.in_doubt
            || self.health().await == Some(Health::Damaged)
            || self.silence().await.is_some()
            || view.is_some_and(Report::is_kept_waiting);
        let owner_log =
            self.read(&self.owner, Walk::own(file, evidence::MAX_ENTRIES)).await.unwrap().records;
        let bytes = evidence::seal(&pb::Evidence { owner_log, in_doubt, ..parts }, &self.owner.key);
        evidence::check_with(&bytes, &self.stage.registry).unwrap()
    }

    async fn view(&self) -> Option<Report> {
        let is_there = self.home().is_delegated && !self.desk().is_away;
        if is_there {
            Some(Report { status: self.report().await, call: self.now()..self.now() })
        } else {
            None
        }
    }

    async fn hold_to_log(&self, report: &mut Report) -> Result<(), Distrust> {
        let ours = ledger::standing(&mut self.owner.db.read().await.unwrap(), FILE).await.unwrap();
        let vouch = report.would_help(ours, self.silence().await);
        let mut checked = Ok(None);
        if vouch || !self.home().seen.is_as_in(&report.status) {
            checked = self.auditors_log(0, vouch).await.unwrap().map(|log| log.vouched);
            if let Ok(Some(began)) = checked.clone().map(|pass| report.date(pass?)) {
                let mut tx = self.owner.db.write().await.unwrap();
                ledger::vouch(&mut tx, FILE, began).await.unwrap();
                tx.commit().await.unwrap();
            }
        }
        let Home { seen, delegated_at, .. } = &mut *self.home();
        report.hold_to(
            seen.log.as_mut().unwrap_or(&mut pb::SeenLog::default()),
            ours,
            *delegated_at,
        );
        checked.map(drop)
    }

    pub(super) async fn auditors_log(
        &self,
        most: usize,
        vouch: bool,
    ) -> Option<Result<Log, Distrust>> {
        if !self.has_an_auditor() || self.desk().is_away {
            return None;
        }
        let seen = self.home().seen.clone();
        let walk = Walk::auditors(&self.watched().await, self.auditor.key.party(), seen, most);
        let log = self.read(&self.auditor, if vouch { walk.vouching() } else { walk }).await;
        self.check_trust(log.as_ref().err());
        Some(log.inspect(|log| self.home().seen = log.seen.clone()))
    }

    async fn read(&self, keeper: &Party, mut walk: Walk) -> Result<Log, Distrust> {
        while let Some(asked) = walk.request() {
            let mut conn = keeper.db.read().await.unwrap();
            let mut page =
                ledger::history(&mut conn, FILE, asked.before, asked.proofs).await.unwrap();
            page.truncate(if asked.limit > 0 { asked.limit as usize } else { usize::MAX });
            walk.take(page, self.now())?;
        }
        walk.finish()
    }

    async fn record(&self, by: &Party, finding: &Finding) {
        let (mut tx, Finding { verdict, entry, .. }) = (by.db.write().await.unwrap(), finding);
        ledger::record(&mut tx, &by.key, finding).await.unwrap();
        tx.commit().await.unwrap();
        self.note(format_args!("  {verdict}, of version {}: {}", entry.version, entry.reason));
        self.check_verdict(*verdict);
        if std::ptr::eq(by, &self.owner) && *verdict == Verdict::Passed && finding.is_full() {
            self.report_intact(Mark { version: entry.version, time: Timestamp(entry.time) }).await;
        }
    }

    async fn report_intact(&self, began: Mark) {
        if self.home().is_delegated && !self.desk().is_away {
            let mut tx = self.auditor.db.write().await.unwrap();
            let time = tx.now() - self.now().since(began.time);
            ledger::clear(&mut tx, FILE, Mark { time, ..began }).await.unwrap();
            tx.commit().await.unwrap();
        }
    }

    fn has_an_auditor(&self) -> bool {
        let home = self.home();
        home.is_delegated || home.final_status.is_some()
    }

    async fn silence(&self) -> Option<ledger::Silence> {
        ledger::silence(&mut self.owner.db.read().await.unwrap(), FILE).await.unwrap()
    }

    async fn watched(&self) -> Watched {
        ledger::load(&self.owner.db, &self.stage.registry, FILE).await.unwrap()
    }
}
