//! Objects on S3, and how long a request is kept at.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use holdproof_records::random;
use holdproof_runtime::Error;
use object_store::{
    ClientConfigKey, ObjectStoreExt, PutPayload, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Setting},
    path::Path as Key,
    prefix::PrefixStore,
};
use quick_cache::sync::Cache;
use tokio::time::{Instant, sleep, timeout_at};

use super::{
    ObjectName,
    failure::{Cause, Failure},
};
use crate::Settings;

/// Requests at once for the ranges of one object.
const RANGES_AT_ONCE: usize = 8;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A repair reads a bad object several times, and should not wait in full for each.
const GIVEN_UP_FOR: Duration = Duration::from_secs(300);

type Result<T, E = Failure> = std::result::Result<T, E>;

pub(super) struct Bucket {
    store: PrefixStore<AmazonS3>,
    /// For one request, with its retries.
    patience: Duration,
    /// Objects that could not be read in all that time, and when.
    given_up: Cache<ObjectName, Instant>,
}

impl Bucket {
    /// Refuses a `bucket/prefix` that is not there or not allowed. With any other trouble the server
    /// starts, and is not healthy.
    pub(super) async fn open(place: &str, settings: &Settings) -> Result<Self, Error> {
        let (store, patience) = (connect(place, settings)?, settings.store_timeout);
        let bucket = Self { store, patience, given_up: Cache::new(4096) };
        match bucket.probe(0).await {
            Ok(()) => {}
            Err(
                it @ Failure {
                    cause: Cause::NoSuchBucket | Cause::Denied | Cause::WrongKeys, ..
                },
            ) => {
                return Err(Error::setting("objects", format!("{it}; {}", it.advice())));
            }
            Err(failure) => failure.log("answer"),
        }
        Ok(bucket)
    }

    pub(super) async fn write(&self, name: ObjectName, parts: [Bytes; 2]) -> Result<()> {
        self.put(key(name), PutPayload::from_iter(parts)).await
    }

    pub(super) async fn read(
        &self,
        name: ObjectName,
        size: u64,
        ranges: Vec<Range<u64>>,
    ) -> Result<Option<Vec<Bytes>>> {
        let key = &key(name);
        let given_up = self.given_up.get(&name).is_some_and(|it| it.elapsed() < GIVEN_UP_FOR);
        let patience = if given_up { self.patience / 4 } else { self.patience };
        // `get_ranges` would fetch the megabyte between a block and its tag.
        let read = |range: Range<u64>| {
            self.retry(patience, move || self.store.get_range(key, range.clone()))
        };
        let requests: Vec<_> = ranges.into_iter().map(read).collect();
        let failure = match stream::iter(requests).buffered(RANGES_AT_ONCE).try_collect().await {
            Ok(parts) => {
                self.given_up.remove(&name);
                return Ok(Some(parts));
            }
            Err(failure) => failure,
        };
        match failure.cause {
            Cause::NoSuchKey => return Ok(None),
            // That is a loss only if the object ends early.
            Cause::BadRange | Cause::NoRanges => {
                let head = self.retry(patience, || self.store.head(key)).await;
                if head.is_ok_and(|object| object.size < size) {
                    return Ok(None);
                }
            }
            cause if cause.passes() && !given_up => self.given_up.insert(name, Instant::now()),
            _ => {}
        }
        failure.log(&format!("read {key}"));
        if failure.cause.passes() {
            self.probe(name[0]).await?;
        }
        Err(failure)
    }

    /// Reads an object that is not there, among those whose names have this `first` byte. S3
    /// throttles by prefix, so only this shows whether a neighbour's trouble is its own.
    pub(super) async fn probe(&self, first: u8) -> Result<()> {
        let key = key(std::array::from_fn(|index| if index == 0 { first } else { 0 }));
        let read = self.retry(self.patience / 4, || self.store.get_range(&key, 0..1)).await;
        unless_absent(read).map(drop).map_err(Failure::of_the_store)
    }

    pub(super) async fn read_named(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let read = || async {
            let found = self.store.get(&name.into()).await?;
            let too_long = found.meta.size > super::NAMED_LEN;
            if too_long { Ok(Vec::new()) } else { found.bytes().await.map(Vec::from) }
        };
        unless_absent(self.retry(self.patience, read).await)
            .inspect_err(|failure| failure.log(&format!("read {name}")))
    }

    /// It is read back as an object would be, so that a store which cannot do that gets no marker.
    pub(super) async fn write_named(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let key = Key::from(name);
        self.put(key.clone(), bytes.into()).await?;
        let read = self.retry(self.patience, || self.store.get_range(&key, 0..1)).await;
        read.map(drop).inspect_err(|failure| failure.log(&format!("read {key}")))
    }

    pub(super) async fn delete(&self, name: ObjectName) -> Result<()> {
        let key = key(name);
        let deleted = unless_absent(self.retry(self.patience, || self.store.delete(&key)).await);
        deleted.map(drop).inspect_err(|failure| failure.log(&format!("delete {key}")))
    }

    async fn put(&self, key: Key, payload: PutPayload) -> Result<()> {
        let put = self.retry(self.patience, || self.store.put(&key, payload.clone())).await;
        put.map(drop).inspect_err(|failure| failure.log(&format!("write {key}")))
    }

    /// Sends a request until it works, is refused, or `patience` is spent. One that stalls is sent
    /// again once, and then has all the time that is left, since the store may only be slow.
    async fn retry<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        patience: Duration,
        send: impl Fn() -> F,
    ) -> Result<T> {
        let deadline = Instant::now() + patience;
        let (mut limit, mut pause) = (self.patience / 4, FIRST_PAUSE);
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

fn unless_absent<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Failure { cause: Cause::NoSuchKey, .. }) => Ok(None),
        result => result.map(Some),
    }
}

fn key(name: ObjectName) -> Key {
    super::path(name).into()
}

/// Amazon's variables say whatever our settings do not.
fn connect(place: &str, settings: &Settings) -> Result<PrefixStore<AmazonS3>, Error> {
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
        return Err(Error::setting("objects", fix));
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
    let store = builder.build().map_err(|error| Error::setting("objects", error))?;
    Ok(PrefixStore::new(store, prefix))
}
