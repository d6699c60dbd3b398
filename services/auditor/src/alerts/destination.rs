//! Where alerts go.

use std::fmt;

use holdproof_proto::v1 as pb;
use holdproof_records::Digest;
use holdproof_runtime::WebhookFormat as Format;
use url::Url;

use super::Channels;

const MAX_EMAILS: usize = 8;

/// One place. A URL may hold a secret, so only [`Self::to_wire`] may be shown.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Destination {
    Webhook(Format, String),
    Email(String),
    Heartbeat(String),
}

/// Those of a delegation, as its row has them.
#[derive(Default)]
pub(crate) struct Destinations {
    /// One line for each that gets alerts.
    pub(crate) alerts: Option<String>,
    pub(crate) heartbeat: Option<String>,
}

impl Destination {
    /// Reads a line of [`Destinations::alerts`].
    pub(super) fn parse(line: &str) -> Self {
        match line.split_once(' ') {
            Some(("email", address)) => Self::Email(address.into()),
            Some((format, url)) => Self::Webhook(format.parse().unwrap_or_default(), url.into()),
            None => Self::Webhook(Format::Json, line.into()),
        }
    }

    /// Names it without giving it away.
    pub(super) fn id(&self) -> Digest {
        Digest::of(self.line().as_bytes())
    }

    pub(super) fn to_wire(&self) -> pb::Destination {
        let host = |url| Url::parse(url).ok().and_then(|it| it.host_str().map(String::from));
        let (kind, format, to) = match self {
            Self::Webhook(format, url) => ("webhook", format.name(), host(url)),
            Self::Email(address) => ("email", "", Some(address.clone())),
            Self::Heartbeat(url) => ("heartbeat", "", host(url)),
        };
        let (kind, format, to) = (kind.into(), format.into(), to.unwrap_or_default());
        pb::Destination { kind, format, to, ..Default::default() }
    }

    fn line(&self) -> String {
        match self {
            Self::Webhook(Format::Json, url) => url.clone(),
            Self::Webhook(format, url) => format!("{} {url}", format.name()),
            Self::Email(address) => format!("email {address}"),
            Self::Heartbeat(url) => format!("heartbeat {url}"),
        }
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pb::Destination { kind, to, .. } = self.to_wire();
        write!(f, "{kind} to {to}")
    }
}

impl Destinations {
    pub(super) fn all(&self) -> impl Iterator<Item = Destination> {
        let alerts = self.alerts.iter().flat_map(|it| it.lines()).map(Destination::parse);
        alerts.chain(self.heartbeat.clone().map(Destination::Heartbeat))
    }
}

impl Channels {
    /// What a delegation asks for, if the operator allows all of it.
    pub(crate) fn admit(&self, asked: &pb::Delegation) -> Result<Destinations, String> {
        let url = |text: &str| (!text.is_empty()).then(|| self.hosts.admit(text).map(String::from));
        let format = match asked.webhook_format.as_str() {
            "" => Format::default(),
            name => name.parse()?,
        };
        let webhook = url(&asked.webhook).transpose()?.map(|url| Destination::Webhook(format, url));
        if asked.emails.len() > MAX_EMAILS {
            return Err(format!("alerts go to at most {MAX_EMAILS} email addresses"));
        }
        let mut lines = Vec::from_iter(webhook.as_ref().map(Destination::line));
        for address in &asked.emails {
            lines.push(Destination::Email(self.mail.admit(address)?.to_string()).line());
        }
        lines.sort();
        lines.dedup();
        let alerts = (!lines.is_empty()).then(|| lines.join("\n"));
        Ok(Destinations { alerts, heartbeat: url(&asked.heartbeat).transpose()? })
    }
}
