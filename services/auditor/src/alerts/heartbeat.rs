//! Calling a monitor for as long as all is well, so that silence is the alarm.

use std::{sync::Arc, time::Duration};

use holdproof_records::{Health, PartyId, Timestamp};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};
use tokio::task::JoinSet;

use super::Destination;
use crate::{Auditor, health::RANKED};

const AT_ONCE: usize = 32;
const SHORTEST: Duration = Duration::from_secs(60);
/// How soon a recovery is noticed.
const RECHECK: Duration = Duration::from_secs(5);
/// How long a URL is kept that nothing names any more.
const LONGEST_LOOK: Duration = Duration::from_secs(3600);

/// Starts a heartbeat, or has one that there is looked at now, since its period may have changed.
pub(crate) async fn enter(tx: &mut Conn, owner: PartyId, url: &str) -> Result<(), Error> {
    let upsert = "INSERT INTO heartbeats VALUES ($1, $2, 0, NULL, 0)
                  ON CONFLICT (owner, url) DO UPDATE SET look_at = heartbeats.not_before";
    sql!(upsert, owner, url).run(tx).await.map(drop)
}

/// If any of the owner's volumes names a heartbeat: the worst health of all that do, and the shortest period
/// of the owner's. A monitor cannot tell whose call it gets, so one owner's must not hide another's damage.
pub(super) async fn assess(
    conn: &mut Conn,
    owner: PartyId,
    url: &str,
) -> Result<Option<(Health, Duration)>, Error> {
    let select = "WITH named AS (SELECT file FROM delegations WHERE heartbeat = $2)
                  SELECT MIN(CASE WHEN health > 1 AND overdue_at < $3 THEN 1 ELSE health END),
                         MIN(CASE WHEN owner = $1 THEN every_ms END)
                  FROM delegations WHERE active = 1 AND file IN (
                      SELECT file FROM named UNION ALL
                      SELECT file FROM delegations WHERE collection IN (SELECT file FROM named)
                  )";
    let (rank, every): (Option<u32>, Option<Duration>) =
        sql!(select, owner, url, conn.now()).one(conn).await?;
    Ok(rank.and_then(|rank| RANKED.get(rank as usize).copied()).zip(every))
}

impl Auditor {
    pub(super) async fn beat_due(self: &Arc<Self>, beating: &mut JoinSet<()>) -> Result<(), Error> {
        let (db, now) = (&self.verifier.db, self.verifier.db.now());
        let due =
            "SELECT owner, url, called_at FROM heartbeats WHERE look_at <= $1 AND not_before <= $1
                   ORDER BY look_at LIMIT $2";
        let due: Vec<(PartyId, String, Option<Timestamp>)> =
            sql!(due, now, (AT_ONCE - beating.len()) as u64).all(&mut db.read().await?).await?;
        for (owner, url, called) in due {
            if self.claim_beat(owner, &url, called).await? {
                beating.spawn(self.clone().beat(owner, url));
            }
        }
        Ok(())
    }

    /// Sets when to look next, and says if this replica is to call it now.
    async fn claim_beat(
        &self,
        owner: PartyId,
        url: &str,
        called: Option<Timestamp>,
    ) -> Result<bool, Error> {
        let (mut tx, now) = (self.verifier.db.write().await?, self.verifier.db.now());
        // With this lock, a delegation that names it has either been committed or has yet to enter it.
        let lock = "SELECT look_at FROM heartbeats WHERE owner = $1 AND url = $2 AND look_at <= $3
                    AND not_before <= $3 FOR UPDATE SKIP LOCKED";
        if sql!(lock, owner, url, now).maybe::<Timestamp>(&mut tx).await?.is_none() {
            return Ok(false);
        }
        let Some((health, every)) = assess(&mut tx, owner, url).await? else {
            sql!("DELETE FROM heartbeats WHERE owner = $1 AND url = $2", owner, url)
                .run(&mut tx)
                .await?;
            return tx.commit().await.map(|()| false);
        };
        let due = called.filter(|it| *it <= now).map_or(now, |called| called + every);
        let calls = due <= now && health == Health::Intact;
        let (look, not_before) = match calls {
            true => (now + SHORTEST, now + SHORTEST),
            false if due <= now => (now + RECHECK, now),
            false => (due.min(now + LONGEST_LOOK), now),
        };
        let update =
            "UPDATE heartbeats SET look_at = $3, not_before = $4 WHERE owner = $1 AND url = $2";
        sql!(update, owner, url, look, not_before).run(&mut tx).await?;
        tx.commit().await.map(|()| calls)
    }

    async fn beat(self: Arc<Self>, owner: PartyId, url: String) {
        let (db, began) = (&self.verifier.db, self.verifier.db.now());
        let (called, wait) =
            match self.deliver(owner, &Destination::Heartbeat(url.clone()), "").await {
                Ok(()) => (Some(began), Duration::ZERO),
                Err(refusal) => (None, refusal.wait),
            };
        let update = "UPDATE heartbeats SET called_at = COALESCE($3, called_at), not_before = $4, look_at = $4
                      WHERE owner = $1 AND url = $2";
        let next = (began + SHORTEST).max(db.now() + wait);
        if let Err(error) = db.run(sql!(update, owner, url.as_str(), called, next)).await {
            tracing::error!(%error, "cannot record a heartbeat");
        }
    }
}
