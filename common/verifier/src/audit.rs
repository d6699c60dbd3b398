//! Running one audit: collect what is owed, open a challenge or take up the one left open, and in a
//! full audit go on from range to range.

use std::{collections::HashSet, sync::Arc, time::Instant};

use holdproof_records::{
    Asked, FileId, Row, Scope, Share, Table, Timestamp, Token, Verdict, random,
};
use holdproof_schemes::plan::{self, Strength};
use tonic::Status;

use crate::{
    Error, Finding, Refusal, Subject, Verifier, Watched,
    debt::Debt,
    exchange::Examiner,
    finding::Source,
    judge::Judgement,
    ledger::{
        self,
        open::{self, Open},
        parts, tokens,
    },
    outside::Outside,
    pending::Pending,
    sweep::Sweep,
};

/// What an audit has to do next.
enum Step {
    /// Debts and full audits go by the whole record table.
    ReadAll,
    Collect(Debt),
    /// It is `late` if it has been asked before. A full audit has its sweep, unless it takes a token.
    Ask {
        pending: Pending,
        late: bool,
        sweep: Option<Sweep>,
    },
}

impl Pending {
    fn new(file: &Subject, token: Token, damage: Share, first_asked: Timestamp) -> Self {
        let (id, proof_bytes) = (random(), 0);
        Self { id, version: 0, first_asked, token, damage, proof_bytes, block_bits: 0 }.about(file)
    }

    /// The same audit, of the version that `file` has.
    fn about(self, file: &Subject) -> Self {
        let block_bits = file.scheme.profile().geometry.block_bits;
        Self { version: file.version.commit().version, block_bits, ..self }
    }
}

impl Verifier {
    /// Audits `file` with this strength, once the server has proved what it owes from earlier
    /// versions. If an audit is still open it goes on with that one, and the finding is marked late.
    pub async fn audit(&self, file: FileId, strength: Strength) -> Result<Finding, Error> {
        self.examiner().audit(file, strength).await
    }

    /// Asks only for what the server owes. There is a finding if it does not pay.
    pub async fn collect(&self, file: FileId) -> Result<Option<Finding>, Error> {
        self.examiner().collect_all(file).await
    }

    /// Audits with a token that was made just now and is kept nowhere.
    pub async fn audit_with(&self, file: FileId, token: Token) -> Result<Finding, Error> {
        let (file, started) = (self.examiner().load(file).await?, Instant::now());
        let pending = Pending::new(&file, token, plan::DEFAULT_DAMAGE, self.db.now());
        let mut finding = Finding::new(&file.version);
        self.examiner().decide(&file, &pending.token.clone().into(), &mut finding).await?;
        Ok(finding.of_audit(&file, &pending, started.elapsed()))
    }

    /// Asks for a proof of some blocks, and records nothing. Gives the bytes of the proof, and what
    /// the server showed if it did not pass. The inner error means that it did not answer.
    pub async fn probe(
        &self,
        file: &Arc<Watched>,
        scope: Scope,
    ) -> Result<Result<(u64, Option<Refusal>), Status>, Error> {
        let (examiner, mut finding) = (self.examiner(), Finding::new(&file.version));
        let judgement = examiner
            .ask(&Arc::new((&**file).into()), &examiner.fresh(scope).into(), &mut finding)
            .await?;
        Ok(judgement.map(|judgement| match judgement {
            Judgement::Passed => (finding.entry.proof_bytes, None),
            Judgement::Refused(refusal) => (finding.entry.proof_bytes, Some(refusal)),
        }))
    }

    /// What the ledger holds of `file`.
    pub async fn watched(&self, file: FileId) -> Result<Watched, Error> {
        ledger::load(&self.db, &self.registry, file).await
    }

    /// The same. If `table` is that version's, it is not read again.
    pub async fn watched_with(&self, file: FileId, table: Table) -> Result<Watched, Error> {
        ledger::load_with(&self.db, &self.registry, file, table).await
    }

