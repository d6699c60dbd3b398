//! Which object store the database goes with.

use holdproof_records::Timestamp;
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql,
};

use crate::objects::ObjectName;

/// How many files are probed, and how many objects of each.
const FILES: usize = 15;
const OBJECTS: u64 = 4;

#[derive(Clone, Copy)]
pub(crate) struct Store {
    pub(crate) id: [u8; 16],
    /// Whether the store has been given its marker.
    pub(crate) marked: bool,
    /// No receipt from before this time was given with this database.
    pub(crate) since: Timestamp,
}

pub(crate) async fn find(conn: &mut Conn) -> Result<Option<Store>, Error> {
    let row = sql!("SELECT id, marked, since FROM store").maybe(conn).await?;
    Ok(row.map(|(id, marked, since)| Store { id, marked, since }))
}

/// Records `store` unless another replica has been quicker, and gives what is on record.
pub(crate) async fn propose(db: &Db, store: Store) -> Result<Store, Error> {
    let insert = "INSERT INTO store VALUES (1, $1, 0, $2) ON CONFLICT DO NOTHING";
    db.run(sql!(insert, store.id, store.since)).await?;
    Ok(find(&mut db.read().await?).await?.unwrap_or(store))
}

/// Records that this store has its marker.
pub(crate) async fn set_marked(db: &Db, store: Store) -> Result<(), Error> {
    let upsert = "INSERT INTO store VALUES (1, $1, 1, $2)
                  ON CONFLICT (one) DO UPDATE SET id = $1, marked = 1, since = $2";
    db.run(sql!(upsert, store.id, store.since)).await.map(drop)
}

/// Whether the database has any stored file.
pub(crate) async fn is_used(conn: &mut Conn) -> Result<bool, Error> {
    Ok(sql!("SELECT version FROM versions LIMIT 1").maybe::<u64>(conn).await?.is_some())
}

/// Some objects that the store should have, for each of some files. Ids are random, so the first
/// files are as good as any.
pub(crate) async fn probes(conn: &mut Conn) -> Result<Vec<Vec<ObjectName>>, Error> {
    let (mut probes, mut after) = (Vec::new(), Vec::<u8>::new());
    while probes.len() < FILES {
        let next =
            sql!("SELECT holder FROM chunks WHERE holder > $1 ORDER BY holder LIMIT 1", after);
        let Some(holder) = next.maybe::<Vec<u8>>(conn).await? else { break };
        let select = "SELECT object FROM chunks WHERE holder = $1 ORDER BY id LIMIT $2";
        probes.push(sql!(select, &holder[..], OBJECTS).all(conn).await?);
        after = holder;
    }
    Ok(probes)
}
