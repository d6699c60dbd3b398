//! Keeping the database from growing without end: a quota of files for each owner, and short logs.

use std::{num::NonZeroU64, sync::Arc, time::Duration};

use clap::Args;
use holdproof_records::{FileId, PartyId};
use holdproof_runtime::{
    Shutdown,
    db::{Conn, Error},
    sql, text,
};
use holdproof_verifier::ledger;
use tonic::Status;

use crate::{Auditor, alerts::failures};

const TICK: Duration = Duration::from_secs(1);
const TICKS_PER_TIDYING: u32 = 3600;
/// Each log is folded so many times in `keep-log`.
const FOLDS: u32 = 16;

#[derive(Args, Clone, Debug)]
#[group(id = "bounds")]
pub(crate) struct Bounds {
    /// How long an audit stays in the log before it is folded into a checkpoint. Failures and repairs stay for good
    #[arg(long, value_name = "DURATION", default_value = "400d", value_parser = text::parse_period)]
    keep_log: Duration,
    /// How many volumes of each owner it audits, or keeps the log of
    #[arg(long, value_name = "N", default_value = "10000000")]
    delegation_quota: NonZeroU64,
}

impl Bounds {
    /// Counts a row of `delegations` that this transaction has made. False if there is no room for it.
    /// It locks the owner's account, so it comes last.
    pub(crate) async fn has_room(&self, tx: &mut Conn, owner: PartyId) -> Result<bool, Error> {
        let add = "INSERT INTO accounts VALUES ($1, $2)
                   ON CONFLICT (owner) DO UPDATE SET files = accounts.files + $2 RETURNING files";
        let quota = self.delegation_quota.get();
        if sql!(add, owner, 1_i64).one::<u64>(tx).await? <= quota {
            return Ok(true);
        }
        // The row of a deleted file only refuses a delegation that its server would end anyway.
        let deleted = "DELETE FROM delegations WHERE file IN (
                           SELECT file FROM delegations WHERE owner = $1 AND serial = 9223372036854775807
                           LIMIT 64 FOR UPDATE SKIP LOCKED
                       ) RETURNING file";
        let deleted: Vec<FileId> = sql!(deleted, owner).all(tx).await?;
        for file in &deleted {
            ledger::forget(tx, *file).await?;
        }
        sql!(add, owner, -(deleted.len() as i64)).one::<u64>(tx).await?;
        Ok(!deleted.is_empty())
    }

    pub(crate) fn refusal(&self) -> Status {
        Status::resource_exhausted(format!(
            "that would pass your quota of {}, revoked ones among them; `holdproof rm` something, or ask its operator to raise `delegation-quota`",
            text::count(self.delegation_quota.get(), "delegation")
        ))
    }
}

impl Auditor {
    pub(crate) async fn keep_within_bounds(self: Arc<Self>, shutdown: Shutdown) {
        let db = &self.verifier.db;
        for tick in (0..TICKS_PER_TIDYING).cycle() {
            let round = async {
                db.clock().pause(TICK).await;
                while self.fold_some_logs().await? {}
                if tick == 0 { failures::tidy(db).await } else { Ok(()) }
            };
            match shutdown.run_until_cancelled(round).await {
                Some(Err(error)) => tracing::error!(%error, "cannot fold old audits"),
                Some(Ok(())) => {}
                None => return,
            }
        }
    }

    /// Says if there may be more.
    async fn fold_some_logs(&self) -> Result<bool, Error> {
        const AT_ONCE: u64 = 64;
        let (db, keep) = (&self.verifier.db, self.bounds.keep_log);
        let (now, since) = (db.now(), db.now() - (keep / FOLDS).max(TICK));
        let any = "SELECT file FROM delegations WHERE serial < 9223372036854775807 AND folded_at < $1 LIMIT 1";
        if sql!(any, since).maybe::<FileId>(&mut db.read().await?).await?.is_none() {
            return Ok(false);
        }
        let claim = "WITH due AS MATERIALIZED (
                         SELECT file FROM delegations WHERE serial < 9223372036854775807 AND folded_at < $1
                         ORDER BY folded_at LIMIT $3 FOR UPDATE SKIP LOCKED
                     )
                     UPDATE delegations SET folded_at = $2 WHERE file IN (SELECT file FROM due) RETURNING file";
        let files: Vec<FileId> = db.run_returning(sql!(claim, since, now, AT_ONCE)).await?;
        for file in &files {
            ledger::fold(db, &self.key, *file, now - keep).await?;
        }
        Ok(files.len() as u64 == AT_ONCE)
    }
}
