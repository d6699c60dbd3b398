//! Leasing tokens. All who audit a deduplicated file draw on the same batches, and the key server
//! sees to it that no two of them get the same token.

use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::{Batch, Token};
use holdproof_runtime::within;
use holdproof_schemes::{Plugin, plan::Strength};

use crate::{
    Error, Subject, Verifier,
    ledger::{
        batches::{self, HeldBatch},
        tokens::{self, Lot},
    },
};

impl Verifier {
    /// Leases the next subset of a batch. Gives its tokens, none if the batch is used up, and what
    /// is left of the batch.
    pub async fn lease(
        &self,
        scheme: &dyn Plugin,
        audit_key: &[u8],
        batch: Batch,
    ) -> Result<(Vec<Token>, HeldBatch), Error> {
        // Only those who have the audit key can name the batch, and so use it up.
        let name =
            blake3::derive_key("holdproof v1 lease name", &[audit_key, &batch.salt].concat());
        let mut keys = KeysClient::new(self.keys.transport());
        let reply =
            within(self.patience, keys.lease(pb::LeaseRequest { name: name.to_vec() })).await;
        let subset =
            reply.map_err(|status| Error::NoLease(self.keys.explain(&status)))?.get_ref().subset;
        let size = scheme.profile().dedup.map_or(0, |dedup| dedup.lease.into());
        let bound = |subsets: u64| subsets.saturating_mul(size).min(batch.count.into()) as u32;
        let indices = bound(subset)..bound(subset.saturating_add(1));
        let left = HeldBatch { batch, unleased: (batch.count - indices.end).into() };
        let tokens = indices.map(|index| scheme.leased_token(audit_key, &batch, index));
        Ok((tokens.collect::<Result<_, _>>()?, left))
    }

    /// Leases from a batch that is strong enough, and says if there was one to try.
    pub(crate) async fn refill(&self, file: &Subject, strength: Strength) -> Result<bool, Error> {
        let needed = strength.token_blocks(&file.scheme.profile(), file.layout.blocks());
        let known = batches::all(&mut self.db.read().await?, file.id()).await?;
        let usable =
            known.into_iter().find(|held| held.unleased > 0 && held.batch.sample >= needed);
        let Some(held) = usable else { return Ok(false) };
        let (leased, left) = self.lease(&*file.scheme, &file.audit_key, held.batch).await?;
        let mut tx = self.db.write().await?;
        if left.unleased >= held.unleased {
            // It has lost count, so any of the batch's other tokens may have been used too.
            batches::add(&mut tx, file.id(), &HeldBatch { unleased: 0, ..left }).await?;
            tx.commit().await?;
            return Err(Error::NoLease(
                "the key server, which has leased the same tokens twice".into(),
            ));
        }
        batches::add(&mut tx, file.id(), &left).await?;
        for lot in Lot::pack(&leased) {
            tokens::add(&mut tx, file.id(), &lot).await?;
        }
        tx.commit().await?;
        Ok(true)
    }
}
