//! Taking in chunks: check, write, and only then index.

use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_proto::v1::{self as pb, upload_request::Part};
use holdproof_records::{ChunkId, FileId, PartyId, Row, Table, Timestamp, chunk, random};
use holdproof_runtime::{RpcError, blocking, db, next_message};
use holdproof_schemes::Geometry;
use tokio::sync::{Mutex, mpsc};
use tonic::{Status, Streaming};

use crate::{
    Server,
    access::changing,
    index::{
        chunks::{self, Stored},
        files, garbage, shared, versions,
    },
    objects::ObjectName,
};

/// Enough for the disk to flush one object while others are being written.
const WRITES_AT_ONCE: usize = 8;
const NAMES_AT_ONCE: usize = 64;

/// Object names that are on record as garbage, and so are safe to write to.
#[derive(Default)]
pub(crate) struct SpareNames(Mutex<Option<(Instant, Vec<ObjectName>)>>);

struct Target {
    file: FileId,
    owner: PartyId,
    scheme: String,
}

impl Server {
    pub(crate) async fn upload(
        &self,
        owner: PartyId,
        mut stream: Streaming<pb::UploadRequest>,
    ) -> Result<(), RpcError> {
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|m| m.part)
        else {
            return Err(Status::invalid_argument("an upload starts with its header").into());
        };
        let target = Target { file: FileId::parse(&header.file)?, owner, scheme: header.scheme };
        let known = files::find(&mut *self.db.read().await?, target.file).await?;
        match known {
            Some(file) if file.version > 0 || file.owner != owner => drop(target.check(file)?),
            _ => self.require_enabled(&target.scheme)?,
        }
        let scheme = self.registry.get(&target.scheme);
        let profile = scheme.map_err(|e| Status::unimplemented(e.to_string()))?.profile();
        let geometry = profile.geometry;

