//! Fetching chunks, none of which is believed until it matches its id.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{Stream, TryStreamExt, stream};
use holdproof_proto::v1::{self as pb, fetch_response::Part};
use holdproof_records::Row;
use holdproof_runtime::{blocking, text};
use holdproof_verifier::{Refusal, read_refusal};
use tonic::Streaming;

use super::stored::Stored;
use crate::{chunks::chunks_at_once, error::Error};

pub(super) const ROWS_PER_CALL: usize = 1024;
/// Between attempts to carry on with a download that has broken off.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// A row's index, and what came of it.
pub(super) type Fetched<T> = (usize, Result<T, Fault>);

/// Why a chunk did not come, in words.
#[derive(Clone, Debug)]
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
    /// How many of `rows` have been asked for, and how many answered.
    asked: usize,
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
        let (work, calls) =
            (Arc::new(work), Calls { rows, tags, asked: 0, done: 0, replies: None });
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
        let Some(&index) = calls.rows.get(calls.done) else { return Ok(None) };
        let (mut give_up, mut pause) = (None, FIRST_PAUSE);
        let part = loop {
            match self.next_part(&mut calls).await {
                // A server that has sent nothing at all is not waited for.
                Err(error @ Error::Unreachable(_)) if calls.done > 0 => {
                    let patience = self.volume.verifier().patience;
                    if Instant::now() + pause > *give_up.get_or_insert(Instant::now() + patience) {
                        return Err(error);
                    }
                    tokio::time::sleep(pause).await;
                    (calls.replies, pause) = (None, LONGEST_PAUSE.min(pause * 2));
                }
                // Whatever the reason, the download has broken off.
                Err(Error::Refused(why)) if give_up.is_some() => {
                    return Err(Error::Unreachable(why));
                }
                part => break part?,
            }
        };
        let chunk = match part {
            Part::Chunk(chunk) => Ok(chunk),
            Part::Response(response) => {
                Err(Fault::Damaged(damage(read_refusal(&self.watched.version, response))?))
            }
            Part::Unreadable(why) => Err(Fault::Unreadable(format!(
                "the storage server cannot read a chunk: {}",
                text::from_peer(&why)
            ))),
        };
        calls.done += 1;
        Ok(Some(((index, chunk), calls)))
    }

    async fn next_part(&self, calls: &mut Calls) -> Result<Part, Error> {
        let (provider, watched) = (&self.volume.provider, &self.watched);
        let replies = match calls.replies.as_mut().filter(|_| calls.done < calls.asked) {
            Some(replies) => replies,
            None => {
                calls.asked = calls.rows.len().min(calls.done + ROWS_PER_CALL);
                let rows = calls.rows[calls.done..calls.asked].iter();
                let request = pb::FetchRequest {
                    access: Some(watched.access(&watched.version)),
                    chunks: rows.map(|row| watched.table.rows()[*row].id.to_vec()).collect(),
                    continuing: calls.done > 0,
                    tags: calls.tags,
                };
                calls.replies.insert(provider.ask(provider.client().fetch(request)).await?)
            }
        };
        let part = provider.step(replies.message()).await?.and_then(|it| it.part);
        part.ok_or_else(|| Error::Unreachable("the storage server ended the download early".into()))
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
