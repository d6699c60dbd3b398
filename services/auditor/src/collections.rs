//! Volumes that belong together. Each is audited by itself, and the first speaks for them all.
//!
//! A transaction locks the row of a further volume before that of the first.

use std::time::Duration;

use holdproof_records::{FileId, PartyId, Share};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};
use holdproof_schemes::plan::Strength;

use crate::schedule::Terms;

/// Locks the row of `first` and gives its terms, if it is delegated and can have `owner`'s volumes.
pub(crate) async fn terms_of(
    tx: &mut Conn,
    first: FileId,
    owner: PartyId,
) -> Result<Option<Terms>, Error> {
    type Row = (Duration, Option<Duration>, Option<Share>, Option<Share>);
    let select = "SELECT every_ms, full_ms, damage, confidence FROM delegations
                  WHERE file = $1 AND owner = $2 AND active = 1 AND collection IS NULL FOR UPDATE";
    let row: Option<Row> = sql!(select, first, owner).maybe(tx).await?;
    Ok(row.map(|(every, full_every, damage, confidence)| Terms {
        every,
        full_every,
        strength: Strength { damage, confidence },
    }))
}

pub(crate) async fn set_first(
    tx: &mut Conn,
    file: FileId,
    first: Option<FileId>,
) -> Result<(), Error> {
    sql!("UPDATE delegations SET collection = $2 WHERE file = $1", file, first)
        .run(tx)
        .await
        .map(drop)
}

/// The volume that speaks for `file`: its collection's first, or itself.
pub(crate) async fn first_of(conn: &mut Conn, file: FileId) -> Result<FileId, Error> {
    sql!("SELECT COALESCE(collection, file) FROM delegations WHERE file = $1", file).one(conn).await
}

/// Locks the row of `first`. Gives the worst rank of health among the volumes that it speaks for,
/// and whether any has left its last audit unanswered.
pub(crate) async fn worst(tx: &mut Conn, first: FileId) -> Result<Option<(u32, bool)>, Error> {
    sql!("SELECT file FROM delegations WHERE file = $1 FOR UPDATE", first)
        .all::<FileId>(tx)
        .await?;
    let select = "SELECT MIN(health), MAX(attempts) FROM delegations
                  WHERE file = $1 OR (collection = $1 AND active = 1)";
    let (rank, attempts): (Option<u32>, Option<u32>) = sql!(select, first).one(tx).await?;
    Ok(rank.map(|rank| (rank, attempts > Some(0))))
}

/// The delegated volumes that `first` speaks for, itself first.
pub(crate) async fn volumes(conn: &mut Conn, first: FileId) -> Result<Vec<FileId>, Error> {
    let select = "SELECT file FROM delegations WHERE collection = $1 AND active = 1 ORDER BY file";
    Ok([vec![first], sql!(select, first).all(conn).await?].concat())
}
