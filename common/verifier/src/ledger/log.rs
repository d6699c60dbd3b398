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

/// Logs a finding, counts it, and closes its challenge unless it went unanswered.
///
/// A pass counts once: if another process has closed the same challenge, nothing is recorded and
/// the result is false. A failure always counts.
pub async fn record(tx: &mut Conn, key: &SigningKey, finding: &Finding) -> Result<bool, Error> {
    let Finding { file, verdict, ref entry, .. } = *finding;
    let row =
        sql!("SELECT pending_id, entries, head FROM watched WHERE file = $1 FOR UPDATE", file);
    let Some((open, entries, previous)) =
        row.maybe::<(Option<[u8; 16]>, u64, Option<Digest>)>(tx).await?
    else {
        return Ok(false);
    };
    if let Some(Successor::Version(newer, table)) = &finding.successor {
        super::adopt(tx, newer, table).await?;
    }
    let still_open = open.is_some() && open == finding.pending;
    if finding.pending.is_some() && !still_open && verdict != Verdict::Failed {
        return Ok(false);
    }
    let mut tally = standing(tx, file).await?;
    let mark = Mark { version: entry.version, time: Timestamp(entry.time) };
    match verdict {
        Verdict::Passed => tally.pass(mark, finding.is_full()),
        Verdict::Failed => tally.fail(mark),
        Verdict::Unanswered | Verdict::Superseded => {}
    }
    set_standing(tx, file, tally).await?;
    let (audit, number) = (pb::AuditEntry { number: entries + 1, ..entry.clone() }, entries + 1);
    let (response, exhibit) = (finding.response.clone(), finding.exhibit.clone());
    let signed = Signed::new(LogEntry { file, previous, verdict, audit, response, exhibit }, key);
    let update = sql!(
        "UPDATE watched SET entries = $2, head = $3,
             pending_id = CASE WHEN $4 = 0 THEN pending_id END,
             pending = CASE WHEN $4 = 0 THEN pending END,
             undecided = CASE WHEN $5 = 0 THEN undecided ELSE 0 END
         WHERE file = $1",
        file,
        number,
        signed.digest(),
        still_open && verdict != Verdict::Unanswered,
        still_open && matches!(verdict, Verdict::Passed | Verdict::Failed),
    );
    update.run(tx).await?;
    let insert = "INSERT INTO audit_log VALUES ($1, $2, $3, $4, $5, $6)";
    sql!(insert, file, number, mark.time, entry.verdict as u32, mark.version, &signed)
        .run(tx)
        .await?;
    if !finding.proof.is_empty() {
        let passed = verdict == Verdict::Passed;
        if passed {
            sql!("DELETE FROM proofs WHERE file = $1 AND passed = 1", file).run(tx).await?;
        }
        let insert = "INSERT INTO proofs VALUES ($1, $2, $3, $4)";
        sql!(insert, file, passed, number, &finding.proof[..]).run(tx).await?;
    }
    Ok(true)
}

/// The tally of the file's audits.
pub async fn standing(conn: &mut Conn, file: FileId) -> Result<Standing, Error> {
    let row = sql!(
        "SELECT passed, failed, last_passed, last_failed, failed_on, last_cleared, cleared_on
         FROM watched WHERE file = $1",
        file,
    );
    let row: Option<(u64, u64, Time, Time, u64, Time, u64)> = row.maybe(conn).await?;
    let (passed, failed, last_passed, last_failed, failed_on, last_cleared, cleared_on) =
        row.unwrap_or_default();
    let last_failed = last_failed.map(|time| Mark { version: failed_on, time });
    let last_cleared = last_cleared.map(|time| Mark { version: cleared_on, time });
    Ok(Standing { passed, failed, last_passed, last_failed, last_cleared })
}

async fn set_standing(tx: &mut Conn, file: FileId, tally: Standing) -> Result<(), Error> {
    let update = sql!(
        "UPDATE watched SET passed = $2, failed = $3, last_passed = $4,
             last_failed = $5, failed_on = $6, last_cleared = $7, cleared_on = $8
         WHERE file = $1",
        file,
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

/// Notes that someone else's check of every byte has passed. A version that we have yet to hear of
/// counts as the one that we watch.
pub async fn clear(tx: &mut Conn, file: FileId, began: Mark) -> Result<(), Error> {
    let watched = sql!("SELECT version FROM watched WHERE file = $1 FOR UPDATE", file);
    let Some(watched) = watched.maybe::<Version>(tx).await? else { return Ok(()) };
    let mut tally = standing(tx, file).await?;
    tally.clear(Mark { version: began.version.min(watched.commit().version), ..began });
    set_standing(tx, file, tally).await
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
