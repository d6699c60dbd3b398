//! Running one audit: open, ask, judge, and in a full audit go on to the next range.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Answer, Challenge, Digest, FileId, Scope, Table, TableBuilder, Token, Verdict, Version,
};
use holdproof_runtime::{blocking, within};
use holdproof_schemes::{
    Query,
    plan::{self, Strength},
};
use tonic::{Code, Status};

use crate::{
    Error, Finding, Refusal, Successor, Verifier, Watched,
    judge::{Judgement, judge},
    ledger::{self, tokens},
    pending::Pending,
};

/// The slowest store that is still given time to answer: its reading speed, and its time to seek.
const BYTES_PER_SECOND: u64 = 4 << 20;
const PER_READ: Duration = Duration::from_millis(10);
/// How often a server that says "the file changed meanwhile" is asked again at once.
const RETRIES: u32 = 8;
/// Past this many, a sample grows no further.
const MOST_REDRAWS: u64 = 7;
/// Clocks further apart than this are worth a warning.
pub const SKEW: Duration = Duration::from_secs(300);

impl Verifier {
    /// Audits `file` with this strength, unless an earlier audit is still open: then it asks that
    /// one again, and the finding is marked late.
    pub async fn audit(&self, file: FileId, strength: Strength) -> Result<Finding, Error> {
        let mut file = Arc::new(self.watched(file).await?);
        let (pending, late) = loop {
            match self.open(&file, strength).await {
                Err(Error::TokensSpent | Error::TokensTooWeak { .. })
                    if self.refill(&file, strength).await? => {}
                // A new version has come since it was loaded.
                Err(Error::NotWatched) => file = Arc::new(self.watched(file.id()).await?),
                opened => break opened?,
            }
        };
        self.pursue(file, pending, late).await
    }

    /// Audits with a token that was made just now and is kept nowhere.
    pub async fn audit_with(&self, file: FileId, token: Token) -> Result<Finding, Error> {
        let file = Arc::new(self.watched(file).await?);
        let pending = Pending::new(&file.version, token, plan::DEFAULT_DAMAGE, self.db.now());
        let finding = self.pursue(file, pending, false).await?;
        Ok(Finding { pending: None, ..finding })
    }

    /// Asks for a proof of some blocks, and records nothing. Gives the bytes of the proof, and what
    /// the server showed if it did not pass. The inner error means that it did not answer.
    pub async fn probe(
        &self,
        file: &Arc<Watched>,
        scope: Scope,
    ) -> Result<Result<(u64, Option<Refusal>), Status>, Error> {
        let mut open =
            Pending::new(&file.version, fresh(scope), plan::DEFAULT_DAMAGE, self.db.now());
        let judgement = self.ask(file, &mut open, &mut Finding::new(&file.version)).await?;
        Ok(judgement.map(|judgement| match judgement {
            Judgement::Passed => (open.proof_bytes, None),
            Judgement::Refused(refusal) => (open.proof_bytes, Some(refusal)),
        }))
    }

    /// What the ledger holds of `file`.
    pub async fn watched(&self, file: FileId) -> Result<Watched, Error> {
        ledger::load(&self.db, &self.registry, file).await
    }

    async fn open(&self, file: &Watched, strength: Strength) -> Result<(Pending, bool), Error> {
        let (profile, blocks) = (file.scheme.profile(), file.layout.blocks());
        let draw = |undecided: u64| {
            fresh(match strength.scope(&profile, blocks) {
                Scope::Range(_) => Scope::Range(plan::next_range(&profile, &file.layout, 0)),
                // An update ends a challenge that the server was stalling on, and gives it a new draw.
                // Each such draw is larger, so that its chances add up to little more than one.
                Scope::Sample(count) => {
                    let larger =
                        Scope::Sample(blocks.min(count * (1 + undecided.min(MOST_REDRAWS))));
                    if profile.fits(&larger) { larger } else { Scope::Sample(count) }
                }
            })
        };
        if !profile.counted() {
            let pending = Pending::new(&file.version, draw(0), strength.damage(), self.db.now());
            if ledger::set_pending_if_idle(&self.db, &file.version, &pending).await? {
                return Ok((pending, false));
            }
        }
        let mut tx = self.db.write().await?;
        let (pending, undecided) = ledger::lock_pending(&mut tx, &file.version).await?;
        if let Some(pending) = pending {
            return Ok((pending, true));
        }
        let token = if profile.counted() {
            tokens::spend(&mut tx, file.id(), strength.token_blocks(&profile, blocks)).await?
        } else {
            draw(undecided)
        };
        let pending = Pending::new(&file.version, token, strength.damage(), self.db.now());
        ledger::set_pending(&mut tx, file.id(), &pending).await?;
        tx.commit().await?;
        Ok((pending, false))
    }

