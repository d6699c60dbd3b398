//! Removing all that a holder has.
//!
//! The rows of a large file are more than a full disk can take in one transaction. So they go a few at a
//! time, and each step frees the room for the next.

use holdproof_records::ChunkId;
use holdproof_runtime::{
    db::{BATCH, Conn, Error},
    sql,
};

use super::{Holder, chunks};

/// Removes all at once, for a holder that is about to be used again.
pub(crate) async fn remove_now(tx: &mut Conn, holder: &Holder) -> Result<(), Error> {
    chunks::discard_all(tx, holder).await?;
    for statement in [
        "DELETE FROM attachments WHERE holder = $1",
        "DELETE FROM landmarks WHERE holder = $1",
        "DELETE FROM table_pages WHERE holder = $1",
    ] {
        sql!(statement, holder).run(tx).await?;
    }
    Ok(())
}

/// Takes one step, and leaves any others to [`go_on`].
pub(crate) async fn remove_in_steps(tx: &mut Conn, holder: &Holder) -> Result<(), Error> {
    if step(tx, holder).await? {
        sql!("INSERT INTO released VALUES ($1) ON CONFLICT DO NOTHING", holder).run(tx).await?;
    }
    Ok(())
}

/// Takes a step for some holder. False if none is left.
pub(crate) async fn go_on(tx: &mut Conn) -> Result<bool, Error> {
    let next = sql!("SELECT holder FROM released LIMIT 1 FOR UPDATE SKIP LOCKED").maybe(tx).await?;
    let Some(holder) = next.map(Holder) else { return Ok(false) };
    if !step(tx, &holder).await? {
        sql!("DELETE FROM released WHERE holder = $1", &holder).run(tx).await?;
    }
    Ok(true)
}

/// Removes at once what is left of a holder, if it is being removed.
pub(crate) async fn finish(tx: &mut Conn, holder: &Holder) -> Result<(), Error> {
    match sql!("DELETE FROM released WHERE holder = $1", holder).run(tx).await? {
        0 => Ok(()),
        _ => remove_now(tx, holder).await,
    }
}

/// Changes a few MiB of the database at most. Says if anything is left.
async fn step(tx: &mut Conn, holder: &Holder) -> Result<bool, Error> {
    let some = sql!("SELECT id FROM chunks WHERE holder = $1 LIMIT $2", holder, BATCH as u64);
    let some: Vec<ChunkId> = some.all(tx).await?;
    chunks::discard(tx, holder, &some).await?;
    if some.len() == BATCH {
        return Ok(true);
    }
    for statement in [
        "DELETE FROM landmarks WHERE holder = $1 AND mark IN (SELECT mark FROM landmarks WHERE holder = $1 LIMIT 64)",
        "DELETE FROM attachments WHERE holder = $1 AND digest IN (SELECT digest FROM attachments WHERE holder = $1 LIMIT 1)",
        "DELETE FROM table_pages WHERE holder = $1 AND page IN (SELECT page FROM table_pages WHERE holder = $1 LIMIT 1)",
        // As many of today's pages as make one of 0.1.0's.
        "DELETE FROM table_pages WHERE holder = $1 AND page IN (SELECT page FROM table_pages WHERE holder = $1 AND length(content) <= 4608 LIMIT 128)",
    ] {
        sql!(statement, holder).run(tx).await?;
    }
    let left = "SELECT holder FROM landmarks WHERE holder = $1 UNION ALL
                SELECT holder FROM attachments WHERE holder = $1 UNION ALL
                SELECT holder FROM table_pages WHERE holder = $1 LIMIT 1";
    Ok(sql!(left, holder).maybe::<Vec<u8>>(tx).await?.is_some())
}
