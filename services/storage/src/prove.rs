//! Answering a challenge. Every proof reads the object store: no data or product is cached.

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{TryStreamExt, stream::FuturesUnordered};
use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, Asked, Batch, ChunkId, Digest, Extent, Scope};
use holdproof_runtime::{RpcError, blocking, db};
use holdproof_schemes::{Geometry, Kept, Layout, Profile, Proving, Query, Run, Span, plan};
use tonic::Status;

use crate::{
    Server,
    access::{Access, Held, changing},
    index::{
        Holder, attachments,
        chunks::{self, Stored},
        shared,
    },
    scan::Wanted,
};

/// A sample is many small reads, which wait on the store; a full audit is few large ones, which
/// fill memory. Each has its own limit.
const CHUNKS_AT_ONCE: usize = 32;
const BYTES_AT_ONCE: u64 = 8 << 20;
/// Looked up in the index together.
const CHUNKS_PER_ROUND: usize = 1024;
const LOOKUPS_AT_ONCE: usize = 4;

/// Whose chunks are being read, and under what right. With none, they are a shared copy's.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub(crate) holder: &'a Holder,
    pub(crate) geometry: Geometry,
    pub(crate) access: Option<&'a Access>,
}

/// Why an answer ends early.
pub(crate) enum Stop {
    /// There is something to sign.
    Answer(Answer),
    /// There is not.
    Error(RpcError),
}

impl<E: Into<RpcError>> From<E> for Stop {
    fn from(error: E) -> Self {
        Self::Error(error.into())
    }
}

impl Server {
    pub(crate) async fn prove(
        &self,
        access: &Access,
        asked: Asked,
    ) -> Result<pb::ProveResponse, RpcError> {
        let (answer, extent, proof) = match self.make_proof(access, asked.clone()).await {
            Ok((extent, proof)) => (Answer::Proof(Digest::of(&proof)), extent, proof),
            Err(Stop::Answer(answer)) => (answer, Extent::default(), Vec::new()),
            Err(Stop::Error(error)) => return Err(error),
        };
        let asked = match asked {
            Asked::Drawn(challenge) => (Some(challenge), extent),
            Asked::Listed(listing) => (None, Extent { listed: Some(listing.digest()), ..extent }),
        };
        Ok(pb::ProveResponse {
            response: Some(self.respond(access, Some(asked), answer).await?),
            proof,
        })
    }

    async fn make_proof(&self, access: &Access, asked: Asked) -> Result<(Extent, Vec<u8>), Stop> {
        let challenge = asked.challenge();
        let sample = match challenge.scope {
            Scope::Sample(count) if count > Profile::MAX_SAMPLE => {
                let limit = format!("a sample has at most {} blocks", Profile::MAX_SAMPLE);
                return Err(Status::invalid_argument(limit).into());
            }
            Scope::Sample(count) => count,
            Scope::Range(_) => 0,
        };
        let (held, conn, _memory) =
            self.resolve_with_memory(access, sample).await?.map_err(Stop::Answer)?;
        let layout = self.layout_for(conn, &held, &asked).await?;
        let layout = Arc::new(layout.ok_or(Stop::Answer(Answer::LacksTable))?);
        let Held { version, scheme, holder, carry } = held;
        let _pin = self.pin(access.file());
        let (commit, geometry) = (version.commit().clone(), scheme.profile().geometry);
        let (attachment, batch) =
            match scheme.attachment(&commit.params, &challenge).map_err(unanswerable)? {
                None => Default::default(),
                Some(digest) => {
                    self.attachment(access, [holder.clone(), commit.signer().into()], digest)
                        .await?
                }
            };
        // A token is made for the whole file. Any other full audit goes range by range.
        if let (Scope::Range(blocks), false) = (&challenge.scope, scheme.profile().counted())
            && blocks.start < layout.blocks()
            && blocks.end > plan::next_range(&scheme.profile(), &layout, blocks.start).end
        {
            return Err(Status::invalid_argument("that range is too long for one proof").into());
        }
        if scheme.profile().dedup.is_some() {
            require_token(&challenge.scope, &layout, batch)?;
        }
        let source = Source { holder: &holder, geometry, access: Some(access) };
        self.run_prover(source, move || {
            let query = Query::of(&asked, &*scheme, commit.file, layout)?;
            scheme
                .prover(&commit.params, Kept { attachment: &attachment, carry: &carry }, &query)
                .map(|prover| (query, prover))
        })
        .await
    }

