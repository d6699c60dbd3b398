//! Handing back what is stored: chunks, their list, and record tables.

use std::sync::Arc;

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use holdproof_proto::v1::{self as pb, fetch_response::Part};
use holdproof_records::{Answer, ChunkId, FileId, PartyId};
use holdproof_runtime::{RpcError, blocking, detached};
use holdproof_schemes::Geometry;
use tonic::Status;

use crate::{
    Server,
    access::{Access, changing},
    index::{
        Holder,
        chunks::{self, Stored},
        files, versions,
    },
    prove::{Source, Stop},
};

const MAX_FETCH: usize = 1024;
const READS_AT_ONCE: usize = 4;
/// Checked chunks in one message, so that a slow store still shows progress.
const CHECKED_PER_MESSAGE: usize = 64;

pub(crate) type Replies<T> = BoxStream<'static, Result<T, Status>>;

impl Server {
    pub(crate) async fn fetch(
        self: Arc<Self>,
        access: Access,
        pb::FetchRequest { chunks: ids, continuing, tags, .. }: pb::FetchRequest,
    ) -> Result<Replies<pb::FetchResponse>, RpcError> {
        if ids.len() > MAX_FETCH {
            return Err(
                Status::invalid_argument(format!("ask for at most {MAX_FETCH} chunks")).into()
            );
        }
        let ids: Vec<ChunkId> =
            ids.iter().map(|id| ChunkId::parse(id)).collect::<Result<_, _>>()?;
        let reply = |part| pb::FetchResponse { part: Some(part) };
        let mut conn = self.db.read().await?;
        let (holder, geometry) = match self.resolve(&mut conn, &access).await? {
            Ok(held) => (held.holder, held.scheme.profile().geometry),
            // Chunks that have left are kept for a while, for the downloads that had begun.
            Err(Answer::Newer(newer)) if continuing => {
                let scheme = self.registry.for_commit(newer.commit()).map_err(|_| changing())?;
                (access.file().into(), scheme.profile().geometry)
            }
            Err(answer) => {
                drop(conn);
                let response = Part::Response(self.respond(&access, None, answer).await?);
                return Ok(stream::repeat(reply(response)).take(ids.len()).map(Ok).boxed());
            }
        };
        let index = chunks::find(&mut conn, &holder, &ids).await?;
        drop(conn);
        if continuing {
            // Reading must work where nothing can be written, as on a full disk.
            let _ = files::pin(&self.db, access.file(), self.db.now() + self.grace).await;
        }
        let pin = self.pin(access.file());
        let memory = self.memory.take(access.account, 0).await;
        let shared = Arc::new((access, holder, pin, memory));
        let parts = stream::iter(ids).map(move |id| {
            let (server, shared, stored) = (self.clone(), shared.clone(), index.get(&id).copied());
            detached(async move {
                server.fetch_one(&shared.0, &shared.1, geometry, id, stored, tags).await
            })
        });
        Ok(parts.buffered(READS_AT_ONCE).map_ok(reply).boxed())
    }

    async fn fetch_one(
        &self,
        access: &Access,
        holder: &Holder,
        geometry: Geometry,
        id: ChunkId,
        stored: Option<Stored>,
        tags: bool,
    ) -> Result<Part, Status> {
        let len = stored.map_or(0, |chunk| chunk.row.len);
        let (end, tags) = (u64::from(len), if tags { geometry.tags_len(len) } else { 0 });
        match self
            .read_chunk(
                Source { holder, geometry, access: Some(access) },
                id,
                stored,
                &[0..end, end..end + tags],
            )
            .await
        {
            Ok(parts) => {
                let [data, tags] = parts.try_into().unwrap_or_default();
                Ok(Part::Chunk(pb::Chunk { id: id.to_vec().into(), data, tags }))
            }
            Err(Stop::Answer(answer)) => {
                Ok(Part::Response(self.respond(access, None, answer).await?))
            }
            Err(Stop::Error(error)) => {
                let failure = Status::from(error);
                match self.fails_alone(&failure).await {
                    true => Ok(Part::Unreadable(failure.message().into())),
                    false => Err(failure),
                }
            }
        }
    }

    pub(crate) async fn table(&self, access: &Access) -> Result<Replies<pb::TablePage>, RpcError> {
        let (_, table, memory) =
            self.resolve_table(access).await?.map_err(|answer| match answer {
                Answer::LacksTable => Status::data_loss("the record table is damaged"),
                _ => changing(),
            })?;
        let pages: Vec<_> = table.to_wire(None);
        // The memory is in use until the last page has gone.
        Ok(stream::iter(pages).map(move |page| Ok((page, &memory).0)).boxed())
    }

