//! `put` under a scheme that deduplicates.
//!
//! The file is read for its fingerprint, which gives its key; again for its root, which tells if
//! the server has it; and a third time either to upload it, or to prove that we have it.

use std::{collections::HashSet, sync::Arc};

use futures::TryStreamExt;
use holdproof_proto::v1::{self as pb, keys_client::KeysClient};
use holdproof_records::{
    Batch, Challenge, Row, Scope, Secret, Table,
    chunk::{ChunkCodec, Chunking},
    oprf::{self, Fingerprint},
    random,
};
use holdproof_runtime::{blocking, db, within};
use holdproof_schemes::{Claim, Kept, Layout, Plugin, Tagging, TokenOrder};
use holdproof_verifier::ledger::batches::HeldBatch;
use subtle::ConstantTimeEq;
use tonic::Code;

use super::put::Sent;
use crate::{
    catalog::Entry,
    error::Error,
    session::Session,
    transfer::{
        copy::LocalCopy,
        seal::{Cuts, Piece, Tagger, each_piece},
        source::Source,
    },
};

/// A file whose key and record table are known.
struct Keyed<'a> {
    entry: &'a Entry,
    scheme: &'a Arc<dyn Plugin>,
    secret: &'a Secret,
    copy: LocalCopy<'a>,
    layout: Arc<Layout>,
    params: &'a [u8],
}

/// What came of being linked to an earlier owner's chunks.
struct Linked {
    /// Their batch of tokens, if it is right and is what we would have made.
    batch: Option<Batch>,
    /// What it took to mend the chunks.
    bytes_sent: u64,
}

