//! The formats that an owner can ask for, and that the auditor writes.

use std::str::FromStr;

/// The body that a webhook takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
