//! `renew`.

use std::path::PathBuf;

use futures::TryStreamExt;
use holdproof_proto::v1::{self as pb, add_tokens_request::Supply};
use holdproof_records::Manifest;
use holdproof_runtime::{blocking, text};
use holdproof_schemes::{Setup, TokenOrder};
use holdproof_verifier::{
    Watched,
    ledger::{
        batches::{self, HeldBatch},
        tokens::{self, Lot},
    },
};
use serde_json::json;

use super::{
    mend::Pair,
    status::{Runway, all_tokens},
};
use crate::{
    catalog::Entry,
    cli::Renew,
    console::Report,
    error::Error,
    name::Name,
    session::Session,
    stored::Stored,
    transfer::{
        seal::Tagger,
        source::{Origin, Source},
    },
};

impl Session<'_> {
    pub(super) async fn renew(&self, renew: Renew) -> Result<(), Error> {
        let entries = self.select(&renew.files.names).await?;
        let sizes = entries.iter().filter_map(|entry| self.manifest(entry).ok()).map(|it| it.size);
        self.console.count_bytes(Some(sizes.sum()));
        self.each(&entries, |entry| self.renew_one(entry, &renew)).await;
        Ok(())
    }

    async fn renew_one(&self, entry: &Entry, renew: &Renew) -> Result<Report, Error> {
        let stored = self.load(entry).await?;
        let Stored { file, manifest, .. } = &stored;
        let profile = file.scheme.profile();
        let Some(order) = renew.tokens.order(&profile, manifest.size) else {
            let text = format!("unlimited  {}  `{}` needs no tokens", entry.name, entry.scheme);
            return Ok(Report::new(text, json!({ "tokens_left": null })));
        };
        renew.tokens.check(&profile)?;
        let _room = self.room_for(None).await;
        let made = match local_path(&entry.name, renew).filter(|_| !manifest.folder) {
            None => self.tokens_from_download(entry, file, manifest, order.clone()).await?,
            Some(path) => {
                let source = blocking(move || Source::open(&Origin::File(path))).await?;
                let differs = || {
                    Error::Refused(
                        "the --from file is not the stored one; leave --from out to download it"
                            .into(),
                    )
                };
                self.tokens_from_copy(&Pair::new(&stored, &source, differs)?, order.clone()).await?
            }
        };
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

    pub(super) async fn tokens_from_copy(
        &self,
        pair: &Pair<'_>,
        order: TokenOrder,
    ) -> Result<Setup, Error> {
        let tagging = self.tagging(pair.entry, &pair.manifest.secret, Some(order)).await?;
        self.read_copy(&pair.copy, Tagger::new(vec![tagging.clone()])).await?;
        Ok(blocking(move || tagging.finish()).await)
    }

    async fn tokens_from_download(
        &self,
        entry: &Entry,
        file: &Watched,
        manifest: &Manifest,
        order: TokenOrder,
    ) -> Result<Setup, Error> {
        let tagging = self.tagging(entry, &manifest.secret, Some(order)).await?;
        let tagger = Tagger::new(vec![tagging.clone()]);
        let mut chunks =
            self.download(file, 0..file.table.rows().len(), move |index, row, chunk| {
                Ok(tagger.tag(index, row, chunk).row)
            });
        while chunks.try_next().await?.is_some() {}
        Ok(blocking(move || tagging.finish()).await)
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

/// `--from` is the copy of the one name given; for several, it is the folder that holds them.
fn local_path(name: &Name, renew: &Renew) -> Option<PathBuf> {
    let below = name.below(&renew.files.names, false);
    renew.from.as_ref().map(|from| from.iter().chain(&below).collect())
}
