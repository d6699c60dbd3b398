//! The signed log of audits, and their tally.

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Digest, FileId, LogEntry, Mark, Signed, SigningKey, Standing, Timestamp, Verdict, Version,
};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};
use prost::Message;

use super::{
    fold::CHECKPOINT,
    open::Open,
    parts::{self, Part},
};
use crate::{Finding, Successor, coverage::FORMAT, finding::Source};

const PAGE_ENTRIES: u64 = 256;
const PAGE_BYTES: usize = 2 << 20;

type Time = Option<Timestamp>;

/// Where a file's log stands.
struct Head {
    entries: u64,
    previous: Option<Digest>,
    tally: Standing,
}

/// Why a proof is kept: the column `passed`.
#[derive(Clone, Copy)]
enum Kept {
    Failure = 0,
    LatestSample = 1,
    LatestFullPass = 2,
}

/// Logs a finding, counts it, and closes what it has decided.
///
/// A pass counts once: if another process has closed the same challenge, nothing is recorded and
/// the result is false. A failure always counts.
pub async fn record(tx: &mut Conn, key: &SigningKey, finding: &Finding) -> Result<bool, Error> {
    let Finding { file, verdict, source, ref entry, .. } = *finding;
    let Some(mut head) = head(tx, file, true).await? else { return Ok(false) };
    if let Some(Successor::Version(newer, table)) = &finding.successor {
        super::adopt(tx, newer, table).await?;
    }
    let mut open = Open::lock(tx, file).await?;
    if matches!(source, Source::Audit(id) if !open.has(id)) && verdict != Verdict::Failed {
        return Ok(false);
    }
    let (mark, mut audit) =
        (Mark { version: entry.version, time: Timestamp(entry.time) }, entry.clone());
    let kept = match verdict {
        Verdict::Passed if finding.is_full() => Kept::LatestFullPass,
        Verdict::Passed => Kept::LatestSample,
        _ => Kept::Failure,
    };
    if verdict == Verdict::Passed && !finding.proof.is_empty() {
        let older = "DELETE FROM proofs WHERE file = $1 AND passed BETWEEN 1 AND $2";
        sql!(older, file, kept as u32).run(tx).await?;
    }
    match verdict {
        Verdict::Passed => {
            let ours = |id| source == Source::Audit(id);
            if open.pending.as_ref().is_some_and(|it| ours(it.id) && it.goes_by_ranges()) {
                while let Some(part) = parts::get(tx, file, audit.parts + 1, entry).await? {
                    let Part { audit: said, response, proof } = part;
                    let (response, exhibit) = (Some(response), None);
                    let part =
                        LogEntry { file, previous: None, verdict, audit: said, response, exhibit };
                    head.append(tx, key, part, (kept, &proof)).await?;
                    audit.parts += 1;
                }
            }
            let was_damaged = head.tally.is_damaged();
            head.tally.pass(mark, finding.is_full());
            audit.ends_damage = was_damaged && !head.tally.is_damaged();
            open.close(|id, _| ours(id));
            if finding.is_full() {
                close_before(tx, file, &mut open, mark).await?;
            }
        }
        Verdict::Failed => {
            head.tally.fail(mark);
            // Only a later check of every byte clears the damage, and that would pay any debt too.
            if source != Source::Check {
                open.close(|id, _| source == Source::Debt || source == Source::Audit(id));
            }
        }
        Verdict::Unanswered if open.since.is_some() => {
            open.unanswered = open.unanswered.saturating_add(1)
        }
        Verdict::Superseded if matches!(finding.successor, Some(Successor::Deleted)) => {
            open.close(|_, _| true)
        }
        Verdict::Unanswered | Verdict::Superseded => {}
    }
    let (response, exhibit) = (finding.response.clone(), finding.exhibit.clone());
    let entry = LogEntry { file, previous: None, verdict, audit, response, exhibit };
    head.append(tx, key, entry, (kept, &finding.proof)).await?;
    open.save(tx, file).await?;
    head.save(tx, file).await.map(|()| true)
}

/// Closes what was asked before a check of every byte `began`, if that was of the current version.
async fn close_before(
    tx: &mut Conn,
    file: FileId,
    open: &mut Open,
    began: Mark,
) -> Result<(), Error> {
    if open.since.is_some()
        && super::version(tx, file).await?.is_some_and(|it| it.commit().version <= began.version)
    {
        open.close(|_, asked| asked < began.time);
    }
    Ok(())
}

impl Head {
    /// Numbers, links, signs and stores an entry.
    async fn append(
        &mut self,
        tx: &mut Conn,
        key: &SigningKey,
        mut entry: LogEntry,
        (kept, proof): (Kept, &[u8]),
    ) -> Result<(), Error> {
        self.entries += 1;
        (entry.audit.number, entry.audit.format, entry.previous) =
            (self.entries, FORMAT, self.previous);
        let (signed, number) = (Signed::new(entry, key), self.entries);
        let (file, Mark { version, time }) = (signed.file, signed.mark());
        self.previous = Some(signed.digest());
        let insert = "INSERT INTO audit_log VALUES ($1, $2, $3, $4, $5, $6)";
        sql!(insert, file, number, time, signed.audit.verdict as u32, version, &signed)
            .run(tx)
            .await?;
        if !proof.is_empty() {
            sql!("INSERT INTO proofs VALUES ($1, $2, $3, $4)", file, kept as u32, number, proof)
                .run(tx)
                .await?;
        }
        Ok(())
    }

