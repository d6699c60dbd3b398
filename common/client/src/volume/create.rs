//! Storing the first version of a volume.

use std::collections::HashSet;

use holdproof_records::{Manifest, Share, Table, chunk::ChunkCodec, parity::Parity};
use holdproof_runtime::blocking;
use holdproof_schemes::TokenOrder;
use holdproof_verifier::ledger::batches::HeldBatch;

use super::{
    Volume,
    commit::{Reply, Sent},
    tokens::Tokens,
};
use crate::{
    catalog,
    chunks::{
        cut::Cuts,
        seal::{Tagger, seal},
    },
    disk::{source::Source, walk::Item},
    error::Error,
};

/// What may be chosen for a new volume, beside its scheme.
#[derive(Clone, Copy)]
pub(crate) struct Extras {
    pub(crate) tokens: Tokens,
    pub(crate) parity: Option<Share>,
}

/// A first version that has its receipt.
pub(crate) struct Created {
    pub(crate) volume: Volume,
    pub(crate) bytes_sent: u64,
    /// Whether the chunks are those of an earlier owner.
    pub(crate) linked: bool,
}

impl Volume {
    /// Uploads `source` and commits it, with the name and folders of `item`. If the upload is `resumed`, the
    /// server is asked what it has already.
    pub(crate) async fn create(
        &self,
        item: &Item,
        source: &Source,
        extras: Extras,
        resumed: bool,
    ) -> Result<Created, Error> {
        let profile = self.profile()?;
        let size = source.size().unwrap_or_default();
        let sent = match extras.tokens.order(&profile, size, extras.parity) {
            Some(order) if profile.dedup.is_some() => self.send_shared(source, order).await?,
            order => self.send_own(source, order, extras.parity, resumed).await?,
        };
        let manifest =
            Manifest { parity: sent.parity, ..source.manifest(&item.name, sent.size, sent.secret) };
        let around = self.surround(&item.folders).await?;
        let mut draft = self.draft(&profile, &manifest, &around, None, &sent.table, sent.setup);
        draft.kept.batches = sent.batches.iter().map(HeldBatch::to_wire).collect();
        if !catalog::save_draft(self.db(), &self.record, &draft.kept).await? {
            return Err(Error::NameBusy);
        }
        let volume = self.at(self.record.next_version(), draft.kept.manifest.clone());
        if let Reply::Refused(reason) | Reply::Damaged(reason) = self.submit(draft, None).await? {
            self.abandon().await?;
            return Err(Error::CommitRefused(reason));
        }
        Ok(Created { volume, bytes_sent: sent.bytes, linked: sent.linked })
    }

    /// Gives up an upload. The next has a new id, so nothing signed for this one matters.
    pub(crate) async fn abandon(&self) -> Result<(), Error> {
        self.delete().await?;
        Ok(catalog::remove(self.db(), self.id()).await?)
    }

    /// Uploads under a key of the owner's own.
    async fn send_own(
        &self,
        source: &Source,
        order: Option<TokenOrder>,
        share: Option<Share>,
        resumed: bool,
    ) -> Result<Sent, Error> {
        let secret = self.secret();
        let tagging = self.tagging(&secret, order.clone(), None).await?;
        let held =
            if resumed { self.chunks_held(source.size(), false).await? } else { HashSet::new() };
        let codec = ChunkCodec::new(&secret, self.profile()?.chunking()).masked(self.mask()).into();
        let sealed = seal(source, codec, Tagger::new(vec![tagging.clone()]), Cuts::Fresh(share));
        let uploaded = self.upload_to_all(sealed, &held, order.as_ref()).await?;
        let size = uploaded.size();
        source.check_complete(size)?;
        let table =
            Table::new([uploaded.data, uploaded.parity].concat()).map_err(|_| Error::TooLarge)?;
        let parity = share.map(|share| Parity { share, stripes: uploaded.stripes });
        let (mut setup, mut bytes) =
            (blocking(move || tagging.finish()).await, uploaded.bytes_sent);
        if let Some(attachment) = setup.attachment.take() {
            bytes += self.attach(attachment, None).await?;
        }
        Ok(Sent { secret, size, table, parity, setup, batches: Vec::new(), bytes, linked: false })
    }
}
