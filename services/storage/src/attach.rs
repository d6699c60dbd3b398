//! Taking in attachments.

use holdproof_proto::v1 as pb;
use holdproof_records::{Batch, Digest, FileId, PartyId};
use holdproof_runtime::RpcError;
use tonic::Status;

use crate::{
    Server,
    index::{attachments, files},
};

const MAX_LEN: usize = 1 << 20;
/// From one owner, for one file or for all of its own. Counting by owner keeps one from using up
/// another's room.
const MAX_COUNT: u64 = 1024;

impl Server {
    /// Says if the attachment is now held.
    pub(crate) async fn attach(
        &self,
        owner: PartyId,
        request: pb::AttachRequest,
    ) -> Result<bool, RpcError> {
        let (id, digest) = (FileId::parse(&request.file)?, Digest::parse(&request.digest)?);
        let mut conn = self.db.read().await?;
        let file =
            files::find(&mut conn, id).await?.map(|file| file.owned_by(owner)).transpose()?;
        if request.content.is_empty() {
            let holders = [file.map_or(owner.into(), |file| file.holder), owner.into()];
            return Ok(attachments::find(&mut conn, &holders, digest).await?.is_some());
        }
        drop(conn);
        let batch = request.batch.map(|batch| Batch::from_wire(Some(batch))).transpose()?;
        let named =
            Digest::of(&request.content) == digest && batch.is_none_or(|it| it.digest == digest);
        if request.content.len() > MAX_LEN || !named {
            return Err(Status::invalid_argument(
                "the attachment is too long, or misses its digest",
            )
            .into());
        }
        let scheme =
            file.ok_or_else(|| Status::failed_precondition("upload the file first"))?.scheme;
        let mut tx = self.db.write().await?;
        let file =
            files::lock(&mut tx, id, owner, &scheme).await?.owned_by(owner)?.not_deleted()?;
        let holder = if batch.is_some() { file.holder.clone() } else { owner.into() };
        let new = attachments::put(&mut tx, &holder, owner, batch, &request.content).await?;
        if attachments::count(&mut tx, &holder, owner).await? > MAX_COUNT {
            return Err(Status::resource_exhausted(format!(
                "the limit is {MAX_COUNT} attachments"
            ))
            .into());
        }
        if new && batch.is_some() {
            self.quotas.charge(&mut tx, &file, request.content.len() as i64).await?;
        }
        tx.commit().await?;
        Ok(true)
    }
}
