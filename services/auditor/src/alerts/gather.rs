//! Making one alert of many changes.

use std::collections::HashSet;

use holdproof_records::{FileId, PartyId, Timestamp, random};
use holdproof_runtime::{
    ProviderName,
    db::{Conn, Error},
    sql,
};
use holdproof_verifier::ledger;
use serde_json::{Value, json};

use super::{
    Event,
    words::{Change, News},
};
use crate::{Auditor, copies};

/// However busy it is, an alert waits at most this many delays.
const MOST_DELAYS: u32 = 60;
const FILES_LISTED: usize = 100;

/// A copy, a time, its item, its name, and the story of a healing.
pub(super) type Taken = (FileId, Timestamp, FileId, Option<Vec<u8>>, Option<String>);

impl Auditor {
    /// Moves each group of like changes that has gone quiet to the outbox.
    pub(super) async fn gather(&self) -> Result<(), Error> {
        let (now, delay) = (self.verifier.db.now(), self.alerts.delay);
        let groups = sql!(
            "SELECT owner, destinations, event, provider FROM changes GROUP BY owner, destinations, event, provider
             HAVING MAX(time) <= $1 OR MIN(time) <= $2 ORDER BY MIN(time) LIMIT 64",
            now - delay,
            now - delay * MOST_DELAYS,
        );
        let groups: Vec<(PartyId, String, String, ProviderName)> =
            groups.all(&mut self.verifier.db.read().await?).await?;
        for (owner, destinations, event, provider) in groups {
            self.gather_one(owner, &destinations, &event, &provider).await?;
        }
        Ok(())
    }

    async fn gather_one(
        &self,
        owner: PartyId,
        destinations: &str,
        event: &str,
        provider: &ProviderName,
    ) -> Result<(), Error> {
        let mut tx = self.verifier.db.write().await?;
        // A file's events go out in their order, so one waits while an older one does.
        let take = "DELETE FROM changes WHERE owner = $1 AND destinations = $2 AND event = $3 AND provider = $4 AND NOT EXISTS (
                        SELECT 1 FROM changes AS older
                        WHERE older.file = changes.file AND older.time < changes.time AND older.event <> $3
                    ) RETURNING file, time, COALESCE(item, file), name, healing";
        let taken: Vec<Taken> =
            sql!(take, owner, destinations, event, provider).all(&mut tx).await?;
        if taken.is_empty() {
            return Ok(());
        }
        // In an outage, files turn overdue one by one, over a whole period. The first speaks for all
        // that the server has stopped answering for.
        let mut unanswered = 0;
        if event == Event::Overdue.name() {
            let silent = "UPDATE delegations SET told = 'overdue'
                          WHERE owner = $1 AND destinations = $2 AND provider = $3
                            AND attempts > 0 AND told IN ('recovered', 'low_tokens')";
            unanswered = sql!(silent, owner, destinations, provider).run(&mut tx).await?;
        }
        let alert = self.compose(&mut tx, owner, event, provider, taken, unanswered).await?;
        let now = tx.now();
        for line in destinations.lines() {
            let last = "SELECT MAX(began) + 1 FROM outbox WHERE owner = $1 AND destination = $2";
            let began =
                sql!(last, owner, line).one::<Option<Timestamp>>(&mut tx).await?.max(Some(now));
            let queue = "INSERT INTO outbox (id, owner, destination, began, body, due_at) VALUES ($1, $2, $3, $4, $5, $6)";
            sql!(queue, random::<16>(), owner, line, began, alert.as_str(), now)
                .run(&mut tx)
                .await?;
        }
        tx.commit().await
    }

    /// The body `json`, from which all others are made.
    pub(super) async fn compose(
        &self,
        conn: &mut Conn,
        owner: PartyId,
        event: &str,
        provider: &ProviderName,
        taken: Vec<Taken>,
        unanswered: u64,
    ) -> Result<String, Error> {
        let changes = describe(conn, owner, event, provider, taken).await?;
        let mut in_place = false;
        for change in changes.iter().take(FILES_LISTED).filter(|_| event == Event::Damaged.name()) {
            in_place |= ledger::version(conn, change.copy)
                .await?
                .is_some_and(|it| it.commit().is_in_place());
        }
        // A file whose audits go unanswered is not called safe, though it has yet to turn overdue.
        let count = "SELECT COUNT(NULLIF(is_safe, 0)), COUNT(*) FROM (
                         SELECT MIN(CASE WHEN health = 3 AND overdue_at >= $2 AND attempts = 0 THEN 1 ELSE 0 END) AS is_safe
                         FROM delegations WHERE owner = $1 AND active = 1 GROUP BY COALESCE(item, collection, file)
                     ) AS items";
        let (intact, delegated) = sql!(count, owner, conn.now()).one(conn).await?;
        let news = News { event, changes: &changes, unanswered, in_place, intact, delegated };
        let body = json!({
            "format": 1,
            "id": hex::encode(random::<16>()),
            "event": event,
            "text": news.text(),
            "time": conn.now().to_string(),
            "owner": owner.to_string(),
            "auditor": self.key.party().to_string(),
            "provider": provider.as_str(),
            "count": changes.len(),
            "also_unanswered": unanswered,
            "intact_files": intact,
            "delegated_files": delegated,
            "command": news.advice().0,
            "files": changes.iter().take(FILES_LISTED).map(Change::to_json).collect::<Value>(),
        });
        Ok(body.to_string())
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
        if spread.contains(&item) || event == Event::Test.name() {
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
