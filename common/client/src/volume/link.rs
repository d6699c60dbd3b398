//! Storing under a scheme that deduplicates.
//!
//! The file is read for its fingerprint, which gives its key; again for its root, which tells if
//! the server has it; and a third time either to upload it, or to prove that we have it.

use std::{collections::HashSet, sync::Arc};

use futures::TryStreamExt;
use holdproof_proto::v1 as pb;
use holdproof_records::{
    Batch, Challenge, Row, Scope, Secret, Table,
    chunk::{ChunkCodec, Chunking},
    oprf::Fingerprint,
    random,
};
use holdproof_runtime::{blocking, db};
use holdproof_schemes::{Claim, Kept, Layout, Plugin, Setup, Tagging, TokenOrder};
use holdproof_verifier::ledger::batches::HeldBatch;
use subtle::ConstantTimeEq;

use super::{Volume, commit::Sent};
use crate::{
    chunks::{
        copy::LocalCopy,
        cut::{Cuts, Piece},
        seal::{Tagger, each_piece},
    },
    disk::source::Source,
    error::Error,
};

/// A file whose key and record table are known.
struct Keyed<'a> {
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

impl Volume {
    pub(super) async fn send_shared(
        &self,
        source: &Source,
        order: TokenOrder,
    ) -> Result<Sent, Error> {
        // The table comes from this very source, so a later reading differs only if that changes.
        self.link_or_upload(source, order).await.map_err(|error| error.if_differs(Error::Changed))
    }

