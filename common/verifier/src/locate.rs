//! Finding exactly which chunks are damaged, with proofs and no download.

use std::{collections::HashSet, ops::Range, sync::Arc};

use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Row, Scope, Table, chunk::MAX_LEN};
use holdproof_runtime::within;
use holdproof_schemes::plan;
use tokio::time::{Instant, timeout_at};
use tonic::Status;

use crate::{Error, Refusal, Verifier, Watched};

/// A search ends once this many questions have had no answer in time.
const MOST_STALLS: u32 = 8;

/// What [`Verifier::locate`] found.
#[derive(Default)]
#[non_exhaustive]
pub struct Located {
    /// Each chunk that was not proved.
    pub chunks: Vec<(Row, Unproved)>,
    /// If the search ended early: the chunks that it was asking for, and why.
    pub stopped: Option<(Vec<Row>, Unproved)>,
}

/// Why some chunks have no proof.
pub enum Unproved {
    /// The server showed this in its place.
    Refused(Refusal),
    /// It did not answer.
    Unanswered(Status),
}

impl Verifier {
    /// How long one step of a transfer may take. A dead peer is noticed sooner, by keep-alive; this only
    /// has to be longer than a slow link needs for what is in flight.
    pub fn stall_limit(&self) -> std::time::Duration {
        self.patience * 10
    }

    /// The chunks that the server says that it has, of a volume of about `size` bytes.
    pub async fn list_chunks(
        &self,
        request: pb::ListChunksRequest,
        size: Option<u64>,
    ) -> Result<HashSet<ChunkId>, Status> {
        let mut pages =
            within(self.patience, self.storage().list_chunks(request)).await?.into_inner();
        let (mut held, began) = (HashSet::new(), Instant::now());
        // Chunks may be half the usual size, and as many again may be left from another version.
        let most = size.map_or(Table::MAX_ROWS, |size| Table::MAX_ROWS.min(64 + (size >> 18)));
        // The list only saves work, so one that is too long, slow or garbled is simply cut short.
        while (held.len() as u64) < most {
            let earned = self.time_to_read(0, (held.len() * MAX_LEN) as u64);
            let deadline = began + self.stall_limit() + earned;
            let page = timeout_at(deadline, pages.message()).await.ok();
            let page = page.filter(|_| Instant::now() < deadline).transpose()?;
            let Some(page) = page.flatten() else { break };
            held.extend(page.chunks.iter().filter_map(|id| ChunkId::parse(id).ok()));
        }
        Ok(held)
    }

    /// The server's own list of what is `whole` says where to cut. Every part is then proved or halved,
    /// so a server that lies in either direction costs more proofs, and changes nothing in the result.
    /// Nothing is recorded. `received` hears the size of each proof.
    pub async fn locate(
        &self,
        file: &Arc<Watched>,
        whole: &HashSet<ChunkId>,
        received: &mut (dyn FnMut(u64) + Send),
    ) -> Result<Located, Error> {
        let (layout, profile, mut found) =
            (&file.layout, file.scheme.profile(), Located::default());
        let chunks = layout.chunks();
        let mut parts: Vec<Range<usize>> = chunks
            .chunk_by(|a, b| whole.contains(&a.id) && whole.contains(&b.id))
            .scan(0, |end, run| Some(std::mem::replace(end, *end + run.len())..*end))
            .collect();
        let mut stalls = 0;
        while let Some(part) = parts.pop() {
            let blocks = layout.blocks_of(part.clone());
            if plan::next_range(&profile, layout, blocks.start).end >= blocks.end {
                let asked = Instant::now();
                let (why, goes_on) = match self.probe(file, Scope::Range(blocks)).await? {
                    Ok((bytes, refusal)) => {
                        received(bytes);
                        let Some(refusal) = refusal else { continue };
                        let is_damage = matches!(refusal, Refusal::Failed(_));
                        (Unproved::Refused(refusal), is_damage)
                    }
                    Err(status) => {
                        stalls += u32::from(asked.elapsed() >= self.patience);
                        let is_listed = whole.contains(&chunks[part.start].id);
                        (Unproved::Unanswered(status), !is_listed && stalls < MOST_STALLS)
                    }
                };
                if !goes_on {
                    found.stopped = Some((chunks[part].to_vec(), why));
                    break;
                } else if part.len() == 1 {
                    found.chunks.push((chunks[part.start], why));
                    continue;
                }
            }
            let middle = part.start.midpoint(part.end);
            parts.extend([part.start..middle, middle..part.end]);
        }
        Ok(found)
    }
}
