//! Where the auditor sends alerts, and how that goes.

use std::fmt;

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Timestamp};
use holdproof_runtime::{WebhookFormat, text};

use super::auditor::Auditor;
use crate::error::Error;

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
