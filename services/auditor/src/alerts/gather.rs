//! Making one alert of many changes.

use holdproof_records::{FileId, PartyId, Timestamp, random};
use holdproof_runtime::{db::Error, sql, text};
use serde_json::{Value, json};

use super::Event;
use crate::Auditor;

/// However busy it is, an alert waits at most this many delays.
const MOST_DELAYS: u32 = 60;
const FILES_LISTED: usize = 100;

impl Auditor {
    /// Moves each group of like changes that has gone quiet to the outbox.
    pub(super) async fn gather(&self) -> Result<(), Error> {
        let (now, delay) = (self.verifier.db.now(), self.alerts.alert_delay);
        let groups = sql!(
            "SELECT owner, webhook, event FROM changes GROUP BY owner, webhook, event
             HAVING MAX(time) <= $1 OR MIN(time) <= $2 ORDER BY MIN(time) LIMIT 64",
            now - delay,
            now - delay * MOST_DELAYS,
        );
        let groups: Vec<(PartyId, String, String)> =
            groups.all(&mut self.verifier.db.read().await?).await?;
        for (owner, webhook, event) in groups {
            self.gather_one(owner, &webhook, &event).await?;
        }
        Ok(())
    }

    async fn gather_one(&self, owner: PartyId, webhook: &str, event: &str) -> Result<(), Error> {
        let mut tx = self.verifier.db.write().await?;
        // A file's events go out in their order, so one waits while an older one does.
        let take = "DELETE FROM changes WHERE owner = $1 AND webhook = $2 AND event = $3 AND NOT EXISTS (
                        SELECT 1 FROM changes AS older WHERE older.file = changes.file AND older.time < changes.time
                    ) RETURNING time, file, name";
        let mut changes: Vec<(Timestamp, FileId, Option<Vec<u8>>)> =
            sql!(take, owner, webhook, event).all(&mut tx).await?;
        changes.sort();
        if changes.is_empty() {
            return Ok(());
        }
        // In an outage, files turn overdue one by one, over a whole period. The first speaks for all
        // that the server has stopped answering for.
        let mut unanswered = 0;
        if event == Event::Overdue.name() {
            let silent = "UPDATE delegations SET told = 'overdue'
                          WHERE owner = $1 AND webhook = $2 AND attempts > 0 AND told IN ('recovered', 'low_tokens')";
            unanswered = sql!(silent, owner, webhook).run(&mut tx).await?;
        }
        let listed = changes.iter().take(FILES_LISTED).map(|(time, file, name)| {
            json!({ "id": file.to_string(), "name": name.as_deref().map(text::printable), "since": time.to_string() })
        });
        let (id, now): ([u8; 16], _) = (random(), self.verifier.db.now());
        let body = json!({
            "format": 1,
            "id": hex::encode(id),
            "event": event,
            "text": sentence(event, changes.len() as u64, unanswered),
            "time": now.to_string(),
            "owner": owner.to_string(),
            "auditor": self.key.party().to_string(),
            "count": changes.len(),
            "also_unanswered": unanswered,
            "files": listed.collect::<Value>(),
        });
        let last = sql!(
            "SELECT MAX(began) + 1 FROM outbox WHERE owner = $1 AND webhook = $2",
            owner,
            webhook
        );
        let began = last.one::<Option<Timestamp>>(&mut tx).await?.max(Some(now));
        let queue = "INSERT INTO outbox (id, owner, webhook, began, body, due_at) VALUES ($1, $2, $3, $4, $5, $6)";
        sql!(queue, id, owner, webhook, began, body.to_string().as_str(), now).run(&mut tx).await?;
        tx.commit().await
    }
}

/// For a chat room, which shows this field and no other.
fn sentence(event: &str, files: u64, unanswered: u64) -> String {
    let what = if event == Event::LowTokens.name() { "low on tokens" } else { event };
    let more = if unanswered > 0 {
        format!(", and no answer for {unanswered} more")
    } else {
        String::new()
    };
    format!("Holdproof: {} {what}{more}. Run `holdproof status`.", text::count(files, "file"))
}
