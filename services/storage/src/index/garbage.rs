//! The objects that may exist and that no chunk names.
//!
//! A name enters this table *before* its object is written, and leaves it in the transaction that
//! indexes the object. So a crash leaves nothing unaccounted for, and the collector never has to
//! list the store, or to guess. An upload and a collector that want the same name race for one
//! row, and only one of them gets it.

use holdproof_records::Timestamp;
use holdproof_runtime::{
    db::{BATCH, Conn, Db, Error},
    sql,
};

use crate::objects::ObjectName;

/// Lets the collector have `objects` from `time` on.
pub(crate) async fn add(
    tx: &mut Conn,
    objects: &[ObjectName],
    time: Timestamp,
) -> Result<(), Error> {
    for objects in objects.chunks(BATCH) {
        let rows = objects.iter().map(|&object| [object.into(), time.into(), false.into()]);
        sql!("INSERT INTO garbage VALUES {}").rows(rows).run(tx).await?;
    }
    Ok(())
}

/// Takes up to [`BATCH`] objects out of the collector's reach. False if it got to one first.
pub(crate) async fn rescue(tx: &mut Conn, objects: &[ObjectName]) -> Result<bool, Error> {
    let rescue = sql!("DELETE FROM garbage WHERE claimed = 0 AND object IN ({})");
    Ok(rescue.list(objects.iter().copied()).run(tx).await? == objects.len() as u64)
}

/// Lets the collector have up to [`BATCH`] objects now, if they are still garbage.
pub(crate) async fn hasten(db: &Db, objects: &[ObjectName]) -> Result<(), Error> {
    let hasten = sql!("UPDATE garbage SET not_before = 0 WHERE object IN ({})");
    db.run(hasten.list(objects.iter().copied())).await.map(drop)
}

/// Claims some objects that are due. If they are still here at `retry`, they are due again.
pub(crate) async fn claim(tx: &mut Conn, retry: Timestamp) -> Result<Vec<ObjectName>, Error> {
    let claim = sql!(
        "WITH due AS MATERIALIZED (
             SELECT object FROM garbage WHERE not_before <= $1 LIMIT $2 FOR UPDATE SKIP LOCKED
         )
         UPDATE garbage SET claimed = 1, not_before = $3
         WHERE object IN (SELECT object FROM due) RETURNING object",
        tx.now(),
        BATCH as u64,
        retry,
    );
    claim.all(tx).await
}

/// Counts the objects that are due, that a released holder has, or that have been claimed and are still here.
pub(crate) async fn count_due(db: &Db) -> Result<i64, Error> {
    let count = sql!(
        "SELECT (SELECT COUNT(*) FROM garbage WHERE claimed = 1 OR not_before <= $1)
              + (SELECT COUNT(*) FROM chunks WHERE holder IN (SELECT holder FROM released))",
        db.now(),
    );
    count.one(&mut db.read().await?).await
}

/// Forgets up to [`BATCH`] objects that have been deleted.
pub(crate) async fn forget(tx: &mut Conn, objects: &[ObjectName]) -> Result<(), Error> {
    let forget = sql!("DELETE FROM garbage WHERE object IN ({})").list(objects.iter().copied());
    forget.run(tx).await.map(drop)
}