impl Session<'_> {
    pub(super) async fn send_shared(
        &self,
        entry: &Entry,
        source: &Source,
        scheme: &Arc<dyn Plugin>,
        order: TokenOrder,
    ) -> Result<Sent, Error> {
        self.console.progress.inc_length(2 * source.size().unwrap_or_default());
        // Fixed chunks are cut alike under any key.
        let unkeyed = ChunkCodec::new(&Secret::random(), Chunking::Fixed).into();
        let (fingerprint, _) = self.fingerprint(source, unkeyed, |_| ()).await?;
        let secret = self.shared_secret(&fingerprint).await?;

        let (codec, tagging) = (
            Arc::new(ChunkCodec::new(&secret, Chunking::Fixed)),
            self.tagging(entry, &secret, Some(order.clone())).await?,
        );
        let (sealer, tagger) = (codec.clone(), Tagger::new(vec![tagging.clone()]));
        let (again, rows) = self
            .fingerprint(source, codec.clone(), move |piece| {
                let (index, data) = (piece.index, piece.seal(&sealer));
                tagger.tag(index, Row::of(&data), data).row
            })
            .await?;
        // Other content under this key could be read by everyone who has the first content.
        if !bool::from(again.expose().ct_eq(fingerprint.expose())) {
            return Err(Error::Changed);
        }
        let table = Table::new(rows).map_err(db::Error::from)?;
        source.check_unchanged(table.plaintext_len())?;
        let mut setup = blocking(move || tagging.finish()).await;

        let copy =
            LocalCopy { source, table: &table, parity: None, codec, differs: || Error::Changed };
        let layout = Layout::new(scheme.profile().geometry, &table).into();
        let file = Keyed { entry, scheme, secret: &secret, copy, layout, params: &setup.params };
        let linked = self.link(&file, &order).await?;
        let mut bytes = match &linked {
            Some(linked) => linked.bytes_sent,
            None => {
                let held = self.chunks_held_of(entry, &table).await?;
                self.upload(entry, file.copy.chunks(Tagger::new(Vec::new()))?, &held)
                    .await?
                    .bytes_sent
            }
        };

        let mut batches = Vec::new();
        if let Some(theirs) = linked.as_ref().and_then(|linked| linked.batch) {
            let (tokens, left) = self.verifier.lease(&**scheme, &setup.audit_key, theirs).await?;
            (setup.tokens, batches) = (tokens, vec![left]);
        }
        // A batch that is nearly all leased would soon leave our auditor with nothing.
        if batches.iter().all(|held| held.unleased < u64::from(order.count).div_ceil(4)) {
            let sealed = setup.attachment.take().unwrap_or_default();
            let mut ours = HeldBatch::whole(order.batch(&sealed));
            if setup.tokens.is_empty() {
                (setup.tokens, ours) =
                    self.verifier.lease(&**scheme, &setup.audit_key, ours.batch).await?;
            }
            bytes += self.attach(entry, sealed, Some(ours.batch)).await?;
            batches.push(ours);
        }
        Ok(Sent {
            secret,
            size: table.plaintext_len(),
            table,
            parity: None,
            setup,
            batches,
            bytes,
            linked: linked.is_some(),
        })
    }

    /// The file's fingerprint, and what `work` makes of each chunk meanwhile.
    async fn fingerprint<T: Send + 'static>(
        &self,
        source: &Source,
        codec: Arc<ChunkCodec>,
        work: impl Fn(Piece) -> T + Send + Sync + 'static,
    ) -> Result<(Secret, Vec<T>), Error> {
        let mut parts = each_piece(source, codec, Cuts::Fresh(None), move |piece| {
            (Fingerprint::part(&piece.plaintext), piece.plaintext.len() as u64, work(piece))
        });
        let (mut fingerprint, mut results) = (Fingerprint::default(), Vec::new());
        while let Some((part, len, result)) = parts.try_next().await? {
            self.console.progress.inc(len);
            fingerprint.push(&part);
            results.push(result);
        }
        Ok((fingerprint.finish(), results))
    }

    async fn shared_secret(&self, fingerprint: &Secret) -> Result<Secret, Error> {
        let (link, (client, blinded)) = (&self.verifier.keys, oprf::Client::blind(fingerprint));
        let mut keys = KeysClient::new(link.transport());
        let reply =
            within(self.verifier.patience, keys.evaluate(pb::EvaluateRequest { blinded })).await;
        let reply = reply.map_err(|status| match status.code() {
            Code::ResourceExhausted | Code::PermissionDenied => Error::from_call(link)(status),
            _ => Error::Unreachable(format!(
                "a deduplicated file gets its key from {}",
                link.explain(&status)
            )),
        })?;
        let secret = client.finish(
            &reply.get_ref().evaluated,
            &reply.get_ref().proof,
            &self.identity.oprf_key,
        );
        secret.map_err(|error| Error::Refused(format!("the key server cannot be trusted: {error}")))
    }

    /// Proves ownership of chunks that the server has, and has it prove in turn that they are whole.
    /// `None` means that the file has to be uploaded.
    async fn link(&self, file: &Keyed<'_>, wanted: &TokenOrder) -> Result<Option<Linked>, Error> {
        let (id, root) = (file.entry.id.to_vec(), file.copy.table.root().to_vec());
        let request =
            pb::ClaimRequest { file: id.clone(), scheme: file.entry.scheme.clone(), root };
        let reply = self
            .ask_storage_to_read(file.copy.table, self.verifier.storage().claim(request))
            .await?;
        let Ok(challenge) = Challenge::from_wire(reply.challenge) else { return Ok(None) };
        let query = file.scheme.query(file.entry.id, file.layout.clone(), challenge)?;
        let prover = file.scheme.prover(file.params, Kept::default(), &query)?;

        // Whoever made the batch may have made it wrong, so it is made again and compared.
        let alike =
            |batch: &Batch| (batch.count, batch.sample) == (wanted.count, wanted.scope.blocks());
        let offered = Batch::from_wire(reply.batch).ok().filter(alike);
        let order = offered.map(|batch| TokenOrder::of(&batch, wanted.layout));
        let mut check = self.whole_file_check(file).await?;
        let mut taggings = vec![check.clone()];
        if order.is_some() {
            taggings.push(self.tagging(file.entry, file.secret, order.clone()).await?);
        }
        self.read_copy(
            &file.copy,
            Tagger::proving(taggings.clone(), Some((query, prover.clone()))),
        )
        .await?;
        let (response, remade) = blocking(move || {
            (prover.finish(), taggings.get(1).and_then(|it| it.finish().attachment))
        })
        .await;
        let batch = offered.filter(|batch| {
            order.zip(remade).is_some_and(|(order, it)| order.batch(&it) == *batch)
        });

        let request = pb::ProveOwnershipRequest { file: id, response };
        if !self.ask_storage(self.verifier.storage().prove_ownership(request)).await?.accepted {
            return Ok(None);
        }
        // We may delete our copy after this, so theirs has to be whole. First we send what the
        // server finds damaged; if that is not enough, everything.
        let (mut bytes_sent, mut trust) = (0, [true, false].into_iter());
        while !self.copy_is_whole(file, check).await? {
            let held = match trust.next() {
                Some(true) => self.chunks_held_of(file.entry, file.copy.table).await?,
                Some(false) => HashSet::new(),
                None => return Err(Error::StillDamaged("it does not hash to what we have".into())),
            };
            check = self.whole_file_check(file).await?;
            self.console.progress.inc_length(file.copy.table.plaintext_len());
            bytes_sent += self
                .upload(file.entry, file.copy.chunks(Tagger::new(vec![check.clone()]))?, &held)
                .await?
                .bytes_sent;
        }
        Ok(Some(Linked { batch, bytes_sent }))
    }

    /// Starts on one fresh token over the whole file.
    async fn whole_file_check(&self, file: &Keyed<'_>) -> Result<Arc<dyn Tagging>, Error> {
        let layout = file.scheme.profile().geometry.fixed(file.copy.table.plaintext_len(), None);
        let order = TokenOrder {
            count: 1,
            scope: Scope::Range(0..layout.blocks()),
            layout,
            salt: random(),
        };
        self.tagging(file.entry, file.secret, Some(order)).await
    }

    async fn copy_is_whole(
        &self,
        file: &Keyed<'_>,
        check: Arc<dyn Tagging>,
    ) -> Result<bool, Error> {
        let mut setup = blocking(move || check.finish()).await;
        let token = setup.tokens.pop().ok_or(holdproof_schemes::Error::Malformed("token"))?;
        let request = pb::CheckCopyRequest {
            file: file.entry.id.to_vec(),
            challenge: Some(token.challenge.to_wire()),
        };
        let reply = self
            .ask_storage_to_read(file.copy.table, self.verifier.storage().check_copy(request))
            .await?;
        let query = file.scheme.query(file.entry.id, file.layout.clone(), token.challenge)?;
        let claim = Claim {
            params: file.params,
            audit_key: &setup.audit_key,
            expected: &token.expected,
            query: &query,
        };
        Ok(file.scheme.verify(&claim, &reply.proof)?.is_ok())
    }
}
