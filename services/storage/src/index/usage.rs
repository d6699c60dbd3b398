//! What each owner has stored, as its quota counts it. A shared copy counts in full for each of its
//! owners, so the total tells them nothing of each other.

use holdproof_records::{Commit, FileId, PartyId, Row, Timestamp};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};

use super::files::File;

/// What an object costs beyond its bytes, so that tiny ones are not free.
pub(crate) const PER_CHUNK: i64 = 1024;

pub(crate) fn of_chunk(len: u32) -> i64 {
    i64::from(len) + PER_CHUNK
}

pub(crate) fn of_version(commit: &Commit, manifest: &[u8]) -> i64 {
    (commit.rows * Row::LEN) as i64 + manifest.len() as i64
}

pub(crate) async fn total(conn: &mut Conn, owner: PartyId) -> Result<i64, Error> {
    let total = sql!("SELECT charged FROM usage WHERE owner = $1", owner);
    Ok(total.maybe(conn).await?.unwrap_or_default())
}

/// Adds to a locked file's account, and gives its owner's total.
pub(crate) async fn add(tx: &mut Conn, file: &File, bytes: i64) -> Result<i64, Error> {
    sql!("UPDATE files SET charged = charged + $2 WHERE id = $1", file.id, bytes).run(tx).await?;
    add_to_total(tx, file.owner, bytes).await
}

/// The second half of that, for files whose rows are made with their charges.
pub(crate) async fn add_to_total(tx: &mut Conn, owner: PartyId, bytes: i64) -> Result<i64, Error> {
    let upsert = "INSERT INTO usage (owner, charged) VALUES ($1, $2)
                  ON CONFLICT (owner) DO UPDATE SET charged = usage.charged + $2 RETURNING charged";
    sql!(upsert, owner, bytes).one(tx).await
}

/// How many rows the owner's deleted files have left.
pub(crate) async fn deleted(conn: &mut Conn, owner: PartyId) -> Result<u64, Error> {
    Ok(sql!("SELECT deleted FROM usage WHERE owner = $1", owner)
        .maybe(conn)
        .await?
        .unwrap_or_default())
}

pub(crate) async fn add_deleted(tx: &mut Conn, owner: PartyId) -> Result<(), Error> {
    let upsert = "INSERT INTO usage (owner, charged, deleted) VALUES ($1, 0, 1)
                  ON CONFLICT (owner) DO UPDATE SET deleted = usage.deleted + 1";
    sql!(upsert, owner).run(tx).await.map(drop)
}

pub(crate) async fn begin_repair(
    tx: &mut Conn,
    (owner, quota): (PartyId, u64),
    file: FileId,
    ends: Timestamp,
    of_loss: bool,
) -> Result<(), Error> {
    let note = "INSERT INTO usage (owner, charged, before_repair, quota_then) VALUES ($1, 0, 0, $2)
                ON CONFLICT (owner) DO UPDATE SET quota_then = $2, before_repair = CASE
                    WHEN usage.quota_then = $2 AND usage.charged > $2 AND usage.charged > usage.before_repair
                    THEN usage.before_repair
                    ELSE usage.charged END";
    sql!(note, owner, quota).run(tx).await?;
    end_repair(tx, owner, file).await?;
    sql!("INSERT INTO repairs VALUES ($1, $2, $3, $4)", owner, file, ends, of_loss)
        .run(tx)
        .await
        .map(drop)
}

/// Also forgets those of the owner that were never ended.
pub(crate) async fn end_repair(tx: &mut Conn, owner: PartyId, file: FileId) -> Result<(), Error> {
    let end = "DELETE FROM repairs WHERE owner = $1 AND (file = $2 OR ends < $3)";
    sql!(end, owner, file, tx.now()).run(tx).await.map(drop)
}

/// If the owner has a repair under way: the total to reckon from, and whether one is of a loss.
pub(crate) async fn repairing(
    conn: &mut Conn,
    owner: PartyId,
) -> Result<Option<(u64, bool)>, Error> {
    let select = "SELECT before_repair, of_loss FROM usage JOIN repairs USING (owner)
                  WHERE owner = $1 AND ends >= $2 ORDER BY of_loss DESC LIMIT 1";
    sql!(select, owner, conn.now()).maybe(conn).await
}
