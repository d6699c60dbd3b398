//! A dishonest auditor: it has the real one's key, and rewrites its log.

use holdproof_records::{LogEntry, Signed};

use super::{Cloud, Database};

pub(crate) fn entries(database: &Database) -> Vec<LogEntry> {
    let entries = database.blobs("SELECT entry FROM audit_log ORDER BY number");
    entries.iter().map(|entry| (*Signed::<LogEntry>::decode(entry).unwrap()).clone()).collect()
}

pub(crate) fn literal(database: &Database, bytes: &[u8]) -> String {
    let hex = hex::encode(bytes);
    if database.url.starts_with("postgres") { format!("'\\x{hex}'") } else { format!("x'{hex}'") }
}

/// Replaces the log of the one file with these entries, numbered, chained and signed as it should be.
pub(crate) fn rewrite(cloud: &Cloud, entries: Vec<LogEntry>) {
    let (database, key, mut previous) =
        (&cloud.auditor.database, cloud.auditor.identity().key, None);
    let mut rows = Vec::new();
    for (number, mut entry) in (1..).zip(entries) {
        (entry.audit.number, entry.previous) = (number, previous);
        entry.audit.set_verdict(entry.verdict.to_wire());
        let signed = Signed::new(entry, &key);
        previous = Some(signed.digest());
        let bytes = literal(database, &signed.encode());
        rows.push(format!("((SELECT file FROM watched), {number}, 0, 0, 0, {bytes})"));
    }
    database.run("DELETE FROM audit_log");
    if let Some(head) = previous {
        database.run(&format!("INSERT INTO audit_log VALUES {}", rows.join(", ")));
        database.run(&format!(
            "UPDATE watched SET entries = {}, head = {}",
            rows.len(),
            literal(database, &head.0)
        ));
    }
}
