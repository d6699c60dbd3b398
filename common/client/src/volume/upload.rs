//! Sending chunks to the server.

use std::{collections::HashSet, time::Duration};

use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use holdproof_proto::v1::{self as pb, upload_request::Part};
use holdproof_records::{
    Batch, ChunkId, Digest, Row, Table, chunk::FIXED_PLAINTEXT, parity::Stripe,
};
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;

use super::Volume;
use crate::{chunks::seal::Sealed, error::Error};

/// A call with nothing to send for this long is ended, and another begun when there is something.
/// So a slow pipe, or a long stretch that the server already has, never looks like a dead client.
const LULL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Uploaded {
    pub(super) data: Vec<Row>,
    pub(super) parity: Vec<Row>,
    /// Meaningless if there is no parity.
    pub(super) stripes: Vec<Stripe>,
    /// Ciphertext or recipes, and tags.
    pub(super) bytes_sent: u64,
}

impl Uploaded {
    /// The bytes of the file that were read.
    pub(super) fn size(&self) -> u64 {
        self.data.iter().map(|row| row.plaintext_len() as u64).sum()
    }

    fn push(&mut self, row: Row, is_parity: bool) {
        let mut stripe =
            self.stripes.pop_if(|last| is_parity || last.parity == 0).unwrap_or_default();
        let (rows, count) = if is_parity {
            (&mut self.parity, &mut stripe.parity)
        } else {
            (&mut self.data, &mut stripe.data)
        };
        rows.push(row);
        *count += 1;
        self.stripes.push(stripe);
    }
}

impl Volume {
    /// Sends the chunks of `sealed`, except those in `held`. When it returns, they are durable.
    pub(super) async fn upload(
        &self,
        sealed: impl Stream<Item = Result<Sealed, Error>> + Unpin,
        held: &HashSet<ChunkId>,
    ) -> Result<Uploaded, Error> {
        let mut done = Uploaded::default();
        let parts = sealed.try_filter_map(|mut sealed| {
            self.progress().advance(sealed.file_bytes());
            done.push(sealed.row, sealed.is_parity);
            let recipe = sealed.recipe.take();
            future::ok(sealed.unless_in(held).map(|chunk| match recipe {
                None => Part::Chunk(chunk),
                recipe => {
                    let (id, tags) = (chunk.id.into(), chunk.tags.into());
                    Part::Adopted(pb::AdoptedChunk { id, recipe, tags })
                }
            }))
        });
        let bytes_sent = self.send_parts(parts).await?;
        Ok(Uploaded { bytes_sent, ..done })
    }

    /// Gives the bytes that they took. When it returns, they are durable.
    pub(super) async fn send_chunks(
        &self,
        chunks: impl Stream<Item = Result<pb::Chunk, Error>> + Unpin,
    ) -> Result<u64, Error> {
        self.send_parts(chunks.map_ok(Part::Chunk)).await
    }

    async fn send_parts(
        &self,
        chunks: impl Stream<Item = Result<Part, Error>> + Unpin,
    ) -> Result<u64, Error> {
        let mut bytes = 0;
        let count = |part: &Part| {
            bytes += match part {
                Part::Chunk(chunk) => chunk.data.len() + chunk.tags.len(),
                part => part.encoded_len(),
            } as u64
        };
        let mut chunks = chunks.inspect_ok(count).fuse();
        while let Some(first) = chunks.try_next().await? {
            self.upload_call(first, &mut chunks).await?;
        }
        drop(chunks);
        Ok(bytes)
    }

    async fn upload_call(
        &self,
        first: Part,
        more: &mut (impl Stream<Item = Result<Part, Error>> + Unpin),
    ) -> Result<(), Error> {
        let header = pb::upload_request::Header {
            file: self.id().to_vec(),
            scheme: self.record.scheme.clone(),
        };
        let (sender, queue) = mpsc::channel(2);
        let parts = stream::iter([Part::Header(header), first]).chain(ReceiverStream::new(queue));
        let mut storage = self.provider.client();
        let mut call = std::pin::pin!(
            storage.upload(parts.map(|part| pb::UploadRequest { part: Some(part) }))
        );
        let failed = |status| self.provider.failure(&status);
        let feed = async move {
            while let Ok(Some(chunk)) = timeout(LULL, more.next()).await {
                let part = chunk?;
                if self.provider.step(async { Ok(sender.send(part).await) }).await?.is_err() {
                    return Ok(false);
                }
            }
            Ok::<bool, Error>(true)
        };
        // A server that says "done" before it has been sent everything has not stored everything.
        let early = || Error::Unreachable("the storage server ended the upload early".into());
        let all_queued = tokio::select! {
            fed = feed => fed?,
            reply = &mut call => return Err(reply.map_or_else(failed, |_| early())),
        };
        self.provider.step(call).await?;
        if all_queued { Ok(()) } else { Err(early()) }
    }

    /// Has the server keep `content` for its proofs, and gives the bytes that took.
    pub(super) async fn attach(
        &self,
        content: Vec<u8>,
        batch: Option<Batch>,
    ) -> Result<u64, Error> {
        let (digest, bytes) = (Digest::of(&content), content.len() as u64);
        if self.is_attached(digest).await? {
            return Ok(0);
        }
        let batch = batch.map(|batch| batch.to_wire());
        let request =
            pb::AttachRequest { file: self.id().to_vec(), digest: digest.to_vec(), content, batch };
        self.provider.ask(self.provider.client().attach(request)).await.map(|_| bytes)
    }

    pub(crate) async fn is_attached(&self, digest: Digest) -> Result<bool, Error> {
        let request = pb::AttachRequest {
            file: self.id().to_vec(),
            digest: digest.to_vec(),
            ..Default::default()
        };
        Ok(self.provider.ask(self.provider.client().attach(request)).await?.held)
    }

    /// The chunks that the server finds whole, or only those that no version has. It has
    /// time to read about `size` bytes for that.
    pub(super) async fn chunks_held(
        &self,
        size: Option<u64>,
        spare_only: bool,
    ) -> Result<HashSet<ChunkId>, Error> {
        let file = self.id().to_vec();
        let request = pb::ListChunksRequest { file, check: true, spare_only, access: None };
        self.verifier()
            .list_chunks(request, size)
            .await
            .map_err(|status| self.provider.failure(&status))
    }

    /// The same, for all that a stored version has.
    pub(super) async fn chunks_held_of(&self, table: &Table) -> Result<HashSet<ChunkId>, Error> {
        self.chunks_held(Some((table.rows().len() * FIXED_PLAINTEXT) as u64), false).await
    }
}
