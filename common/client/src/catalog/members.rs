//! The volumes of a collection after its first, which have no names.

use holdproof_records::FileId;
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql,
};

use super::{MALFORMED, Record, insert, nameless, record, select};

/// The row of the volume with this number, which is `new` if there was none.
pub(crate) async fn reserve(db: &Db, number: u32, new: &Record) -> Result<Record, Error> {
    if let Some(known) = record(&mut db.read().await?, new.id).await? {
        return Ok(known);
    }
    insert(db, &nameless(number, new.id), new).await?;
    Ok(record(&mut db.read().await?, new.id).await?.ok_or(MALFORMED)?)
}

/// In the order of their numbers, with those that have no version yet.
pub(crate) async fn of(conn: &mut Conn, first: FileId) -> Result<Vec<Record>, Error> {
    let rows = sql!(select!("WHERE collection = $1 AND id <> $1 ORDER BY name"), first);
    rows.all(conn).await?.into_iter().map(Record::from_row).collect()
}
