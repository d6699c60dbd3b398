//! Each file's health: working it out, and noticing when it changes.

use std::{sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Health, Mark, PartyId, Timestamp};
use holdproof_runtime::{
    Shutdown,
    db::{Conn, Error},
    sql,
};
use holdproof_verifier::ledger::{self, tokens};
use serde_json::Value;

use crate::{
    Auditor,
    alerts::{self, Event, failures},
    collections,
    delegations::{self, Delegation},
    heal::queue::{self, Healing},
};

/// Worst first. The column `health` is an index into this.
pub(crate) const RANKED: [Health; 4] =
    [Health::Damaged, Health::Overdue, Health::Unchecked, Health::Intact];
const TICK: Duration = Duration::from_secs(1);
/// Counting every file takes a while, so the gauges are set only this often.
const TICKS_PER_COUNT: u32 = 15;
const OVERDUE: &str =
    "SELECT file FROM delegations WHERE active = 1 AND health > 1 AND overdue_at < $1
                       LIMIT 32 FOR UPDATE SKIP LOCKED";
const QUIET_TOO_LONG: &str =
    "SELECT file FROM delegations WHERE file IN (SELECT file FROM healings WHERE quiet_until < $1)
     LIMIT 32 FOR UPDATE SKIP LOCKED";

/// The file's delegation, if it is or ever was this owner's.
pub(crate) async fn owned(
    conn: &mut Conn,
    owner: PartyId,
    file: FileId,
) -> Result<Option<Delegation>, Error> {
    Ok(delegations::find(conn, file).await?.filter(|it| it.owner == owner && !it.every.is_zero()))
}

pub(crate) async fn status(
    conn: &mut Conn,
    owner: PartyId,
    file: FileId,
) -> Result<Option<pb::FileStatus>, Error> {
    let Some(delegation) = owned(conn, owner, file).await? else { return Ok(None) };
    let (_, mut status) = assess(conn, file, &delegation).await?;
    status.open_since = ledger::silence(conn, file).await?.map(|silence| silence.since.0);
    let (_, destinations) = delegations::described(conn, file).await?;
    status.destinations = failures::states(conn, owner, &destinations).await?;
    if let Some((number, head)) = ledger::newest(conn, file).await? {
        (status.log_entries, status.log_head) = (number, head.to_vec());
    }
    Ok(Some(status))
}

pub(crate) async fn assess(
    conn: &mut Conn,
    file: FileId,
    delegation: &Delegation,
) -> Result<(Health, pb::FileStatus), Error> {
    let Delegation { active, counted, every, full_every, schedule, .. } = *delegation;
    let standing = ledger::standing(conn, file).await?;
    let tokens_left = if counted { Some(tokens::stock(conn, file).await?.left) } else { None };
    let now = conn.now();
    let health = standing.health(active && (now > schedule.overdue || tokens_left == Some(0)));
    let status = pb::FileStatus {
        file: file.to_vec(),
        delegated: active,
        health: health.to_wire().into(),
        audits_passed: standing.passed,
        audits_failed: standing.failed,
        last_passed: standing.last_passed.map(|time| time.0),
        last_failed: standing.last_failed.map(Mark::to_wire),
        last_cleared: standing.last_cleared.map(Mark::to_wire),
        tokens_left,
        every_ms: every.as_millis() as u64,
        next_audit: schedule.due.0,
        overdue_at: schedule.overdue.0,
        now: now.0,
        version: ledger::version(conn, file).await?.map_or(0, |version| version.commit().version),
        full_every_ms: full_every.unwrap_or_default().as_millis() as u64,
        provider: delegation.provider.to_string(),
        heals: delegation.heals,
        original: delegation.original.to_vec(),
        paused_until: delegations::paused_until(conn, file).await?.map(|until| until.0),
        ..Default::default()
    };
    Ok((health, status))
}

