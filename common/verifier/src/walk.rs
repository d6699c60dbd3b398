//! Checking a log from its newest entry back, a page at a time. The caller fetches the pages.

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, Checkpoint, Digest, Mark, PartyId, Standing, Timestamp, Verdict, Version,
};
use holdproof_schemes::{Layout, Plugin};
use prost::Message;
use zeroize::Zeroizing;

use crate::{
    Logged, SKEW, Watched,
    coverage::{Reader, Rechecked},
    evidence::MAX_ENTRIES,
    totals::Totals,
};

/// Past this, a log's older records are held without their proofs.
const PROOF_BYTES: usize = 16 << 20;
/// Past this, they are not held at all.
const RECORD_BYTES: usize = 48 << 20;

/// What an owner remembers of the auditor's log.
#[derive(Clone, Debug, Default)]
pub struct Seen {
    /// The number and the digest of the newest entry.
    pub head: Option<(u64, Digest)>,
    /// What the entries up to there add up to. 0.1.0 kept only the head.
    pub log: Option<pb::SeenLog>,
}

/// Why a log is not to be believed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Distrust {
    /// An entry does not check out.
    #[error(transparent)]
    Entry(#[from] records::Error),
    /// The entry with this number was not sent.
    #[error("entry {0} is missing")]
    Missing(u64),
    /// The entry with this number is not as it was seen before.
    #[error("it has changed since you saw entry {0}")]
    Changed(u64),
}

/// The newest part of a log that has been checked.
#[derive(Default)]
#[non_exhaustive]
pub struct Log {
    /// Newest first.
    pub audits: Vec<Logged>,
    /// The checkpoints among them, newest first.
    pub checkpoints: Vec<Checkpoint>,
    /// Their records, as far as evidence can hold them.
    pub records: Vec<pb::LogRecord>,
    /// What to remember now.
    pub seen: Seen,
    /// Whether the latest pass came without its proof, as it may if a new one took its place meanwhile.
    pub lacks_proof: bool,
    /// Whether entries that were seen have been folded, with nothing remembered to hold that to.
    pub is_folded_unchecked: bool,
    /// A full pass whose every proof has been checked again: its version and time as logged, and the
    /// earliest time that the server has signed in it.
    pub vouched: Option<(Mark, Timestamp)>,
}

/// A check that is under way.
pub struct Walk {
    reader: Reader,
    of: (Arc<dyn Plugin>, Version, Arc<Layout>, Zeroizing<Vec<u8>>),
    /// The entries that had been added up before, and their sum. `None` for the owner's own log,
    /// which is taken as it is.
    known: Option<(u64, pb::SeenLog)>,
    /// That sum, with the new entries.
    sum: pb::SeenLog,
    unconfirmed: Option<(u64, Digest)>,
    /// The number of the entry that was newest last time.
    seen_before: u64,
    totals: Option<Totals>,
    /// The audits and checkpoints that the caller wants.
    most: usize,
    /// The entry to go back to whatever the caller wants.
    oldest: u64,
    /// The number of the last entry that was read; `None` at the start.
    read: Option<u64>,
    bytes: usize,
    /// With whether it is the newest entry.
    latest_pass: Option<(Logged, bool)>,
    /// The latest full pass, if the caller wants it vouched for.
    full_pass: Option<Option<Logged>>,
    /// What the new entries show.
    news: Standing,
    /// The end of the newest pause among them.
    pause: Option<Timestamp>,
    log: Log,
}

impl Seen {
    /// Whether the auditor's status shows that its log is still just this.
    pub fn is_as_in(&self, status: &pb::FileStatus) -> bool {
        let theirs = Digest::parse(&status.log_head).ok().map(|head| (status.log_entries, head));
        theirs.is_some() && theirs == self.head && self.log.is_some()
    }
}

impl Walk {
    /// Over the newest `most` audits in the owner's own log.
    pub fn own(file: &Watched, most: usize) -> Self {
        let Watched { version, layout, scheme, audit_key, .. } = file;
        Self {
            reader: Self::reader(file, version.commit().signer()),
            of: (scheme.clone(), version.clone(), layout.clone(), audit_key.clone()),
            known: None,
            sum: pb::SeenLog::default(),
            unconfirmed: None,
            seen_before: 0,
            totals: None,
            most,
            oldest: u64::MAX,
            read: None,
            bytes: 0,
            latest_pass: None,
            full_pass: None,
            news: Standing::default(),
            pause: None,
            log: Log::default(),
        }
    }

