//! The arguments about alerts.

use std::ffi::OsString;

use clap::{
    Args, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use holdproof_client::WebhookFormat;

#[derive(Args)]
pub(crate) struct Destinations {
    /// Post a signed alert here when a file is damaged, overdue or low on tokens, and when it recovers
    #[arg(long, value_name = "URL", env = "HOLDPROOF_WEBHOOK", hide_env_values = true)]
    pub(crate) webhook: Option<String>,
    /// The body that the webhook takes [default: json]
    #[arg(long, value_name = "FORMAT", requires = "webhook", value_parser = formats())]
    pub(crate) webhook_format: Option<WebhookFormat>,
    /// Mail the same alerts to this address; up to eight
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',')]
    pub(crate) email: Vec<String>,
    /// Call this URL about once per audit period, while every file that uses it is intact
    #[arg(long, value_name = "URL", env = "HOLDPROOF_HEARTBEAT", hide_env_values = true)]
    pub(crate) heartbeat: Option<String>,
}

#[derive(Subcommand)]
pub(crate) enum Alerts {
    /// Have the auditor send a test to each of a file's destinations now
    Test {
        /// A delegated file or collection
        name: OsString,
    },
}

fn formats() -> impl TypedValueParser<Value = WebhookFormat> {
    PossibleValuesParser::new(WebhookFormat::ALL.iter().map(|it| it.name()))
        .try_map(|name| name.parse())
}
