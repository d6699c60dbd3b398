//! Taking in chunks: check, write, and only then index.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use futures::{StreamExt, TryStreamExt, stream};
use holdproof_proto::v1::{self as pb, upload_request::Part};
use holdproof_records::{ChunkId, FileId, PartyId, Table};
use holdproof_runtime::{Ration, Rations, RpcError, db, detached, next_message, text};
use tokio::sync::mpsc;
use tonic::{Status, Streaming};

use crate::{
    Server, Settings,
    access::changing,
    adopted,
    fetch::Replies,
    index::{
        chunks::{self, Stored},
        files, shared, usage, versions,
    },
    write::{Turn, Written, rescue},
};

/// Enough for the disk to flush one object while others are being written.
const WRITES_AT_ONCE: usize = 8;

/// The uploads that are under way.
pub(crate) struct Uploads {
    of_each: Rations,
    /// As if everyone were one party.
    of_all: Rations,
}

struct Target {
    file: FileId,
    owner: PartyId,
    scheme: String,
}

impl Server {
    pub(crate) async fn upload(
        self: &Arc<Self>,
        owner: PartyId,
        mut stream: Streaming<pb::UploadRequest>,
    ) -> Result<(), RpcError> {
        let _places = self.uploads.enter(owner)?;
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|m| m.part)
        else {
            return Err(Status::invalid_argument("an upload starts with its header").into());
        };
        let target = Target { file: FileId::parse(&header.file)?, owner, scheme: header.scheme };
        let known = files::find(&mut self.db.read().await?, target.file).await?;
        let known_id = known.is_some();
        match known {
            Some(file) if file.version > 0 || file.owner != owner => drop(target.check(file)?),
            _ => {
                self.require_enabled(&target.scheme)?;
                // One that goes on may send only what replaces a damaged chunk.
                if !known_id {
                    self.quotas.admit(&mut self.db.read().await?, owner, usage::PER_CHUNK).await?;
                }
            }
        }
        let scheme = self.registry.for_id(&target.scheme);
        let profile = scheme.map_err(|e| Status::unimplemented(e.to_string()))?.profile();
        let geometry = profile.geometry;

        // Whatever was written is indexed even if the stream breaks, so that a retry can skip it.
        let (written, mut to_index) = mpsc::channel(db::BATCH);
        let write = async move {
            let writes = self.clone().incoming(stream).map(|chunk| {
                let server = self.clone();
                detached(async move {
                    match chunk? {
                        (Part::Chunk(chunk), turn) => server.write(geometry, chunk, turn).await,
                        (Part::Adopted(chunk), turn) => {
                            server.adopt(owner, profile, chunk, turn).await
                        }
                        (Part::Header(_), _) => Err(not_a_chunk().into()),
                    }
                })
            });
            let mut writes = std::pin::pin!(writes.buffered(WRITES_AT_ONCE));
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
                self.index(&target, profile.updates, &batch).await?;
                batch.drain(..).for_each(Written::keep);
            }
            Ok(())
        };
        let (written, indexed) = tokio::join!(write, index);
        indexed.and(written)
    }

    /// The next chunk is not read until this one has its turn, which bounds the memory.
    fn incoming(self: Arc<Self>, stream: Streaming<pb::UploadRequest>) -> Replies<(Part, Turn)> {
        let next = |(server, mut stream): (Arc<Self>, Streaming<pb::UploadRequest>)| async move {
            match next_message(&mut stream).await?.map(|message| message.part) {
                None => Ok(None),
                Some(Some(part)) => {
                    Ok(Some(((part, server.writer.turn().await), (server, stream))))
                }
                Some(None) => Err(not_a_chunk()),
            }
        };
        stream::try_unfold((self, stream), next).boxed()
    }

    pub(crate) fn require_enabled(&self, scheme: &str) -> Result<(), Status> {
        if self.enabled.iter().any(|id| id == scheme) {
            return Ok(());
        }
        Err(Status::failed_precondition(format!(
            "the enabled schemes are {}",
            self.enabled.join(", ")
        )))
    }

    /// A chunk that is sent again replaces the stored one, which is how a damaged one is mended.
    async fn index(
        &self,
        target: &Target,
        updates: bool,
        batch: &[Written],
    ) -> Result<(), RpcError> {
        let marks = HashSet::<_>::from_iter(batch.iter().flat_map(|it| &it.landmarks).copied());
        let batch: HashMap<ChunkId, Stored> =
            batch.iter().map(|it| (it.stored.row.id, it.stored)).collect();
        let (ids, batch): (Vec<ChunkId>, Vec<Stored>) = batch.into_iter().unzip();
        self.flush(&batch).await?;
        let mut tx = self.db.write().await?;
        let file =
            target.check(files::lock(&mut tx, target.file, target.owner, &target.scheme).await?)?;
        // With updates, any chunk may be for the next version, and waits for that to be committed.
        let expires = (updates && file.version > 0).then(|| self.db.now() + self.keep_unfinished);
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
        if !marks.is_empty() {
            adopted::admit(&mut tx, &file, &Vec::from_iter(marks)).await?;
        }
        rescue(&mut tx, &batch).await?;
        let refund = chunks::discard(&mut tx, &file.holder, &ids).await?;
        let charge: i64 = batch.iter().map(|chunk| usage::of_chunk(chunk.kept())).sum();
        let rows: Vec<_> = batch.into_iter().map(|chunk| (file.holder.clone(), chunk)).collect();
        chunks::insert(&mut tx, &rows, expires).await?;
        // A committed chunk has been paid for, even if its row has been lost since.
        self.quotas
            .charge(&mut tx, &file, if table.is_some() { 0 } else { charge - refund })
            .await?;
        tx.commit().await?;
        if file.version > 0 || file.holder.is_shared() {
            self.garbage_added.notify_one();
        }
        Ok(())
    }
}

impl Uploads {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            of_each: Rations::new(settings.owner_uploads.get().into()),
            of_all: Rations::new(settings.uploads.get().into()),
        }
    }

    pub(crate) fn enter(&self, owner: PartyId) -> Result<[Ration; 2], Status> {
        let take = |places: &Rations, party, who| {
            places.take_one(party).ok_or_else(|| {
                Status::resource_exhausted(format!(
                    "{who} {} under way, which is the limit; try again when one has ended",
                    text::count(places.size().into(), "upload")
                ))
            })
        };
        Ok([
            take(&self.of_each, owner, "you have")?,
            take(&self.of_all, PartyId([0; 32]), "it has")?,
        ])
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

fn not_a_chunk() -> Status {
    Status::invalid_argument("only chunks may follow the header")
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
