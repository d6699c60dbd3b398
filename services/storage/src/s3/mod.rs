//! Reaching S3, and how long a request is kept at.

mod failure;

use std::time::Duration;

use holdproof_records::random;
use holdproof_runtime::Error;
use object_store::{
    ClientConfigKey, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting},
};
use tokio::time::{Instant, sleep, timeout_at};

pub(crate) use self::failure::{Cause, Failure};
use crate::Settings;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

type Result<T, E = Failure> = std::result::Result<T, E>;

/// The usual time for one request, with its retries.
pub(crate) struct Patience(pub(crate) Duration);

impl Patience {
    /// Sends a request until it works, is refused, or `patience` is spent. One that stalls is sent
    /// again once, and then has all the time that is left, since the store may only be slow.
    pub(crate) async fn retry<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        patience: Duration,
        send: impl Fn() -> F,
    ) -> Result<T> {
        let deadline = Instant::now() + patience;
        let (mut limit, mut pause) = (self.0 / 4, FIRST_PAUSE);
        loop {
            let failure = match timeout_at(deadline.min(Instant::now() + limit), send()).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(error)) => Failure::from(error),
                Err(_) => {
                    limit = patience;
                    Failure::slow()
                }
            };
            // Those that were throttled together must not come back together.
            let wait = pause.mul_f32(0.5 + f32::from(random::<1>()[0]) / 512.0);
            if !failure.cause.passes() || Instant::now() + wait >= deadline {
                return Err(failure);
            }
            // A caller may give up first, and the log must still have the cause.
            if pause == FIRST_PAUSE {
                tracing::warn!("trying the object store again: {failure}");
            }
            sleep(wait).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }
}

pub(crate) fn unless_absent<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Failure { cause: Cause::NoSuchKey, .. }) => Ok(None),
        result => result.map(Some),
    }
}

/// Gives the bucket of a `bucket/prefix`, and the prefix. Amazon's variables say whatever our settings do not.
pub(crate) fn connect<'a>(
    setting: &str,
    place: &'a str,
    settings: &Settings,
) -> Result<(AmazonS3, &'a str), Error> {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_str().filter(|name| name.starts_with("AWS_"));
        match (name.and_then(|name| name.to_ascii_lowercase().parse().ok()), value.to_str()) {
            (Some(Setting::AccessKeyId | Setting::SecretAccessKey | Setting::Token), _)
                if settings.s3_use_role => {}
            (Some(Setting::S3Endpoint), _) if settings.s3_endpoint.is_some() => {}
            (Some(setting), Some(value)) => builder = builder.with_config(setting, value),
            _ => {}
        }
    }
    if !settings.s3_use_role && builder.get_config_value(&Setting::AccessKeyId).is_none() {
        let fix = "for S3, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or s3-use-role = true";
        return Err(Error::setting(setting, fix));
    }
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let timeout = format!("{}s", settings.store_timeout.as_secs() + 1);
    builder = builder
        .with_bucket_name(bucket)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        .with_config(Setting::Client(ClientConfigKey::Timeout), timeout)
        // Some stores have none, and objects are deleted one at a time anyway.
        .with_disable_bulk_delete(true);
    if let Some(endpoint) = &settings.s3_endpoint {
        builder = builder
            .with_endpoint(endpoint.as_str().trim_end_matches('/'))
            .with_allow_http(endpoint.scheme() == "http");
    }
    if let Some(region) = &settings.s3_region {
        builder = builder.with_region(region);
    }
    let store = builder.build().map_err(|error| Error::setting(setting, error))?;
    Ok((store, prefix))
}
