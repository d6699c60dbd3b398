//! Reading a volume's two logs: our own, and the auditor's, which is checked first.

use std::ops::RangeInclusive;

use holdproof_records::{self as records, Checkpoint, Counts, PartyId, Timestamp};
use holdproof_runtime::{ProviderName, blocking, db, within};
use holdproof_verifier::{
    SKEW, Watched, ledger,
    walk::{Distrust, Log, Seen, Walk},
};
use tonic::Code;

use super::{Volume, audit::Audit};
use crate::{
    catalog::{self, Delegation},
    error::Error,
    progress::Notice,
};

/// The newest audits of a file, from the owner's log and the auditor's.
#[derive(Debug)]
#[non_exhaustive]
pub struct History {
    /// Oldest first.
    pub audits: Vec<Logged>,
    /// What stands among them for old audits of the auditor's, oldest first.
    pub checkpoints: Vec<Folded>,
    /// Whether there are older ones.
    pub has_more: bool,
    /// Why the auditor's are missing, if the file has ever been delegated.
    pub no_auditors_log: Option<Error>,
}

/// One entry of a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Logged {
    /// Whose log it is in.
    pub by: Keeper,
    /// Which copy it is of.
    pub provider: ProviderName,
    /// Which volume of a collection it is of, from 0. Each has its own logs.
    pub volume: u32,
    /// Its place there, from 1.
    pub number: u64,
    /// What it says. What a pass covered is worked out from what the server has signed.
    pub audit: Audit,
    /// Whether it is a pass of the auditor's that the server answered long before. Either a clock is
    /// off, or the auditor has logged an old answer as new.
    pub doubtful: bool,
    /// Whether it is a pass of the auditor's whose coverage cannot be worked out from what the server
    /// has signed, and so is the auditor's word.
    pub on_word: bool,
    /// If it is the pass that ended a healing: how many chunks the auditor says that it sent back, and
    /// from which providers.
    pub healed: Option<(u64, Vec<String>)>,
    /// If it is the pass that ended a repair: how many chunks had been damaged.
    pub repaired_chunks: u64,
    /// If it is the check that ended an adoption: how many changed or missing files were accepted.
    pub accepted_files: u64,
    /// If it is no audit, but the start or the end of a pause: when that is over.
    pub paused_until: Option<Timestamp>,
}

/// Entries that the auditor has folded into a signed checkpoint. None of them was a failure or a repair.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Folded {
    /// Which copy they were of.
    pub provider: ProviderName,
    /// Which volume of a collection, from 0.
    pub volume: u32,
    /// Their places in its log.
    pub numbers: RangeInclusive<u64>,
    /// From the earliest to the latest.
    pub time: RangeInclusive<Timestamp>,
    /// How they ended. That is the auditor's word, but for those that this home had seen.
    pub counts: Counts,
}

/// Who keeps a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeper {
    /// This home.
    Owner,
    /// The third-party auditor.
    Auditor,
}

impl Logged {
    fn of(
        by: Keeper,
        provider: &ProviderName,
        holdproof_verifier::Logged { entry, coverage, .. }: holdproof_verifier::Logged,
    ) -> Self {
        let mut audit = Audit::of(entry.verdict, &entry.audit);
        let theirs = coverage.as_ref().filter(|_| by == Keeper::Auditor);
        let doubtful =
            theirs.and_then(|it| it.answered).is_some_and(|time| audit.time.since(time) > SKEW);
        let on_word = theirs.is_some_and(|it| it.on_word);
        audit.guarantee = coverage.map_or(audit.guarantee, |it| it.guarantee);
        let (number, chunks, provider) =
            (entry.audit.number, entry.audit.healed_chunks, provider.clone());
        let healed = (chunks > 0).then(|| (chunks, entry.audit.healed_from.clone()));
        let own = |count| if by == Keeper::Owner { count } else { 0 };
        Self {
            by,
            provider,
            volume: 0,
            number,
            audit,
            doubtful,
            on_word,
            healed,
            repaired_chunks: own(entry.audit.repaired_chunks),
            accepted_files: own(entry.audit.accepted_files),
            paused_until: entry.pause().map(|pause| pause.until),
        }
    }
}

impl History {
    /// The newest `limit` audits of both.
    pub(crate) fn with(mut self, other: Self, limit: usize) -> Self {
        self.audits.extend(other.audits);
        self.audits.sort_by_key(|it| it.audit.time);
        self.checkpoints.extend(other.checkpoints);
        self.has_more |= other.has_more;
        Self { no_auditors_log: self.no_auditors_log.or(other.no_auditors_log), ..self }
            .newest(limit)
    }