    /// The same over the auditor's. All of that is checked back to the entry that was newest last
    /// time, so nothing that has been seen can change unnoticed.
    pub fn auditors(file: &Watched, auditor: PartyId, seen: Seen, most: usize) -> Self {
        let (counted, sum) = seen.head.map(|(number, _)| number).zip(seen.log).unwrap_or_default();
        Self {
            reader: Self::reader(file, auditor),
            unconfirmed: seen.head,
            seen_before: seen.head.map_or(0, |(number, _)| number),
            totals: Some(Totals::new(counted, sum.totals)),
            oldest: counted.max(1),
            known: Some((counted, sum)),
            sum,
            ..Self::own(file, most)
        }
    }

    /// Also goes back to the latest full pass, and checks all of its proofs.
    pub fn vouching(self) -> Self {
        let seen = self.sum.cleared_in;
        let oldest = if seen > 0 { self.oldest.min(seen) } else { self.oldest };
        Self { oldest, full_pass: Some(None), ..self }
    }

    /// The page to fetch next, if there is one.
    pub fn request(&self) -> Option<pb::GetHistoryRequest> {
        let wanted = self.wants_more();
        self.goes_on().then(|| pb::GetHistoryRequest {
            file: self.of.1.commit().file.to_vec(),
            before: self.read.unwrap_or(0),
            proofs: (wanted && self.bytes <= PROOF_BYTES)
                || self.read.is_none()
                || self.wants_full_pass(),
            limit: if wanted || self.read.is_some() { 0 } else { 8 },
            checkpoints: true,
        })
    }

    /// Checks that page. `now` is the reader's time.
    pub fn take(&mut self, page: Vec<pb::LogRecord>, now: Timestamp) -> Result<(), Distrust> {
        match (page.is_empty(), self.read) {
            (true, None) => self.read = Some(0),
            (true, Some(read)) => return Err(Distrust::Missing(read - 1)),
            (false, _) => {}
        }
        for record in page {
            if !self.goes_on() {
                break;
            }
            if let Some(signed) = &record.checkpoint {
                let checkpoint = self.reader.folded(signed)?;
                self.hold(pb::LogRecord { checkpoint: record.checkpoint, ..Default::default() });
                self.cross(checkpoint);
                continue;
            }
            let (entry, audit) = self.reader.older(&record)?;
            self.totals.iter_mut().for_each(|totals| totals.add_entry(&entry));
            let this = (entry.audit.number, entry.digest());
            if self.read.replace(this.0).is_none() {
                self.log.seen.head = Some(this);
            }
            self.unconfirmed.take_if(|head| *head == this);
            self.hold(record);
            if let Some(audit) = audit {
                self.note(audit, now)?;
            }
        }
        Ok(())
    }

    /// Ends the check. It may block, since it checks proofs: we have the audit key too, so the latest
    /// pass need not rest on the auditor's word.
    pub fn finish(mut self) -> Result<Log, Distrust> {
        let Some((counted, known)) = self.known else { return Ok(self.log) };
        if let Some((number, _)) = self.unconfirmed {
            return Err(Distrust::Changed(number));
        }
        if self.reader.is_within_an_audit() {
            return Err(Distrust::Missing(0));
        }
        let totals =
            self.totals.as_ref().and_then(Totals::finish).ok_or(Distrust::Changed(counted))?;
        let (scheme, version, layout, key) = &self.of;
        let recheck = |pass: &mut Logged| match pass.recheck(&**scheme, (version, layout), key) {
            Rechecked::Wrong => {
                Err(records::Error::Mismatch("the proof of its latest pass is wrong"))
            }
            rechecked => Ok(rechecked == Rechecked::Wholly),
        };
        if let Some((mut pass, is_newest)) = self.latest_pass {
            self.log.lacks_proof = !pass.has_proof();
            if self.log.lacks_proof && is_newest {
                return Err(
                    records::Error::Mismatch("it has kept no proof of its latest pass").into()
                );
            }
            recheck(&mut pass)?;
        }
        if let Some(Some(mut pass)) = self.full_pass
            && recheck(&mut pass)?
        {
            self.log.vouched =
                pass.coverage.and_then(|it| it.answered).map(|time| (pass.entry.mark(), time));
        }
        let earlier = Standing { last_failed: known.last_failed.map(Mark::from_wire), ..self.news };
        let failed = Standing {
            last_failed: earlier.last_failed.filter(|_| earlier.is_damaged()),
            ..Standing::default()
        };
        let last_failed = failed.merge(self.news).last_failed.map(Mark::to_wire);
        self.log.seen.log = Some(pb::SeenLog {
            last_failed,
            format: self.reader.format.max(known.format),
            paused_until: self.pause.map(|until| until.0).or(known.paused_until),
            totals: Some(totals),
            ..self.sum
        });
        Ok(self.log)
    }

