//! `renew`.

use std::sync::Arc;

use futures::TryStreamExt;
use holdproof_proto::v1::{self as pb, add_tokens_request::Supply};
use holdproof_runtime::{blocking, text};
use holdproof_schemes::{Setup, TokenOrder};
use holdproof_verifier::ledger::{
    batches::{self, HeldBatch},
    tokens::{self, Lot},
};
use serde_json::json;

use super::status::{Runway, all_tokens};
use crate::{
    catalog::Entry,
    cli::{Renew, Tokens},
    console::Report,
    error::Error,
    session::Session,
    stored::Stored,
    transfer::{
        copy::{LocalCopy, open_from, wrong_from},
        download::Fault,
        seal::Tagger,
    },
};

impl Session<'_> {
    pub(super) async fn renew(&self, renew: Renew) -> Result<(), Error> {
        let entries = self.select(&renew.files.names).await?;
        self.count_bytes_of(&entries);
        self.each(&entries, |entry| self.renew_one(entry, &renew)).await;
        Ok(())
    }

    async fn renew_one(&self, entry: &Entry, renew: &Renew) -> Result<Report, Error> {
        let stored = self.load(entry).await?;
        let Some(order) = stored.order(renew.tokens) else {
            let text = format!("unlimited  {}  `{}` needs no tokens", entry.name, entry.scheme);
            return Ok(Report::new(text, json!({ "tokens_left": null })));
        };
        renew.tokens.check(&stored.file.scheme.profile())?;
        let _room = self.room_for(None).await;
        let source = open_from(&stored, renew.from.as_deref(), &renew.files.names).await?;
        let copy = source.as_ref().map(|source| LocalCopy::of(&stored, source, wrong_from));
        let made = self.make_tokens(&stored, copy.as_ref(), order.clone()).await?;
        let batch = made.attachment.as_ref().map(|sealed| order.batch(sealed));
        if let Some(sealed) = made.attachment {
            self.attach(entry, sealed, batch).await?;
        }
        let mut tx = self.db().write().await?;
        if let Some(batch) = batch {
            batches::add(&mut tx, entry.id, &HeldBatch::whole(batch)).await?;
        }
        for lot in Lot::pack(&made.tokens) {
            if entry.delegation.is_open() {
                tokens::add_shared(&mut tx, entry.id, lot).await?;
            } else {
                tokens::add(&mut tx, entry.id, &lot).await?;
            }
        }
        let ours = tokens::stock(&mut tx, entry.id).await?;
        tx.commit().await?;

        let theirs = if entry.delegation.is_open() { self.hand_over(entry).await? } else { None };
        let left = all_tokens(ours, theirs.as_ref());
        let text = format!("renewed  {}  {} left", entry.name, text::count(left, "token"));
        let report = Report::new(text, json!({ "tokens_left": left }));
        Ok(theirs
            .iter()
            .filter_map(Runway::of)
            .fold(report, |report, runway| runway.add_to(report)))
    }

    /// Makes tokens from a local copy, or else from a download. Both are checked as they are read.
    pub(super) async fn make_tokens(
        &self,
        stored: &Stored,
        copy: Option<&LocalCopy<'_>>,
        order: TokenOrder,
    ) -> Result<Setup, Error> {
        let tagging = self.tagging(&stored.entry, &stored.manifest.secret, Some(order)).await?;
        self.show_all(stored, copy, Tagger::new(vec![tagging.clone()])).await?;
        Ok(blocking(move || tagging.finish()).await)
    }

    /// Shows `tagger` every chunk of the file.
    pub(super) async fn show_all(
        &self,
        stored: &Stored,
        copy: Option<&LocalCopy<'_>>,
        tagger: Arc<Tagger>,
    ) -> Result<(), Error> {
        if let Some(copy) = copy {
            return self.read_copy(copy, tagger).await;
        }
        let rows = (0..stored.file.table.rows().len()).collect();
        let mut chunks = self.fetch(&stored.file, rows, false, move |index, row, chunk| {
            Ok(tagger.tag(index, row, chunk.data.into()).row)
        });
        while let Some((_, fetched)) = chunks.try_next().await? {
            if let Err(Fault::Damaged(reason)) = &fetched {
                self.note_damage(&stored.file, reason).await;
            }
            fetched?;
        }
        Ok(())
    }

    /// Sends the auditor what is meant for it, by this command or by one that was cut short.
    async fn hand_over(&self, entry: &Entry) -> Result<Option<pb::FileStatus>, Error> {
        let mut conn = self.db().read().await?;
        let (lots, batches) = (
            tokens::outgoing(&mut conn, entry.id).await?,
            batches::all(&mut conn, entry.id).await?,
        );
        drop(conn);
        let send = async |supply| {
            let request = pb::AddTokensRequest { file: entry.id.to_vec(), supply: Some(supply) };
            self.ask_auditor(self.auditor().add_tokens(request)).await.map(|reply| reply.status)
        };
        let mut status = None;
        // Those that are used up go too, since the auditor may not have heard that they are.
        for batch in &batches {
            status = send(Supply::Batch(batch.to_wire())).await?;
        }
        for lot in lots {
            status = send(Supply::Tokens(lot.to_wire())).await?;
            let mut tx = self.db().write().await?;
            tokens::handed_over(&mut tx, entry.id, &lot).await?;
            tx.commit().await?;
        }
        Ok(status)
    }
}

impl Stored {
    /// The batch to make for this file, if its scheme counts audits.
    pub(super) fn order(&self, tokens: Tokens) -> Option<TokenOrder> {
        let parity = self.manifest.parity.as_ref().map(|parity| parity.share);
        tokens.order(&self.file.scheme.profile(), self.manifest.size, parity)
    }
}
