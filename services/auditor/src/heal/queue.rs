//! The volumes that are to be healed, and what has been done for each.

use std::time::Duration;

use holdproof_records::{ChunkId, FileId, Timestamp};
use holdproof_runtime::{
    ProviderName,
    db::{Conn, Error},
    sql,
};
use serde_json::{Value, json};

/// An alert of damage waits for the end of the story through so many attempts, and for so long.
const QUIET_ATTEMPTS: u32 = 3;
const QUIET_TIME: Duration = Duration::from_secs(3600);

/// One volume's.
pub(crate) struct Healing {
    pub(super) file: FileId,
    pub(crate) began: Timestamp,
    /// What the audit said.
    reason: String,
    pub(crate) due: Timestamp,
    pub(crate) attempts: u32,
    /// Whether all that is left is the check of every byte.
    pub(super) is_checking: bool,
    pub(super) quiet_until: Option<Timestamp>,
    /// What stopped the last attempt.
    pub(crate) trouble: Option<String>,
}

/// What has been sent back.
#[derive(Default)]
pub(crate) struct Healed {
    pub(super) chunks: u64,
    pub(super) from: Vec<String>,
}

impl Healing {
    pub(super) fn new(file: FileId, reason: &str, is_damage: bool, now: Timestamp) -> Self {
        let (reason, quiet_until) = (reason.into(), is_damage.then(|| now + QUIET_TIME));
        Self {
            file,
            began: now,
            reason,
            due: now,
            attempts: 0,
            is_checking: false,
            quiet_until,
            trouble: None,
        }
    }

    pub(crate) async fn find(conn: &mut Conn, file: FileId) -> Result<Option<Self>, Error> {
        let select = "SELECT began, reason, due_at, attempts, checking, quiet_until, trouble
                      FROM healings WHERE file = $1";
        let healing = |(began, reason, due, attempts, is_checking, quiet_until, trouble)| Self {
            file,
            began,
            reason,
            due,
            attempts,
            is_checking,
            quiet_until,
            trouble,
        };
        Ok(sql!(select, file).maybe(conn).await?.map(healing))
    }

    pub(super) async fn save(&self, tx: &mut Conn) -> Result<(), Error> {
        let Self { file, began, reason, due, attempts, is_checking, quiet_until, trouble } = self;
        let is_quiet =
            |until: &Timestamp| *until > tx.now() && (*attempts < QUIET_ATTEMPTS || *is_checking);
        let upsert = sql!(
            "INSERT INTO healings VALUES ($1, $2, $3, $4, $5, $6, $7, $8) ON CONFLICT (file)
             DO UPDATE SET began = $2, reason = $3, due_at = $4, attempts = $5, checking = $6, quiet_until = $7, trouble = $8",
            *file, *began, reason.as_str(), *due, *attempts, *is_checking, quiet_until.filter(is_quiet), trouble.as_deref(),
        );
        upsert.run(tx).await.map(drop)
    }

    pub(crate) async fn healed(&self, conn: &mut Conn) -> Result<Healed, Error> {
        let select = "SELECT source, COUNT(*) FROM healed_chunks WHERE file = $1 GROUP BY source ORDER BY source";
        let (from, counts): (_, Vec<u64>) =
            sql!(select, self.file).all::<(String, u64)>(conn).await?.into_iter().unzip();
        Ok(Healed { chunks: counts.iter().sum(), from })
    }

    /// For an alert.
    pub(crate) fn story(&self, Healed { chunks, from }: &Healed) -> Value {
        let Self { began, reason, trouble, .. } = self;
        json!({ "found": began.to_string(), "reason": reason, "chunks": chunks, "from": from, "trouble": trouble })
    }
}

/// Notes that a chunk from `source` is about to be sent. It counts whatever the server then says, or
/// one could take it, claim to have refused, and so hide its loss.
pub(super) async fn enter(
    tx: &mut Conn,
    file: FileId,
    chunk: ChunkId,
    source: &ProviderName,
) -> Result<(), Error> {
    let insert = "INSERT INTO healed_chunks VALUES ($1, $2, $3) ON CONFLICT DO NOTHING";
    sql!(insert, file, chunk, source).run(tx).await.map(drop)
}

/// Makes a volume's healing due now, if it has one.
pub(crate) async fn hasten(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("UPDATE healings SET due_at = $2, attempts = 0 WHERE file = $1", file, tx.now())
        .run(tx)
        .await
        .map(drop)
}

pub(crate) async fn remove(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("DELETE FROM healings WHERE file = $1", file).run(tx).await?;
    sql!("DELETE FROM healed_chunks WHERE file = $1", file).run(tx).await.map(drop)
}

/// A damaged volume, of those that `first` speaks for, whose alert is not being held back.
pub(crate) async fn not_quiet(conn: &mut Conn, first: FileId) -> Result<Option<FileId>, Error> {
    let select = "SELECT file FROM delegations LEFT JOIN healings USING (file)
                  WHERE (file = $1 OR (collection = $1 AND active = 1)) AND health = 0 AND quiet_until IS NULL LIMIT 1";
    sql!(select, first).maybe(conn).await
}

/// Stops holding back a volume's alert, if its time is up.
pub(crate) async fn end_quiet(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    let update = "UPDATE healings SET quiet_until = NULL WHERE file = $1 AND quiet_until < $2";
    sql!(update, file, tx.now()).run(tx).await.map(drop)
}
