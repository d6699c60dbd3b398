//! What each owner has stored, as its quota counts it. A shared copy counts in full for each of its
//! owners, so the total tells them nothing of each other.

use holdproof_records::{Commit, PartyId, Row};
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
    let upsert = "INSERT INTO usage VALUES ($1, $2)
                  ON CONFLICT (owner) DO UPDATE SET charged = usage.charged + $2 RETURNING charged";
    sql!(upsert, owner, bytes).one(tx).await
}
