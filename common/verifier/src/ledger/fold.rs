//! Keeping a log short: old entries are folded into checkpoints.
//!
//! What stays is each entry that [lasts](LogEntry::lasts), and what a reader needs to judge the file
//! today: the newest audit, the latest pass, and the latest pass of every block. If the keeper has had
//! another key, the newest audit under that stays too, and vouches for its checkpoints.

use std::{collections::HashSet, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Checkpoint, Digest, FileId, LogEntry, Signed, SigningKey, Timestamp};
use holdproof_runtime::{
    db::{Db, Error},
    sql,
};
use prost::Message;

/// The `verdict` of a checkpoint's row in `audit_log`. Its `number` is that of the newest entry that
/// it stands for, and its `version` that of the oldest.
pub(super) const CHECKPOINT: u32 = 5;
/// A checkpoint grows until it spans this, so that old years can still be told apart.
const SPAN: Duration = Duration::from_secs(366 * 86_400);
/// A transaction takes about so many rows.
const ROWS_AT_ONCE: usize = 2048;

/// A row's `number`, `verdict` and `version`, which tell it from any that has taken its place.
type Key = (u64, u32, u64);

/// Rows that follow each other, newest first, and what is to stand for them.
struct Run {
    rows: Vec<Key>,
    checkpoint: Checkpoint,
}

/// Says what is old enough to go, of a log's entries from the newest back.
#[derive(Default)]
struct Sieve {
    /// Of the audits so far.
    signers: HashSet<Vec<u8>>,
    has_pass: bool,
    has_full_pass: bool,
    /// The latest answer. The parts of a full audit come after it here, and go or stay with it.
    goes: bool,
}

/// Folds the file's entries from before `cutoff`. The log is whole after each step, and is left as it
/// is wherever another process gets there first.
pub async fn fold(db: &Db, key: &SigningKey, file: FileId, cutoff: Timestamp) -> Result<(), Error> {
    let (mut sieve, mut run, mut before) = (Sieve::default(), None::<Run>, u64::MAX);
    loop {
        let page = "SELECT number, verdict, version, entry FROM audit_log
                    WHERE file = $1 AND number < $2 ORDER BY number DESC LIMIT 256";
        let page: Vec<(u64, u32, u64, Vec<u8>)> =
            sql!(page, file, before).all(&mut db.read().await?).await?;
        if page.is_empty() {
            return Run::end(run, db, key).await.map(drop);
        }
        for (number, verdict, version, bytes) in page {
            before = number;
            let (older, is_part) = match verdict {
                CHECKPOINT => (ours(&bytes, key), false),
                _ => sieve.sift(&bytes, cutoff),
            };
            let joined = run.as_ref().zip(older.as_ref()).and_then(|(run, older)| {
                let fits = |it: &Checkpoint| it.time.end().since(*it.time.start()) <= SPAN;
                run.checkpoint.joined(older).filter(|it| is_part || fits(it))
            });
            let row = (number, verdict, version);
            match (&mut run, joined) {
                (Some(run), Some(joined)) => {
                    if run.rows.len() >= ROWS_AT_ONCE && !is_part && !run.store(db, key).await? {
                        return Ok(());
                    }
                    run.rows.push(row);
                    run.checkpoint = joined;
                }
                _ => {
                    let next = older.map(|checkpoint| Run { rows: vec![row], checkpoint });
                    if !Run::end(std::mem::replace(&mut run, next), db, key).await? {
                        return Ok(());
                    }
                }
            }
        }
    }
}

fn ours(bytes: &[u8], key: &SigningKey) -> Option<Checkpoint> {
    let signed =
        Signed::<Checkpoint>::decode(bytes).ok().filter(|it| it.signer() == key.party())?;
    Some((*signed).clone())
}

