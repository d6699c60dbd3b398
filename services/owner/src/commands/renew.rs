//! `renew`.

use std::path::PathBuf;

use futures::TryStreamExt;
use holdproof_proto::v1 as pb;
use holdproof_records::{Manifest, Token};
use holdproof_runtime::{blocking, text};
use holdproof_verifier::{
    Watched,
    ledger::tokens::{self, Lot},
};
use serde_json::json;

use super::{mend::LocalCopy, status::Runway};
use crate::{
    catalog::Entry,
    cli::{Renew, Tokens},
    console::Report,
    error::Error,
    name::Name,
    session::Session,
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
        let (file, manifest) = (self.verifier.watched(entry.id).await?, self.manifest(entry)?);
        if !file.scheme.profile().counted() {
            let text = format!("unlimited  {}  `{}` needs no tokens", entry.name, entry.scheme);
            return Ok(Report::new(text, json!({ "tokens_left": null })));
        }
        let _room = self.room_for(None).await;
        let made = match local_path(&entry.name, renew).filter(|_| !manifest.folder) {
            None => self.tokens_from_download(entry, &file, &manifest, renew.tokens).await?,
            Some(path) => {
                let source = blocking(move || Source::open(&Origin::File(path))).await?;
                let differs =
                    "the --from file is not the stored one; leave --from out to download it";
                let copy = LocalCopy { file: &file, manifest: &manifest, source: &source, differs };
                self.read_copy(entry, &copy, renew.tokens).await?
            }
        };
        let mut tx = self.db().write().await?;
        for lot in Lot::pack(&made) {
            if entry.delegation.is_open() {
                tokens::add_shared(&mut tx, entry.id, lot).await?;
            } else {
                tokens::add(&mut tx, entry.id, &lot).await?;
            }
        }
        let ours = tokens::stock(&mut tx, entry.id).await?.left;
        tx.commit().await?;

        let theirs = if entry.delegation.is_open() { self.hand_over(entry).await? } else { None };
        let left = ours.saturating_add(theirs.as_ref().map_or(0, pb::FileStatus::tokens_left));
        let text = format!("renewed  {}  {} left", entry.name, text::count(left, "token"));
        let report = Report::new(text, json!({ "tokens_left": left }));
        Ok(theirs
            .iter()
            .filter_map(Runway::of)
            .fold(report, |report, runway| runway.add_to(report)))
    }

    async fn tokens_from_download(
        &self,
        entry: &Entry,
        file: &Watched,
        manifest: &Manifest,
        tokens: Tokens,
    ) -> Result<Vec<Token>, Error> {
        let order = tokens.order(&file.scheme.profile(), manifest.size);
        let tagging = self.tagging(entry, &manifest.secret, order).await?;
        let tagger = Tagger::new(Some(tagging.clone()));
        let tag = move |index, row, chunk| Ok(tagger.tag(index, row, chunk).row);
        let mut chunks = self.download(file, tag);
        while chunks.try_next().await?.is_some() {}
        Ok(blocking(move || tagging.finish().tokens).await)
    }

    /// Sends the auditor the lots set aside for it, by this command or by one that was cut short.
    async fn hand_over(&self, entry: &Entry) -> Result<Option<pb::FileStatus>, Error> {
        let (lots, mut status) =
            (tokens::outgoing(&mut *self.db().read().await?, entry.id).await?, None);
        for lot in lots {
            let request =
                pb::AddTokensRequest { file: entry.id.to_vec(), tokens: Some(lot.to_wire()) };
            status = self.ask_auditor(self.auditor().add_tokens(request)).await?.status;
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