    async fn save(&self, tx: &mut Conn, file: FileId) -> Result<(), Error> {
        let Self { entries, previous, tally } = *self;
        let update = sql!(
            "UPDATE watched SET entries = $2, head = $3, passed = $4, failed = $5, last_passed = $6,
                 last_failed = $7, failed_on = $8, last_cleared = $9, cleared_on = $10
             WHERE file = $1",
            file,
            entries,
            previous,
            tally.passed,
            tally.failed,
            tally.last_passed,
            tally.last_failed.map(|mark| mark.time),
            tally.last_failed.map_or(0, |mark| mark.version),
            tally.last_cleared.map(|mark| mark.time),
            tally.last_cleared.map_or(0, |mark| mark.version),
        );
        update.run(tx).await.map(drop)
    }
}

/// The tally of the file's audits.
pub async fn standing(conn: &mut Conn, file: FileId) -> Result<Standing, Error> {
    Ok(head(conn, file, false).await?.map(|head| head.tally).unwrap_or_default())
}

async fn head(conn: &mut Conn, file: FileId, lock: bool) -> Result<Option<Head>, Error> {
    macro_rules! select {
        ($ending:literal) => {
            concat!(
                "SELECT entries, head, passed, failed, last_passed, last_failed, failed_on,
                        last_cleared, cleared_on
                 FROM watched WHERE file = $1",
                $ending
            )
        };
    }
    type Row = (u64, Option<Digest>, u64, u64, Time, Time, u64, Time, u64);
    let row = sql!(if lock { select!(" FOR UPDATE") } else { select!("") }, file);
    Ok(row.maybe(conn).await?.map(|row: Row| {
        let (
            entries,
            previous,
            passed,
            failed,
            last_passed,
            failed_at,
            failed_on,
            cleared_at,
            cleared_on,
        ) = row;
        let last_failed = failed_at.map(|time| Mark { version: failed_on, time });
        let last_cleared = cleared_at.map(|time| Mark { version: cleared_on, time });
        let tally = Standing { passed, failed, last_passed, last_failed, last_cleared };
        Head { entries, previous, tally }
    }))
}

/// Notes that someone else's check of every byte has passed. A version that we have yet to hear of
/// counts as the one that we watch.
pub async fn clear(tx: &mut Conn, file: FileId, began: Mark) -> Result<(), Error> {
    let watched = sql!("SELECT version FROM watched WHERE file = $1 FOR UPDATE", file);
    let Some(watched) = watched.maybe::<Version>(tx).await? else { return Ok(()) };
    let mut tally = standing(tx, file).await?;
    tally.clear(Mark { version: began.version.min(watched.commit().version), ..began });
    let (time, version) = tally.last_cleared.map(|mark| (mark.time, mark.version)).unzip();
    let update = "UPDATE watched SET last_cleared = $2, cleared_on = $3 WHERE file = $1";
    sql!(update, file, time, version).run(tx).await.map(drop)
}

/// As [`clear`], for a check whose every proof we have checked too. It answers what we had asked.
pub async fn vouch(tx: &mut Conn, file: FileId, began: Mark) -> Result<(), Error> {
    clear(tx, file, began).await?;
    let mut open = Open::lock(tx, file).await?;
    close_before(tx, file, &mut open, began).await?;
    open.save(tx, file).await
}

/// The number and the digest of the newest entry, if there is one and it is whole.
pub async fn newest(conn: &mut Conn, file: FileId) -> Result<Option<(u64, Digest)>, Error> {
    let select = "SELECT entry FROM audit_log WHERE file = $1 ORDER BY number DESC LIMIT 1";
    let entry: Option<Vec<u8>> = sql!(select, file).maybe(conn).await?;
    let entry = entry.and_then(|bytes| Signed::<LogEntry>::decode(&bytes).ok());
    Ok(entry.map(|entry| (entry.audit.number, entry.digest())))
}

/// A page of the records numbered below `before`, newest first; 0 starts from the newest of all.
pub async fn history(
    conn: &mut Conn,
    file: FileId,
    before: u64,
    with_proofs: bool,
) -> Result<Vec<pb::LogRecord>, Error> {
    // One statement, or the next pass could remove the latest one's proof in between.
    let rows = sql!(
        "SELECT number, verdict, entry, (
             SELECT content FROM proofs
             WHERE $4 = 1 AND proofs.file = $1 AND passed IN (1, 2) AND proofs.number = audit_log.number
         )
         FROM audit_log WHERE file = $1 AND number < $2 ORDER BY number DESC LIMIT $3",
        file,
        if before == 0 { u64::MAX } else { before },
        PAGE_ENTRIES,
        with_proofs,
    );
    let (mut records, mut bytes) = (Vec::new(), 0);
    for (number, verdict, entry, mut proof) in
        rows.all::<(u64, u32, Vec<u8>, Option<Vec<u8>>)>(conn).await?
    {
        if with_proofs && verdict == pb::Verdict::Failed as u32 {
            let select =
                "SELECT content FROM proofs WHERE file = $1 AND passed = 0 AND number = $2";
            proof = sql!(select, file, number).maybe(conn).await?;
        }
        let signed = pb::Signed::decode(&entry[..]).ok();
        let (entry, checkpoint) =
            if verdict == CHECKPOINT { (None, signed) } else { (signed, None) };
        let record = pb::LogRecord { entry, proof: proof.unwrap_or_default(), checkpoint };
        bytes += record.encoded_len();
        if bytes > PAGE_BYTES && !records.is_empty() {
            break;
        }
        records.push(record);
    }
    Ok(records)
}
