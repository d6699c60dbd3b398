//! What an operator can set.

use std::{
    num::{NonZeroU16, NonZeroU32},
    sync::Arc,
    time::Duration,
};

use clap::{ArgAction, Args};
use holdproof_runtime::{Clock, Error, ServiceUrl, service, text};
use holdproof_schemes::Registry;

use crate::{places::settings::Offers, quota::Quotas};

/// The storage server's settings.
#[derive(Args, Clone, Debug)]
#[group(id = "storage")]
pub struct Settings {
    #[command(flatten)]
    pub(crate) service: service::Settings,
    /// Where the key server is [default: where the invite said]
    #[arg(long, value_name = "URL")]
    pub(crate) keys_url: Option<ServiceUrl>,
    /// Where chunks are kept: a folder, or s3://bucket/prefix [default: objects, in the folder]
    #[arg(long, value_name = "PLACE")]
    pub(crate) objects: Option<String>,
    /// The address of an S3 service other than Amazon's
    #[arg(long, value_name = "URL")]
    pub(crate) s3_endpoint: Option<url::Url>,
    /// The bucket's region [default: AWS_REGION, or us-east-1]
    #[arg(long, value_name = "REGION")]
    pub(crate) s3_region: Option<String>,
    /// Get S3 credentials from the machine's or the pod's role, not from AWS_ACCESS_KEY_ID
    #[arg(long, value_name = "BOOL", default_value = "false", action = ArgAction::Set)]
    pub(crate) s3_use_role: bool,
    /// How long one read or write of the object store may take, with its retries
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = text::parse_period)]
    pub(crate) store_timeout: Duration,
    /// Schemes that new files may not use. Files that have them are still served
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    disable_schemes: Vec<String>,
    /// Calls a second that a grant allows on its file, at each replica
    #[arg(long, value_name = "N", default_value = "50")]
    pub(crate) grant_rate: NonZeroU32,
    /// The same for the file's owner
    #[arg(long, value_name = "N", default_value = "1000")]
    pub(crate) owner_rate: NonZeroU32,
    /// Uploads at once, at each replica
    #[arg(long, value_name = "N", default_value = "512")]
    pub(crate) uploads: NonZeroU16,
    /// The same for one owner
    #[arg(long, value_name = "N", default_value = "64")]
    pub(crate) owner_uploads: NonZeroU16,
    #[command(flatten)]
    pub(crate) quotas: Quotas,
    #[command(flatten)]
    pub(crate) places: Offers,
    /// Room that a folder of objects leaves on its volume [default: a sixteenth, up to 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = text::parse_size)]
    pub(crate) keep_free: Option<u64>,
    /// How long an unused object is kept before it is deleted
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = text::parse_period)]
    pub(crate) collect_after: Duration,
    /// How long an interrupted upload can still be resumed
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = text::parse_period)]
    pub(crate) keep_unfinished: Duration,
}

impl Settings {
    /// The same settings, for a service that goes by this clock and not the machine's.
    pub fn with_clock(mut self, clock: Arc<dyn Clock>) -> Self {
        self.service.clock = clock;
        self
    }

    pub(crate) fn enabled_schemes(&self, registry: &Registry) -> Result<Vec<String>, Error> {
        let disabled: Vec<&str> = self
            .disable_schemes
            .iter()
            .map(|name| name.trim())
            .filter(|name| !name.is_empty())
            .collect();
        for name in &disabled {
            registry.get(name).map_err(|error| Error::setting("disable-schemes", error))?;
        }
        let names = registry.profiles().map(|profile| profile.name);
        let enabled = names.filter(|name| !disabled.contains(name));
        let formats = enabled.flat_map(|name| registry.formats(name)).flatten();
        Ok(formats.map(|plugin| plugin.profile().id()).collect())
    }
}
