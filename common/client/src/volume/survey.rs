//! Two ways to find exactly which chunks of a volume are damaged.

use std::collections::HashSet;

use futures::TryStreamExt;
use holdproof_records::{Challenge, ChunkId, Digest, Row, Scope, Verdict};
use holdproof_schemes::{Chunk, plan};
use holdproof_verifier::{
    Finding, Located, Unproved,
    ledger::{self, batches},
};
use tonic::Code;

use super::{
    download::{Fault, damage},
    stored::{AtServer, Stored},
};
use crate::{damage::Checked, error::Error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    Download,
    /// Where the scheme has small proofs of any range; otherwise a download.
    Proofs,
}

/// What a check of every byte found.
#[derive(Default)]
pub(super) struct Survey {
    /// Those whose bytes or tags are wrong, missing or unreadable.
    pub(super) damaged: HashSet<ChunkId>,
    /// The first thing found that is the server's fault. A chunk that it cannot read is not.
    reason: Option<String>,
    bytes_received: u64,
}

impl Stored {
    /// Checks every chunk and tag, and logs the result. If all is well, that clears earlier damage.
    pub(crate) async fn check(&self, method: Method) -> Result<Checked, Error> {
        Ok(self.survey(method).await?.checked(self))
    }

    /// Whether no damage is known, and neither a default sample nor the server's list shows any.
    /// Nothing is logged. A sample that would cost a token is not made, and that leaves doubt.
    pub(crate) async fn looks_whole(&self) -> Result<bool, Error> {
        let (Self { volume, watched, .. }, profile) = (self, self.profile());
        let standing = ledger::standing(&mut volume.db().read().await?, volume.id()).await?;
        if profile.counted()
            || standing.is_damaged()
            || self.at_server().await? != AtServer::Current
        {
            return Ok(false);
        }
        let sample = plan::Strength::default().scope(&profile, watched.layout.blocks());
        let covers_all = sample.blocks() >= watched.layout.blocks();
        if !matches!(volume.verifier().probe(watched, sample).await?, Ok((_, None))) {
            return Ok(false);
        } else if covers_all {
            return Ok(true);
        }
        let listed = volume.chunks_held_of(self.table()).await?;
        Ok(self.table().rows().iter().all(|row| listed.contains(&row.id)))
    }

    pub(super) async fn survey(&self, method: Method) -> Result<Survey, Error> {
        let Self { volume, watched, .. } = self;
        let (began, profile) = (volume.db().now(), self.profile());
        let lacking = self.lacking_beside_chunks().await?;
        let stamp = volume.verifier().stamp(watched).await;
        // With no attachment or no file every proof fails, and says nothing about any one chunk.
        let provable = !profile.counted() && !profile.reads_whole_file && lacking.is_none();
        let by_proofs = method == Method::Proofs && provable;
        let mut survey = match by_proofs {
            true => self.survey_by_proofs().await?,
            false => self.survey_by_download().await?,
        };
        survey.reason = survey.reason.or(lacking);
        // Whole chunks do not yet show that audits pass: a proof may need what earlier versions left.
        if survey.is_whole() && !by_proofs && !profile.counted() {
            let answer = volume.verifier().probe(watched, Scope::Sample(1)).await?;
            let (_, refusal) = answer.map_err(|status| volume.provider.failure(&status))?;
            survey.reason = refusal.map(damage).transpose()?;
        }
        let ended = volume.db().now();
        let finding = match &survey.reason {
            Some(reason) => Finding::damage_at(&watched.version, reason.clone(), ended),
            None if survey.is_whole() => Finding::whole_during(watched, began..ended, stamp),
            None => {
                let unread =
                    watched.table.distinct().filter(|row| survey.damaged.contains(&row.id));
                return self.owe(&Vec::from_iter(unread)).await.map(|()| survey);
            }
        };
        volume.log(&volume.noted(finding)).await?;
        Ok(survey)
    }

    /// What the server has lost of the things that audits or a recovery need, if anything.
    pub(super) async fn lacking_beside_chunks(&self) -> Result<Option<String>, Error> {
        let Self { volume, watched, .. } = self;
        volume.check_not_rolled_back().await?;
        let what = match self.at_server().await? {
            AtServer::Behind(_) => "this version",
            AtServer::BadManifest => "its manifest",
            AtServer::Current => match volume.provider.table(&watched.version).await {
                Err(status) if status.code() == Code::DataLoss => "its record table",
                Err(status) if status.code() == Code::Aborted => return Err(Error::Superseded),
                Err(status) => return Err(volume.provider.failure(&status)),
                Ok(_) if self.lost_attachments().await?.is_empty() => return Ok(None),
                Ok(_) => "something that its proofs need",
            },
        };
        Ok(Some(format!("the server has lost {what}")))
    }

