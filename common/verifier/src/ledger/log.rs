//! The log of audits, and their tally.

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Mark, Signed, Standing, Timestamp, Verdict, Version};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};

use crate::{Finding, Successor};

/// The most entries that [`history`] gives at once.
pub const HISTORY_PAGE: u64 = 1024;

type Time = Option<Timestamp>;

/// Logs a finding, counts it, and closes its challenge unless it went unanswered.
///
/// A pass counts once: if another process has closed the same challenge, nothing is recorded and
/// the result is false. A failure always counts.
pub async fn record(tx: &mut Conn, finding: &Finding) -> Result<bool, Error> {
    let Finding { file, verdict, ref entry, .. } = *finding;
    let row = sql!("SELECT pending_id, entries FROM watched WHERE file = $1 FOR UPDATE", file);
    let Some((open, entries)) = row.maybe::<(Option<[u8; 16]>, u64)>(tx).await? else {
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
    let update = sql!(
        "UPDATE watched SET entries = $2,
             pending_id = CASE WHEN $3 = 0 THEN pending_id END,
             pending = CASE WHEN $3 = 0 THEN pending END,
             undecided = CASE WHEN $4 = 0 THEN undecided ELSE 0 END
         WHERE file = $1",
        file,
        entries + 1,
        still_open && verdict != Verdict::Unanswered,
        still_open && matches!(verdict, Verdict::Passed | Verdict::Failed),
    );
    update.run(tx).await?;
    let insert = sql!(
        "INSERT INTO audit_log VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)",
        file,
        entries + 1,
        Timestamp(entry.time),
        entry.verdict as u32,
        entry.version,
        entry.blocks_checked,
        entry.blocks_total,
        entry.proof_bytes,
        entry.elapsed_ms,
        entry.guarantee.as_str(),
        entry.reason.as_str(),
        entry.late,
        finding.response.as_ref().map(Signed::encode),
    );
    insert.run(tx).await?;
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

/// Entries numbered below `before`, newest first; 0 starts from the newest of all.
pub async fn history(
    conn: &mut Conn,
    file: FileId,
    before: u64,
) -> Result<Vec<pb::AuditEntry>, Error> {
    type Row = (u64, Timestamp, u32, u64, u64, u64, u64, u64, String, String, bool);
    let rows = sql!(
        "SELECT number, time, verdict, version, blocks_checked, blocks_total, proof_bytes,
                elapsed_ms, guarantee, reason, late
         FROM audit_log WHERE file = $1 AND number < $2 ORDER BY number DESC LIMIT $3",
        file,
        if before == 0 { u64::MAX } else { before },
        HISTORY_PAGE,
    );
    let entry = |row: Row| pb::AuditEntry {
        number: row.0,
        time: row.1.0,
        verdict: row.2 as i32,
        version: row.3,
        blocks_checked: row.4,
        blocks_total: row.5,
        proof_bytes: row.6,
        elapsed_ms: row.7,
        guarantee: row.8,
        reason: row.9,
        late: row.10,
    };
    Ok(rows.all(conn).await?.into_iter().map(entry).collect())
}
