//! Making tokens, for a scheme that counts its audits.

use std::sync::Arc;

use futures::TryStreamExt;
use holdproof_proto::v1::{self as pb, add_tokens_request::Supply};
use holdproof_records::{Share, random};
use holdproof_runtime::blocking;
use holdproof_schemes::{Audits, Profile, Setup, Tagging, TokenOrder, plan::Strength};
use holdproof_verifier::ledger::{
    batches::{self, HeldBatch},
    tokens::{self, Lot, Stock},
};

use super::{Volume, audit::check_confidence, download::Fault, stored::Stored};
use crate::{chunks::seal::Tagger, disk::source::Source, error::Error, remote::auditor::Runway};

/// What to make, for a scheme that counts its audits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tokens {
    /// How many audits to prepare, from 1 to [`Self::MOST`]. Each scheme has a default.
    pub count: Option<u32>,
    /// How surely each finds a loss of 1%. The default is 99%, and 100% is every block.
    pub confidence: Option<Share>,
}

/// The tokens that there are after more were made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Renewed {
    /// The owner's and the auditor's together.
    pub tokens_left: u64,
    /// The auditor's, if the file is delegated.
    pub runway: Option<Runway>,
}

impl Tokens {
    /// The most that can be made at once.
    pub const MOST: u32 = 100_000;

    /// Whether a scheme can make these.
    pub(crate) fn check(self, profile: &Profile) -> Result<(), Error> {
        if self.count.is_some_and(|count| !(1..=Self::MOST).contains(&count)) {
            return Err(Error::OutOfRange("from 1 to 100,000 tokens can be made at once"));
        }
        check_confidence(profile, self.confidence)
    }

    /// So many, each over every block.
    pub(crate) fn whole(count: u32) -> Self {
        Self { count: Some(count), confidence: Some(Share::ALL) }
    }

    /// The batch to make for a volume of this size, if the scheme counts its audits.
    pub(crate) fn order(
        self,
        profile: &Profile,
        size: u64,
        parity: Option<Share>,
    ) -> Option<TokenOrder> {
        let Audits::Counted { default_tokens } = profile.audits else { return None };
        let layout = profile.geometry.fixed(size, parity);
        let scope =
            Strength { damage: None, confidence: self.confidence }.scope(profile, layout.blocks());
        let count = self.count.unwrap_or(default_tokens);
        Some(TokenOrder { count, scope, layout, salt: random() })
    }
}

impl Stored {
    /// The batch to make for this version, if its scheme counts audits.
    pub(crate) fn order(&self, tokens: Tokens) -> Option<TokenOrder> {
        let parity = self.manifest.parity.as_ref().map(|parity| parity.share);
        tokens.order(&self.profile(), self.manifest.size, parity)
    }

    /// Makes a batch, keeps it, and gives the auditor its share.
    pub(crate) async fn renew(
        &self,
        order: TokenOrder,
        copy: Option<&Source>,
    ) -> Result<Renewed, Error> {
        let Self { volume, .. } = self;
        let (id, delegated) = (volume.id(), volume.record.delegation.is_open());
        let made = self.make_tokens(copy, order.clone()).await?;
        let batch = made.attachment.as_ref().map(|sealed| order.batch(sealed));
        if let Some(sealed) = made.attachment {
            volume.attach(sealed, batch).await?;
        }
        let mut tx = volume.db().write().await?;
        if let Some(batch) = batch {
            batches::add(&mut tx, id, &HeldBatch::whole(batch)).await?;
        }
        for lot in Lot::pack(&made.tokens) {
            if delegated {
                tokens::add_shared(&mut tx, id, lot).await?;
            } else {
                tokens::add(&mut tx, id, &lot).await?;
            }
        }
        let ours = tokens::stock(&mut tx, id).await?;
        tx.commit().await?;

        let theirs = if delegated { volume.hand_over().await? } else { None };
        let theirs = theirs.as_ref();
        Ok(Renewed { tokens_left: all_tokens(ours, theirs), runway: theirs.and_then(Runway::of) })
    }

    /// Makes tokens from a local copy, or else from a download. Both are checked as they are read.
    pub(super) async fn make_tokens(
        &self,
        copy: Option<&Source>,
        order: TokenOrder,
    ) -> Result<Setup, Error> {
        let tagging = self.volume.tagging(&self.manifest.secret, Some(order), None).await?;
        let tagger = Tagger::new(vec![tagging.clone()]);
        match copy {
            Some(source) => self.copy(source).read(tagger, self.volume.progress()).await?,
            None => self.download_into(tagger).await?,
        }
        Ok(blocking(move || tagging.finish()).await)
    }

    /// A tagger for chunks that the volume has already. It makes no tokens worth keeping.
    pub(super) async fn retagging(&self) -> Result<Arc<dyn Tagging>, Error> {
        self.volume.tagging(&self.manifest.secret, self.order(Tokens::whole(1)), None).await
    }

    async fn download_into(&self, tagger: Arc<Tagger>) -> Result<(), Error> {
        let rows = (0..self.table().rows().len()).collect();
        let mut chunks = self
            .fetch_anywhere(rows, move |index, row, chunk| Ok(tagger.tag(index, row, chunk).row));
        while let Some((_, fetched)) = chunks.try_next().await? {
            if let Err(Fault::Damaged(reason)) = &fetched {
                self.volume.log_damage(&self.watched, reason).await;
            }
            fetched?;
        }
        Ok(())
    }
}

impl Volume {
    /// Sends the auditor what is meant for it, by this operation or by one that was cut short.
    async fn hand_over(&self) -> Result<Option<pb::FileStatus>, Error> {
        let (id, mut conn) = (self.id(), self.db().read().await?);
        let lots = tokens::outgoing(&mut conn, id).await?;
        let batches = batches::all(&mut conn, id).await?;
        drop(conn);
        let mut status = None;
        // Those that are used up go too, since the auditor may not have heard that they are.
        for batch in &batches {
            status = self.supply(Supply::Batch(batch.to_wire())).await?;
        }
        for lot in lots {
            status = self.supply(Supply::Tokens(lot.to_wire())).await?;
            let mut tx = self.db().write().await?;
            tokens::handed_over(&mut tx, id, &lot).await?;
            tx.commit().await?;
        }
        Ok(status)
    }

    async fn supply(&self, supply: Supply) -> Result<Option<pb::FileStatus>, Error> {
        let auditor = &self.home.auditor;
        let request = pb::AddTokensRequest { file: self.id().to_vec(), supply: Some(supply) };
        Ok(auditor.ask(auditor.client().add_tokens(request)).await?.status)
    }
}

/// The owner's tokens and the auditor's. Those that either could lease are counted once.
pub(super) fn all_tokens(ours: Stock, auditor: Option<&pb::FileStatus>) -> u64 {
    auditor.map_or(ours.left, |theirs| ours.in_hand.saturating_add(theirs.tokens_left()))
}
