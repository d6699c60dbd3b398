//! Signing for what is stored, so that a dispute need not rest on a proof or its tags.

use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, ChunkId};
use holdproof_runtime::{RpcError, blocking};
use tonic::Status;

use crate::{
    Server,
    access::Access,
    index::chunks,
    prove::{Source, Stop},
};

const MAX_CHUNKS: usize = 64;

impl Server {
    pub(crate) async fn exhibit(
        &self,
        access: &Access,
        ids: &[Vec<u8>],
    ) -> Result<pb::Signed, RpcError> {
        match self.first_not_whole(access, ids).await {
            Ok(answer) | Err(Stop::Answer(answer)) => self.respond(access, None, answer).await,
            Err(Stop::Error(error)) => Err(error),
        }
    }

    async fn first_not_whole(&self, access: &Access, ids: &[Vec<u8>]) -> Result<Answer, Stop> {
        let ids: Vec<ChunkId> = ids
            .iter()
            .take(MAX_CHUNKS + 1)
            .map(|id| ChunkId::parse(id))
            .collect::<Result<_, _>>()?;
        let last = *ids.last().filter(|_| ids.len() <= MAX_CHUNKS).ok_or_else(|| {
            Status::invalid_argument(format!("ask about 1 to {MAX_CHUNKS} chunks"))
        })?;
        let mut conn = self.db.read().await?;
        let held = self.resolve(&mut conn, access).await?.map_err(Stop::Answer)?;
        let index = chunks::find(&mut conn, &held.holder, &ids).await?;
        drop(conn);
        let geometry = held.scheme.profile().geometry;
        let source = Source { holder: &held.holder, geometry, access: Some(access) };
        for id in ids {
            let stored = index.get(&id).copied();
            let whole = 0..stored.map_or(0, |chunk| chunk.row.len.into());
            let data =
                self.read_chunk(source, id, stored, &[whole]).await?.pop().unwrap_or_default();
            let hash = blocking(move || ChunkId::of(&data)).await;
            if hash != id {
                return Ok(Answer::Holds(id, hash));
            }
        }
        Ok(Answer::Holds(last, last))
    }
}
