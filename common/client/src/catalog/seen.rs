//! What the owner remembers of the auditor, to hold it to later.

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, FileId, Timestamp};
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql,
};
use holdproof_verifier::walk::Seen;
use prost::Message;

use super::Bytes;

/// When the auditor last accepted the file, on its clock.
pub(crate) async fn delegated_at(conn: &mut Conn, id: FileId) -> Result<Option<Timestamp>, Error> {
    sql!("SELECT delegated_at FROM files WHERE id = $1 AND delegated_at IS NOT NULL", id)
        .maybe(conn)
        .await
}

pub(crate) async fn set_delegated_at(
    tx: &mut Conn,
    id: FileId,
    time: Option<Timestamp>,
) -> Result<(), Error> {
    sql!("UPDATE files SET delegated_at = $2 WHERE id = $1", id, time).run(tx).await.map(drop)
}

/// The time of a check of every byte that is in our ledger on the auditor's word alone.
pub(crate) async fn hearsay_pass(conn: &mut Conn, id: FileId) -> Result<Option<Timestamp>, Error> {
    sql!("SELECT hearsay_pass FROM files WHERE id = $1 AND hearsay_pass IS NOT NULL", id)
        .maybe(conn)
        .await
}

pub(crate) async fn set_hearsay_pass(
    tx: &mut Conn,
    id: FileId,
    time: Timestamp,
) -> Result<(), Error> {
    sql!("UPDATE files SET hearsay_pass = $2 WHERE id = $1", id, time).run(tx).await.map(drop)
}

/// What has been seen of the auditor's log.
pub(crate) async fn seen(conn: &mut Conn, id: FileId) -> Result<Seen, Error> {
    let select =
        "SELECT log_number, log_head, log_seen FROM files WHERE id = $1 AND log_head IS NOT NULL";
    let row: Option<(u64, Digest, Bytes)> = sql!(select, id).maybe(conn).await?;
    let Some((number, digest, log)) = row else { return Ok(Seen::default()) };
    let log = log.map(|bytes| pb::SeenLog::decode(&bytes[..])).transpose();
    Ok(Seen {
        head: Some((number, digest)),
        log: log.map_err(|_| records::Error::Malformed("catalog entry"))?,
    })
}

/// Moves that on, or with no head forgets it.
pub(crate) async fn set_seen(db: &Db, id: FileId, Seen { head, log }: &Seen) -> Result<(), Error> {
    let update = sql!(
        "UPDATE files SET log_number = $2, log_head = $3, log_seen = $4
         WHERE id = $1 AND ($2 = 0 OR log_number < $2 OR (log_number = $2 AND log_head = $3))",
        id,
        head.map_or(0, |it| it.0),
        head.map(|it| it.1),
        log.as_ref().map(Message::encode_to_vec),
    );
    db.run(update).await.map(drop)
}
