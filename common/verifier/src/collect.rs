//! Having a server pay a debt.

use std::{ops::Range, sync::Arc, time::Instant};

use holdproof_records::{Asked, BlockRun, Listing, Scope, Token, Verdict};
use holdproof_schemes::{Profile, plan};
use tonic::Code;

use crate::{
    Error, Finding, Subject,
    debt::{Debt, Owed},
    exchange::{Examiner, Question},
    finding::Source,
    inquiry::admission,
    ledger::open::Open,
    outside::Outside,
};

impl<O: Outside> Examiner<'_, O> {
    /// Asks for what is owed. There is a finding only if that is not paid.
    pub(crate) async fn collect(
        &self,
        file: &Arc<Subject>,
        debt: Debt,
    ) -> Result<Option<Finding>, Error> {
        let (started, mut finding) = (Instant::now(), Finding::new(&file.version));
        let blocks = match debt.owed {
            Owed::Blocks(runs) => self.collect_blocks(file, debt.id, &runs, &mut finding).await?,
            Owed::Token(token) => self.collect_token(file, debt.id, token, &mut finding).await?,
            Owed::Everything => None,
        };
        Ok(blocks.map(|blocks| {
            finding.describe(file, blocks, plan::DEFAULT_DAMAGE, started.elapsed());
            (finding.source, finding.entry.late) = (Source::Debt, true);
            finding
        }))
    }

    /// Gives the number of blocks that were owed, unless they have all been proved.
    async fn collect_blocks(
        &self,
        file: &Arc<Subject>,
        id: [u8; 16],
        runs: &[BlockRun],
        finding: &mut Finding,
    ) -> Result<Option<u64>, Error> {
        let placed = runs.iter().zip(file.layout.place(runs));
        let mut owed: Vec<(BlockRun, Range<u64>)> =
            placed.filter_map(|(run, at)| Some((*run, at?))).collect();
        // An auditor's list may overlap, and the server would refuse that for ever.
        owed.sort_by_key(|(_, at)| at.start);
        let (blocks, mut by_ranges) =
            (owed.iter().map(|(run, _)| u64::from(run.count)).sum(), false);
        while let Some((_, first)) = owed.first() {
            let batch = if by_ranges { 1 } else { batch_len(&file.scheme.profile(), &owed) };
            let question = match by_ranges {
                true => self.fresh(Scope::Range(first.clone())).into(),
                false => {
                    let runs = owed[..batch].iter().map(|(run, _)| *run).collect();
                    let asked = Asked::Listed(Listing { seed: self.outside.seed(), runs });
                    Question { asked, expected: Vec::new().into() }
                }
            };
            match (self.decide(file, &question, finding).await?, finding.verdict) {
                (_, Verdict::Passed) => _ = owed.drain(..batch),
                // A 0.1.0 server knows no lists.
                (Some(Code::InvalidArgument), _) if !by_ranges => by_ranges = true,
                _ => return Ok(Some(blocks)),
            }
            if !owed.is_empty() {
                let rest = owed.iter().map(|(run, _)| *run).collect();
                self.revise(file, id, Some(Owed::Blocks(rest))).await?;
            }
        }
        self.revise(file, id, None).await.map(|()| None)
    }

    /// The token is the auditor's, and may be made up. So only the server's own word makes a failure.
    async fn collect_token(
        &self,
        file: &Arc<Subject>,
        id: [u8; 16],
        token: Token,
        finding: &mut Finding,
    ) -> Result<Option<u64>, Error> {
        let blocks = token.challenge.scope.blocks();
        let unusable = match self.decide(file, &token.into(), finding).await {
            Ok(_) if finding.verdict == Verdict::Passed => {
                return self.revise(file, id, None).await.map(|()| None);
            }
            Ok(_) if finding.verdict == Verdict::Failed => {
                let mut said = finding.response.iter().chain(&finding.exhibit);
                !said.any(|it| admission(&file.version, file.layout.chunks(), it).is_some())
            }
            Ok(code) => code == Some(Code::InvalidArgument),
            Err(Error::Scheme(_)) => true,
            Err(error) => return Err(error),
        };
        if unusable {
            self.revise(file, id, Some(Owed::Everything)).await?;
            let reason = "the auditor's open token does not check out; check every byte instead";
            finding.conclude(Verdict::Unanswered, reason.into(), self.db.now());
            finding.proof.clear();
        }
        Ok(Some(blocks))
    }

    /// Sets what is left of a debt.
    async fn revise(&self, file: &Subject, id: [u8; 16], left: Option<Owed>) -> Result<(), Error> {
        let mut tx = self.db.write().await?;
        let mut open = Open::lock(&mut tx, file.id()).await?;
        match left {
            Some(left) => {
                open.debts.iter_mut().filter(|it| it.id == id).for_each(|it| it.owed = left.clone())
            }
            None => open.debts.retain(|debt| debt.id != id),
        }
        open.save(&mut tx, file.id()).await?;
        Ok(tx.commit().await?)
    }
}

/// How many of these runs, which are in order, one challenge can list. It is at least one.
fn batch_len(profile: &Profile, owed: &[(BlockRun, Range<u64>)]) -> usize {
    let (mut blocks, mut end) = (0, 0);
    let fits = |(run, at): &&(BlockRun, Range<u64>)| {
        blocks += u64::from(run.count);
        std::mem::replace(&mut end, at.end) <= at.start && profile.fits(&Scope::Sample(blocks))
    };
    owed.iter().take(Listing::MAX_RUNS).take_while(fits).count().max(1)
}
