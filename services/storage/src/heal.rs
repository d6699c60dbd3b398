//! Taking a lost chunk back from an auditor.
//!
//! The chunk must hash to an id in the table that the owner has signed, and nothing that the owner has
//! stored whole is replaced. So an auditor can restore, and can never change, add or remove.

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Row};
use holdproof_runtime::{RpcError, detached};
use holdproof_schemes::Geometry;
use tonic::Status;

use crate::{
    Server,
    access::{Access, Held, changing},
    index::{
        Holder,
        chunks::{self, Stored},
        files,
    },
    write::rescue,
};

impl Server {
    pub(crate) async fn heal(
        self: Arc<Self>,
        access: Access,
        chunk: pb::Chunk,
    ) -> Result<(), RpcError> {
        let refuse = |why: &str| Err(Status::failed_precondition(why).into());
        let Ok((Held { version, scheme, holder, .. }, table, _memory)) =
            self.resolve_table(&access).await?
        else {
            return refuse("that version is not the current one, or its record table is lost");
        };
        if version.commit().is_in_place() {
            return refuse(
                "adopted files cannot be repaired, because Holdproof never writes to a place",
            );
        }
        let (id, geometry) = (ChunkId::parse(&chunk.id)?, scheme.profile().geometry);
        if holder.is_shared() || !table.rows().contains(&Row { id, len: chunk.data.len() as u32 }) {
            return refuse("the file does not have that chunk, or shares it with other owners");
        }
        let before = chunks::find(&mut self.db.read().await?, &holder, &[id]).await?.remove(&id);
        if let Some(before) = before
            && !self.may_replace(&holder, geometry, before).await?
        {
            return refuse("that chunk is as its owner stored it");
        }
        let turn = self.writer.turn().await;
        let written = detached(self.clone().write(geometry, chunk, turn)).await?;
        self.flush(&[written.stored]).await?;

        let (commit, mut tx) = (version.commit(), self.db.write().await?);
        files::lock(&mut tx, commit.file, commit.signer(), &files::scheme_of(commit)).await?;
        let now = chunks::find(&mut tx, &holder, &[id]).await?.remove(&id);
        let is_current = self.resolve(&mut tx, &access).await?.is_ok();
        if !is_current || now.map(|it| it.object) != before.map(|it| it.object) {
            return Err(changing().into());
        }
        // A committed chunk has been paid for, so no quota changes.
        rescue(&mut tx, &[written.stored]).await?;
        chunks::discard(&mut tx, &holder, &[id]).await?;
        chunks::insert(&mut tx, &[(holder.clone(), written.stored)], None).await?;
        chunks::set_healed(&mut tx, &holder, id).await?;
        tx.commit().await?;
        written.keep();
        self.garbage_added.notify_one();
        tracing::info!(file = %commit.file, chunk = %id, "an auditor has put a chunk back");
        Ok(())
    }

    /// An id does not cover the tags, so what an earlier healing left may be wrong and look whole.
    async fn may_replace(
        &self,
        holder: &Holder,
        geometry: Geometry,
        chunk: Stored,
    ) -> Result<bool, RpcError> {
        if chunks::is_healed(&mut self.db.read().await?, holder, chunk).await? {
            return Ok(true);
        }
        Ok(!self.is_whole(geometry, chunk).await?)
    }
}
