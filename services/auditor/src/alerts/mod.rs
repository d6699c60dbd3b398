//! Telling owners when a file's health changes.
//!
//! A change is stored in the transaction that causes it. Like changes are then gathered into one
//! alert, which stays in the outbox until its webhook has taken it.

mod deliver;
mod gather;
mod hosts;
mod words;

use std::{sync::Arc, time::Duration};

use clap::Args;
use holdproof_records::{FileId, Timestamp};
use holdproof_runtime::{
    Shutdown,
    db::{Conn, Error},
    sql, text,
};
use serde_json::Value;
use tokio::task::JoinSet;

use crate::Auditor;

const TICK: Duration = Duration::from_millis(500);

#[derive(Args, Clone, Debug)]
#[group(id = "alerts")]
pub(crate) struct Settings {
    #[command(flatten)]
    pub(crate) hosts: hosts::Hosts,
    /// How long an alert waits for more changes like its own
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = text::parse_period)]
    alert_delay: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Damaged,
    Overdue,
    LowTokens,
    Recovered,
    Healed,
}

impl Event {
    fn name(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::Overdue => "overdue",
            Self::LowTokens => "low_tokens",
            Self::Recovered => "recovered",
            Self::Healed => "healed",
        }
    }
}

/// Queues `event`, unless it is what the file's webhook heard last. A file that was reported with an
/// outage has not recovered while its audits still go `unanswered`.
pub(crate) async fn note(
    tx: &mut Conn,
    file: FileId,
    event: Event,
    unanswered: bool,
    healing: Option<&Value>,
    time: Timestamp,
) -> Result<(), Error> {
    let update = sql!(
        "UPDATE delegations SET told = $2
         WHERE file = $1 AND webhook IS NOT NULL AND told <> $2
           AND NOT (told = 'overdue' AND $3 = 1 AND $2 <> 'damaged')",
        file,
        event.name(),
        unanswered,
    );
    if update.run(tx).await? == 1 {
        queue(tx, file, event, healing, time).await?;
    }
    Ok(())
}

/// Queues the story of a healing. If the file `has_recovered` with that, no other alert says so.
pub(crate) async fn note_healed(
    tx: &mut Conn,
    file: FileId,
    story: &Value,
    has_recovered: bool,
) -> Result<(), Error> {
    if has_recovered {
        sql!("UPDATE delegations SET told = 'recovered' WHERE file = $1", file).run(tx).await?;
    }
    queue(tx, file, Event::Healed, Some(story), tx.now()).await
}

async fn queue(
    tx: &mut Conn,
    file: FileId,
    event: Event,
    healing: Option<&Value>,
    time: Timestamp,
) -> Result<(), Error> {
    let insert = "INSERT INTO changes SELECT owner, webhook, $2, file, name, $3, provider, item, $4
                  FROM delegations WHERE file = $1 AND webhook IS NOT NULL";
    let healing = healing.map(Value::to_string);
    sql!(insert, file, event.name(), time, healing.as_deref()).run(tx).await.map(drop)
}

impl Auditor {
    pub(crate) async fn send_alerts(self: Arc<Self>, shutdown: Shutdown) {
        let (mut posting, clock) = (JoinSet::new(), self.verifier.db.clock());
        while shutdown.run_until_cancelled(clock.pause(TICK)).await.is_some() {
            while posting.try_join_next().is_some() {}
            if let Err(error) =
                async { self.gather().await.and(self.post_due(&mut posting).await) }.await
            {
                tracing::error!(%error, "cannot look for alerts to send");
            }
        }
        while posting.join_next().await.is_some() {}
    }
}