    async fn link_or_upload(&self, source: &Source, order: TokenOrder) -> Result<Sent, Error> {
        let scheme = &self.scheme()?;
        self.progress().grow(2 * source.size().unwrap_or_default());
        // Fixed chunks are cut alike under any key.
        let unkeyed = ChunkCodec::new(&Secret::random(), Chunking::Fixed).into();
        let (fingerprint, _) = self.fingerprint(source, unkeyed, |_| ()).await?;
        let secret =
            self.provider.shared_secret(&fingerprint, &self.home.identity.oprf_key).await?;

        let (codec, tagging) = (
            Arc::new(ChunkCodec::new(&secret, Chunking::Fixed)),
            self.tagging(&secret, Some(order.clone()), None).await?,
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
        source.check_complete(table.plaintext_len())?;
        let mut setup = blocking(move || tagging.finish()).await;

        let copy = LocalCopy { source, table: &table, parity: None, codec };
        let layout = Layout::new(scheme.profile().geometry, &table).into();
        let file = Keyed { scheme, secret: &secret, copy, layout, params: &setup.params };
        let linked = self.link(&file, &order).await?;
        let mut bytes = match &linked {
            Some(linked) => linked.bytes_sent,
            None => {
                let held = self.chunks_held_of(&table).await?;
                self.upload(file.copy.chunks(Tagger::new(Vec::new()))?, &held).await?.bytes_sent
            }
        };

        let mut batches = Vec::new();
        if let Some(theirs) = linked.as_ref().and_then(|linked| linked.batch) {
            let (tokens, left) = self.verifier().lease(&**scheme, &setup.audit_key, theirs).await?;
            (setup.tokens, batches) = (tokens, vec![left]);
        }
        // A batch that is nearly all leased would soon leave our auditor with nothing.
        if batches.iter().all(|held| held.unleased < u64::from(order.count).div_ceil(4)) {
            bytes += self.add_batch(&order, &mut setup, &mut batches).await?;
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

    /// Has the server keep the batch that `order` has made, and leases some of it unless `setup` has
    /// tokens. Gives the bytes that this took.
    pub(super) async fn add_batch(
        &self,
        order: &TokenOrder,
        setup: &mut Setup,
        batches: &mut Vec<HeldBatch>,
    ) -> Result<u64, Error> {
        let (sealed, scheme) = (setup.attachment.take().unwrap_or_default(), self.scheme()?);
        let mut ours = HeldBatch::whole(order.batch(&sealed));
        if setup.tokens.is_empty() {
            (setup.tokens, ours) =
                self.verifier().lease(&*scheme, &setup.audit_key, ours.batch).await?;
        }
        let bytes = self.attach(sealed, Some(ours.batch)).await?;
        batches.push(ours);
        Ok(bytes)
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
            self.progress().advance(len);
            fingerprint.push(&part);
            results.push(result);
        }
        Ok((fingerprint.finish(), results))
    }

    /// Proves ownership of chunks that the server has, and has it prove in turn that they are whole.
    /// `None` means that the file has to be uploaded.
    async fn link(&self, file: &Keyed<'_>, wanted: &TokenOrder) -> Result<Option<Linked>, Error> {
        let (id, root) = (self.id().to_vec(), file.copy.table.root().to_vec());
        let request =
            pb::ClaimRequest { file: id.clone(), scheme: self.record.scheme.clone(), root };
        let reply = self
            .provider
            .ask_to_read(file.copy.table, self.provider.client().claim(request))
            .await?;
        let Ok(challenge) = Challenge::from_wire(reply.challenge) else { return Ok(None) };
        let query = file.scheme.query(self.id(), file.layout.clone(), challenge)?;
        let prover = file.scheme.prover(file.params, Kept::default(), &query)?;

        // Whoever made the batch may have made it wrong, so it is made again and compared.
        let alike =
            |batch: &Batch| (batch.count, batch.sample) == (wanted.count, wanted.scope.blocks());
        let offered = Batch::from_wire(reply.batch).ok().filter(alike);
        let order = offered.map(|batch| TokenOrder::of(&batch, wanted.layout));
        let mut check = self.whole_file_check(file).await?;
        let mut taggings = vec![check.clone()];
        if order.is_some() {
            taggings.push(self.tagging(file.secret, order.clone(), None).await?);
        }
        let tagger = Tagger::proving(taggings.clone(), Some((query, prover.clone())));
        file.copy.read(tagger, self.progress()).await?;
        let (response, remade) = blocking(move || {
            (prover.finish(), taggings.get(1).and_then(|it| it.finish().attachment))
        })
        .await;
        let batch = offered.filter(|batch| {
            order.zip(remade).is_some_and(|(order, it)| order.batch(&it) == *batch)
        });

        let request = pb::ProveOwnershipRequest { file: id, response };
        if !self.provider.ask(self.provider.client().prove_ownership(request)).await?.accepted {
            return Ok(None);
        }
        // We may delete our copy after this, so theirs has to be whole. First we send what the
        // server finds damaged; if that is not enough, everything.
        let (mut bytes_sent, mut trust) = (0, [true, false].into_iter());
        while !self.copy_is_whole(file, check).await? {
            let held = match trust.next() {
                Some(true) => self.chunks_held_of(file.copy.table).await?,
                Some(false) => HashSet::new(),
                None => return Err(Error::SharedCopyDamaged),
            };
            check = self.whole_file_check(file).await?;
            self.progress().grow(file.copy.table.plaintext_len());
            bytes_sent += self
                .upload(file.copy.chunks(Tagger::new(vec![check.clone()]))?, &held)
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
        self.tagging(file.secret, Some(order), None).await
    }

    async fn copy_is_whole(
        &self,
        file: &Keyed<'_>,
        check: Arc<dyn Tagging>,
    ) -> Result<bool, Error> {
        let mut setup = blocking(move || check.finish()).await;
        let token = setup.tokens.pop().ok_or(holdproof_schemes::Error::Malformed("token"))?;
        let request = pb::CheckCopyRequest {
            file: self.id().to_vec(),
            challenge: Some(token.challenge.to_wire()),
        };
        let reply = self
            .provider
            .ask_to_read(file.copy.table, self.provider.client().check_copy(request))
            .await?;
        let query = file.scheme.query(self.id(), file.layout.clone(), token.challenge)?;
        let claim = Claim {
            params: file.params,
            audit_key: &setup.audit_key,
            expected: &token.expected,
            query: &query,
        };
        Ok(file.scheme.verify(&claim, &reply.proof)?.is_ok())
    }
}
