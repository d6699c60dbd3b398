//! From plaintext to chunks and tags: one thread cuts, and the others encrypt, hash and tag.

use std::{
    collections::HashSet,
    sync::{Arc, Mutex, PoisonError},
};

use bytes::Bytes;
use futures::{Stream, TryStreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Row, chunk::ChunkCodec};
use holdproof_runtime::blocking;
use holdproof_schemes::{Chunk, Proving, Query, Tagging};

use super::{
    chunks_at_once,
    cut::{Cuts, Cutter, Piece},
};
use crate::{disk::source::Source, error::Error};

/// A row of the table, ready to send.
pub(crate) struct Sealed {
    pub(crate) row: Row,
    /// As its tagger saw it.
    pub(crate) index: u64,
    pub(crate) is_parity: bool,
    /// The ciphertext and its tags; absent if another row has the same chunk.
    pub(crate) object: Option<(Bytes, Vec<u8>)>,
    /// If it is adopted, what its own server gets in place of the ciphertext.
    pub(crate) recipe: Option<pb::Recipe>,
}

/// Shows each distinct chunk of a file, once, to those who need to see it.
pub(crate) struct Tagger {
    taggings: Vec<Arc<dyn Tagging>>,
    /// A proof that is being made from the local file.
    proof: Option<(Query, Arc<dyn Proving>)>,
    seen: Mutex<HashSet<ChunkId>>,
}

impl Sealed {
    /// How much of the file it holds.
    pub(crate) fn file_bytes(&self) -> u64 {
        if self.is_parity { 0 } else { self.row.plaintext_len() as u64 }
    }

    /// What to send to a server that holds these, if anything.
    pub(crate) fn unless_in(self, held: &HashSet<ChunkId>) -> Option<pb::Chunk> {
        let (data, tags) = self.object.filter(|_| !held.contains(&self.row.id))?;
        Some(pb::Chunk { id: self.row.id.to_vec().into(), data, tags: tags.into() })
    }
}

impl Tagger {
    /// The tags are those of the first of `taggings`; any others only make tokens.
    pub(crate) fn new(taggings: Vec<Arc<dyn Tagging>>) -> Arc<Self> {
        Self::proving(taggings, None)
    }

    pub(crate) fn proving(
        taggings: Vec<Arc<dyn Tagging>>,
        proof: Option<(Query, Arc<dyn Proving>)>,
    ) -> Arc<Self> {
        Arc::new(Self { taggings, proof, seen: Mutex::default() })
    }

    /// Chunks with these ids are neither tagged nor sent.
    pub(crate) fn skipping(
        ids: impl Iterator<Item = ChunkId>,
        tagging: Arc<dyn Tagging>,
    ) -> Arc<Self> {
        Arc::new(Self { taggings: vec![tagging], proof: None, seen: Mutex::new(ids.collect()) })
    }

    pub(crate) fn seal(&self, codec: &ChunkCodec, piece: Piece) -> Sealed {
        let (index, is_parity) = (piece.index, piece.parity.is_some());
        let data = piece.seal(codec);
        Sealed { is_parity, ..self.name_and_tag(index, data) }
    }

    /// As [`Self::tag`], for a chunk whose id is not known yet.
    pub(crate) fn name_and_tag(&self, index: u64, data: Vec<u8>) -> Sealed {
        self.tag(index, Row::of(&data), data)
    }

    pub(crate) fn tag(&self, index: u64, row: Row, data: Vec<u8>) -> Sealed {
        let first = self.seen.lock().unwrap_or_else(PoisonError::into_inner).insert(row.id);
        let object = first.then(|| {
            if let Some((query, prover)) = &self.proof {
                query.feed(&**prover, index as usize, &data);
            }
            let chunk = Chunk { id: row.id, row: index, data: &data };
            let tags = self.taggings.iter().rev().fold(Vec::new(), |_, tagging| tagging.tag(chunk));
            (data.into(), tags)
        });
        Sealed { row, index, is_parity: false, object, recipe: None }
    }
}

/// The rows of `source`, in order, with each stripe's parity after its data.
pub(crate) fn seal(
    source: &Source,
    codec: Arc<ChunkCodec>,
    tagger: Arc<Tagger>,
    cuts: Cuts<'_>,
) -> impl Stream<Item = Result<Sealed, Error>> + Unpin + use<> {
    each_piece(source, codec.clone(), cuts, move |piece| tagger.seal(&codec, piece))
}

/// What `work` makes of each piece of `source`, in order.
pub(crate) fn each_piece<T: Send + 'static, F: Fn(Piece) -> T + Send + Sync + 'static>(
    source: &Source,
    codec: Arc<ChunkCodec>,
    cuts: Cuts<'_>,
    work: F,
) -> impl Stream<Item = Result<T, Error>> + Unpin + use<T, F> {
    let work = Arc::new(work);
    let pieces = stream::try_unfold(Cutter::new(source, codec, cuts), |mut cutter| {
        blocking(move || Ok(cutter.next()?.map(|piece| (piece, cutter))))
    });
    let results = pieces.map_ok(move |piece| {
        let work = work.clone();
        blocking(move || Ok(work(piece)))
    });
    Box::pin(results.try_buffered(chunks_at_once()))
}
