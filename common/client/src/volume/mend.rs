//! Repairing a volume, from a local copy, from its other copies, or from what its server still has.
//!
//! Encryption and tagging are deterministic, so a repair restores the very same bytes. Tags, tokens
//! and delegations all stay valid.

use std::collections::HashSet;

use holdproof_records::{ChunkId, Surroundings, Token, Verdict};
use holdproof_runtime::blocking;
use holdproof_schemes::TokenOrder;
use holdproof_verifier::ledger::batches;

use super::{
    stored::{AtServer, Stored},
    survey::{Method, Survey},
    tokens::Tokens,
};
use crate::{chunks::seal::Tagger, damage::Repaired, disk::source::Source, error::Error};

/// Mending one stripe can make another mendable, where they share a chunk. But a server that keeps
/// nothing must not keep us sending for ever.
const ROUNDS: u32 = 3;

impl Stored {
    /// Checks every byte, and restores what it can. This may leave a newer version in `self`.
    pub(crate) async fn mend(&mut self, copy: Option<&Source>) -> Result<Repaired, Error> {
        self.volume.check_not_rolled_back().await?;
        // All of a copy is checked before any of it is used.
        let mut tokens = match copy {
            Some(copy) => self.compare(copy).await?,
            None => Vec::new(),
        };
        let survey = self.look(tokens.pop(), true).await?;
        if survey.is_whole() {
            return Ok(Repaired {
                checked: survey.checked(self),
                was_damaged: false,
                chunks: 0,
                bytes_sent: 0,
            });
        }
        let room = self.room(|id| survey.damaged.contains(id));
        room.during(Box::pin(self.restore(survey, copy, tokens))).await
    }

    async fn restore(
        &mut self,
        mut survey: Survey,
        copy: Option<&Source>,
        mut tokens: Vec<Token>,
    ) -> Result<Repaired, Error> {
        let (at_first, mut bytes_sent) = (survey.damaged.len(), 0);
        let mut records_restored = false;
        for _ in 0..ROUNDS {
            if survey.is_whole() {
                break;
            }
            let mut only_records = survey.damaged.is_empty();
            let mut sent = match (self.at_server().await?, copy) {
                (AtServer::Behind(_), None) if self.peers().await?.is_empty() => break,
                (AtServer::Behind(has), _) => match self.store_again(copy, has).await {
                    Err(Error::Damaged(_) | Error::PlaceNotHealed) if copy.is_none() => break,
                    sent => {
                        only_records = true;
                        sent?
                    }
                },
                // All that is left is what earlier versions have handed down.
                _ if only_records && records_restored && self.number() > 1 => {
                    self.store_again(copy, self.number()).await?
                }
                _ if only_records => 0,
                (_, Some(copy)) => self.resend(copy, &survey.damaged).await?,
                (_, None) => match self.resend_from_servers(&survey.damaged).await? {
                    0 => break,
                    sent => sent,
                },
            };
            *self = self.volume.load().await?;
            if copy.is_some() || only_records {
                sent += self.restore_records(copy).await?;
                records_restored = true;
            }
            bytes_sent += sent;
            self.volume.note.repaired = at_first as u64;
            survey = self.look(tokens.pop(), false).await?;
        }
        self.volume.note.repaired = 0;
        let chunks = at_first.saturating_sub(survey.damaged.len()) as u64;
        Ok(Repaired { checked: survey.checked(self), was_damaged: true, chunks, bytes_sent })
    }

    /// Checks the copy against the record table. Where audits are counted, this also makes two tokens
    /// over the whole volume, which spare a download before and after.
    async fn compare(&self, copy: &Source) -> Result<Vec<Token>, Error> {
        match self.order(Tokens::whole(2)) {
            Some(order) => Ok(self.make_tokens(Some(copy), order).await?.tokens),
            None => self.check_copy(copy).await.map(|()| Vec::new()),
        }
    }

    /// Fails with [`Error::Differs`] unless `copy` has this version's content.
    pub(crate) async fn check_copy(&self, copy: &Source) -> Result<(), Error> {
        self.copy(copy).read(Tagger::new(Vec::new()), self.volume.progress()).await
    }

