//! `repair`, and `put` of a name that is already stored, which is a repair from that file.
//!
//! Encryption and tagging are deterministic, so a repair restores the very same bytes. Tags, tokens
//! and delegations all stay valid.

use std::{collections::HashSet, sync::Arc};

use futures::{Stream, StreamExt, TryStreamExt, future, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Share, Token, Verdict};
use holdproof_runtime::{blocking, text};
use holdproof_schemes::{Tagging, TokenOrder};
use holdproof_verifier::ledger::batches;

use super::survey::{Method, Survey};
use crate::{
    catalog::Entry,
    cli::{Repair, Tokens},
    console::Report,
    error::{Error, Exit},
    session::Session,
    stored::{AtServer, Stored},
    transfer::{
        commit::draft,
        copy::{LocalCopy, open_from, wrong_from},
        download::Fetched,
        seal::{Sealed, Tagger},
        source::Source,
        upload::Uploaded,
    },
};

/// Mending one stripe can make another mendable, where they share a chunk. But a server that keeps
/// nothing must not keep us sending for ever.
const ROUNDS: u32 = 3;

struct Repaired {
    /// The version that the file ended at.
    stored: Stored,
    /// The last check.
    survey: Survey,
    was_damaged: bool,
    chunks: u64,
    bytes_sent: u64,
}

