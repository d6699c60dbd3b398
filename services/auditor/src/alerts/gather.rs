//! Making one alert of many changes.

use std::collections::HashSet;

use holdproof_records::{FileId, PartyId, Timestamp, random};
use holdproof_runtime::{
    ProviderName,
    db::{Conn, Error},
    sql,
};
use serde_json::{Value, json};

use super::{
    Event,
    words::{Change, sentence},
};
use crate::{Auditor, copies};

/// However busy it is, an alert waits at most this many delays.
const MOST_DELAYS: u32 = 60;
const FILES_LISTED: usize = 100;

/// A copy, a time, its item, its name, and the story of a healing.
type Taken = (FileId, Timestamp, FileId, Option<Vec<u8>>, Option<String>);

impl Auditor {
    /// Moves each group of like changes that has gone quiet to the outbox.
    pub(super) async fn gather(&self) -> Result<(), Error> {
        let (now, delay) = (self.verifier.db.now(), self.alerts.alert_delay);
        let groups = sql!(
            "SELECT owner, webhook, event, provider FROM changes GROUP BY owner, webhook, event, provider
             HAVING MAX(time) <= $1 OR MIN(time) <= $2 ORDER BY MIN(time) LIMIT 64",
            now - delay,
            now - delay * MOST_DELAYS,
        );
        let groups: Vec<(PartyId, String, String, ProviderName)> =
            groups.all(&mut self.verifier.db.read().await?).await?;
        for (owner, webhook, event, provider) in groups {
            self.gather_one(owner, &webhook, &event, &provider).await?;
        }
        Ok(())
    }

    async fn gather_one(
        &self,
        owner: PartyId,
        webhook: &str,
        event: &str,
        provider: &ProviderName,
    ) -> Result<(), Error> {
        let mut tx = self.verifier.db.write().await?;
        // A file's events go out in their order, so one waits while an older one does.
        let take = "DELETE FROM changes WHERE owner = $1 AND webhook = $2 AND event = $3 AND provider = $4 AND NOT EXISTS (
                        SELECT 1 FROM changes AS older
                        WHERE older.file = changes.file AND older.time < changes.time AND older.event <> $3
                    ) RETURNING file, time, COALESCE(item, file), name, healing";
        let taken: Vec<Taken> = sql!(take, owner, webhook, event, provider).all(&mut tx).await?;
        if taken.is_empty() {
            return Ok(());
        }
        let changes = describe(&mut tx, owner, event, provider, taken).await?;
        // In an outage, files turn overdue one by one, over a whole period. The first speaks for all
        // that the server has stopped answering for.
        let mut unanswered = 0;
        if event == Event::Overdue.name() {
            let silent = "UPDATE delegations SET told = 'overdue'
                          WHERE owner = $1 AND webhook = $2 AND provider = $3
                            AND attempts > 0 AND told IN ('recovered', 'low_tokens')";
            unanswered = sql!(silent, owner, webhook, provider).run(&mut tx).await?;
        }
        let listed = changes.iter().take(FILES_LISTED).map(Change::to_json);
        let (id, now): ([u8; 16], _) = (random(), self.verifier.db.now());
        let body = json!({
            "format": 1,
            "id": hex::encode(id),
            "event": event,
            "text": sentence(event, &changes, unanswered),
            "time": now.to_string(),
            "owner": owner.to_string(),
            "auditor": self.key.party().to_string(),
            "provider": provider.as_str(),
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

/// One change for each copy, oldest first.
async fn describe(
    conn: &mut Conn,
    owner: PartyId,
    event: &str,
    provider: &ProviderName,
    mut taken: Vec<Taken>,
) -> Result<Vec<Change>, Error> {
    let spread =
        "SELECT original FROM delegations WHERE owner = $1 AND original IS NOT NULL AND active = 1";
    let (spread, mut changes) =
        (HashSet::<FileId>::from_iter(sql!(spread, owner).all::<FileId>(conn).await?), Vec::new());
    let is_good = ![Event::Damaged, Event::Overdue].map(Event::name).contains(&event);
    taken.sort();
    for all in taken.chunk_by(|a, b| a.0 == b.0) {
        let ((copy, time, item, name, _), provider) = (all[0].clone(), provider.clone());
        let (mut copies, mut good_copies) = (1, usize::from(is_good));
        if spread.contains(&item) {
            let all = copies::of_item(conn, owner, copy).await?;
            (copies, good_copies) = (all.len(), all.iter().filter(|it| it.is_good()).count());
        }
        let healings =
            all.iter().filter_map(|it| serde_json::from_str(it.4.as_deref()?).ok()).collect();
        changes.push(Change { time, copy, item, name, provider, healings, copies, good_copies });
    }
    changes.sort_by_key(|it| it.time);
    Ok(changes)
}