    fn reader(file: &Watched, keeper: PartyId) -> Reader {
        Reader::new(&file.version, Some((file.scheme.profile(), file.layout.clone())), keeper)
    }

    fn goes_on(&self) -> bool {
        let needs_more =
            self.reader.is_within_an_audit() || self.totals.as_ref().is_some_and(Totals::needs_all);
        self.read
            .is_none_or(|read| read > 1 && (read > self.oldest || self.wants_more() || needs_more))
    }

    fn wants_more(&self) -> bool {
        self.log.audits.len() + self.log.checkpoints.len() < self.most
    }

    /// Keeps a record for evidence, if there is room.
    fn hold(&mut self, mut record: pb::LogRecord) {
        if self.bytes > PROOF_BYTES {
            record.proof = Vec::new();
        }
        if self.wants_more() && self.log.records.len() < MAX_ENTRIES && self.bytes <= RECORD_BYTES {
            self.bytes += record.encoded_len();
            self.log.records.push(record);
        }
    }

    /// Its passes are the auditor's word, and so count for nothing in the file's health.
    fn cross(&mut self, checkpoint: Checkpoint) {
        let (first, last) = checkpoint.entries.clone().into_inner();
        self.log.is_folded_unchecked |= self.sum.totals.is_none() && self.seen_before >= first;
        // Of an entry that is inside it, the totals are all that is left to compare.
        self.unconfirmed
            .take_if(|head| (first..last).contains(&head.0) || *head == (last, checkpoint.head));
        self.totals.iter_mut().for_each(|totals| totals.add_checkpoint(&checkpoint));
        self.read = Some(first);
        if self.wants_more() {
            self.log.checkpoints.push(checkpoint);
        }
    }

    fn wants_full_pass(&self) -> bool {
        matches!(self.full_pass, Some(None))
    }

    fn note(&mut self, audit: Logged, now: Timestamp) -> Result<(), records::Error> {
        let number = audit.entry.audit.number;
        if let Some((counted, known)) = self.known {
            if number > counted {
                self.reader.after_format(known.format)?;
                self.add_news(&audit, known.last_answered, now);
            }
            if self.wants_full_pass() && audit.is_full_pass() {
                self.full_pass = Some(Some(audit.clone()));
            }
        }
        if self.wants_more() {
            self.log.audits.push(audit.without_proofs());
        }
        if self.latest_pass.is_none() && audit.coverage.is_some() {
            let is_newest = self.log.seen.head.is_some_and(|(head, _)| head == number);
            self.latest_pass = Some((audit, is_newest));
        }
        Ok(())
    }

    /// A pass counts only if the server answered all of it after any that was seen before, so an old
    /// answer cannot be logged again.
    fn add_news(&mut self, audit: &Logged, answered_before: Option<i64>, now: Timestamp) {
        self.pause = self.pause.or(audit.entry.pause().map(|pause| pause.until));
        let (mark, seen) = (audit.entry.mark(), &mut self.sum);
        let answered = audit.entry.response.as_ref().map(|it| it.time);
        if let Some(coverage) =
            audit.coverage.as_ref().filter(|it| it.answered.map(|it| it.0) > answered_before)
        {
            seen.last_passed = seen.last_passed.max(Some(mark.time.0));
            // One answer from a clock that was far ahead must not shut out all that follow.
            seen.last_answered = seen.last_answered.max(answered.map(|it| it.min(now + SKEW).0));
            if coverage.is_full() && self.news.last_cleared.is_none() {
                self.news.clear(mark);
                (seen.last_cleared, seen.cleared_on_word) =
                    (Some(mark.to_wire()), coverage.on_word);
                seen.cleared_in = audit.entry.audit.number;
            }
        }
        let failed = Standing { last_failed: Some(mark), ..self.news };
        if audit.entry.verdict == Verdict::Failed && failed.is_damaged() {
            self.news =
                self.news.merge(Standing { last_failed: Some(mark), ..Standing::default() });
        }
    }
}
