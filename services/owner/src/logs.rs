//! Reading a file's two logs: our own, and the auditor's, which is checked first.

use holdproof_proto::v1 as pb;
use holdproof_records::{LogEntry, PartyId, Signed, Verdict};
use holdproof_runtime::{blocking, db};
use holdproof_verifier::{Chain, Watched, ledger};
use prost::Message;

use crate::{catalog, error::Error, session::Session};

/// Past this, a log's older records are held without their proofs.
const PROOF_BYTES: usize = 16 << 20;

/// The newest part of a log, newest first.
#[derive(Default)]
pub(crate) struct Log {
    pub(crate) entries: Vec<Signed<LogEntry>>,
    pub(crate) records: Vec<pb::LogRecord>,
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

impl Session<'_> {
    pub(crate) async fn own_log(&self, file: &Watched, most: usize) -> Result<Log, Error> {
        let (mut log, mut chain) =
            (Log::default(), Chain::new(&file.version, self.identity.party()));
        while log.entries.len() < most {
            let before = log.entries.last().map_or(0, |entry| entry.audit.number);
            let page = ledger::history(
                &mut self.db().read().await?,
                file.id(),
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
    pub(crate) async fn auditors_log(
        &self,
        file: &Watched,
        most: usize,
    ) -> Result<(PartyId, Log), Error> {
        let seen = catalog::log_head(&mut self.db().read().await?, file.id()).await?;
        let auditor = self.identify_auditor().await?;
        let (mut log, mut chain, mut before) =
            (Log::default(), Chain::new(&file.version, auditor), 0);
        let (mut unconfirmed, oldest) = (seen, seen.map_or(1, |(number, _)| number));
        while before == 0 || before > oldest || (before > 1 && log.entries.len() < most) {
            let request = pb::GetHistoryRequest {
                file: file.id().to_vec(),
                before,
                proofs: log.wants_proofs(most),
            };
            let page = self.ask_auditor(self.auditor().get_history(request)).await?.records;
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
            return Err(Error::FalseLog(format!(
                "it has changed since you saw entry {number} (after a restore from a backup, `holdproof history --accept` takes it as it is)"
            )));
        }
        self.recheck_latest_pass(file, &log).await?;
        if let Some(head) = log.entries.first() {
            catalog::set_log_head(self.db(), file.id(), Some((head.audit.number, head.digest())))
                .await?;
        }
        Ok((auditor, log))
    }

    /// We have the audit key too, so the latest pass need not rest on the auditor's word.
    async fn recheck_latest_pass(&self, file: &Watched, log: &Log) -> Result<(), Error> {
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
            (true, _) => self.console.warn(
                "the auditor sent no proof of its latest pass; if it does so again, distrust it",
            ),
            (false, _) => {}
        }
        let (scheme, version, table, key) =
            (file.scheme.clone(), file.version.clone(), file.table.clone(), file.audit_key.clone());
        match blocking(move || Chain::recheck(&*scheme, (&version, &table), &key, &entry, &proof))
            .await
        {
            Some(false) => Err(Error::FalseLog("the proof of its latest pass is wrong".into())),
            Some(true) | None => Ok(()),
        }
    }

    pub(crate) async fn identify_auditor(&self) -> Result<PartyId, Error> {
        let claimed =
            self.ask_auditor(self.auditor().identify(pb::IdentifyRequest {})).await?.auditor;
        let auditor = self.auditor.peer().filter(|party| party.0[..] == claimed);
        auditor.ok_or_else(|| Error::Refused("the auditor is not who its certificate says".into()))
    }
}
