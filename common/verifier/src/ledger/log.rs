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

use crate::{Finding, Successor};

const PAGE_ENTRIES: u64 = 256;
const PAGE_BYTES: usize = 2 << 20;

type Time = Option<Timestamp>;

/// Where a file's log stands.
struct Head {
    /// The audit that is open.
    open: Option<[u8; 16]>,
    entries: u64,
    previous: Option<Digest>,
    tally: Standing,
}

/// Logs a finding, counts it, and closes its challenge unless it went unanswered.
///
/// A pass counts once: if another process has closed the same challenge, nothing is recorded and
/// the result is false. A failure always counts.
pub async fn record(tx: &mut Conn, key: &SigningKey, finding: &Finding) -> Result<bool, Error> {
    let Finding { file, verdict, ref entry, .. } = *finding;
    let Some(Head { open, entries, previous, mut tally }) = head(tx, file, true).await? else {
        return Ok(false);
    };
    if let Some(Successor::Version(newer, table)) = &finding.successor {
        super::adopt(tx, newer, table).await?;
    }
    let still_open = open.is_some() && open == finding.pending;
    if finding.pending.is_some() && !still_open && verdict != Verdict::Failed {
        return Ok(false);
    }
    let mark = Mark { version: entry.version, time: Timestamp(entry.time) };
    match verdict {
        Verdict::Passed => tally.pass(mark, finding.is_full()),
        Verdict::Failed => tally.fail(mark),
        Verdict::Unanswered | Verdict::Superseded => {}
    }
    let (audit, number) = (pb::AuditEntry { number: entries + 1, ..entry.clone() }, entries + 1);
    let (response, exhibit) = (finding.response.clone(), finding.exhibit.clone());
    let signed = Signed::new(LogEntry { file, previous, verdict, audit, response, exhibit }, key);
    let update = sql!(
        "UPDATE watched SET entries = $2, head = $3,
             pending_id = CASE WHEN $4 = 0 THEN pending_id END,
             pending = CASE WHEN $4 = 0 THEN pending END,
             undecided = CASE WHEN $5 = 0 THEN undecided ELSE 0 END,
             passed = $6, failed = $7, last_passed = $8,
             last_failed = $9, failed_on = $10, last_cleared = $11, cleared_on = $12
         WHERE file = $1",
        file,
        number,
        signed.digest(),
        still_open && verdict != Verdict::Unanswered,
        still_open && matches!(verdict, Verdict::Passed | Verdict::Failed),
        tally.passed,
        tally.failed,
        tally.last_passed,
        tally.last_failed.map(|mark| mark.time),
        tally.last_failed.map_or(0, |mark| mark.version),
        tally.last_cleared.map(|mark| mark.time),
        tally.last_cleared.map_or(0, |mark| mark.version),
    );
    update.run(tx).await?;
    let insert = "INSERT INTO audit_log VALUES ($1, $2, $3, $4, $5, $6)";
    sql!(insert, file, number, mark.time, entry.verdict as u32, mark.version, &signed)
        .run(tx)
        .await?;
    if !finding.proof.is_empty() {
        let (passed, proof) = (verdict == Verdict::Passed, &finding.proof[..]);
        let replace = "UPDATE proofs SET number = $2, content = $3 WHERE file = $1 AND passed = 1";
        if !passed || sql!(replace, file, number, proof).run(tx).await? == 0 {
            sql!("INSERT INTO proofs VALUES ($1, $2, $3, $4)", file, passed, number, proof)
                .run(tx)
                .await?;
        }
    }
    Ok(true)
}

/// The tally of the file's audits.
pub async fn standing(conn: &mut Conn, file: FileId) -> Result<Standing, Error> {
    Ok(head(conn, file, false).await?.map(|head| head.tally).unwrap_or_default())
}

async fn head(conn: &mut Conn, file: FileId, lock: bool) -> Result<Option<Head>, Error> {
    macro_rules! select {
        ($ending:literal) => {
            concat!(
                "SELECT pending_id, entries, head, passed, failed, last_passed, last_failed, failed_on,
                        last_cleared, cleared_on
                 FROM watched WHERE file = $1",
                $ending
            )
        };
    }
    type Row = (Option<[u8; 16]>, u64, Option<Digest>, u64, u64, Time, Time, u64, Time, u64);
    let row = sql!(if lock { select!(" FOR UPDATE") } else { select!("") }, file);
    Ok(row.maybe(conn).await?.map(|row: Row| {
        let (
            open,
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
        Head { open, entries, previous, tally }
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
             WHERE $4 = 1 AND proofs.file = $1 AND passed = 1 AND proofs.number = audit_log.number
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
        let entry = pb::Signed::decode(&entry[..]).ok();
        let record = pb::LogRecord { entry, proof: proof.unwrap_or_default() };
        bytes += record.encoded_len();
        if bytes > PAGE_BYTES && !records.is_empty() {
            break;
        }
        records.push(record);
    }
    Ok(records)
}
