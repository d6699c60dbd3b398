//! Where the auditor sends alerts, and how that goes.

use std::{fmt, str::FromStr};

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Timestamp};
use holdproof_runtime::text;

use super::auditor::Auditor;
use crate::error::Error;

/// The body that a webhook takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WebhookFormat {
    /// Holdproof's own, for programs.
    #[default]
    Json,
    /// An incoming webhook of Slack.
    Slack,
    /// A webhook of Discord.
    Discord,
    /// A workflow of Microsoft Teams.
    Teams,
    /// An incoming webhook of Google Chat.
    GoogleChat,
    /// A topic of ntfy.
    Ntfy,
}

/// One place that a file's alerts go to, or its heartbeat. It holds no secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Destination {
    /// `webhook`, `email` or `heartbeat`.
    pub kind: String,
    /// What a webhook takes.
    pub format: Option<WebhookFormat>,
    /// The host of a URL, or an email address.
    pub to: String,
    /// If the latest attempt failed: since when they all have, and why that one did.
    pub failure: Option<(Timestamp, String)>,
}

impl WebhookFormat {
    /// All that there are.
    pub const ALL: &[Self] =
        &[Self::Json, Self::Slack, Self::Discord, Self::Teams, Self::GoogleChat, Self::Ntfy];

    /// As it is typed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Json => "json",
            Self::Slack => "slack",
            Self::Discord => "discord",
            Self::Teams => "teams",
            Self::GoogleChat => "google-chat",
            Self::Ntfy => "ntfy",
        }
    }
}

impl FromStr for WebhookFormat {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .iter()
            .copied()
            .find(|it| it.name() == name)
            .ok_or("no webhook format has that name")
    }
}

impl Destination {
    pub(crate) fn of(wire: &pb::Destination) -> Self {
        Self {
            kind: text::from_peer(&wire.kind),
            format: wire.format.parse().ok(),
            to: text::from_peer(&wire.to),
            failure: wire
                .failing_since
                .map(|since| (Timestamp(since), text::from_peer(&wire.reason))),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let format = self.format.map(|it| format!("{} ", it.name())).unwrap_or_default();
        write!(f, "{format}{} to {}", self.kind, self.to)
    }
}

impl Auditor {
    pub(crate) async fn test_alerts(&self, id: FileId) -> Result<Vec<Destination>, Error> {
        let reply = self
            .ask(self.client().test_alerts(pb::TestAlertsRequest { file: id.to_vec() }))
            .await?;
        Ok(reply.destinations.iter().map(Destination::of).collect())
    }
}