    /// The attachments that its proofs need, and that the server says it does not have.
    pub(super) async fn lost_attachments(&self) -> Result<Vec<Digest>, Error> {
        let (Self { volume, watched, .. }, mut lost) = (self, Vec::new());
        let (params, any) = (&watched.version.commit().params, Challenge::fresh(Scope::Sample(1)));
        let mut needed = Vec::from_iter(watched.scheme.attachment(params, &any)?);
        let batches = batches::all(&mut volume.db().read().await?, volume.id()).await?;
        needed.extend(batches.iter().map(|held| held.batch.digest));
        for digest in needed {
            if !volume.is_attached(digest).await? {
                lost.push(digest);
            }
        }
        Ok(lost)
    }

    /// Tags are deterministic, so they are checked by making them again.
    async fn survey_by_download(&self) -> Result<Survey, Error> {
        let tagging = match self.profile().geometry.tag_len {
            0 => None,
            _ => Some(self.retagging().await?),
        };
        let mut chunks = self.fetch(self.distinct_rows(|_| true), true, move |row, of, chunk| {
            let tags =
                tagging.as_ref().map(|it| it.tag(Chunk { id: of.id, row, data: &chunk.data }));
            Ok((
                tags.unwrap_or_default() == chunk.tags,
                (chunk.data.len() + chunk.tags.len()) as u64,
            ))
        });
        let mut survey = Survey::default();
        while let Some((index, fetched)) = chunks.try_next().await? {
            let id = self.table().rows()[index].id;
            survey.bytes_received += fetched.as_ref().map_or(0, |(_, bytes)| *bytes);
            match fetched {
                Ok((true, _)) => {}
                Ok((false, _)) => survey.add(
                    id,
                    Fault::Damaged(format!("the tags of chunk {id} are not what was stored")),
                ),
                Err(fault) => survey.add(id, fault),
            }
        }
        Ok(survey)
    }

    async fn survey_by_proofs(&self) -> Result<Survey, Error> {
        let Self { volume, watched, .. } = self;
        let whole = volume.chunks_held_of(self.table()).await?;
        let mut survey = Survey {
            bytes_received: whole.len() as u64 * size_of::<ChunkId>() as u64,
            ..Survey::default()
        };
        let mut received = |bytes| {
            survey.bytes_received += bytes;
            volume.progress().advance(bytes);
        };
        let Located { chunks, stopped, .. } =
            volume.verifier().locate(watched, &whole, &mut received).await?;
        let fault = |why| match why {
            Unproved::Refused(refusal) => damage(refusal).map(Fault::Damaged),
            Unproved::Unanswered(status) => Ok(Fault::Unreadable(volume.provider.explain(&status))),
        };
        if let Some((asked, why)) = stopped {
            let fault = fault(why)?;
            self.owe(&asked).await?;
            return Err(fault.into());
        }
        for (row, why) in chunks {
            survey.add(row.id, fault(why)?);
        }
        Ok(survey)
    }

    /// Notes that the server was asked for these, and gave no answer.
    async fn owe(&self, chunks: &[Row]) -> Result<(), Error> {
        let mut tx = self.volume.db().write().await?;
        ledger::owe(&mut tx, &self.watched, chunks).await?;
        Ok(tx.commit().await?)
    }
}

impl Survey {
    pub(super) fn of(damaged: HashSet<ChunkId>, reason: String) -> Self {
        Self { damaged, reason: Some(reason), bytes_received: 0 }
    }

    pub(super) fn is_whole(&self) -> bool {
        self.reason.is_none() && self.damaged.is_empty()
    }

    fn add(&mut self, chunk: ChunkId, fault: Fault) {
        self.damaged.insert(chunk);
        if let Fault::Damaged(reason) = fault {
            self.reason.get_or_insert(reason);
        }
    }

    pub(super) fn checked(self, of: &Stored) -> Checked {
        let parity = &of.table().rows()[of.data_rows().len()..];
        let damaged_parity: HashSet<ChunkId> =
            parity.iter().map(|row| row.id).filter(|id| self.damaged.contains(id)).collect();
        Checked {
            verdict: match self.reason {
                Some(_) => Verdict::Failed,
                None if self.is_whole() => Verdict::Passed,
                None => Verdict::Unanswered,
            },
            reason: self.reason,
            damaged: if of.around.member.is_some() {
                Vec::new()
            } else {
                of.bytes_in(&self.damaged)
            },
            damaged_chunks: self.damaged.len() as u64,
            damaged_parity_chunks: damaged_parity.len() as u64,
            parity_chunks: parity.len() as u64,
            bytes_received: self.bytes_received,
            damaged_files: Vec::new(),
            lost: self.damaged,
        }
    }
}
