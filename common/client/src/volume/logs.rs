//! Reading a volume's two logs: our own, and the auditor's, which is checked first.

use holdproof_proto::v1 as pb;
use holdproof_records::{LogEntry, PartyId, Signed, Verdict};
use holdproof_runtime::{blocking, db};
use holdproof_verifier::{Chain, SKEW, Watched, ledger};
use prost::Message;

use super::{Volume, audit::Audit};
use crate::{
    catalog::{self, Delegation},
    error::Error,
    progress::Notice,
};

/// Past this, a log's older records are held without their proofs.
const PROOF_BYTES: usize = 16 << 20;

/// The newest audits of a file, from the owner's log and the auditor's.
#[derive(Debug)]
#[non_exhaustive]
pub struct History {
    /// Oldest first.
    pub audits: Vec<Logged>,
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
    /// Its place there, from 1.
    pub number: u64,
    /// What it says.
    pub audit: Audit,
    /// Whether it is a pass of the auditor's that the server answered long before. Either a clock is
    /// off, or the auditor has logged an old answer as new.
    pub doubtful: bool,
}

/// Who keeps a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeper {
    /// This home.
    Owner,
    /// The third-party auditor.
    Auditor,
}

/// The newest part of a log, newest first.
#[derive(Default)]
pub(super) struct Log {
    entries: Vec<Signed<LogEntry>>,
    pub(super) records: Vec<pb::LogRecord>,
    bytes: usize,
}

impl Log {
    fn push(&mut self, entry: Signed<LogEntry>, mut record: pb::LogRecord) {
        if self.bytes > PROOF_BYTES {
            record.proof = Vec::new();
        }
        self.bytes += record.encoded_len();
        self.entries.push(entry);
        self.records.push(record);
    }

    fn wants_proofs(&self, most: usize) -> bool {
        self.entries.len() < most && self.bytes <= PROOF_BYTES
    }
}

impl Logged {
    fn of(by: Keeper, entry: &LogEntry) -> Self {
        let doubtful = (by, entry.verdict) == (Keeper::Auditor, Verdict::Passed)
            && entry.responses().any(|it| entry.mark().time.since(it.time) > SKEW);
        let (number, audit) = (entry.audit.number, Audit::of(entry.verdict, &entry.audit));
        Self { by, number, audit, doubtful }
    }
}

impl Volume {
    pub(crate) async fn history(&self, limit: usize) -> Result<History, Error> {
        let (watched, most) = (self.watched().await?, limit.saturating_add(1));
        let ours = self.own_log(&watched, most).await?.entries;
        let mut audits: Vec<Logged> = ours.iter().map(|it| Logged::of(Keeper::Owner, it)).collect();
        let mut no_auditors_log = None;
        if self.record.delegation != Delegation::Never {
            match self.auditors_log(&watched, most).await {
                Ok((_, Log { entries, .. })) => {
                    audits.extend(entries.iter().map(|it| Logged::of(Keeper::Auditor, it)))
                }
                Err(error) => no_auditors_log = Some(error),
            }
        }
        audits.sort_by_key(|it| (it.audit.time, it.number));
        let has_more = audits.drain(..audits.len().saturating_sub(limit)).count() > 0;
        Ok(History { audits, has_more, no_auditors_log })
    }

    /// Forgets the newest entry that has been seen in the auditor's log.
    pub(crate) async fn forget_auditors_log(&self) -> Result<(), Error> {
        Ok(catalog::set_log_head(self.db(), self.id(), None).await?)
    }

    pub(super) async fn own_log(&self, watched: &Watched, most: usize) -> Result<Log, Error> {
        let (mut log, mut chain) =
            (Log::default(), Chain::new(&watched.version, self.home.identity.party()));
        while log.entries.len() < most {
            let before = log.entries.last().map_or(0, |entry| entry.audit.number);
            let page = ledger::history(
                &mut self.db().read().await?,
                self.id(),
                before,
                log.wants_proofs(most),
            )
            .await?;
            if page.is_empty() {
                break;
            }
            for record in page.into_iter().take(most - log.entries.len()) {
                log.push(chain.older(&record).map_err(db::Error::from)?, record);
            }
        }
        Ok(log)
    }

    /// Gives the auditor, and the newest `most` entries of its log. All of it is checked back to the
    /// entry that was newest last time, so nothing that we have seen can change unnoticed.
    pub(super) async fn auditors_log(
        &self,
        watched: &Watched,
        most: usize,
    ) -> Result<(PartyId, Log), Error> {
        let seen = catalog::log_head(&mut self.db().read().await?, self.id()).await?;
        let remote = &self.home.auditor;
        let auditor = remote.identify().await?;
        let (mut log, mut chain, mut before) =
            (Log::default(), Chain::new(&watched.version, auditor), 0);
        let (mut unconfirmed, oldest) = (seen, seen.map_or(1, |(number, _)| number));
        while before == 0 || before > oldest || (before > 1 && log.entries.len() < most) {
            let request = pb::GetHistoryRequest {
                file: self.id().to_vec(),
                before,
                proofs: log.wants_proofs(most),
            };
            let page = remote.ask(remote.client().get_history(request)).await?.records;
            match (page.is_empty(), before) {
                (true, 0) => break,
                (true, _) => {
                    return Err(Error::FalseLog(format!("entry {} is missing", before - 1)));
                }
                (false, _) => {}
            }
            for record in page {
                let entry =
                    chain.older(&record).map_err(|error| Error::FalseLog(error.to_string()))?;
                before = entry.audit.number;
                unconfirmed.take_if(|head| *head == (before, entry.digest()));
                if log.entries.len() < most {
                    log.push(entry, record);
                }
            }
        }
        if let Some((number, _)) = unconfirmed {
            return Err(Error::LogChanged(number));
        }
        self.recheck_latest_pass(watched, &log).await?;
        if let Some(head) = log.entries.first() {
            catalog::set_log_head(self.db(), self.id(), Some((head.audit.number, head.digest())))
                .await?;
        }
        Ok((auditor, log))
    }

    /// We have the audit key too, so the latest pass need not rest on the auditor's word.
    async fn recheck_latest_pass(&self, watched: &Watched, log: &Log) -> Result<(), Error> {
        let Some(index) = log.entries.iter().position(|entry| entry.verdict == Verdict::Passed)
        else {
            return Ok(());
        };
        let (entry, proof) = (log.entries[index].clone(), log.records[index].proof.clone());
        match (proof.is_empty(), index) {
            (true, 0) => {
                return Err(Error::FalseLog("it has kept no proof of its latest pass".into()));
            }
            // A new pass may have taken the place of this one between two pages.
            (true, _) => self.progress().notice(Notice::NoProofOfLatestPass),
            (false, _) => {}
        }
        let (scheme, version, table, key) = (
            watched.scheme.clone(),
            watched.version.clone(),
            watched.table.clone(),
            watched.audit_key.clone(),
        );
        match blocking(move || Chain::recheck(&*scheme, (&version, &table), &key, &entry, &proof))
            .await
        {
            Some(false) => Err(Error::FalseLog("the proof of its latest pass is wrong".into())),
            Some(true) | None => Ok(()),
        }
    }
}