    async fn attachment(
        &self,
        access: &Access,
        holders: [Holder; 2],
        digest: Digest,
    ) -> Result<(Vec<u8>, Option<Batch>), Stop> {
        let mut conn = self.db.read().await?;
        if let Some(found) = attachments::find(&mut conn, &holders, digest).await? {
            return Ok(found);
        }
        self.resolve(&mut conn, access).await?.map_err(Stop::Answer)?;
        Err(Stop::Answer(Answer::LacksAttachment(digest)))
    }

    /// Makes the proof that `start` begins.
    pub(crate) async fn run_prover(
        &self,
        source: Source<'_>,
        start: impl FnOnce() -> Result<(Query, Arc<dyn Proving>), holdproof_schemes::Error>
        + Send
        + 'static,
    ) -> Result<(Extent, Vec<u8>), Stop> {
        let (query, prover) = blocking(start).await.map_err(unanswerable)?;
        self.feed(source, &query, &prover).await?;
        Ok(blocking(move || (query.extent(), prover.finish())).await)
    }

    /// Reads what the query needs, and hands it to the prover.
    async fn feed(
        &self,
        source: Source<'_>,
        query: &Query,
        prover: &Arc<dyn Proving>,
    ) -> Result<(), Stop> {
        let mut spans = query.reads().peekable();
        while spans.peek().is_some() {
            let by_chunk = std::iter::from_fn(|| {
                let mut group = vec![spans.next()?];
                while let Some(span) = spans.next_if(|span| span.chunk == group[0].chunk) {
                    group.push(span);
                }
                Some(group)
            });
            let groups: Vec<Vec<Span>> = by_chunk.take(CHUNKS_PER_ROUND).collect();
            let ids: Vec<ChunkId> = groups.iter().map(|group| group[0].chunk.id).collect();
            let index = self.look_up(source.holder, &ids).await?;
            let wanted = |(id, spans)| Wanted { stored: index.get(id).copied(), spans };
            let wanted: Vec<Wanted> = ids.iter().zip(groups).map(wanted).collect();
            let bytes: u64 = wanted.iter().map(Wanted::bytes).sum();
            let left = self.scan(source.geometry, prover, wanted).await?;
            self.metrics.bytes_read.inc_by(bytes - left.iter().map(Wanted::bytes).sum::<u64>());
            self.feed_each(source, prover, left).await?;
        }
        Ok(())
    }

    /// In a large index each row may be a read of the disk, so several connections share the work.
    async fn look_up(
        &self,
        holder: &Holder,
        ids: &[ChunkId],
    ) -> Result<HashMap<ChunkId, Stored>, db::Error> {
        let (finding, mut found) = (FuturesUnordered::new(), HashMap::with_capacity(ids.len()));
        for ids in ids.chunks(ids.len().div_ceil(LOOKUPS_AT_ONCE).next_multiple_of(db::BATCH)) {
            finding
                .push(async move { chunks::find(&mut self.db.read().await?, holder, ids).await });
        }
        finding.try_collect::<Vec<_>>().await?.into_iter().for_each(|some| found.extend(some));
        Ok(found)
    }

    /// The way that works for any store, and that can tell a loss from a change.
    async fn feed_each(
        &self,
        source: Source<'_>,
        prover: &Arc<dyn Proving>,
        wanted: Vec<Wanted>,
    ) -> Result<(), Stop> {
        let (mut reading, mut bytes_out) = (FuturesUnordered::new(), 0);
        for wanted in wanted {
            while reading.len() >= CHUNKS_AT_ONCE || bytes_out >= BYTES_AT_ONCE {
                bytes_out -= reading.try_next().await?.unwrap_or(bytes_out);
            }
            let (bytes, Wanted { stored, spans }, prover) =
                (wanted.bytes(), wanted, prover.clone());
            bytes_out += bytes;
            reading.push(async move {
                let ranges = spans.iter().flat_map(|span| [span.data.clone(), span.tags.clone()]);
                let ranges: Vec<Range<u64>> = ranges.collect();
                let parts = self.read_chunk(source, spans[0].chunk.id, stored, &ranges).await?;
                blocking(move || absorb(&*prover, &spans, &parts)).await;
                Ok::<u64, Stop>(bytes)
            });
        }
        while reading.try_next().await?.is_some() {}
        Ok(())
    }