        // Whatever was written is indexed even if the stream breaks, so that a retry can skip it.
        let (written, mut to_index) = mpsc::channel(db::BATCH);
        let write = async move {
            let mut writes = std::pin::pin!(
                incoming(stream)
                    .map(|chunk| async move { self.write(geometry, chunk?).await })
                    .buffered(WRITES_AT_ONCE)
            );
            while let Some(stored) = writes.try_next().await? {
                if written.send(stored).await.is_err() {
                    break;
                }
            }
            Ok::<(), RpcError>(())
        };
        let index = async move {
            let mut batch = Vec::new();
            while to_index.recv_many(&mut batch, db::BATCH).await > 0 {
                self.index(&target, profile.updates, std::mem::take(&mut batch)).await?;
            }
            Ok::<(), RpcError>(())
        };
        let (written, indexed) = tokio::join!(write, index);
        indexed.and(written)
    }

    pub(crate) fn require_enabled(&self, scheme: &str) -> Result<(), Status> {
        if self.enabled.contains(&scheme) {
            return Ok(());
        }
        Err(Status::failed_precondition(format!(
            "the enabled schemes are {}",
            self.enabled.join(", ")
        )))
    }

    async fn write(&self, geometry: Geometry, chunk: pb::Chunk) -> Result<Stored, RpcError> {
        let pb::Chunk { id, data, tags } = chunk;
        if !(1..=chunk::MAX_LEN).contains(&data.len())
            || tags.len() as u64 != geometry.tags_len(data.len() as u32)
        {
            return Err(
                Status::invalid_argument("a chunk or its tags have the wrong length").into()
            );
        }
        let (row, checksum, parts) = blocking(move || {
            let row = Row::of(&data);
            (row, Stored::checksum(row.id, &tags), [data, tags])
        })
        .await;
        if row.id != ChunkId::parse(&id)? {
            return Err(Status::invalid_argument("a chunk does not match its id").into());
        }
        let size = parts.iter().map(|part| part.len() as u64).sum();
        let object = self.spare_name().await?;
        self.objects.write(object, parts).await?;
        self.metrics.bytes_written.inc_by(size);
        Ok(Stored { row, object, checksum })
    }

    async fn spare_name(&self) -> Result<ObjectName, db::Error> {
        let mut spare = self.spare_names.0.lock().await;
        // A name is handed out only while most of its grace is still ahead.
        let fresh = spare.as_mut().filter(|(since, _)| since.elapsed() < self.grace / 4);
        if let Some(name) = fresh.and_then(|(_, names)| names.pop()) {
            return Ok(name);
        }
        let since = Instant::now();
        let names: [ObjectName; NAMES_AT_ONCE] = std::array::from_fn(|_| random());
        let mut tx = self.db.write().await?;
        garbage::add(&mut tx, &names, Timestamp::now() + self.grace).await?;
        tx.commit().await?;
        *spare = Some((since, names[1..].to_vec()));
        Ok(names[0])
    }

    /// A chunk that is sent again replaces the stored one, which is how a damaged one is mended.
    async fn index(
        &self,
        target: &Target,
        updates: bool,
        batch: Vec<Stored>,
    ) -> Result<(), RpcError> {
        let batch: HashMap<ChunkId, Stored> = batch.into_iter().map(|c| (c.row.id, c)).collect();
        let (ids, batch): (Vec<ChunkId>, Vec<Stored>) = batch.into_iter().unzip();
        let mut tx = self.db.write().await?;
        let file =
            target.check(files::lock(&mut tx, target.file, target.owner, &target.scheme).await?)?;
        // With updates, any chunk may be for the next version, and waits for that to be committed.
        let expires =
            (updates && file.version > 0).then(|| Timestamp::now() + self.keep_unfinished);
        let table = if updates { None } else { committed_table(&mut tx, &file).await? };
        if let Some(table) = &table {
            let mut foreign: HashSet<&ChunkId> = ids.iter().collect();
            table.rows().iter().for_each(|row| _ = foreign.remove(&row.id));
            if !foreign.is_empty() {
                return Err(Status::failed_precondition(
                    "the file is committed without that chunk",
                )
                .into());
            }
        }
        let objects: Vec<ObjectName> = batch.iter().map(|chunk| chunk.object).collect();
        if !garbage::rescue(&mut tx, &objects).await? {
            return Err(Status::aborted("the upload stalled for too long; send it again").into());
        }
        chunks::discard(&mut tx, &file.holder, &ids, Timestamp::now()).await?;
        chunks::insert(&mut tx, &file.holder, &batch, expires).await?;
        tx.commit().await?;
        if file.version > 0 || file.holder.is_shared() {
            self.garbage_added.notify_one();
        }
        Ok(())
    }
}

impl Target {
    fn check(&self, file: files::File) -> Result<files::File, Status> {
        let file = file.owned_by(self.owner)?.not_deleted()?;
        if file.scheme != self.scheme {
            return Err(Status::failed_precondition("the file has another scheme"));
        }
        Ok(file)
    }
}

/// The record table of the file's chunks, once there is one. Shared chunks are locked.
pub(crate) async fn committed_table(
    tx: &mut db::Conn,
    file: &files::File,
) -> Result<Option<Table>, RpcError> {
    let version = match file.version {
        _ if file.holder.is_shared() => shared::lock(tx, &file.holder).await?,
        0 => return Ok(None),
        number => versions::find(tx, file.id, number).await?,
    };
    let table = versions::table(tx, &file.holder, version.ok_or_else(changing)?.commit()).await?;
    Ok(Some(table.ok_or_else(changing)?))
}

fn incoming(stream: Streaming<pb::UploadRequest>) -> impl Stream<Item = Result<pb::Chunk, Status>> {
    stream::try_unfold(stream, |mut stream| async {
        match next_message(&mut stream).await?.map(|message| message.part) {
            None => Ok(None),
            Some(Some(Part::Chunk(chunk))) => Ok(Some((chunk, stream))),
            Some(_) => Err(Status::invalid_argument("only chunks may follow the header")),
        }
    })
}
