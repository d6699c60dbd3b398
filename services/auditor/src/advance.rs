//! Hearing of a new version from its owner. Without this, a server could go on proving the old one.

use holdproof_proto::v1::{self as pb, advance_request::Part};
use holdproof_records::{PartyId, TableBuilder, Version};
use holdproof_runtime::{RpcError, next_message};
use holdproof_verifier::{Error, ledger};
use tonic::{Status, Streaming};

use crate::{Auditor, owners::unknown};

impl Auditor {
    pub(crate) async fn advance(
        &self,
        owner: PartyId,
        mut stream: Streaming<pb::AdvanceRequest>,
    ) -> Result<(), RpcError> {
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|it| it.part)
        else {
            return Err(Status::invalid_argument("the version comes first").into());
        };
        let version = Version::from_wire(Some(header))?;
        let _memory = self.memory.take(owner, 2 * version.commit().rows).await;
        let known = match self.verifier.watched(version.commit().file).await {
            Ok(known) if known.version.commit().signer() == owner => known,
            Err(Error::Database(error)) => return Err(error.into()),
            _ => return Err(unknown().into()),
        };
        if !version.follows(&known.version) {
            return Ok(());
        }
        let parent =
            (version.commit().parent == Some(known.version.as_parent())).then_some(&known.table);
        let mut table = TableBuilder::new(version.commit());
        while let Some(message) = next_message(&mut stream).await? {
            match message.part {
                Some(Part::Page(page)) if page.kept == 0 || parent.is_some() => {
                    table.push(&page, parent)?
                }
                _ => return Err(Status::failed_precondition("send the whole record table").into()),
            }
        }
        let (table, mut tx) = (table.finish()?, self.verifier.db.write().await?);
        ledger::advance(&mut tx, &version, &table, Some(&known.table)).await?;
        Ok(tx.commit().await?)
    }
}
