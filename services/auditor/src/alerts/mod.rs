//! Telling owners when a file's health changes.
//!
//! A change is stored in the transaction that causes it. Like changes are then gathered into one
//! alert, which stays in the outbox until each of its destinations has taken it.

mod deliver;
mod destination;
pub(crate) mod failures;
mod formats;
mod gather;
pub(crate) mod heartbeat;
mod hosts;
mod mail;
mod trial;
mod web;
mod words;

use std::{sync::Arc, time::Duration};

use clap::Args;
use holdproof_records::{FileId, SigningKey, Timestamp};
use holdproof_runtime::{
    Shutdown,
    db::{Conn, Error},
    sql, text,
};
use serde_json::Value;
use tokio::task::JoinSet;

pub(crate) use self::destination::{Destination, Destinations};
use crate::Auditor;

const TICK: Duration = Duration::from_millis(500);

#[derive(Args, Clone, Debug)]
#[group(id = "alerts")]
pub(crate) struct Settings {
    #[command(flatten)]
    hosts: hosts::Hosts,
    #[command(flatten)]
    mail: mail::Settings,
    /// How long an alert waits for more changes like its own
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = text::parse_period)]
    alert_delay: Duration,
}

/// The ways out that the operator allows.
pub(crate) struct Channels {
    hosts: hosts::Hosts,
    mail: mail::Mail,
    /// Signs what is posted.
    key: SigningKey,
    delay: Duration,
    tests: trial::Allowances,
}

/// Why a destination did not take something.
struct Refusal {
    /// It holds no secret.
    reason: String,
    /// How long it asked to be left alone.
    wait: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    Damaged,
    Overdue,
    LowTokens,
    Recovered,
    Healed,
    Test,
}

impl Settings {
    pub(crate) fn open(&self, key: SigningKey) -> Result<Channels, holdproof_runtime::Error> {
        let (hosts, mail, delay) = (self.hosts.clone(), self.mail.open()?, self.alert_delay);
        Ok(Channels { hosts, mail, key, delay, tests: Default::default() })
    }
}

impl From<String> for Refusal {
    fn from(reason: String) -> Self {
        Self { reason, wait: Duration::ZERO }
    }
}

impl Event {
    fn name(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::Overdue => "overdue",
            Self::LowTokens => "low_tokens",
            Self::Recovered => "recovered",
            Self::Healed => "healed",
            Self::Test => "test",
        }
    }
}

/// Queues `event`, unless it is what the file's destinations heard last. A file that was reported with an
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
         WHERE file = $1 AND destinations IS NOT NULL AND told <> $2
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
    let insert =
        "INSERT INTO changes SELECT owner, destinations, $2, file, name, $3, provider, item, $4
                  FROM delegations WHERE file = $1 AND destinations IS NOT NULL";
    let healing = healing.map(Value::to_string);
    sql!(insert, file, event.name(), time, healing.as_deref()).run(tx).await.map(drop)
}

impl Auditor {
    pub(crate) async fn send_alerts(self: Arc<Self>, shutdown: Shutdown) {
        let (mut posting, mut beating) = (JoinSet::new(), JoinSet::new());
        let clock = self.verifier.db.clock();
        while shutdown.run_until_cancelled(clock.pause(TICK)).await.is_some() {
            while posting.try_join_next().or_else(|| beating.try_join_next()).is_some() {}
            // A heartbeat says that all is well, which it is not while alerts cannot be sent.
            let sent = match self.gather().await.and(self.post_due(&mut posting).await) {
                Ok(()) => self.beat_due(&mut beating).await,
                failure => failure,
            };
            if let Err(error) = sent {
                tracing::error!(%error, "cannot look for alerts to send");
            }
        }
        tokio::join!(posting.join_all(), beating.join_all());
    }
}
