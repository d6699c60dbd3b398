//! Deduplication: letting a later owner share the chunks that an earlier one committed.
//!
//! A root is no secret, so knowing one earns nothing. A file gets shared chunks in only two ways:
//! its owner uploads all of them, or answers an ownership challenge.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    Challenge, ChunkId, Digest, FileId, PartyId, Root, Row, Scope, Table, Version,
};
use holdproof_runtime::{
    Ration, RpcError, blocking,
    db::{self, Conn},
};
use holdproof_schemes::{Dedup, Kept, Layout, Plugin};
use subtle::ConstantTimeEq;
use tonic::{Code, Status};

use crate::{
    Server,
    access::changing,
    index::{
        Holder, attachments, chunks,
        files::{self, File},
        released, shared, usage, versions,
    },
    prove::{Source, Stop, require_token},
};

const READS_AT_ONCE: usize = 4;

/// Shared chunks, as they were found.
struct Shared {
    holder: Holder,
    first: Version,
    table: Table,
    scheme: Arc<dyn Plugin>,
    _memory: Ration,
}

impl Server {
    /// Sets an ownership challenge, if there are chunks to share.
    pub(crate) async fn claim(
        &self,
        owner: PartyId,
        request: pb::ClaimRequest,
    ) -> Result<pb::ClaimResponse, RpcError> {
        match self.set_challenge(owner, request).await.map_err(Status::from) {
            // Their last owner removed them meanwhile, so there is nothing to share.
            Err(status) if status.code() == Code::Aborted => Ok(pb::ClaimResponse::default()),
            reply => Ok(reply?),
        }
    }

    async fn set_challenge(
        &self,
        owner: PartyId,
        request: pb::ClaimRequest,
    ) -> Result<pb::ClaimResponse, RpcError> {
        let (id, scheme) = (FileId::parse(&request.file)?, request.scheme.as_str());
        self.require_enabled(scheme)?;
        let dedup = self.registry.for_id(scheme).ok().and_then(|scheme| scheme.profile().dedup);
        let dedup =
            dedup.ok_or_else(|| Status::invalid_argument("that scheme does not deduplicate"))?;
        let holder = Holder::shared(scheme, Root::parse(&request.root)?);
        self.quotas.check_new_file(&mut self.db.read().await?, owner).await?;
        let mut made = Vec::new();
        loop {
            let mut tx = self.db.write().await?;
            let file =
                files::lock(&mut tx, id, owner, scheme).await?.owned_by(owner)?.not_deleted()?;
            if file.version > 0 || file.scheme != scheme {
                return Err(Status::failed_precondition("only a new file can claim").into());
            }
            if file.holder.is_shared() {
                // An earlier attempt got this far, perhaps with other content. It starts again.
                release(&mut tx, &file).await?;
                tx.commit().await?;
                continue;
            }
            let found = shared::lock(&mut tx, &holder).await?.is_some();
            shared::spend_challenge(&mut tx, id).await?;
            if !found {
                return Ok(tx.commit().await.map(|()| pb::ClaimResponse::default())?);
            }
            shared::add_challenges(&mut tx, &holder, &made).await?;
            if let Some(seed) = shared::give_challenge(&mut tx, &holder, id).await? {
                let batch =
                    attachments::newest_batch(&mut tx, &holder).await?.map(|it| it.to_wire());
                tx.commit().await?;
                let blocks = self.find_shared(owner, holder).await?.layout().blocks();
                let challenge =
                    Challenge::new(seed.0, Scope::Sample(dedup.ownership_sample.min(blocks)));
                return Ok(pb::ClaimResponse { challenge: Some(challenge.to_wire()), batch });
            }
            tx.commit().await?;
            match self.make_challenges(self.find_shared(owner, holder.clone()).await?, dedup).await
            {
                Ok(challenges) => made = challenges,
                // Our copy is damaged. An upload proves ownership too, and mends it.
                Err(Stop::Answer(_)) => return Ok(pb::ClaimResponse::default()),
                Err(Stop::Error(error)) => return Err(error),
            }
        }
    }

    /// Spends the file's challenge. If the response is right, the file has the shared chunks.
    pub(crate) async fn link(
        &self,
        owner: PartyId,
        request: pb::ProveOwnershipRequest,
    ) -> Result<bool, RpcError> {
        let mut tx = self.db.write().await?;
        let file = files::lock(&mut tx, FileId::parse(&request.file)?, owner, "").await?;
        let file = file.owned_by(owner)?.not_deleted()?;
        let Some(holder) = shared::claimed_by(&mut tx, file.id).await? else { return Ok(false) };
        // If the last owner has removed the chunks meanwhile, the challenge went with them.
        shared::lock(&mut tx, &holder).await?;
        let expected = shared::spend_challenge(&mut tx, file.id).await?;
        let accepted =
            file.version == 0 && expected.is_some_and(|it| it.ct_eq(&request.response).into());
        if accepted {
            released::remove_now(&mut tx, &file.holder).await?;
            files::set_holder(&mut tx, file.id, &holder).await?;
            let charge = chunks::charge_of_all(&mut tx, &holder).await?;
            self.quotas.charge(&mut tx, &file, charge - file.charged).await?;
        }
        tx.commit().await?;
        Ok(accepted)
    }

