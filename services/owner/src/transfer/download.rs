//! Fetching chunks, none of which is believed until it matches its id.

use std::{ops::Range, sync::Arc};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_proto::v1::{self as pb, fetch_response::Part};
use holdproof_records::Row;
use holdproof_runtime::{blocking, db, within};
use holdproof_verifier::{Finding, Refusal, Watched, ledger, read_refusal};
use tonic::Streaming;

use super::chunks_at_once;
use crate::{error::Error, session::Session, stored::Stored};

const ROWS_PER_CALL: usize = 1024;

/// Where a download is: the rows yet to come, and the call under way with the row it ends before.
type Progress = (Range<usize>, Option<(Streaming<pb::FetchResponse>, usize)>);

impl Session<'_> {
    /// What `work` makes of each of these rows' index and ciphertext, in order. Damage goes into the log.
    pub(crate) fn download<'s, T: Send + 'static>(
        &'s self,
        file: &'s Watched,
        rows: Range<usize>,
        work: impl Fn(u64, Row, Vec<u8>) -> Result<T, Error> + Send + Sync + 'static,
    ) -> impl Stream<Item = Result<T, Error>> + Unpin + 's {
        let work = Arc::new(work);
        let start = (rows, None);
        let chunks = stream::try_unfold(start, move |progress| self.next_chunk(file, progress));
        let checked = chunks.map_ok(move |(index, data)| {
            let (row, work) = (file.table.rows()[index], work.clone());
            self.console.progress.inc(row.plaintext_len() as u64);
            blocking(move || {
                if Row::of(&data) != row {
                    return Err(Error::Damaged(format!("chunk {} is not what was stored", row.id)));
                }
                work(index as u64, row, data.into())
            })
        });
        Box::pin(checked.try_buffered(chunks_at_once()).then(move |result| async move {
            if let Err(Error::Damaged(reason)) = &result {
                self.note_damage(file, reason).await;
            }
            result
        }))
    }

    /// The plaintext of these rows, in order.
    pub(crate) fn plaintexts<'s>(
        &'s self,
        stored: &'s Stored,
        rows: Range<usize>,
    ) -> impl Stream<Item = Result<Vec<u8>, Error>> + Unpin + 's {
        let codec = stored.codec();
        // The chunk is the one that was stored, so a key that does not open it is our own trouble.
        self.download(&stored.file, rows, move |_, _, chunk| {
            Ok(codec.open(chunk).map_err(db::Error::from)?)
        })
    }

    async fn next_chunk(
        &self,
        file: &Watched,
        (mut rows, call): Progress,
    ) -> Result<Option<((usize, bytes::Bytes), Progress)>, Error> {
        let Some(index) = rows.next() else { return Ok(None) };
        let failed = Error::from_call(&self.verifier.link);
        let continuing = call.is_some();
        let (mut replies, end) = match call.filter(|(_, end)| index < *end) {
            Some(call) => call,
            None => {
                let end = rows.end.min(index + ROWS_PER_CALL);
                let chunks =
                    file.table.rows()[index..end].iter().map(|row| row.id.to_vec()).collect();
                let request = pb::FetchRequest {
                    access: Some(file.access(&file.version)),
                    chunks,
                    continuing,
                };
                (self.ask_storage(self.verifier.storage().fetch(request)).await?, end)
            }
        };
        match within(self.stall_limit(), replies.message())
            .await
            .map_err(failed)?
            .and_then(|m| m.part)
        {
            Some(Part::Chunk(chunk)) => {
                Ok(Some(((index, chunk.data), (rows, Some((replies, end))))))
            }
            Some(Part::Response(response)) => Err(match read_refusal(&file.version, response) {
                Refusal::Failed(reason) => Error::Damaged(reason),
                Refusal::Newer(_) => Error::Superseded,
                Refusal::Deleted => Error::Refused(crate::commands::HALF_REMOVED.into()),
            }),
            None => Err(Error::Unreachable("the storage server ended the download early".into())),
        }
    }

    /// The damage is reported whether or not it can be logged.
    pub(crate) async fn note_damage(&self, file: &Watched, reason: &str) {
        let noted = async {
            let mut tx = self.db().write().await?;
            ledger::record(&mut tx, &Finding::damage(&file.version, reason.into())).await?;
            tx.commit().await
        };
        if let Err(error) = noted.await {
            self.console.warn(format_args!("the damage could not be logged: {error}"));
        }
    }
}
