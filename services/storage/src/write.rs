//! From a chunk on the wire to a durable object, under a name that is safe to write to.

use std::{
    sync::{Arc, MutexGuard, PoisonError},
    time::Instant,
};

use bytes::Bytes;
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Digest, Row, chunk, random};
use holdproof_runtime::{RpcError, blocking, db};
use holdproof_schemes::Geometry;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};
use tonic::Status;

use crate::{
    Server,
    index::{chunks::Stored, garbage},
    objects::ObjectName,
};

/// For all uploads together.
const CHUNKS_AT_ONCE: usize = 64;

pub(crate) struct Writer {
    turns: Arc<Semaphore>,
    /// Names that are on record as garbage, and since when.
    spare_names: Mutex<Option<(Instant, Vec<ObjectName>)>>,
    given_up: std::sync::Mutex<Vec<ObjectName>>,
}

/// An object that is collected as soon as this is dropped, unless it is kept. Otherwise an owner
/// that is over its quota could fill the disk by trying again and again.
pub(crate) struct Written {
    pub(crate) stored: Stored,
    /// Those of an adopted chunk.
    pub(crate) landmarks: Vec<Digest>,
    server: Option<Arc<Server>>,
}

/// The right to write one chunk now.
pub(crate) struct Turn {
    _permit: Option<OwnedSemaphorePermit>,
}

impl Writer {
    pub(crate) fn new() -> Self {
        Self {
            turns: Semaphore::new(CHUNKS_AT_ONCE).into(),
            spare_names: Mutex::default(),
            given_up: Default::default(),
        }
    }

    pub(crate) async fn turn(&self) -> Turn {
        Turn { _permit: self.turns.clone().acquire_owned().await.ok() }
    }

    fn given_up(&self) -> MutexGuard<'_, Vec<ObjectName>> {
        self.given_up.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Written {
    /// For when it has been indexed.
    pub(crate) fn keep(mut self) {
        self.server = None;
    }
}

impl Drop for Written {
    fn drop(&mut self) {
        let Some(server) = &self.server else { return };
        server.writer.given_up().push(self.stored.object);
        server.garbage_added.notify_one();
    }
}

impl Server {
    /// Run it detached: a write that is cancelled is collected only after the grace.
    pub(crate) async fn write(
        self: Arc<Self>,
        geometry: Geometry,
        chunk: pb::Chunk,
        _: Turn,
    ) -> Result<Written, RpcError> {
        let pb::Chunk { id, data, tags } = chunk;
        check_lengths(geometry, data.len(), &tags)?;
        let size = (data.len() + tags.len()) as u64;
        let hash = move || {
            let row = Row::of(&data);
            (row, Stored::checksum(row.id, &tags), [data, tags])
        };
        // Hashing this little costs less than handing it to another thread.
        let (row, checksum, parts) = if size < 32 << 10 { hash() } else { blocking(hash).await };
        if row.id != ChunkId::parse(&id)? {
            return Err(Status::invalid_argument("a chunk does not match its id").into());
        }
        self.write_object(parts, |object| Stored { row, object, checksum, recipe: 0 }).await
    }

    /// The second half of that, for what has been checked.
    pub(crate) async fn write_object(
        self: Arc<Self>,
        parts: [Bytes; 2],
        stored: impl FnOnce(ObjectName) -> Stored,
    ) -> Result<Written, RpcError> {
        self.marker.check_lately(&self.db, &self.objects).await?;
        let (object, size) = (self.spare_name().await?, parts[0].len() + parts[1].len());
        self.objects.write(object, parts).await?;
        self.metrics.bytes_written.inc_by(size as u64);
        Ok(Written { stored: stored(object), landmarks: Vec::new(), server: Some(self) })
    }

    /// Must come between writing objects and indexing them.
    pub(crate) async fn flush(&self, written: &[Stored]) -> Result<(), RpcError> {
        self.objects.flush(&names(written)).await?;
        self.check_store().await.map(drop)
    }

    /// Makes the objects that were written and not kept due for collection.
    pub(crate) async fn hasten_given_up(&self) {
        let objects = std::mem::take(&mut *self.writer.given_up());
        for objects in objects.chunks(db::BATCH) {
            // If this fails they are collected later.
            let _ = garbage::hasten(&self.db, objects).await;
        }
    }

    async fn spare_name(&self) -> Result<ObjectName, db::Error> {
        let mut spare = self.writer.spare_names.lock().await;
        // A name is handed out only while most of its grace is still ahead.
        let fresh = spare.as_mut().filter(|(since, _)| since.elapsed() < self.grace / 4);
        if let Some(name) = fresh.and_then(|(_, names)| names.pop()) {
            return Ok(name);
        }
        let (since, mut names) = (Instant::now(), [[0; 16]; db::BATCH]);
        names.as_flattened_mut().copy_from_slice(&random::<{ 16 * db::BATCH }>());
        // With one first byte they share a folder, and one flush serves them all.
        let first = names[0][0];
        names.iter_mut().for_each(|name| name[0] = first);
        let mut tx = self.db.write().await?;
        garbage::add(&mut tx, &names, self.db.now() + self.grace).await?;
        tx.commit().await?;
        *spare = Some((since, names[1..].to_vec()));
        Ok(names[0])
    }
}

pub(crate) fn check_lengths(geometry: Geometry, len: usize, tags: &[u8]) -> Result<(), Status> {
    if (1..=chunk::MAX_LEN).contains(&len) && tags.len() as u64 == geometry.tags_len(len as u32) {
        return Ok(());
    }
    Err(Status::invalid_argument("a chunk or its tags have the wrong length"))
}

/// Takes up to [`db::BATCH`] objects out of the collector's reach, for indexing.
pub(crate) async fn rescue(tx: &mut db::Conn, written: &[Stored]) -> Result<(), RpcError> {
    if garbage::rescue(tx, &names(written)).await? {
        return Ok(());
    }
    Err(Status::aborted("the upload stalled for too long; send it again").into())
}

fn names(chunks: &[Stored]) -> Vec<ObjectName> {
    chunks.iter().map(|chunk| chunk.object).collect()
}