    async fn pursue(
        &self,
        file: Arc<Watched>,
        mut open: Pending,
        late: bool,
    ) -> Result<Finding, Error> {
        let (profile, total) = (file.scheme.profile(), file.layout.blocks());
        let checked = match open.token.challenge.scope {
            Scope::Sample(count) => count,
            Scope::Range(_) => total,
        };
        let started = Instant::now();
        let mut finding = Finding { pending: Some(open.id), ..Finding::new(&file.version) };
        let mut retries = 0..RETRIES;
        let (verdict, reason) = loop {
            let outcome = match (
                self.ask(&file, &mut open, &mut finding).await?,
                &open.token.challenge.scope,
            ) {
                (Ok(Judgement::Passed), Scope::Range(done)) if done.end < total => {
                    let next = plan::next_range(&profile, &file.layout, done.end);
                    open.token = fresh(Scope::Range(next));
                    ledger::advance_pending(&self.db, file.id(), &open).await?;
                    continue;
                }
                (Ok(Judgement::Passed), _) => Ok((Verdict::Passed, String::new())),
                (Ok(Judgement::Refused(refusal)), _) => {
                    self.follow(&file, refusal, &mut finding).await
                }
                (Err(status), _) => Err(status),
            };
            match outcome {
                Err(status) if status.code() == Code::Aborted && retries.next().is_some() => {}
                Err(status) => break (Verdict::Unanswered, self.link.explain(&status)),
                Ok(concluded) => break concluded,
            }
        };
        finding.conclude(verdict, reason, self.db.now());
        let elapsed = started.elapsed();
        match verdict {
            Verdict::Failed => self.inquire(&file, &open.token.challenge, &mut finding).await?,
            Verdict::Unanswered | Verdict::Superseded => finding.proof.clear(),
            Verdict::Passed => {}
        }
        let entry = &mut finding.entry;
        if verdict == Verdict::Passed {
            entry.time = open.first_asked.0;
        }
        (entry.blocks_checked, entry.blocks_total) = (checked, total);
        (entry.proof_bytes, entry.late) = (open.proof_bytes, late);
        entry.elapsed_ms = elapsed.as_millis() as u64;
        entry.guarantee = profile.guarantee_of(checked, total, open.damage);
        Ok(finding)
    }

    /// Puts the open challenge to the server. The inner error means that it did not answer.
    async fn ask(
        &self,
        file: &Arc<Watched>,
        open: &mut Pending,
        finding: &mut Finding,
    ) -> Result<Result<Judgement, Status>, Error> {
        let (file, token) = (file.clone(), open.token.clone());
        let query = file.scheme.query(file.id(), file.layout.clone(), token.challenge.clone())?;
        let request = pb::ProveRequest {
            access: Some(file.access(&file.version)),
            challenge: Some(token.challenge.to_wire()),
        };
        let reply = match within(self.deadline(&query), self.storage().prove(request)).await {
            Ok(reply) => reply.into_inner(),
            Err(status) => return Ok(Err(status)),
        };
        open.proof_bytes += reply.proof.len() as u64;
        let now = self.db.now();
        let proof_len = (file.scheme.profile().proof_len)(&token.challenge.scope);
        let pb::ProveResponse { response, proof } = reply;
        let judged = move || judge(&file, &token, &query, response, &proof).map(|it| (it, proof));
        let ((judgement, response), proof) = blocking(judged).await?;
        let signed_for = response.as_ref().is_some_and(
            |it| matches!(it.answer, Answer::Proof(digest) if digest == Digest::of(&proof)),
        );
        finding.proof =
            if signed_for && proof.len() as u64 == proof_len { proof } else { Vec::new() };
        let apart = response.as_ref().map(|it| it.time.distance(now));
        (finding.skew, finding.response) = (apart.filter(|apart| *apart > SKEW), response);
        Ok(Ok(judgement))
    }

    async fn follow(
        &self,
        file: &Watched,
        refusal: Refusal,
        finding: &mut Finding,
    ) -> Result<(Verdict, String), Status> {
        let (reason, successor) = match refusal {
            Refusal::Failed(reason) => return Ok((Verdict::Failed, reason)),
            Refusal::Deleted => ("the owner has deleted the file".into(), Successor::Deleted),
            Refusal::Newer(newer) => {
                let table = self.fetch_table(file.access(&newer), &newer).await?;
                (
                    format!("the owner has committed version {}", newer.commit().version),
                    Successor::Version(newer, table),
                )
            }
        };
        finding.successor = Some(successor);
        Ok((Verdict::Superseded, reason))
    }

    /// Fetches the record table of a version.
    pub async fn fetch_table(
        &self,
        access: pb::Access,
        version: &Version,
    ) -> Result<Table, Status> {
        let request = pb::GetTableRequest { access: Some(access) };
        let wrong = |error: holdproof_records::Error| Status::internal(error.to_string());
        let allowance = Duration::from_micros(100) * version.commit().rows as u32;
        within(self.patience + allowance, async {
            let mut pages = self.storage().get_table(request).await?.into_inner();
            let mut table = TableBuilder::new(version.commit());
            while let Some(page) = pages.message().await? {
                table.push(&page, None).map_err(wrong)?;
            }
            table.finish().map_err(wrong)
        })
        .await
    }

    fn deadline(&self, query: &Query) -> Duration {
        let (reads, bytes) = query.reads().fold((0, 0), |(reads, bytes), span| {
            (reads + 1, bytes + span.data.end - span.data.start)
        });
        self.time_to_read(reads, bytes)
    }

    /// The deadline for an answer that takes this much reading.
    pub fn time_to_read(&self, reads: u32, bytes: u64) -> Duration {
        self.patience + PER_READ * reads + Duration::from_secs(bytes / BYTES_PER_SECOND)
    }
}

fn fresh(scope: Scope) -> Token {
    Token { challenge: Challenge::fresh(scope), expected: Vec::new().into() }
}