    pub(crate) fn examiner(&self) -> Examiner<'_, Self> {
        Examiner { db: &self.db, registry: &self.registry, outside: self }
    }
}

impl<O: Outside> Examiner<'_, O> {
    pub(crate) async fn audit(&self, id: FileId, strength: Strength) -> Result<Finding, Error> {
        let mut file = Arc::new(Subject::open(self.db, self.registry, id).await?);
        loop {
            let finding = match self.next_step(&file, strength).await {
                Err(Error::TokensSpent | Error::TokensTooWeak { .. })
                    if self.outside.more_tokens(&file, strength).await? =>
                {
                    continue;
                }
                // The error means that a new version has come since it was loaded.
                Err(Error::NotWatched) | Ok(Step::ReadAll) => {
                    file = self.load(id).await?;
                    continue;
                }
                Err(error) => return Err(error),
                Ok(Step::Collect(debt)) => self.collect(&file, debt).await?,
                Ok(Step::Ask { pending, late, sweep }) => {
                    let asked = Asked::Drawn(pending.token.challenge.clone());
                    let ready = match file.ready_for(self.db, &asked).await? {
                        Some(ready) => ready,
                        None => self.load(id).await?,
                    };
                    if ready.version.commit().digest() != file.version.commit().digest() {
                        // The challenge is owed now, and is collected next.
                        file = ready;
                        continue;
                    }
                    self.pursue(&ready, pending, late, sweep).await?
                }
            };
            if let Some(finding) = finding {
                return Ok(finding);
            }
        }
    }

    pub(crate) async fn collect_all(&self, id: FileId) -> Result<Option<Finding>, Error> {
        loop {
            let (file, mut tx) = (self.load(id).await?, self.db.write().await?);
            let Some(mut open) = Open::lock_at(&mut tx, &file.version).await? else { continue };
            let Some(debt) = open.debts.iter().find(|it| !it.owed.is_everything()).cloned() else {
                open.close(|_, _| false);
                open.save(&mut tx, id).await?;
                return Ok(tx.commit().await.map(|()| None)?);
            };
            tx.commit().await?;
            if let Some(finding) = self.collect(&file, debt).await? {
                return Ok(Some(finding));
            }
        }
    }

    async fn load(&self, id: FileId) -> Result<Arc<Subject>, Error> {
        Ok(Arc::new((&ledger::load(self.db, self.registry, id).await?).into()))
    }

    /// A challenge is on disk before this gives it out. None is drawn while a debt can be collected,
    /// so however long a server is away, it owes one sample.
    async fn next_step(&self, file: &Subject, strength: Strength) -> Result<Step, Error> {
        let (profile, id, version) = (file.scheme.profile(), file.id(), &file.version);
        if !profile.counted() {
            if !file.is_whole()
                && matches!(strength.scope(&profile, file.layout.blocks()), Scope::Range(_))
            {
                return Ok(Step::ReadAll);
            }
            let (pending, sweep) = self.draw(file, strength);
            if sweep.is_none() && open::begin_if_idle(self.db, version, &pending).await? {
                return Ok(Step::Ask { pending, late: false, sweep });
            }
        }
        let mut tx = self.db.write().await?;
        let mut open = Open::lock_at(&mut tx, version).await?.ok_or(Error::NotWatched)?;
        // 0.1.0 moved on to a new version without keeping what it had asked of the old one.
        let is_stale =
            |it: &mut Pending| it.version != version.commit().version && !it.goes_by_ranges();
        if let Some(stale) = open.pending.take_if(is_stale) {
            open.owe(Debt::of(&stale, None));
        }
        let is_sweeping = open.pending.as_ref().is_some_and(Pending::goes_by_ranges);
        if !file.is_whole() && (is_sweeping || !open.debts.is_empty()) {
            return Ok(Step::ReadAll);
        }
        let step = if let Some(debt) = open.debts.iter().find(|it| !it.owed.is_everything()) {
            Step::Collect(debt.clone())
        } else if let Some(mut pending) = open.pending.clone() {
            let mut sweep = None;
            if pending.goes_by_ranges() {
                let left = sweep.insert(Sweep::new(file, &parts::chunks(&mut tx, id).await?));
                let scope = Scope::Range(left.range(file));
                if (pending.version, &pending.token.challenge.scope)
                    != (version.commit().version, &scope)
                {
                    pending.token = self.fresh(scope);
                }
            }
            Step::Ask { pending: pending.about(file), late: true, sweep }
        } else if profile.counted() {
            let token =
                tokens::spend(&mut tx, id, strength.token_blocks(&profile, file.layout.blocks()))
                    .await?;
            let pending = Pending::new(file, token, strength.damage(), self.db.now());
            Step::Ask { pending, late: false, sweep: None }
        } else {
            // Any debts that are left are of everything, and a full audit takes their place.
            let strength = if open.debts.drain(..).count() > 0 { Strength::FULL } else { strength };
            let (pending, sweep) = self.draw(file, strength);
            // An operator who clears an open audit by hand leaves its parts.
            parts::erase(&mut tx, id).await?;
            Step::Ask { pending, late: false, sweep }
        };
        if let Step::Ask { pending, .. } = &step {
            open.begin(pending.clone());
        }
        open.save(&mut tx, id).await?;
        tx.commit().await?;
        Ok(step)
    }

    fn draw(&self, file: &Subject, strength: Strength) -> (Pending, Option<Sweep>) {
        let (scope, sweep) = match strength.scope(&file.scheme.profile(), file.layout.blocks()) {
            Scope::Range(_) => {
                let sweep = Sweep::new(file, &HashSet::new());
                (Scope::Range(sweep.range(file)), Some(sweep))
            }
            sample => (sample, None),
        };
        (Pending::new(file, self.fresh(scope), strength.damage(), self.db.now()), sweep)
    }

    /// Gives no finding if another process has taken the audit further meanwhile.
    async fn pursue(
        &self,
        file: &Arc<Subject>,
        mut pending: Pending,
        late: bool,
        mut sweep: Option<Sweep>,
    ) -> Result<Option<Finding>, Error> {
        let (started, mut finding) = (Instant::now(), Finding::new(&file.version));
        (finding.source, finding.entry.late) = (Source::Audit(pending.id), late);
        finding.entry.proof_bytes = pending.proof_bytes;
        loop {
            self.decide(file, &pending.token.clone().into(), &mut finding).await?;
            let Scope::Range(proved) = &pending.token.challenge.scope else { break };
            sweep = sweep
                .filter(|_| finding.verdict == Verdict::Passed)
                .and_then(|it| it.after(proved));
            let Some(left) = &sweep else { break };
            let next = Pending {
                token: self.fresh(Scope::Range(left.range(file))),
                proof_bytes: finding.entry.proof_bytes,
                ..pending.clone()
            };
            let chunks = file.layout.whole_chunks(proved).unwrap_or_default();
            if !self.advance(file, [&pending, &next], chunks, &finding).await? {
                return Ok(None);
            }
            pending = next;
        }
        Ok(Some(finding.of_audit(file, &pending, started.elapsed())))
    }

    /// Keeps the answer to one range, and opens the next, unless `was` is no longer what is open.
    async fn advance(
        &self,
        file: &Subject,
        [was, next]: [&Pending; 2],
        chunks: &[Row],
        proved: &Finding,
    ) -> Result<bool, Error> {
        let mut tx = self.db.write().await?;
        let mut open = Open::lock(&mut tx, file.id()).await?;
        let unchanged =
            open.pending.as_ref().is_some_and(|it| it.token.challenge == was.token.challenge);
        let Some(response) = proved.response.as_ref().filter(|_| unchanged) else {
            return Ok(false);
        };
        parts::add(&mut tx, file.layout.blocks(), chunks, response, &proved.proof).await?;
        open.begin(next.clone());
        open.save(&mut tx, file.id()).await?;
        Ok(tx.commit().await.map(|()| true)?)
    }
}
