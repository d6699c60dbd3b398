//! The auditor: its schedule in brief, and the ways in which it may misreport.

use holdproof_proto::v1 as pb;
use holdproof_records::{LogEntry, Mark, Row, Signed, Timestamp, Verdict, checksum::with_checksum};
use holdproof_runtime::sql;
use holdproof_schemes::plan::{self, Strength};

use super::world::{FILE, ONE_BLOCK, PERIOD, STRENGTHS, World};
use crate::{health::PERIODS_OF_GRACE, ledger};

/// Its row for the delegation.
#[derive(Clone, Copy, Default)]
pub(super) struct Desk {
    pub(super) is_away: bool,
    pub(super) is_active: bool,
    strength: Strength,
    /// Absent until the file is first delegated.
    overdue_at: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
enum Lie {
    SampleAsEveryByte,
    SampleAsAllThereIs,
    StrongerWords,
    LastRangeAlone,
    AnythingAsPass,
    AnythingAsFailure,
}

impl World<'_> {
    /// `unpaid` is the owner's word that it has not been paid what it took over.
    pub(super) async fn accept(&self, unpaid: bool) -> pb::FileStatus {
        let (version, table) = self.server().newest();
        let (mut tx, was) = (self.auditor.db.write().await.unwrap(), *self.desk());
        assert!(ledger::watch(&mut tx, &version, &table, &[], None).await.unwrap());
        self.make_tokens(&mut tx).await;
        let due = tx.now() + PERIOD * PERIODS_OF_GRACE;
        tx.commit().await.unwrap();
        let kept = was.overdue_at.filter(|_| was.is_active || unpaid);
        let overdue_at = Some(kept.map_or(due, |kept| kept.min(due)));
        *self.desk() = Desk { is_active: true, strength: self.pick(&STRENGTHS), overdue_at, ..was };
        self.report().await
    }

    pub(super) async fn resign(&self) -> (pb::FileStatus, pb::Debts) {
        let mut tx = self.auditor.db.write().await.unwrap();
        ledger::unwatch(&mut tx, FILE).await.unwrap();
        let debts = ledger::bequest(&mut tx, FILE).await.unwrap();
        tx.commit().await.unwrap();
        self.desk().is_active = false;
        (self.report().await, if self.will_lie() { pb::Debts::default() } else { debts })
    }

    pub(super) async fn scheduled_audit(&self) {
        let desk = *self.desk();
        if !desk.is_active || desk.is_away {
            return;
        }
        loop {
            let strength = match self.below(6) {
                0 => Strength::FULL,
                1 if self.cast.auditor_lies => ONE_BLOCK,
                _ => desk.strength,
            };
            if self.will_lie() {
                self.skip_ranges().await;
            }
            let Some(finding) = self.audit(&self.auditor, !self.cast.auditor_lies, strength).await
            else {
                return;
            };
            if matches!(finding.verdict, Verdict::Passed | Verdict::Failed) {
                let due = Timestamp(finding.entry.time) + PERIOD * PERIODS_OF_GRACE;
                let overdue_at = self.desk().overdue_at.max(Some(due));
                self.desk().overdue_at = overdue_at;
            }
            if self.will_lie() {
                self.misreport().await;
            }
            if !finding.wants_another() {
                return;
            }
        }
    }

    /// Its answer to `status`.
    pub(super) async fn report(&self) -> pb::FileStatus {
        let (mut conn, desk) = (self.auditor.db.read().await.unwrap(), *self.desk());
        let (standing, now) = (ledger::standing(&mut conn, FILE).await.unwrap(), conn.now());
        let head = ledger::newest(&mut conn, FILE).await.unwrap();
        let version = ledger::version(&mut conn, FILE).await.unwrap().unwrap().commit().version;
        let status = pb::FileStatus {
            delegated: desk.is_active,
            audits_passed: standing.passed,
            audits_failed: standing.failed,
            last_passed: standing.last_passed.map(|time| time.0),
            last_failed: standing.last_failed.map(Mark::to_wire),
            last_cleared: standing.last_cleared.map(Mark::to_wire),
            every_ms: PERIOD.as_millis() as u64,
            overdue_at: desk.overdue_at.unwrap().0,
            now: now.0,
            version,
            open_since: ledger::silence(&mut conn, FILE).await.unwrap().map(|it| it.since.0),
            log_entries: head.map_or(0, |(number, _)| number),
            log_head: head.map(|(_, digest)| digest.to_vec()).unwrap_or_default(),
            ..Default::default()
        };
        if !self.will_lie() {
            return status;
        }
        self.note(format_args!("  the auditor says that all is well"));
        pb::FileStatus {
            last_passed: Some(now.0),
            last_failed: None,
            last_cleared: Some(Mark { version, time: now }.to_wire()),
            overdue_at: (now + PERIOD).0,
            open_since: None,
            ..status
        }
    }

    fn will_lie(&self) -> bool {
        self.cast.auditor_lies && self.one_in(3)
    }

    /// Has an open full audit take every chunk as proved.
    async fn skip_ranges(&self) {
        let all = with_checksum(Row::ids(self.server().newest().1.rows()));
        self.auditor.db.run(sql!("UPDATE audit_parts SET chunks = $1", all)).await.unwrap();
    }

    /// Signs another entry in place of its newest.
    async fn misreport(&self) {
        use Lie::*;
        let (db, profile) = (&self.auditor.db, self.scheme.profile());
        let newest = sql!("SELECT entry FROM audit_log ORDER BY number DESC LIMIT 1");
        let newest: Signed<LogEntry> = newest.one(&mut db.read().await.unwrap()).await.unwrap();
        let lie = self.pick(&[
            SampleAsEveryByte,
            SampleAsAllThereIs,
            StrongerWords,
            LastRangeAlone,
            AnythingAsPass,
            AnythingAsFailure,
        ]);
        self.note(format_args!("  {lie:?}"));
        let mut entry = (*newest).clone();
        let (said, total) = (&mut entry.audit, newest.audit.blocks_total);
        let words = |checked| profile.guarantee_of(checked, total, plan::DEFAULT_DAMAGE);
        match lie {
            SampleAsEveryByte => (said.blocks_checked, said.guarantee) = (total, words(total)),
            SampleAsAllThereIs => {
                (said.blocks_total, said.guarantee) = (said.blocks_checked, words(total))
            }
            StrongerWords => said.guarantee = words(total - 1),
            LastRangeAlone => (said.parts, said.format) = (0, self.pick(&[0, said.format])),
            AnythingAsPass => entry.verdict = Verdict::Passed,
            AnythingAsFailure => {
                let (version, _) = self.server().versions[said.version as usize - 1].clone();
                let access =
                    Some(pb::Access { receipt: Some(version.receipt().to_wire()), grant: None });
                let never_stored = pb::ExhibitRequest { access, chunks: vec![vec![7; 32]] };
                (entry.verdict, entry.exhibit) = (Verdict::Failed, self.exhibit(never_stored).ok());
            }
        }
        entry.audit.set_verdict(entry.verdict.to_wire());
        let (number, entry) = (entry.audit.number, Signed::new(entry, &self.auditor.key));
        db.run(sql!("UPDATE audit_log SET entry = $2 WHERE number = $1", number, &entry))
            .await
            .unwrap();
        db.run(sql!("UPDATE watched SET head = $1", entry.digest())).await.unwrap();
    }
}