    /// Checks every byte. If a token fails, the server may name the damage once; after that, or if it
    /// names none, we look for ourselves.
    async fn look(&self, token: Option<Token>, take_hint: bool) -> Result<Survey, Error> {
        let Self { volume, .. } = self;
        if let Some(token) = token
            && self.lacking_beside_chunks().await?.is_none()
        {
            let finding = volume.noted(volume.verifier().audit_with(volume.id(), token).await?);
            volume.log(&finding).await?;
            match finding.verdict {
                Verdict::Passed => return Ok(Survey::default()),
                Verdict::Failed if take_hint => {
                    let whole = volume.chunks_held_of(self.table()).await?;
                    let ids = self.table().rows().iter().map(|row| row.id);
                    let named: HashSet<ChunkId> = ids.filter(|id| !whole.contains(id)).collect();
                    if !named.is_empty() {
                        return Ok(Survey::of(named, finding.entry.reason));
                    }
                }
                Verdict::Failed | Verdict::Unanswered | Verdict::Superseded => {}
            }
        }
        self.survey(Method::Proofs).await
    }

    async fn resend(&self, copy: &Source, damaged: &HashSet<ChunkId>) -> Result<u64, Error> {
        let tagging = self.retagging().await?;
        let whole = self.table().rows().iter().map(|row| row.id).filter(|id| !damaged.contains(id));
        let (copy, tagger) = (self.copy(copy), Tagger::skipping(whole, tagging));
        Ok(self.volume.upload(copy.chunks(tagger)?, &HashSet::new()).await?.bytes_sent)
    }

    /// With no local copy: a chunk that has only bad tags is tagged again, and any other comes from
    /// another provider or from parity.
    async fn resend_from_servers(&self, damaged: &HashSet<ChunkId>) -> Result<u64, Error> {
        let (tagger, adopted) =
            (Tagger::new(vec![self.retagging().await?]), self.adopted_at(&self.volume)?);
        let rows = self.distinct_rows(|id| damaged.contains(id) && !adopted.contains(id));
        Ok(self.relay(rows, &self.volume, tagger, &HashSet::new()).await?.bytes_sent)
    }

    /// Gives the whole version back to a server that `has` another, from the local copy or else from
    /// what the servers have. A later version cannot be committed again without those before it, so
    /// its content goes into a new one that has no parent.
    async fn store_again(&self, copy: Option<&Source>, has: u64) -> Result<u64, Error> {
        let (_turn, current) = self.volume.begin_change().await?;
        if current.number() != self.number() {
            return Err(Error::Superseded);
        }
        let (volume, tagging) = (&current.volume, self.retagging().await?);
        let held = volume.chunks_held_of(current.table()).await?;
        let tagger = Tagger::new(vec![tagging.clone()]);
        let mut sent = match copy {
            Some(copy) => volume.upload(self.copy(copy).chunks(tagger)?, &held).await?.bytes_sent,
            None => {
                let is_needed = |id: &ChunkId| {
                    !held.contains(id) || !volume.tags_chunks_alone().unwrap_or(false)
                };
                let relayed =
                    self.relay(self.distinct_rows(is_needed), volume, tagger, &held).await?;
                relayed.fault.map_or(Ok(relayed.bytes_sent), Err)?
            }
        };
        let mut setup = blocking(move || tagging.finish()).await;
        if let Some(attachment) = setup.attachment.take() {
            sent += volume.attach(attachment, None).await?;
        }
        if current.number() > 1 {
            let names = current.around.replica.iter().flat_map(|it| it.stripes.clone()).collect();
            let replica = volume.next_replica(Some(current.generation()?)).await?;
            let replica = replica.map(|replica| volume.with_stripes(replica, names));
            let mut draft = volume.draft(
                &current.profile(),
                &current.manifest,
                &Surroundings { replica, ..current.around.clone() },
                None,
                current.table(),
                setup,
            );
            draft.kept.replaces = has;
            current.commit_change(draft, sent).await?;
        }
        Ok(sent)
    }

    /// Sends the commit, the manifest and the table again, and any attachment that is lost.
    async fn restore_records(&self, copy: Option<&Source>) -> Result<u64, Error> {
        let (volume, commit) = (&self.volume, self.watched.version.commit());
        let pages = self.table().to_wire(None);
        // If it refuses, the next check says so.
        volume.send_commit(commit, &volume.record.manifest, 0, pages, self.table()).await?;
        let known = batches::all(&mut volume.db().read().await?, volume.id()).await?;
        let mut sent = 0;
        for digest in self.lost_attachments().await? {
            let batch = known.iter().map(|held| held.batch).find(|batch| batch.digest == digest);
            let made = match batch.zip(self.order(Tokens::default())) {
                Some((batch, order)) => {
                    self.make_tokens(copy, TokenOrder::of(&batch, order.layout)).await?
                }
                None => self.retagging().await?.finish(),
            };
            sent += volume.attach(made.attachment.unwrap_or_default(), batch).await?;
        }
        Ok(sent)
    }
}