/// Brings the file's row up to date, and queues an alert if its health has changed. Whatever may
/// change that calls this in the same transaction, with the row locked. `healed` is the story of a
/// healing that has just ended.
pub(crate) async fn review(
    tx: &mut Conn,
    file: FileId,
    healed: Option<Value>,
) -> Result<Option<pb::FileStatus>, Error> {
    let Some(delegation) = delegations::find(tx, file).await? else { return Ok(None) };
    let (health, status) = assess(tx, file, &delegation).await?;
    let low_tokens = tokens::runway(&status).is_some_and(|time| time < tokens::SHORT_RUNWAY);
    let rank = RANKED.iter().position(|it| *it == health).unwrap_or_default() as u32;
    let update =
        "UPDATE delegations SET health = $2, low_tokens = $3, last_passed = $4 WHERE file = $1";
    sql!(update, file, rank, low_tokens, status.last_passed.map(Timestamp)).run(tx).await?;
    let first = collections::first_of(tx, file).await?;
    let (worst, unanswered) = collections::worst(tx, first).await?.unwrap_or((rank, false));
    let event = match RANKED.get(worst as usize).unwrap_or(&health) {
        Health::Damaged => Event::Damaged,
        Health::Overdue => Event::Overdue,
        _ if low_tokens => Event::LowTokens,
        Health::Unchecked | Health::Intact => Event::Recovered,
    };
    if let Some(story) = &healed {
        alerts::note_healed(tx, first, story, event == Event::Recovered).await?;
    }
    let mut story = None;
    if event == Event::Damaged {
        let Some(damaged) = queue::not_quiet(tx, first).await? else { return Ok(Some(status)) };
        if let Some(healing) = Healing::find(tx, damaged).await? {
            story = Some(healing.story(&healing.healed(tx).await?));
        }
    }
    alerts::note(tx, first, event, unanswered, story.as_ref(), tx.now()).await?;
    Ok(Some(status))
}

impl Auditor {
    /// A file turns overdue when nothing happens, so something has to look.
    pub(crate) async fn watch_the_clock(self: Arc<Self>, shutdown: Shutdown) {
        for tick in (0..TICKS_PER_COUNT).cycle() {
            let round = async {
                while self.review_lapsed(OVERDUE).await? {}
                while self.review_lapsed(QUIET_TOO_LONG).await? {}
                if tick == 0 { self.count_files().await } else { Ok(()) }
            };
            match shutdown.run_until_cancelled(round).await {
                Some(Err(error)) => tracing::error!(%error, "cannot look for overdue files"),
                Some(Ok(())) => {}
                None => return,
            }
            shutdown.run_until_cancelled(self.verifier.db.clock().pause(TICK)).await;
        }
    }

    /// Reviews some of the files that `lapsed` selects, and says if there were any.
    async fn review_lapsed(&self, lapsed: &'static str) -> Result<bool, Error> {
        let db = &self.verifier.db;
        if sql!(lapsed, db.now()).all::<FileId>(&mut db.read().await?).await?.is_empty() {
            return Ok(false);
        }
        let mut tx = db.write().await?;
        for file in sql!(lapsed, db.now()).all(&mut tx).await? {
            queue::end_quiet(&mut tx, file).await?;
            review(&mut tx, file, None).await?;
        }
        tx.commit().await.map(|()| true)
    }

    async fn count_files(&self) -> Result<(), Error> {
        let mut conn = self.verifier.db.read().await?;
        let counts = sql!(
            "SELECT health, COUNT(*), COUNT(NULLIF(low_tokens, 0)) FROM (
                 SELECT MIN(health) AS health, MAX(low_tokens) AS low_tokens FROM delegations
                 WHERE active = 1 GROUP BY owner, COALESCE(item, collection, file)
             ) AS items GROUP BY health"
        );
        let counts: Vec<(u32, u64, u64)> = counts.all(&mut conn).await?;
        let by_health = (0..).zip(RANKED).map(|(rank, health)| {
            (health, counts.iter().find(|count| count.0 == rank).map_or(0, |count| count.1))
        });
        let waiting = sql!("SELECT COUNT(*) FROM outbox").one(&mut conn).await?;
        self.metrics.counted(by_health, counts.iter().map(|count| count.2).sum(), waiting);
        Ok(())
    }
}