    pub(crate) async fn version(
        &self,
        owner: PartyId,
        file: &[u8],
    ) -> Result<pb::StoredVersion, RpcError> {
        let (mut conn, id) = (self.db.read().await?, FileId::parse(file)?);
        // The version is read first, so that a deletion in between is seen, and never taken for a loss.
        let current = versions::current(&mut conn, id).await?;
        let file =
            files::find(&mut conn, id).await?.map(|file| file.owned_by(owner)).transpose()?;
        drop(conn);
        let Some(file) = file else {
            // An owner takes this answer for a loss.
            return self.check_store().await.map(|_| pb::StoredVersion::default());
        };
        let (version, manifest) =
            current.map(|(version, manifest)| (version.to_wire(), manifest)).unzip();
        Ok(pb::StoredVersion {
            version,
            manifest: manifest.unwrap_or_default(),
            deletion: file.deletion.map(|it| it.to_wire()),
        })
    }

    pub(crate) fn files_of(&self, owner: PartyId) -> Replies<pb::StoredVersion> {
        let pages = stream::try_unfold((self.db.clone(), Vec::new()), move |(db, after)| {
            detached(async move {
                let page = versions::of_owner(&mut db.read().await?, owner, &after).await?;
                let after = page.last().map(|(version, _)| version.commit().file.to_vec());
                let stored = page.into_iter().map(|(version, manifest)| {
                    Ok::<_, RpcError>(pb::StoredVersion {
                        version: Some(version.to_wire()),
                        manifest,
                        deletion: None,
                    })
                });
                Ok::<_, RpcError>(after.map(|after| (stream::iter(stored), (db, after))))
            })
        });
        pages.try_flatten().err_into().boxed()
    }

    pub(crate) async fn list(
        self: Arc<Self>,
        owner: PartyId,
        pb::ListChunksRequest { file, check, spare_only, .. }: pb::ListChunksRequest,
    ) -> Result<Replies<pb::ListChunksResponse>, RpcError> {
        let id = FileId::parse(&file)?;
        let Some(file) = files::find(&mut self.db.read().await?, id).await? else {
            return Ok(stream::empty().boxed());
        };
        let file = file.owned_by(owner)?;
        let Ok(scheme) = self.registry.for_id(&file.scheme) else {
            return Ok(stream::empty().boxed());
        };
        let geometry = scheme.profile().geometry;
        let pages = stream::try_unfold(
            (self.db.clone(), file.holder, Vec::new()),
            move |(db, holder, last)| {
                detached(async move {
                    let page =
                        chunks::page(&mut db.read().await?, &holder, spare_only, &last).await?;
                    let chunks = stream::iter(page.clone()).map(Ok::<Stored, RpcError>);
                    Ok::<_, RpcError>((!page.is_empty()).then_some((chunks, (db, holder, page))))
                })
            },
        );
        let listed = pages.try_flatten().err_into::<Status>().map_ok(move |chunk| {
            let server = self.clone();
            async move {
                let keep = !check || server.is_whole(geometry, chunk).await?;
                Ok(keep.then(|| chunk.row.id.to_vec()))
            }
        });
        let batch = if check { CHECKED_PER_MESSAGE } else { MAX_FETCH };
        let messages =
            listed.try_buffered(READS_AT_ONCE).try_chunks(batch).map_err(|error| error.1);
        Ok(messages
            .map_ok(|ids| pb::ListChunksResponse { chunks: ids.into_iter().flatten().collect() })
            .boxed())
    }

    /// As [`Self::list`], for an auditor that heals.
    pub(crate) async fn list_granted(
        self: Arc<Self>,
        access: &Access,
    ) -> Result<Replies<pb::ListChunksResponse>, RpcError> {
        let held = self.resolve(&mut self.db.read().await?, access).await?;
        let Ok(held) = held else { return Ok(stream::empty().boxed()) };
        let request = pb::ListChunksRequest {
            file: access.file().to_vec(),
            check: true,
            ..Default::default()
        };
        self.list(held.version.commit().signer(), request).await
    }

    /// Whether its object can be read, and matches its checksum.
    pub(crate) async fn is_whole(&self, geometry: Geometry, chunk: Stored) -> Result<bool, Status> {
        match self.read_whole(geometry, chunk).await {
            Err(failure) if self.fails_alone(&failure).await => Ok(false),
            parts => Ok(parts?.is_some()),
        }
    }

    /// A chunk's ciphertext and tags, if they match its checksum.
    pub(crate) async fn read_whole(
        &self,
        geometry: Geometry,
        chunk: Stored,
    ) -> Result<Option<[Bytes; 2]>, Status> {
        let len = u64::from(chunk.row.len);
        let ranges = [0..len, len..len + geometry.tags_len(chunk.row.len)];
        let parts = self.read_object(geometry, Some(chunk), &ranges).await?;
        let whole = move |[data, tags]: &[Bytes; 2]| {
            Stored::checksum(ChunkId::of(data), tags) == chunk.checksum
        };
        Ok(blocking(move || parts?.try_into().ok().filter(whole)).await)
    }
}
