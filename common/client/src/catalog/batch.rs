//! The catalog's steps for a new file, for up to [`BATCH`] files at once.

use std::collections::{BTreeSet, HashSet};

use holdproof_proto::v1 as pb;
use holdproof_records::FileId;
use holdproof_runtime::{
    db::{BATCH, Conn, Db, Error},
    sql,
};
use prost::Message;

use super::Record;
use crate::name::Name;

/// For each name: whether the catalog has nothing with it, above it or below it.
pub(crate) async fn are_free(conn: &mut Conn, names: &[&Name]) -> Result<Vec<bool>, Error> {
    let rows = names.iter().map(|name| {
        let [low, high] = name.bounds();
        [name.bytes().into(), low.into(), high.into()]
    });
    let at_or_below = sql!(
        "SELECT column1 FROM (VALUES {})
         WHERE EXISTS (SELECT 1 FROM files WHERE name = column1)
            OR EXISTS (SELECT 1 FROM files WHERE name > column2 AND name < column3)"
    );
    let mut taken: HashSet<Vec<u8>> = at_or_below.rows(rows).all(conn).await?.into_iter().collect();
    let folders: BTreeSet<&[u8]> = names.iter().flat_map(|name| name.folders()).collect();
    for folders in Vec::from_iter(folders).chunks(BATCH) {
        let above = sql!("SELECT name FROM files WHERE name IN ({})").list(folders.iter().copied());
        taken.extend(above.all::<Vec<u8>>(conn).await?);
    }
    let free = |name: &&Name| name.folders().chain([name.bytes()]).all(|it| !taken.contains(it));
    Ok(names.iter().map(free).collect())
}

/// Takes the names, and keeps each one's first commit. False, with nothing kept, if one is taken.
pub(crate) async fn save_drafts(
    db: &Db,
    files: &[(&Name, &Record, &pb::Draft)],
) -> Result<bool, Error> {
    let rows = files.iter().map(|(name, Record { id, scheme, provider, .. }, draft)| {
        [
            name.bytes().into(),
            (*id).into(),
            scheme.as_str().into(),
            provider.into(),
            1u32.into(),
            draft.encode_to_vec().into(),
        ]
    });
    let insert = sql!(
        "INSERT INTO files (name, id, scheme, provider, signed, draft) VALUES {} ON CONFLICT DO NOTHING"
    );
    let mut tx = db.write().await?;
    if insert.rows(rows).run(&mut tx).await? < files.len() as u64 {
        return Ok(false);
    }
    tx.commit().await.map(|()| true)
}

/// Makes those drafts the files' versions. False if another process has settled or removed one.
pub(crate) async fn settle(tx: &mut Conn, files: &[(FileId, &[u8])]) -> Result<bool, Error> {
    let rows = files.iter().map(|&(id, manifest)| [id.into(), manifest.into()]);
    let update = sql!(
        "UPDATE files SET version = 1, manifest = column2, draft = NULL
         FROM (VALUES {}) WHERE id = column1 AND version = 0"
    );
    Ok(update.rows(rows).run(tx).await? == files.len() as u64)
}