impl Sieve {
    /// Gives a checkpoint for the next older entry if that may go, and says if it is part of a full audit.
    fn sift(&mut self, bytes: &[u8], cutoff: Timestamp) -> (Option<Checkpoint>, bool) {
        // Most entries stay, so signatures are checked only where one goes.
        let pb::Signed { body, signer, .. } = pb::Signed::decode(bytes).unwrap_or_default();
        let audit =
            pb::LogEntry::decode(&body[..]).ok().and_then(|it| it.audit).unwrap_or_default();
        if !audit.is_part {
            let is_pass = audit.verdict() == pb::Verdict::Passed;
            let is_full_pass = is_pass && audit.blocks_checked == audit.blocks_total;
            let is_needed = !self.signers.contains(&signer)
                || (is_pass && !self.has_pass)
                || (is_full_pass && !self.has_full_pass);
            self.signers.extend(audit.pause.is_none().then_some(signer));
            self.has_pass |= is_pass;
            self.has_full_pass |= is_full_pass;
            self.goes =
                !is_needed && audit.time < cutoff.0 && audit.verdict() != pb::Verdict::Failed;
        }
        let entry = self.goes.then(|| Signed::<LogEntry>::decode(bytes).ok()).flatten();
        let entry = entry.filter(|it| !it.lasts());
        self.goes = entry.is_some();
        (entry.as_ref().map(Checkpoint::of), audit.is_part)
    }
}

impl Run {
    async fn end(run: Option<Self>, db: &Db, key: &SigningKey) -> Result<bool, Error> {
        match run {
            Some(mut run) if !matches!(run.rows[..], [(_, CHECKPOINT, _)]) => {
                run.store(db, key).await
            }
            _ => Ok(true),
        }
    }

    /// Puts the checkpoint in the place of the rows. False if those have changed, or the entry after them
    /// names another.
    async fn store(&mut self, db: &Db, key: &SigningKey) -> Result<bool, Error> {
        let (Checkpoint { file, entries, head, time, .. }, mut tx) =
            (self.checkpoint.clone(), db.write().await?);
        let (first, last) = entries.into_inner();
        sql!("SELECT file FROM watched WHERE file = $1 FOR UPDATE", file)
            .all::<FileId>(&mut tx)
            .await?;
        let take = "DELETE FROM audit_log WHERE file = $1 AND number BETWEEN $2 AND $3
                    RETURNING number, verdict, version";
        let mut taken: Vec<Key> = sql!(take, file, first, last).all(&mut tx).await?;
        taken.sort_by(|a, b| b.cmp(a));
        let next =
            "SELECT entry FROM audit_log WHERE file = $1 AND number > $2 ORDER BY number LIMIT 1";
        let next: Option<Vec<u8>> = sql!(next, file, last).maybe(&mut tx).await?;
        if taken != self.rows || next.and_then(|bytes| previous_of(&bytes)) != Some(head) {
            return Ok(false);
        }
        let signed = Signed::new(self.checkpoint.clone(), key);
        let insert = "INSERT INTO audit_log VALUES ($1, $2, $3, $4, $5, $6)";
        sql!(insert, file, last, *time.end(), CHECKPOINT, first, &signed).run(&mut tx).await?;
        self.rows = vec![(last, CHECKPOINT, first)];
        tx.commit().await.map(|()| true)
    }
}

fn previous_of(bytes: &[u8]) -> Option<Digest> {
    match Signed::<LogEntry>::decode(bytes) {
        Ok(entry) => entry.previous,
        Err(_) => Signed::<Checkpoint>::decode(bytes).ok()?.previous,
    }
}

/// Whether a checkpoint has come to stand for both the entry `number` and the one before it. A reader
/// who has got as far as that entry cannot go on.
pub async fn is_folded_across(db: &Db, file: FileId, number: u64) -> Result<bool, Error> {
    let select = "SELECT verdict, version FROM audit_log WHERE file = $1 AND number >= $2
                  ORDER BY number LIMIT 1";
    let row: Option<(u32, u64)> = sql!(select, file, number).maybe(&mut db.read().await?).await?;
    Ok(row.is_some_and(|(verdict, first)| verdict == CHECKPOINT && first < number))
}
