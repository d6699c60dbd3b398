//! From plaintext to chunks and tags: one thread cuts, and the others encrypt, hash and tag.

use std::{
    collections::HashSet,
    io::{self, Read},
    sync::{Arc, Mutex, PoisonError},
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_records::{
    ChunkId, Row, Table,
    chunk::{ChunkCodec, OVERHEAD},
};
use holdproof_runtime::blocking;
use holdproof_schemes::{Chunk, Proving, Query, Tagging};

use super::{chunks_at_once, source::Source};
use crate::error::Error;

/// A row of the table, ready to send.
pub(crate) struct Sealed {
    pub(crate) row: Row,
    /// The ciphertext and its tags; absent if another row has the same chunk.
    pub(crate) object: Option<(Vec<u8>, Vec<u8>)>,
}

/// Shows each distinct chunk of a file, once, to those who need to see it.
pub(crate) struct Tagger {
    taggings: Vec<Arc<dyn Tagging>>,
    /// A proof that is being made from the local file.
    proof: Option<(Query, Arc<dyn Proving>)>,
    seen: Mutex<HashSet<ChunkId>>,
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

    /// For an update: chunks that `parent` has are neither tagged nor sent.
    pub(crate) fn after(parent: &Table, tagging: Arc<dyn Tagging>) -> Arc<Self> {
        let seen = Mutex::new(parent.rows().iter().map(|row| row.id).collect());
        Arc::new(Self { taggings: vec![tagging], proof: None, seen })
    }

    pub(crate) fn tag(&self, index: u64, row: Row, data: Vec<u8>) -> Sealed {
        let first = self.seen.lock().unwrap_or_else(PoisonError::into_inner).insert(row.id);
        let object = first.then(|| {
            if let Some((query, prover)) = &self.proof {
                query.feed(&**prover, index as usize, &data);
            }
            let chunk = Chunk { id: row.id, row: index, data: &data };
            let tags = self.taggings.iter().rev().fold(Vec::new(), |_, tagging| tagging.tag(chunk));
            (data, tags)
        });
        Sealed { row, object }
    }
}

/// The rows of `source`, in order. With a `table`, it is cut where that table's rows end.
pub(crate) fn seal(
    source: &Source,
    codec: Arc<ChunkCodec>,
    tagger: Arc<Tagger>,
    table: Option<&Table>,
) -> Result<impl Stream<Item = Result<Sealed, Error>> + Unpin + use<>, Error> {
    each_chunk(source, codec.clone(), table, move |index, plaintext| {
        let data = codec.seal(index, plaintext);
        tagger.tag(index, Row::of(&data), data)
    })
}

/// What `work` makes of each chunk's index and plaintext, in order.
pub(crate) fn each_chunk<T: Send + 'static, F: Fn(u64, Vec<u8>) -> T + Send + Sync + 'static>(
    source: &Source,
    codec: Arc<ChunkCodec>,
    table: Option<&Table>,
    work: F,
) -> Result<impl Stream<Item = Result<T, Error>> + Unpin + use<T, F>, Error> {
    let lengths =
        table.map(|table| table.rows().iter().map(Row::plaintext_len).collect::<Vec<_>>());
    let cutter = Cutter {
        reader: source.reader()?,
        codec,
        lengths: lengths.map(Vec::into_iter),
        left: source.size().unwrap_or(u64::MAX),
        ahead: Vec::new(),
        started: source.may_be_nothing,
    };
    let (path, work) = (source.path.clone(), Arc::new(work));
    let plaintexts = stream::try_unfold(cutter, |mut cutter| {
        blocking(move || Ok(cutter.next()?.map(|plaintext| (plaintext, cutter))))
    });
    let plaintexts = plaintexts.map_err(move |error| Error::at(&path)(error));
    let results = stream::iter(0..).zip(plaintexts).map(move |(index, plaintext)| {
        let work = work.clone();
        blocking(move || {
            if index == Table::MAX_ROWS {
                return Err(Error::Refused(
                    "it is larger than the limit of about 2 TiB; split it".into(),
                ));
            }
            Ok(work(index, plaintext?))
        })
    });
    Ok(Box::pin(results.buffered(chunks_at_once())))
}

struct Cutter {
    reader: Box<dyn Read + Send>,
    codec: Arc<ChunkCodec>,
    /// Given in advance, when following a table.
    lengths: Option<std::vec::IntoIter<usize>>,
    /// The bytes expected beyond `ahead`, which spares a small file a large buffer.
    left: u64,
    ahead: Vec<u8>,
    started: bool,
}

impl Cutter {
    fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        let given = match self.lengths.as_mut().map(Iterator::next) {
            Some(None) => return Ok(None),
            given => given.flatten(),
        };
        let wanted = (given.unwrap_or(self.codec.window()) - self.ahead.len()) as u64;
        self.ahead.reserve_exact(wanted.min(self.left) as usize + OVERHEAD);
        let read = self.reader.by_ref().take(wanted).read_to_end(&mut self.ahead)?;
        self.left = self.left.saturating_sub(read as u64);
        if self.ahead.is_empty() && self.started && given.is_none() {
            return Ok(None);
        }
        self.started = true;
        let cut = if given.is_some() { self.ahead.len() } else { self.codec.cut(&self.ahead) };
        let mut rest = Vec::new();
        if cut < self.ahead.len() {
            rest.reserve_exact(self.codec.window() + OVERHEAD);
            rest.extend_from_slice(&self.ahead[cut..]);
            self.ahead.truncate(cut);
        }
        Ok(Some(std::mem::replace(&mut self.ahead, rest)))
    }
}
