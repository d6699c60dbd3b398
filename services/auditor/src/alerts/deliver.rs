//! Sending the outbox: at least once, and in order for each destination.

use std::{sync::Arc, time::Duration};

use holdproof_records::{PartyId, Timestamp};
use holdproof_runtime::{db::Error, sql};
use tokio::task::JoinSet;

use super::{Destination, Refusal, failures, formats::Message};
use crate::{Auditor, schedule::back_off};

const AT_ONCE: usize = 8;
/// Longer than any attempt takes.
const CLAIM: Duration = Duration::from_secs(20);
const GIVE_UP: Duration = Duration::from_secs(7 * 86_400);

/// An id, an owner, a destination, a body, when it began, and the attempts so far.
type Alert = ([u8; 16], PartyId, String, String, Timestamp, u32);

impl Auditor {
    pub(super) async fn post_due(self: &Arc<Self>, posting: &mut JoinSet<()>) -> Result<(), Error> {
        let (db, now) = (&self.verifier.db, self.verifier.db.now());
        let due = sql!(
            "SELECT id, owner, destination, body, began, attempts FROM outbox AS this
             WHERE due_at <= $1 AND NOT EXISTS (
                 SELECT 1 FROM outbox WHERE owner = this.owner AND destination = this.destination AND began < this.began
             )
             ORDER BY due_at LIMIT $2",
            now,
            (AT_ONCE - posting.len()) as u64,
        );
        let due: Vec<Alert> = due.all(&mut db.read().await?).await?;
        for alert in due {
            let claim = "UPDATE outbox SET due_at = $3 WHERE id = $1 AND due_at <= $2";
            if db.run(sql!(claim, alert.0, now, db.now() + CLAIM)).await? == 1 {
                posting.spawn(self.clone().attempt(alert));
            }
        }
        Ok(())
    }

    /// Makes one attempt, and records whether the destination is failing. A heartbeat takes no `alert`.
    pub(super) async fn deliver(
        &self,
        owner: PartyId,
        to: &Destination,
        alert: &str,
    ) -> Result<(), Refusal> {
        let result = match to {
            Destination::Webhook(format, url) => self.alerts.post(*format, url, alert).await,
            Destination::Email(address) => {
                self.alerts.mail.send(address, alert).await.map_err(Refusal::from)
            }
            Destination::Heartbeat(url) => self.alerts.get(url).await,
        };
        if let Err(Refusal { reason, .. }) = &result {
            tracing::warn!(%owner, %to, reason, "a destination is failing");
        }
        if let Err(error) = failures::note(&self.verifier.db, owner, to, &result).await {
            tracing::error!(%error, "cannot record whether a destination is failing");
        }
        result
    }

    async fn attempt(self: Arc<Self>, (id, owner, line, body, began, attempts): Alert) {
        let (db, to) = (&self.verifier.db, Destination::parse(&line));
        let (alert, done) = (Message::of(&body).id, sql!("DELETE FROM outbox WHERE id = $1", id));
        let next = match self.deliver(owner, &to, &body).await {
            Ok(()) => {
                tracing::info!(alert, %to, "an alert was delivered");
                done
            }
            Err(_) if db.now().since(began) > GIVE_UP => {
                tracing::error!(alert, %to, "an alert was given up after a week");
                done
            }
            Err(Refusal { wait, .. }) => {
                let due = db.now() + back_off(attempts).max(wait);
                sql!(
                    "UPDATE outbox SET due_at = $2, attempts = attempts + 1 WHERE id = $1",
                    id,
                    due
                )
            }
        };
        if let Err(error) = db.run(next).await {
            tracing::error!(%error, "cannot record an attempt at an alert");
        }
    }
}
