//! Getting the server's own word for a loss.
//!
//! An owner can upload wrong tags, and an auditor can lie, so a failed proof convicts nobody. A chunk's
//! id depends on neither. So after a failure the server is asked to sign for the suspect chunks.

use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, ChunkId, Response, Row, Signed, Version};
use holdproof_schemes::Query;

use crate::{
    Finding, Subject, Verifier, Watched, exchange::Examiner, judge::authentic, outside::Outside,
};

const CHUNKS_PER_CALL: usize = 64;
/// Bounds the reading that one failure costs the server.
const MOST_SUSPECTS: usize = 1024;

/// What the server admits in `response`, if that is a loss of something that it gave a receipt for.
/// It signs about any id that it is asked for, so only those of the table's `rows` count.
pub(crate) fn admission(
    version: &Version,
    rows: &[Row],
    response: &Signed<Response>,
) -> Option<String> {
    let (commit, receipt) = (version.commit(), version.receipt());
    if (response.signer(), response.receipt) != (receipt.signer(), receipt.digest()) {
        return None;
    }
    let receipted = |chunk: ChunkId| rows.iter().any(|row| row.id == chunk);
    match response.answer {
        Answer::LacksChunk(chunk) if receipted(chunk) => Some(format!("it lacks chunk {chunk}")),
        Answer::Holds(chunk, hash) if hash != chunk && receipted(chunk) => {
            Some(format!("it has other bytes in place of chunk {chunk}"))
        }
        Answer::LacksTable => Some("it lacks the record table".into()),
        Answer::HasVersion(has) if has < commit.version => {
            Some(format!("it lacks version {}", commit.version))
        }
        _ => None,
    }
}

impl Verifier {
    /// Asks about these chunks. If the server admits a loss, gives that as a finding.
    pub async fn exhibit(
        &self,
        file: &Watched,
        suspects: impl Iterator<Item = ChunkId>,
    ) -> Option<Finding> {
        self.examiner().exhibit(&file.into(), suspects).await
    }

    /// The server's signature on its own time. It dates a check that has no challenge, so that the
    /// owner's clock alone cannot put that check after a loss.
    pub async fn stamp(&self, file: &Watched) -> Option<Signed<Response>> {
        self.examiner().ask_once(&file.into(), &[file.table.rows().first()?.id.to_vec()]).await
    }
}

impl<O: Outside> Examiner<'_, O> {
    pub(crate) async fn exhibit(
        &self,
        file: &Subject,
        suspects: impl Iterator<Item = ChunkId>,
    ) -> Option<Finding> {
        let (response, admitted) = self.ask_about(file, suspects).await?;
        let reason = format!("the server says that {admitted}");
        let finding = Finding::damage_at(&file.version, reason, self.db.now());
        Some(Finding { exhibit: Some(response), ..finding })
    }

    /// Follows up a failed audit, unless the server has admitted the loss already.
    pub(crate) async fn inquire(&self, file: &Subject, failed: &Query, finding: &mut Finding) {
        if finding
            .response
            .as_ref()
            .is_some_and(|it| admission(&file.version, file.layout.chunks(), it).is_none())
        {
            let mut suspects: Vec<ChunkId> = failed.reads().map(|span| span.chunk.id).collect();
            suspects.dedup();
            finding.exhibit =
                self.ask_about(file, suspects.into_iter()).await.map(|(response, _)| response);
        }
    }

    async fn ask_once(&self, file: &Subject, chunks: &[Vec<u8>]) -> Option<Signed<Response>> {
        let request =
            pb::ExhibitRequest { access: Some(file.access(&file.version)), chunks: chunks.into() };
        authentic(&file.version, self.outside.exhibit(request).await.ok()?.response).ok()
    }

    /// Silence, and any answer that is not about the chunks, ends the inquiry.
    async fn ask_about(
        &self,
        file: &Subject,
        suspects: impl Iterator<Item = ChunkId>,
    ) -> Option<(Signed<Response>, String)> {
        let suspects: Vec<Vec<u8>> = suspects.take(MOST_SUSPECTS).map(|id| id.to_vec()).collect();
        for chunks in suspects.chunks(CHUNKS_PER_CALL) {
            let response = self.ask_once(file, chunks).await?;
            match admission(&file.version, file.layout.chunks(), &response) {
                Some(admitted) => return Some((response, admitted)),
                None if matches!(response.answer, Answer::Holds(..)) => {}
                None => break,
            }
        }
        None
    }
}