    /// A checkpoint counts as one audit. The audits must be in order.
    fn newest(mut self, limit: usize) -> Self {
        self.checkpoints.sort_by_key(|it| *it.time.end());
        let (mut audits, mut checkpoints) = (0, 0);
        for _ in limit..self.audits.len() + self.checkpoints.len() {
            match (self.audits.get(audits), self.checkpoints.get(checkpoints)) {
                (Some(audit), Some(folded)) if *folded.time.end() <= audit.audit.time => {
                    checkpoints += 1
                }
                (Some(_), _) => audits += 1,
                (None, _) => checkpoints += 1,
            }
        }
        self.has_more |=
            self.audits.drain(..audits).count() + self.checkpoints.drain(..checkpoints).count() > 0;
        self
    }
}

impl Volume {
    pub(crate) async fn history(&self, limit: usize) -> Result<History, Error> {
        let (watched, most) = (self.watched().await?, limit.saturating_add(1));
        let (ours, provider) = (self.own_log(&watched, most).await?.audits, &self.record.provider);
        let mut audits: Vec<Logged> =
            ours.into_iter().map(|it| Logged::of(Keeper::Owner, provider, it)).collect();
        let (mut no_auditors_log, mut checkpoints) = (None, Vec::new());
        if self.record.delegation != Delegation::Never {
            match self.auditors_log(&watched, most, false).await {
                Ok((_, log)) => {
                    if log.lacks_proof {
                        self.progress().notice(Notice::NoProofOfLatestPass);
                    }
                    let folded = |Checkpoint { entries, time, counts, .. }| Folded {
                        provider: provider.clone(),
                        volume: 0,
                        numbers: entries,
                        time,
                        counts,
                    };
                    checkpoints.extend(log.checkpoints.into_iter().map(folded));
                    audits.extend(
                        log.audits.into_iter().map(|it| Logged::of(Keeper::Auditor, provider, it)),
                    )
                }
                Err(error) => no_auditors_log = Some(error),
            }
        }
        audits.sort_by_key(|it| (it.audit.time, it.number));
        Ok(History { audits, checkpoints, has_more: false, no_auditors_log }.newest(limit))
    }

    /// Forgets what has been seen of the auditor's log.
    pub(crate) async fn forget_auditors_log(&self) -> Result<(), Error> {
        Ok(catalog::set_seen(self.db(), self.id(), &Seen::default()).await?)
    }

    pub(super) async fn own_log(&self, watched: &Watched, most: usize) -> Result<Log, Error> {
        let damaged = |why| match why {
            Distrust::Entry(error) => db::Error::from(error),
            _ => records::Error::Malformed("log").into(),
        };
        let mut walk = Walk::own(watched, most);
        while let Some(asked) = walk.request() {
            let page = ledger::history(
                &mut self.db().read().await?,
                self.id(),
                asked.before,
                asked.proofs,
            )
            .await?;
            walk.take(page, self.db().now()).map_err(damaged)?;
        }
        Ok(walk.finish().map_err(damaged)?)
    }

    /// Gives the auditor, and the newest `most` audits of its log, once all that is new in it has been
    /// checked. With `vouch`, so are all the proofs of its latest full pass.
    pub(super) async fn auditors_log(
        &self,
        watched: &Watched,
        most: usize,
        vouch: bool,
    ) -> Result<(PartyId, Log), Error> {
        let seen = catalog::seen(&mut self.db().read().await?, self.id()).await?;
        let remote = &self.home.auditor;
        let auditor = remote.key().await?;
        let start = || {
            let walk = Walk::auditors(watched, auditor, seen.clone(), most);
            if vouch { walk.vouching() } else { walk }
        };
        let (mut walk, mut restarts) = (start(), 0..4);
        while let Some(request) = walk.request() {
            match within(remote.patience, remote.client().get_history(request)).await {
                Ok(page) => {
                    walk.take(page.into_inner().records, self.db().now()).map_err(distrusted)?
                }
                // It has folded the entry that we had got to.
                Err(status) if status.code() == Code::Aborted && restarts.next().is_some() => {
                    walk = start()
                }
                Err(status) => return Err(remote.failure(&status)),
            }
        }
        let log = blocking(move || walk.finish()).await.map_err(distrusted)?;
        if log.is_folded_unchecked {
            self.progress().notice(Notice::FoldedUnchecked);
        }
        catalog::set_seen(self.db(), self.id(), &log.seen).await?;
        Ok((auditor, log))
    }
}

fn distrusted(why: Distrust) -> Error {
    match why {
        Distrust::Changed(number) => Error::LogChanged(number),
        Distrust::Entry(error @ records::Error::NewerFormat(_)) => Error::NewerFormat(error),
        why => Error::FalseLog(why.to_string()),
    }
}
