//! Which object holds each chunk of a file, or of the files that share it.

use std::collections::HashMap;

use holdproof_records::{ChunkId, Digest, Row, Timestamp};
use holdproof_runtime::{
    db::{BATCH, Conn, Error, Sql},
    sql,
};

use super::{Holder, usage};
use crate::objects::ObjectName;

/// Rows in one page of a listing.
const PAGE: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stored {
    pub(crate) row: Row,
    pub(crate) object: ObjectName,
    pub(crate) checksum: Digest,
    /// If it is adopted, the length of the recipe that its object has in place of ciphertext; else 0.
    pub(crate) recipe: u32,
}

type Columns = (ChunkId, u32, ObjectName, Digest, u32);

impl Stored {
    /// The id is a hash of the ciphertext already, so this covers the whole object.
    pub(crate) fn checksum(id: ChunkId, tags: &[u8]) -> Digest {
        Digest(blake3::Hasher::new().update(&id.0).update(tags).finalize().into())
    }

    /// The bytes of its object that come before the tags.
    pub(crate) fn kept(&self) -> u32 {
        if self.recipe > 0 { self.recipe } else { self.row.len }
    }

    fn from_columns((id, len, object, checksum, recipe): Columns) -> Self {
        Self { row: Row { id, len }, object, checksum, recipe }
    }
}

/// Those of `ids` that the holder has.
pub(crate) async fn find(
    conn: &mut Conn,
    holder: &Holder,
    ids: &[ChunkId],
) -> Result<HashMap<ChunkId, Stored>, Error> {
    let mut found = HashMap::with_capacity(ids.len());
    for ids in ids.chunks(BATCH) {
        let rows = sql!("SELECT id, len, object, checksum, recipe FROM chunks WHERE {}", holder);
        let rows: Vec<Columns> = among(conn, rows, ids).all(conn).await?;
        found.extend(rows.into_iter().map(|row| (row.0, Stored::from_columns(row))));
    }
    Ok(found)
}

/// The page of the holder's chunks that follows `previous`, in order of id; empty past the end.
pub(crate) async fn page(
    conn: &mut Conn,
    holder: &Holder,
    spare_only: bool,
    previous: &[Stored],
) -> Result<Vec<Stored>, Error> {
    if (1..PAGE as usize).contains(&previous.len()) {
        return Ok(Vec::new());
    }
    let rows = sql!(
        "SELECT id, len, object, checksum, recipe FROM chunks WHERE holder = $1 AND id > $2
         AND ($4 = 0 OR expires IS NOT NULL) ORDER BY id LIMIT $3",
        holder,
        previous.last().map(|chunk| chunk.row.id.to_vec()).unwrap_or_default(),
        PAGE,
        spare_only,
    );
    Ok(rows.all(conn).await?.into_iter().map(Stored::from_columns).collect())
}

/// Indexes chunks, each under its holder.
pub(crate) async fn insert(
    tx: &mut Conn,
    chunks: &[(Holder, Stored)],
    expires: Option<Timestamp>,
) -> Result<(), Error> {
    for chunks in chunks.chunks(BATCH) {
        let rows = chunks.iter().map(|&(ref holder, Stored { row, object, checksum, recipe })| {
            [
                holder.into(),
                row.id.into(),
                row.len.into(),
                object.into(),
                checksum.into(),
                expires.into(),
                recipe.into(),
            ]
        });
        sql!("INSERT INTO chunks (holder, id, len, object, checksum, expires, recipe) VALUES {}")
            .rows(rows)
            .run(tx)
            .await?;
    }
    Ok(())
}

/// Notes that a chunk's object came from an auditor.
pub(crate) async fn set_healed(tx: &mut Conn, holder: &Holder, id: ChunkId) -> Result<(), Error> {
    sql!("UPDATE chunks SET healed = 1 WHERE holder = $1 AND id = $2", holder, id)
        .run(tx)
        .await
        .map(drop)
}

