//! Fetching chunks, none of which is believed until it matches its id.

use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use holdproof_proto::v1::{self as pb, fetch_response::Part};
use holdproof_records::Row;
use holdproof_runtime::{blocking, text};
use holdproof_verifier::{Refusal, read_refusal};
use tonic::Streaming;

use super::stored::Stored;
use crate::{chunks::chunks_at_once, error::Error};

const ROWS_PER_CALL: usize = 1024;

/// A row's index, and what came of it.
pub(super) type Fetched<T> = (usize, Result<T, Fault>);

/// Why a chunk did not come, in words.
pub(crate) enum Fault {
    Damaged(String),
    /// The server cannot read it, and admits no loss. Nobody is blamed, but it is worked around.
    Unreadable(String),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Damaged(reason) => Self::Damaged(reason),
            Fault::Unreadable(reason) => Self::Unreachable(reason),
        }
    }
}

/// A download under way.
struct Calls {
    rows: Vec<usize>,
    tags: bool,
    /// How many of `rows` have been answered.
    done: usize,
    replies: Option<Streaming<pb::FetchResponse>>,
}

impl Stored {
    /// What `work` makes of the chunk of each of these rows, in order. A damaged chunk does not stop
    /// the rest.
    pub(super) fn fetch<T: Send + 'static>(
        &self,
        rows: Vec<usize>,
        tags: bool,
        work: impl Fn(u64, Row, pb::Chunk) -> Result<T, Error> + Send + Sync + 'static,
    ) -> impl Stream<Item = Result<Fetched<T>, Error>> + Unpin {
        let (work, calls) = (Arc::new(work), Calls { rows, tags, done: 0, replies: None });
        let chunks = stream::try_unfold(calls, move |calls| self.next_chunk(calls));
        let checked = chunks.map_ok(move |(index, chunk)| {
            let (row, work) = (self.table().rows()[index], work.clone());
            self.volume.progress().advance(row.plaintext_len() as u64);
            blocking(move || match chunk {
                Ok(chunk) if Row::of(&chunk.data) == row => {
                    Ok((index, Ok(work(index as u64, row, chunk)?)))
                }
                Ok(_) => Ok((
                    index,
                    Err(Fault::Damaged(format!("chunk {} is not what was stored", row.id))),
                )),
                Err(fault) => Ok((index, Err(fault))),
            })
        });
        Box::pin(checked.try_buffered(chunks_at_once()))
    }

    async fn next_chunk(
        &self,
        mut calls: Calls,
    ) -> Result<Option<(Fetched<pb::Chunk>, Calls)>, Error> {
        let (provider, watched) = (&self.volume.provider, &self.watched);
        let Some(&index) = calls.rows.get(calls.done) else { return Ok(None) };
        let replies =
            match calls.replies.as_mut().filter(|_| !calls.done.is_multiple_of(ROWS_PER_CALL)) {
                Some(replies) => replies,
                None => {
                    let rows = calls.rows[calls.done..].iter().take(ROWS_PER_CALL);
                    let request = pb::FetchRequest {
                        access: Some(watched.access(&watched.version)),
                        chunks: rows.map(|row| watched.table.rows()[*row].id.to_vec()).collect(),
                        continuing: calls.done > 0,
                        tags: calls.tags,
                    };
                    calls.replies.insert(provider.ask(provider.client().fetch(request)).await?)
                }
            };
        let chunk = match provider.step(replies.message()).await?.and_then(|it| it.part) {
            Some(Part::Chunk(chunk)) => Ok(chunk),
            Some(Part::Response(response)) => {
                Err(Fault::Damaged(damage(read_refusal(&watched.version, response))?))
            }
            Some(Part::Unreadable(why)) => Err(Fault::Unreadable(format!(
                "the storage server cannot read a chunk: {}",
                text::from_peer(&why)
            ))),
            None => {
                return Err(Error::Unreachable(
                    "the storage server ended the download early".into(),
                ));
            }
        };
        calls.done += 1;
        Ok(Some(((index, chunk), calls)))
    }
}

/// The reason, if a refusal means damage. Any other ends the work.
pub(super) fn damage(refusal: Refusal) -> Result<String, Error> {
    match refusal {
        Refusal::Failed(reason) => Ok(reason),
        Refusal::Newer(_) => Err(Error::Superseded),
        Refusal::Deleted => Err(Error::HalfRemoved),
    }
}
