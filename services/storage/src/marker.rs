//! Making sure that the object store is this server's own.
//!
//! A volume that is not mounted, or a wrong bucket, looks just like one that has lost everything, and
//! a signed loss convicts for good. So the store carries a marker with an id that the database has
//! too. Without the two together, the server signs for no loss and takes no upload.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use futures::future::join_all;
use holdproof_records::{PartyId, Timestamp, random};
use holdproof_runtime::{RpcError, db::Db};
use tonic::Status;

use crate::{
    index::store::{self, Store},
    objects::Objects,
};

const FIRST_WORD: &str = "holdproof-store-v1:";
/// For so long after a check, objects are written with no other. One follows before they are indexed.
const FRESH: Duration = Duration::from_secs(1);

pub(crate) struct Marker {
    /// It has the server's key in it, since several servers may share a store.
    name: String,
    checked: Mutex<Option<Instant>>,
}

impl Marker {
    pub(crate) fn of(server: PartyId) -> Self {
        Self { name: format!("store-{}", hex::encode(&server.0[..8])), checked: Mutex::default() }
    }

    /// Reads the marker. A store that has never had one gets it now, if it is seen to be the right one.
    pub(crate) async fn check(&self, db: &Db, objects: &Objects) -> Result<Store, RpcError> {
        let known = store::find(&mut db.read().await?).await?;
        let store = match (known, self.read(objects).await?) {
            (Some(store), found) if store.marked && found == Some(store.id) => store,
            (Some(Store { marked: true, .. }), None) => return Err(not_ours("has no marker")),
            (Some(Store { marked: true, .. }), _) => return Err(not_ours("has another's marker")),
            (_, found) => self.adopt(db, objects, known, found).await?,
        };
        *self.checked.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
        Ok(store)
    }

    /// The same, unless that was done a moment ago.
    pub(crate) async fn check_lately(&self, db: &Db, objects: &Objects) -> Result<(), RpcError> {
        let checked = *self.checked.lock().unwrap_or_else(PoisonError::into_inner);
        match checked.is_some_and(|checked| checked.elapsed() < FRESH) {
            true => Ok(()),
            false => self.check(db, objects).await.map(drop),
        }
    }

    /// Takes the store and the database as they are, on the operator's word. Says if that is a change.
    pub(crate) async fn declare_lost(&self, db: &Db, objects: &Objects) -> Result<bool, RpcError> {
        let (known, found) = (store::find(&mut db.read().await?).await?, self.read(objects).await?);
        let ours = known.filter(|store| store.marked && found == Some(store.id));
        let id = ours.map_or_else(random, |store| store.id);
        self.write(db, objects, Store { id, marked: true, since: Timestamp(0) }).await?;
        Ok(ours.is_none())
    }

    async fn adopt(
        &self,
        db: &Db,
        objects: &Objects,
        begun: Option<Store>,
        found: Option<[u8; 16]>,
    ) -> Result<Store, RpcError> {
        let mut conn = db.read().await?;
        let (used, probes) = (store::is_used(&mut conn).await?, store::probes(&mut conn).await?);
        drop(conn);
        if !used && begun.is_none() && found.is_some() {
            return Err(not_ours("has a marker, but the database is empty"));
        }
        let mut present = 0;
        for file in &probes {
            let found = join_all(file.iter().map(|object| objects.has(*object))).await;
            present += usize::from(found.iter().any(|it| matches!(it, Ok(true))));
        }
        // One would not do: 0.1.0 wrote to a mount point whether or not anything was mounted on it.
        if !probes.is_empty() && present * 2 <= probes.len() {
            return Err(not_ours("has no marker, and lacks files that the database names"));
        }
        let since = if used { Timestamp(0) } else { db.now() };
        let store = Store { id: found.unwrap_or_else(random), marked: false, since };
        let store = store::propose(db, store).await?;
        self.write(db, objects, store).await.map(|()| store)
    }

    /// A marker that does not parse is no marker.
    async fn read(&self, objects: &Objects) -> Result<Option<[u8; 16]>, Status> {
        let bytes = objects.read_named(&self.name).await?.unwrap_or_default();
        let digits = bytes.trim_ascii().strip_prefix(FIRST_WORD.as_bytes());
        Ok(digits.and_then(|digits| hex::decode(digits).ok()?.try_into().ok()))
    }

    async fn write(&self, db: &Db, objects: &Objects, store: Store) -> Result<(), RpcError> {
        let text = format!("{FIRST_WORD}{}\n", hex::encode(store.id));
        objects.write_named(&self.name, text.into_bytes()).await?;
        Ok(store::set_marked(db, store).await?)
    }
}

/// The code is not `UNAVAILABLE`, which may be about one object alone.
pub(crate) fn not_ours(why: &str) -> RpcError {
    tracing::error!(
        "the object store {why}; mount its volume, or correct `objects`, `s3-endpoint` or \
         `database`. If the data is really gone, run `holdproof-storage declare-lost`"
    );
    Status::internal("its object store is not mounted, or is not the right one; its log says more")
        .into()
}
