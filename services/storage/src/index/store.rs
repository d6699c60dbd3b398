//! Which object store the database goes with.

use std::collections::HashSet;

use holdproof_records::{Timestamp, random};
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql,
};

use crate::objects::ObjectName;

/// Objects from the start of the index, and as many again from all over it.
const PROBES: u64 = 16;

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

/// Some objects that the store should have; none only if it should have none.
pub(crate) async fn probes(conn: &mut Conn) -> Result<HashSet<ObjectName>, Error> {
    let select = "SELECT object FROM chunks WHERE holder >= $1 ORDER BY holder, id LIMIT $2";
    let mut objects = sql!(select, Vec::new(), PROBES).all(conn).await?;
    for _ in 0..PROBES {
        objects.extend(sql!(select, random::<16>(), 1u64).all::<ObjectName>(conn).await?);
    }
    Ok(objects.into_iter().collect())
}