    /// Answers a challenge from the chunks that the file has been linked to.
    pub(crate) async fn check_copy(
        &self,
        owner: PartyId,
        request: pb::CheckCopyRequest,
    ) -> Result<Vec<u8>, RpcError> {
        let file = files::find(&mut self.db.read().await?, FileId::parse(&request.file)?).await?;
        let file = file.filter(|file| file.owner == owner && file.holder.is_shared());
        let file = file.ok_or_else(|| Status::permission_denied("prove ownership first"))?;
        let challenge = Challenge::from_wire(request.challenge)?;
        let shared = Arc::new(self.find_shared(owner, file.holder.clone()).await?);
        let source = Source {
            holder: &file.holder,
            geometry: shared.scheme.profile().geometry,
            access: None,
        };
        // The memory is in use until the proof is made.
        let (_memory, layout) = (shared.clone(), shared.layout());
        require_token(&challenge.scope, &layout, None)?;
        let proof = self.run_prover(source, move || {
            let query = shared.scheme.query(file.id, layout, challenge)?;
            shared
                .scheme
                .prover(&shared.first.commit().params, Kept::default(), &query)
                .map(|prover| (query, prover))
        });
        match proof.await {
            Ok((_, proof)) => Ok(proof),
            Err(Stop::Answer(_)) => Ok(Vec::new()),
            Err(Stop::Error(error)) => Err(error),
        }
    }

    async fn find_shared(&self, caller: PartyId, holder: Holder) -> Result<Shared, RpcError> {
        let first =
            shared::find(&mut self.db.read().await?, &holder).await?.ok_or_else(changing)?;
        let _memory = self.memory.take(caller, first.commit().rows).await;
        let mut conn = self.db.read().await?;
        let table =
            versions::table(&mut conn, &holder, first.commit()).await?.ok_or_else(changing)?;
        let scheme = self
            .registry
            .for_commit(first.commit())
            .map_err(|e| Status::unimplemented(e.to_string()))?;
        Ok(Shared { holder, first, table, scheme, _memory })
    }

    /// Prepares a set of challenges and responses in one read of the chunks (Algorithm 3). Each
    /// chunk is checked against its id, so that damage cannot become the expected answer.
    async fn make_challenges(
        &self,
        shared: Shared,
        dedup: Dedup,
    ) -> Result<Vec<(Digest, Vec<u8>)>, Stop> {
        let (layout, geometry) = (shared.layout(), shared.scheme.profile().geometry);
        let Shared { holder, first, scheme, .. } = shared;
        let (chunks, scope) =
            (layout.chunks().to_vec(), Scope::Sample(dedup.ownership_sample.min(layout.blocks())));
        let start = move |_| {
            let query = scheme.query(
                first.commit().file,
                layout.clone(),
                Challenge::fresh(scope.clone()),
            )?;
            scheme
                .prover(&first.commit().params, Kept::default(), &query)
                .map(|prover| (query, prover))
        };
        let provers = blocking(move || {
            (0..dedup.ownership_responses).map(start).collect::<Result<Arc<[_]>, _>>()
        });
        let provers = provers.await.map_err(|error| Status::internal(error.to_string()))?;
        let source = Source { holder: &holder, geometry, access: None };
        let reads = stream::iter(chunks).enumerate().map(|(index, row): (usize, Row)| {
            let provers = provers.clone();
            async move {
                let stored = chunks::find(&mut self.db.read().await?, source.holder, &[row.id])
                    .await?
                    .remove(&row.id);
                let whole = 0..row.len.into();
                let data = self
                    .read_chunk(source, row.id, stored, &[whole])
                    .await?
                    .pop()
                    .unwrap_or_default();
                let feed = move || {
                    provers.iter().for_each(|(query, prover)| query.feed(&**prover, index, &data));
                    ChunkId::of(&data) == row.id
                };
                let lacking = Stop::Answer(holdproof_records::Answer::LacksChunk(row.id));
                if blocking(feed).await { Ok(()) } else { Err(lacking) }
            }
        });
        reads.buffer_unordered(READS_AT_ONCE).try_collect::<()>().await?;
        let finish = move || {
            provers
                .iter()
                .map(|(query, prover)| (Digest(query.challenge().seed), prover.finish()))
                .collect()
        };
        Ok(blocking(finish).await)
    }
}

impl Shared {
    fn layout(&self) -> Arc<Layout> {
        Layout::new(self.scheme.profile().geometry, &self.table).into()
    }
}

/// Opens a file's committed chunks to later owners, and gives their holder. If someone else has
/// committed them meanwhile, these take the place of theirs: ours have only just been checked.
pub(crate) async fn share(
    tx: &mut Conn,
    file: &File,
    version: &Version,
) -> Result<Holder, db::Error> {
    let holder = Holder::shared(&file.scheme, version.commit().root);
    if file.holder != holder {
        shared::lock_or_add(tx, &holder, version).await?;
        released::finish(tx, &holder).await?;
        chunks::transfer(tx, &file.holder, &holder).await?;
        attachments::transfer(tx, &file.holder, &holder).await?;
        files::set_holder(tx, file.id, &holder).await?;
    }
    Ok(holder)
}

/// Takes away all that a file holds. Shared chunks go only with their last file.
pub(crate) async fn release(tx: &mut Conn, file: &File) -> Result<(), db::Error> {
    if file.holder.is_shared() {
        shared::lock(tx, &file.holder).await?;
        files::set_holder(tx, file.id, &file.id.into()).await?;
        if shared::remove_if_unused(tx, &file.holder).await? {
            released::remove_in_steps(tx, &file.holder).await?;
        }
    }
    shared::spend_challenge(tx, file.id).await?;
    // Only a deleted file's id is never used again.
    match file.deletion {
        Some(_) => released::remove_in_steps(tx, &file.id.into()).await?,
        None => released::remove_now(tx, &file.id.into()).await?,
    }
    usage::add(tx, file, -file.charged).await.map(drop)
}