    /// Reads ranges of a chunk's object, or works out what to say in their place.
    pub(crate) async fn read_chunk(
        &self,
        Source { holder, geometry, access }: Source<'_>,
        id: ChunkId,
        stored: Option<Stored>,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>, Stop> {
        if let Some(parts) = self.read_object(geometry, stored, ranges).await? {
            return Ok(parts);
        }
        // The owner may have replaced or removed the chunk since we looked it up. We look again,
        // and only then at the file, so that we never admit a loss that is really a change.
        let mut conn = self.db.read().await?;
        let now = chunks::find(&mut conn, holder, &[id]).await?.remove(&id);
        if let Some(access) = access {
            self.resolve(&mut conn, access).await?.map_err(Stop::Answer)?;
        } else {
            shared::find(&mut conn, holder).await?.ok_or_else(changing)?;
        }
        drop(conn);
        if now.map(|chunk| chunk.object) != stored.map(|chunk| chunk.object) {
            return Ok(self.read_object(geometry, now, ranges).await?.ok_or_else(changing)?);
        }
        let (file, object) =
            (access.map(|it| it.file().to_string()), stored.map(|it| hex::encode(it.object)));
        tracing::error!(file, chunk = %id, object, "a chunk is lost");
        self.metrics.chunks_lacking.inc();
        Err(Stop::Answer(Answer::LacksChunk(id)))
    }

    /// Reads ranges of a chunk's ciphertext, or of the tags that follow it. `None` means that it is lost.
    pub(crate) async fn read_object(
        &self,
        geometry: Geometry,
        stored: Option<Stored>,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>, Status> {
        match stored {
            None => Ok(None),
            Some(stored) if stored.recipe > 0 => self.read_adopted(geometry, stored, ranges).await,
            Some(stored) => self.read_kept(geometry, stored, ranges).await,
        }
    }

    /// Reads ranges of an object as it is.
    pub(crate) async fn read_kept(
        &self,
        geometry: Geometry,
        stored @ Stored { row, object, .. }: Stored,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>, Status> {
        let size = u64::from(stored.kept()) + geometry.tags_len(row.len);
        let mut parts = self.objects.read(object, size, ranges).await?;
        if parts.is_none() {
            // A volume may have been away for just that read.
            self.check_store().await?;
            parts = self.objects.read(object, size, ranges).await?;
        }
        self.metrics.bytes_read.inc_by(parts.iter().flatten().map(|part| part.len() as u64).sum());
        Ok(parts)
    }
}

/// Where a proof of ownership opens a shared file, only what a token could ask is answered. Any other
/// sample could be an ownership challenge, and a short range would give its bits away one by one.
pub(crate) fn require_token(
    scope: &Scope,
    layout: &Layout,
    batch: Option<Batch>,
) -> Result<(), Status> {
    let is_token = match scope {
        Scope::Sample(count) => batch.is_some_and(|batch| batch.sample == *count),
        Scope::Range(blocks) => *blocks == (0..layout.blocks()),
    };
    let refusal = || Status::invalid_argument("a deduplicated file answers only its tokens");
    is_token.then_some(()).ok_or_else(refusal)
}

fn unanswerable(error: holdproof_schemes::Error) -> Status {
    Status::invalid_argument(error.to_string())
}

fn absorb(prover: &dyn Proving, spans: &[Span], parts: &[Bytes]) {
    for (&Span { position, index, count, .. }, [data, tags]) in
        spans.iter().zip(parts.as_chunks().0)
    {
        prover.absorb(Run { position, index, count, data, tags });
    }
}
