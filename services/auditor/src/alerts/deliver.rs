//! Posting the outbox: at least once, and in order for each webhook.

use std::{sync::Arc, time::Duration};

use holdproof_records::Timestamp;
use holdproof_runtime::{blocking, db::Error, sql};
use reqwest::{Client, header::CONTENT_TYPE, redirect::Policy};
use tokio::task::JoinSet;

use crate::{Auditor, schedule::back_off};

const AT_ONCE: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);
const GIVE_UP: Duration = Duration::from_secs(7 * 86_400);

/// An id, a webhook, a body, when it began, and the attempts so far.
type Alert = ([u8; 16], String, String, Timestamp, u32);

impl Auditor {
    pub(super) async fn post_due(self: &Arc<Self>, posting: &mut JoinSet<()>) -> Result<(), Error> {
        let (db, now) = (&self.verifier.db, self.verifier.db.now());
        let due = sql!(
            "SELECT id, webhook, body, began, attempts FROM outbox AS this
             WHERE due_at <= $1 AND NOT EXISTS (
                 SELECT 1 FROM outbox WHERE owner = this.owner AND webhook = this.webhook AND began < this.began
             )
             ORDER BY due_at LIMIT $2",
            now,
            (AT_ONCE - posting.len()) as u64,
        );
        let due: Vec<Alert> = due.all(&mut db.read().await?).await?;
        for alert in due {
            let claim = "UPDATE outbox SET due_at = $3 WHERE id = $1 AND due_at <= $2";
            if db.run(sql!(claim, alert.0, now, db.now() + PATIENCE * 2)).await? == 1 {
                posting.spawn(self.clone().attempt(alert));
            }
        }
        Ok(())
    }

    async fn attempt(self: Arc<Self>, (id, webhook, body, began, attempts): Alert) {
        let (alert, done) = (hex::encode(id), sql!("DELETE FROM outbox WHERE id = $1", id));
        let next = match self.post(&webhook, body).await {
            Ok(()) => {
                tracing::info!(alert, "an alert was delivered");
                done
            }
            Err(reason) if self.verifier.db.now().since(began) > GIVE_UP => {
                tracing::error!(alert, reason, "an alert was given up after a week");
                done
            }
            Err(reason) => {
                tracing::warn!(alert, reason, "an alert was not taken");
                let due = self.verifier.db.now() + back_off(attempts);
                sql!(
                    "UPDATE outbox SET due_at = $2, attempts = attempts + 1 WHERE id = $1",
                    id,
                    due
                )
            }
        };
        if let Err(error) = self.verifier.db.run(next).await {
            tracing::error!(%error, "cannot record an attempt at an alert");
        }
    }

    async fn post(&self, webhook: &str, body: String) -> Result<(), String> {
        // The operator may have taken the host off the list since.
        let url = self.alerts.hosts.admit(webhook)?;
        let client = blocking(|| {
            Client::builder().redirect(Policy::none()).no_proxy().timeout(PATIENCE).build()
        });
        let signature = hex::encode(self.key.sign_alert(body.as_bytes()));
        let request =
            client.await.map_err(cause)?.post(url).header(CONTENT_TYPE, "application/json");
        match request
            .header("holdproof-signature", signature)
            .body(body)
            .send()
            .await
            .map_err(cause)?
            .status()
        {
            status if status.is_success() => Ok(()),
            status => Err(format!("its webhook answered {status}")),
        }
    }
}

/// Without the URL, which may hold a secret.
fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |it| (*it).source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
