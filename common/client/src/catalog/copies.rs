//! The copies of an item. Each has its own rows, and one of them has the name.

use std::collections::HashMap;

use holdproof_records::{ChunkId, Digest, FileId, GenerationId, Row, Table};
use holdproof_runtime::{
    ProviderName,
    db::{Conn, Db, Error},
    sql,
};

use super::{NAMES, Record, insertion, nameless, select};

/// The volume with this id in the first copy, and the same volume in each other copy. Every home has
/// them in one order, and so writes to the same one first.
pub(crate) async fn of(conn: &mut Conn, original: FileId) -> Result<Vec<Record>, Error> {
    let rows =
        sql!(select!("WHERE id = $1 OR original = $1 ORDER BY id <> $1, provider, id"), original);
    rows.all(conn).await?.into_iter().map(Record::from_row).collect()
}

/// Adds the first volume of a copy to the item that it names as its original, if that is still there.
pub(crate) async fn add(db: &Db, new: &Record) -> Result<bool, Error> {
    let (original, mut tx) = (new.original.unwrap_or(new.id), db.write().await?);
    if of(&mut tx, original).await?.is_empty() {
        return Ok(false);
    }
    insertion(&nameless(0, new.id), new).run(&mut tx).await?;
    link(&mut tx, original).await?;
    tx.commit().await.map(|()| true)
}

/// Notes in the volumes of a first copy that it has others.
pub(crate) async fn link(tx: &mut Conn, first: FileId) -> Result<(), Error> {
    let update =
        "UPDATE files SET original = id WHERE original IS NULL AND (id = $1 OR collection = $1)";
    sql!(update, first).run(tx).await.map(drop)
}

/// Gives its item's name to this copy, which is the one that `ls` then shows.
pub(crate) async fn put_in_front(db: &Db, copy: &Record) -> Result<(), Error> {
    let other = || {
        let select = "SELECT name, id FROM files WHERE original = $1 AND name >= $2 AND id <> $3";
        sql!(select, copy.original, NAMES, copy.id)
    };
    if other().maybe::<(Vec<u8>, FileId)>(&mut db.read().await?).await?.is_none() {
        return Ok(());
    }
    let (mut tx, rename) = (db.write().await?, "UPDATE files SET name = $2 WHERE id = $1");
    let Some((name, id)) = other().maybe::<(Vec<u8>, FileId)>(&mut tx).await? else {
        return Ok(());
    };
    sql!(rename, id, nameless(0, id)).run(&mut tx).await?;
    match sql!(rename, copy.id, name).run(&mut tx).await? {
        0 => Ok(()),
        _ => tx.commit().await,
    }
}

/// Follows the removal of a row. If that had the name, the copy with the highest version gets it.
pub(super) async fn removed(
    tx: &mut Conn,
    id: FileId,
    original: FileId,
    name: &[u8],
) -> Result<(), Error> {
    sql!("DELETE FROM past_tables WHERE file = $1", id).run(tx).await?;
    if name >= NAMES {
        let rename = "UPDATE files SET name = $2
                      WHERE id = (SELECT id FROM files WHERE original = $1 ORDER BY version DESC LIMIT 1)";
        sql!(rename, original, name).run(tx).await?;
    }
    Ok(())
}

/// Keeps the table that a volume has `now`, and of its older ones only those of generations in `held`.
pub(crate) async fn keep_table(
    db: &Db,
    file: FileId,
    (now, table): (GenerationId, &Table),
    held: &[GenerationId],
) -> Result<(), Error> {
    let select = sql!("SELECT generation FROM past_tables WHERE file = $1", file);
    let kept: Vec<Vec<u8>> = select.all(&mut db.read().await?).await?;
    for old in kept.iter().filter(|it| held.iter().all(|held| held.0 != it[..])) {
        db.run(sql!("DELETE FROM past_tables WHERE file = $1 AND generation = $2", file, &old[..]))
            .await?;
    }
    if kept.iter().all(|it| now.0 != it[..]) {
        let mut ids = Row::ids(table.rows());
        ids.extend(Digest::of(&ids).0);
        db.run(sql!(
            "INSERT OR IGNORE INTO past_tables VALUES ($1, $2, $3)",
            file,
            &now.0[..],
            ids
        ))
        .await?;
    }
    Ok(())
}

/// The chunk ids in each of those that is undamaged.
pub(crate) async fn past_tables(
    conn: &mut Conn,
    file: FileId,
) -> Result<HashMap<GenerationId, Vec<ChunkId>>, Error> {
    let select = sql!("SELECT generation, chunks FROM past_tables WHERE file = $1", file);
    let parse = |(generation, bytes): (Vec<u8>, Vec<u8>)| {
        let (ids, _) = bytes.split_last_chunk().filter(|(ids, sum)| Digest::of(ids).0 == **sum)?;
        Some((
            GenerationId::parse(&generation).ok()?,
            ids.as_chunks().0.iter().copied().map(ChunkId).collect(),
        ))
    };
    Ok(select.all(conn).await?.into_iter().filter_map(parse).collect())
}

/// Notes that another copy has had this version, which no copy has now. The next one comes after it.
pub(crate) async fn set_lost(db: &Db, id: FileId, version: u64) -> Result<(), Error> {
    let update = "UPDATE files SET lost_by_another = $2, signed = MAX(signed, $2) WHERE id = $1";
    db.run(sql!(update, id, version)).await.map(drop)
}

pub(crate) async fn lost(conn: &mut Conn, id: FileId) -> Result<Option<u64>, Error> {
    Ok(sql!("SELECT lost_by_another FROM files WHERE id = $1", id).maybe(conn).await?.flatten())
}

/// A copy's first volume, and the latest version that it may have if the copy is to be deleted.
pub(crate) type Unchanged = (FileId, u64);

/// Notes that a provider has yet to delete a volume.
pub(crate) async fn delete_later(
    db: &Db,
    volume: &Record,
    only_if: Option<Unchanged>,
) -> Result<(), Error> {
    let (insert, (head, version)) =
        ("INSERT OR IGNORE INTO undeleted VALUES ($1, $2, $3, $4)", only_if.unzip());
    db.run(sql!(insert, volume.id, &volume.provider, head, version)).await.map(drop)
}

/// All of those, by provider and by copy, with each first volume last.
pub(crate) async fn undeleted(
    conn: &mut Conn,
) -> Result<Vec<(ProviderName, FileId, Option<Unchanged>)>, Error> {
    let select = sql!(
        "SELECT provider, file, head, version FROM undeleted ORDER BY provider, head, file = head"
    );
    let rows: Vec<(_, _, Option<FileId>, Option<u64>)> = select.all(conn).await?;
    Ok(rows
        .into_iter()
        .map(|(provider, file, head, version)| (provider, file, head.zip(version)))
        .collect())
}

pub(crate) async fn set_deleted(db: &Db, id: FileId) -> Result<(), Error> {
    db.run(sql!("DELETE FROM undeleted WHERE file = $1", id)).await.map(drop)
}
