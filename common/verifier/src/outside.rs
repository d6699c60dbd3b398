//! All that an audit needs from outside the ledger, and how a [`Verifier`] gets it over the network.

use std::time::Duration;

use holdproof_proto::v1 as pb;
use holdproof_records::{Table, TableBuilder, Version, random};
use holdproof_runtime::within;
use holdproof_schemes::{Query, plan::Strength};
use tonic::Status;

use crate::{Error, Subject, Verifier};

/// The slowest store that is still given time to answer: its reading speed, and its time to seek.
const BYTES_PER_SECOND: u64 = 4 << 20;
const PER_READ: Duration = Duration::from_millis(10);
/// The longest that a chunk can be.
const CHUNK_BYTES: u64 = 4 << 20;

/// The storage server, the key server, and chance.
pub(crate) trait Outside: Sync {
    /// `query` is what the request comes to.
    fn prove(
        &self,
        request: pb::ProveRequest,
        query: &Query,
    ) -> impl Future<Output = Result<pb::ProveResponse, Status>> + Send;

    fn exhibit(
        &self,
        request: pb::ExhibitRequest,
    ) -> impl Future<Output = Result<pb::ExhibitResponse, Status>> + Send;

    fn table(
        &self,
        access: pb::Access,
        version: &Version,
    ) -> impl Future<Output = Result<Table, Status>> + Send;

    /// Gets more tokens, and says if there were any to try for.
    fn more_tokens(
        &self,
        file: &Subject,
        strength: Strength,
    ) -> impl Future<Output = Result<bool, Error>> + Send;

    /// Why the storage server did not answer, for a person.
    fn explain(&self, status: &Status) -> String;

    /// For a challenge.
    fn seed(&self) -> [u8; 32];
}

impl Outside for Verifier {
    async fn prove(
        &self,
        request: pb::ProveRequest,
        query: &Query,
    ) -> Result<pb::ProveResponse, Status> {
        let (reads, bytes) = query.reads().fold((0, 0), |(reads, bytes), span| {
            (reads + 1, bytes + span.data.end - span.data.start)
        });
        Ok(within(self.time_to_read(reads, bytes), self.storage().prove(request))
            .await?
            .into_inner())
    }

    async fn exhibit(&self, request: pb::ExhibitRequest) -> Result<pb::ExhibitResponse, Status> {
        let chunks = request.chunks.len();
        let deadline = self.time_to_read(chunks as u32, chunks as u64 * CHUNK_BYTES);
        Ok(within(deadline, self.storage().exhibit(request)).await?.into_inner())
    }

    async fn table(&self, access: pb::Access, version: &Version) -> Result<Table, Status> {
        self.fetch_table(access, version).await
    }

    async fn more_tokens(&self, file: &Subject, strength: Strength) -> Result<bool, Error> {
        self.refill(file, strength).await
    }

    fn explain(&self, status: &Status) -> String {
        self.link.explain(status)
    }

    fn seed(&self) -> [u8; 32] {
        random()
    }
}

impl Verifier {
    /// Fetches the record table of a version.
    pub async fn fetch_table(
        &self,
        access: pb::Access,
        version: &Version,
    ) -> Result<Table, Status> {
        let request = pb::GetTableRequest { access: Some(access) };
        let wrong = |error: holdproof_records::Error| Status::internal(error.to_string());
        let allowance = Duration::from_micros(100) * version.commit().rows as u32;
        within(self.patience + allowance, async {
            let mut pages = self.storage().get_table(request).await?.into_inner();
            let mut table = TableBuilder::new(version.commit());
            while let Some(page) = pages.message().await? {
                table.push(&page, None).map_err(wrong)?;
            }
            table.finish().map_err(wrong)
        })
        .await
    }

    /// The deadline for an answer that takes this much reading.
    pub fn time_to_read(&self, reads: u32, bytes: u64) -> Duration {
        self.patience + PER_READ * reads + Duration::from_secs(bytes / BYTES_PER_SECOND)
    }
}