impl Session<'_> {
    pub(super) async fn repair(&self, repair: Repair) -> Result<(), Error> {
        let entries = self.select(&repair.files.names).await?;
        self.console.count_bytes(None);
        self.each(&entries, |entry| self.repair_one(entry, &repair)).await;
        Ok(())
    }

    async fn repair_one(&self, entry: &Entry, repair: &Repair) -> Result<Report, Error> {
        let stored = self.load_latest(entry).await?;
        let _room = self.room_for(Some(stored.manifest.size)).await;
        let source = open_from(&stored, repair.from.as_deref(), &repair.files.names).await?;
        let done = self.mend(stored, source.as_ref(), wrong_from).await?;
        Ok(done.report(source.is_some()))
    }

    /// "Already stored" would be a claim about the server, so every byte is checked before it is made.
    pub(super) async fn put_again(&self, entry: &Entry, source: &Source) -> Result<Report, Error> {
        let differs = || {
            Error::Refused("other content is stored under this name; use `holdproof update` to change it, or --name".into())
        };
        let stored = self.load_latest(entry).await?;
        if source.is_folder() != stored.manifest.folder {
            return Err(differs());
        }
        let done = self.mend(stored, Some(source), differs).await?;
        match (done.survey.is_whole(), done.was_damaged) {
            (true, false) => self.stored("unchanged", &done.stored.entry, 0),
            (true, true) => self.stored("mended", &done.stored.entry, done.bytes_sent),
            (false, _) => Ok(done.report(true)),
        }
    }

    async fn mend(
        &self,
        mut stored: Stored,
        source: Option<&Source>,
        differs: fn() -> Error,
    ) -> Result<Repaired, Error> {
        self.check_not_rolled_back(&stored.entry).await?;
        // All of a copy is checked before any of it is used.
        let mut tokens = match source {
            Some(source) => self.compare(&stored, &LocalCopy::of(&stored, source, differs)).await?,
            None => Vec::new(),
        };
        let mut survey = self.look(&stored, tokens.pop(), true).await?;
        let (was_damaged, at_first, mut bytes_sent) = (!survey.is_whole(), survey.damaged.len(), 0);
        let mut records_restored = false;
        for _ in 0..ROUNDS {
            if survey.is_whole() {
                break;
            }
            let copy = source.map(|source| LocalCopy::of(&stored, source, differs));
            let (copy, only_records) = (copy.as_ref(), survey.damaged.is_empty());
            let mut sent = match (self.at_server(&stored).await?, copy) {
                (AtServer::Behind(_), None) => break,
                (AtServer::Behind(has), Some(_)) => self.store_again(&stored, copy, has).await?,
                // All that is left is what earlier versions have handed down.
                _ if only_records && records_restored && stored.entry.version > 1 => {
                    self.store_again(&stored, copy, stored.entry.version).await?
                }
                _ if only_records => 0,
                (_, Some(copy)) => self.resend(&stored, copy, &survey.damaged).await?.bytes_sent,
                (_, None) => match self.resend_from_server(&stored, &survey.damaged).await? {
                    0 => break,
                    sent => sent,
                },
            };
            stored = self.load(&stored.entry).await?;
            if source.is_some() || only_records {
                let copy = source.map(|source| LocalCopy::of(&stored, source, differs));
                sent += self.restore_records(&stored, copy.as_ref()).await?;
                records_restored = true;
            }
            bytes_sent += sent;
            survey = self.look(&stored, tokens.pop(), false).await?;
        }
        let chunks = at_first.saturating_sub(survey.damaged.len()) as u64;
        Ok(Repaired { stored, survey, was_damaged, chunks, bytes_sent })
    }

    /// Checks the copy against the record table. Where audits are counted, this also makes two tokens
    /// over the whole file, which spare a download before and after.
    async fn compare(&self, stored: &Stored, copy: &LocalCopy<'_>) -> Result<Vec<Token>, Error> {
        match stored.order(Tokens { count: Some(2), confidence: Some(Share::ALL) }) {
            Some(order) => Ok(self.make_tokens(stored, Some(copy), order).await?.tokens),
            None => self.read_copy(copy, Tagger::new(Vec::new())).await.map(|()| Vec::new()),
        }
    }

    /// Checks every byte. If a token fails, the server may name the damage once; after that, or if it
    /// names none, we look for ourselves.
    async fn look(
        &self,
        stored: &Stored,
        token: Option<Token>,
        take_hint: bool,
    ) -> Result<Survey, Error> {
        if let Some(token) = token
            && self.lacking_beside_chunks(stored).await?.is_none()
        {
            let finding = self.verifier.audit_with(stored.entry.id, token).await?;
            let finding = self.note(finding, stored.entry.delegation.is_open()).await?;
            match finding.verdict {
                Verdict::Passed => return Ok(Survey::default()),
                Verdict::Failed if take_hint => {
                    let whole = self.chunks_held_of(&stored.entry, &stored.file.table).await?;
                    let named: HashSet<ChunkId> = stored
                        .file
                        .table
                        .rows()
                        .iter()
                        .map(|row| row.id)
                        .filter(|id| !whole.contains(id))
                        .collect();
                    if !named.is_empty() {
                        return Ok(Survey::of(named, Some(finding.entry.reason)));
                    }
                }
                Verdict::Failed | Verdict::Unanswered | Verdict::Superseded => {}
            }
        }
        self.survey(stored, Method::Proofs).await
    }

    /// A tagger for chunks that the file has already. It makes no tokens worth keeping.
    pub(super) async fn retagging(&self, stored: &Stored) -> Result<Arc<dyn Tagging>, Error> {
        let fewest = stored.order(Tokens { count: Some(1), confidence: Some(Share::ALL) });
        self.tagging(&stored.entry, &stored.manifest.secret, fewest).await
    }

    async fn resend(
        &self,
        stored: &Stored,
        copy: &LocalCopy<'_>,
        damaged: &HashSet<ChunkId>,
    ) -> Result<Uploaded, Error> {
        let whole =
            stored.file.table.rows().iter().map(|row| row.id).filter(|id| !damaged.contains(id));
        let tagger = Tagger::skipping(whole, self.retagging(stored).await?);
        self.upload(&stored.entry, copy.chunks(tagger)?, &HashSet::new()).await
    }

    /// With no copy: a chunk that has only bad tags is tagged again, and any other comes from parity.
    async fn resend_from_server(
        &self,
        stored: &Stored,
        damaged: &HashSet<ChunkId>,
    ) -> Result<u64, Error> {
        let (tagger, rows) =
            (Tagger::new(vec![self.retagging(stored).await?]), stored.file.table.rows());
        let mut lost = HashSet::new();
        let fetched = self.fetch_tagged(
            stored,
            stored.distinct_rows(|id| damaged.contains(id)),
            tagger.clone(),
        );
        let retagged = fetched.try_filter_map(|(index, sealed)| {
            future::ok(sealed.inspect_err(|_| _ = lost.insert(rows[index].id)).ok())
        });
        let mut sent = self.upload(&stored.entry, retagged, &HashSet::new()).await?.bytes_sent;

        for stripe in stored.stripes() {
            if stripe.iter().cloned().flatten().any(|index| lost.contains(&rows[index].id)) {
                let rebuilt = self.rebuild(stored, stripe).await?;
                lost.retain(|id| !rebuilt.contains_key(id));
                let sealed = stream::iter(rebuilt.into_values()).then(|(index, chunk)| {
                    let (tagger, row) = (tagger.clone(), rows[index]);
                    blocking(move || Ok(tagger.tag(index as u64, row, chunk)))
                });
                sent +=
                    self.upload(&stored.entry, Box::pin(sealed), &HashSet::new()).await?.bytes_sent;
            }
        }
        Ok(sent)
    }

    /// Gives the whole version back to a server that `has` another, from the copy or else from the
    /// server's own chunks. A later version cannot be committed again without those before it, so
    /// its content goes into a new one that builds on none.
    async fn store_again(
        &self,
        stored: &Stored,
        copy: Option<&LocalCopy<'_>>,
        has: u64,
    ) -> Result<u64, Error> {
        let (_turn, current) = self.begin_change(&stored.entry).await?;
        if current.entry.version != stored.entry.version {
            return Err(Error::Superseded);
        }
        let (Stored { entry, file, manifest }, tagging) = (&current, self.retagging(stored).await?);
        let (held, tagger) =
            (self.chunks_held_of(entry, &file.table).await?, Tagger::new(vec![tagging.clone()]));
        let uploaded = match copy {
            Some(copy) => self.upload(entry, copy.chunks(tagger)?, &held).await?,
            None => {
                let chunks = self.fetch_tagged(stored, stored.distinct_rows(|_| true), tagger);
                self.upload(entry, chunks.map(|fetched| Ok(fetched?.1?)), &held).await?
            }
        };
        let (mut setup, mut sent) = (blocking(move || tagging.finish()).await, uploaded.bytes_sent);
        if let Some(attachment) = setup.attachment.take() {
            sent += self.attach(entry, attachment, None).await?;
        }
        if entry.version > 1 {
            let (_, draft) = draft(
                &self.identity,
                entry,
                &file.scheme.profile(),
                manifest,
                None,
                &file.table,
                setup,
            );
            self.commit_change(&current, pb::Draft { replaces: has, ..draft }, sent).await?;
        }
        Ok(sent)
    }

    fn fetch_tagged<'s>(
        &'s self,
        stored: &'s Stored,
        rows: Vec<usize>,
        tagger: Arc<Tagger>,
    ) -> impl Stream<Item = Result<Fetched<Sealed>, Error>> + Unpin + 's {
        self.fetch(&stored.file, rows, false, move |index, row, chunk| {
            Ok(tagger.tag(index, row, chunk.data.into()))
        })
    }

    /// Sends the commit, the manifest and the table again, and any attachment that is lost.
    async fn restore_records(
        &self,
        stored: &Stored,
        copy: Option<&LocalCopy<'_>>,
    ) -> Result<u64, Error> {
        let Stored { entry, file, .. } = stored;
        // If it refuses, the next check says so.
        self.send_commit(file.version.commit(), &entry.manifest, 0, &file.table, None).await?;
        let (known, mut sent) =
            (batches::all(&mut self.db().read().await?, stored.entry.id).await?, 0);
        for digest in self.lost_attachments(stored).await? {
            let batch = known.iter().map(|held| held.batch).find(|batch| batch.digest == digest);
            let made = match batch.zip(stored.order(Tokens::default())) {
                Some((batch, order)) => {
                    self.make_tokens(stored, copy, TokenOrder::of(&batch, order.layout)).await?
                }
                None => self.retagging(stored).await?.finish(),
            };
            sent += self.attach(&stored.entry, made.attachment.unwrap_or_default(), batch).await?;
        }
        Ok(sent)
    }
}

impl Repaired {
    fn report(&self, had_copy: bool) -> Report {
        let mut report =
            self.survey.report(&self.stored, if self.was_damaged { "repaired" } else { "intact" });
        if self.bytes_sent > 0 {
            let (chunks, sent) = (text::count(self.chunks, "chunk"), text::size(self.bytes_sent));
            report.text += &format!("\n  restored {chunks}; sent {sent}");
        }
        report.next = (report.exit != Exit::Done).then_some(match had_copy {
            true => "the server does not keep what it is sent; tell its operator, then `holdproof repair NAME --from ORIGINAL`",
            false => "holdproof repair NAME --from ORIGINAL, or with no original, holdproof get NAME --salvage -o PATH",
        });
        report.with("repaired_chunks", self.chunks).with("bytes_sent", self.bytes_sent)
    }
}