/// Whether this very object did.
pub(crate) async fn is_healed(
    conn: &mut Conn,
    holder: &Holder,
    chunk: Stored,
) -> Result<bool, Error> {
    let select = "SELECT healed FROM chunks WHERE holder = $1 AND id = $2 AND object = $3";
    Ok(sql!(select, holder, chunk.row.id, chunk.object).maybe(conn).await?.unwrap_or(false))
}

/// What all of a shared holder's chunks are charged.
pub(crate) async fn charge_of_all(tx: &mut Conn, holder: &Holder) -> Result<i64, Error> {
    let sum = "SELECT CAST(COALESCE(SUM(len + $2), 0) AS BIGINT) FROM chunks WHERE holder = $1";
    sql!(sum, holder, usage::PER_CHUNK).one(tx).await
}

/// Says when these chunks may go; `None` for never.
pub(crate) async fn set_expiry(
    tx: &mut Conn,
    holder: &Holder,
    ids: &[ChunkId],
    expires: Option<Timestamp>,
) -> Result<(), Error> {
    for ids in ids.chunks(BATCH) {
        let update = sql!("UPDATE chunks SET expires = $2 WHERE {}", holder, expires);
        among(tx, update, ids).run(tx).await?;
    }
    Ok(())
}

/// Some of the holder's chunks that are past their time.
pub(crate) async fn expired(tx: &mut Conn, holder: &Holder) -> Result<Vec<ChunkId>, Error> {
    let select = "SELECT id FROM chunks WHERE holder = $1 AND expires < $2 LIMIT $3";
    sql!(select, holder, tx.now(), PAGE).all(tx).await
}

/// Unreferences those of `ids` that the holder has, and makes their objects garbage at once. Gives
/// what they were charged.
pub(crate) async fn discard(tx: &mut Conn, holder: &Holder, ids: &[ChunkId]) -> Result<i64, Error> {
    let mut refund = 0;
    for ids in ids.chunks(BATCH) {
        let removed = sql!(
            "DELETE FROM chunks WHERE {} RETURNING object, COALESCE(NULLIF(recipe, 0), len)",
            holder
        );
        let removed: Vec<(ObjectName, u32)> = among(tx, removed, ids).all(tx).await?;
        let (objects, lengths): (Vec<ObjectName>, Vec<u32>) = removed.into_iter().unzip();
        let now = tx.now();
        super::garbage::add(tx, &objects, now).await?;
        refund += lengths.into_iter().map(usage::of_chunk).sum::<i64>();
    }
    Ok(refund)
}

/// Unreferences all of the holder's chunks, and makes their objects garbage at once.
pub(crate) async fn discard_all(tx: &mut Conn, holder: &Holder) -> Result<(), Error> {
    sql!("INSERT INTO garbage SELECT object, 0, 0 FROM chunks WHERE holder = $1", holder)
        .run(tx)
        .await?;
    sql!("DELETE FROM chunks WHERE holder = $1", holder).run(tx).await.map(drop)
}

/// Gives the chunks of `from` to `to`, in place of all that `to` had.
pub(crate) async fn transfer(tx: &mut Conn, from: &Holder, to: &Holder) -> Result<(), Error> {
    discard_all(tx, to).await?;
    sql!("UPDATE chunks SET holder = $2 WHERE holder = $1", from, to).run(tx).await.map(drop)
}

/// Fills the `{}` with the condition that a row is holder `$1`'s and has one of `ids`. Postgres is made
/// to look each one up: it takes a holder to have few rows, and would test every one against the list.
fn among(conn: &Conn, statement: Sql, ids: &[ChunkId]) -> Sql {
    let each =
        "ctid = ANY (ARRAY (SELECT (SELECT ctid FROM chunks WHERE holder = $1 AND id = wanted)
                                   FROM UNNEST (ARRAY [{}]) AS wanted))";
    statement.either(conn, "holder = $1 AND id IN ({})", each).list(ids.iter().copied())
}
