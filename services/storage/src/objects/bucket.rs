//! Objects on S3.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use holdproof_runtime::Error;
use object_store::{
    Error::{NotFound, PermissionDenied, Unauthenticated},
    ObjectStoreExt, PutPayload, Result, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    path::Path as Key,
    prefix::PrefixStore,
};

use super::ObjectName;
use crate::Settings;

/// Requests at once for the ranges of one object.
const RANGES_AT_ONCE: usize = 8;

pub(super) struct Bucket(PrefixStore<AmazonS3>);

impl Bucket {
    /// Refuses a `bucket/prefix` that is wrong. One that is only down may come back.
    pub(super) async fn open(place: &str, settings: &Settings) -> Result<Self, Error> {
        let store = connect(place, settings)?;
        match tokio::time::timeout(settings.store_timeout, store.get(&key([0; 16]))).await {
            Ok(Err(error)) if means_absent(&error) => {}
            Ok(Err(
                error @ (NotFound { .. } | PermissionDenied { .. } | Unauthenticated { .. }),
            )) => {
                let fix = "create the bucket, and allow get, put, delete and list on it";
                return Err(Error::setting("objects", format!("{fix} ({error})")));
            }
            _ => tracing::warn!("the object store does not answer yet"),
        }
        Ok(Self(store))
    }

    pub(super) async fn write(&self, name: ObjectName, parts: [Bytes; 2]) -> Result<()> {
        self.0.put(&key(name), PutPayload::from_iter(parts)).await.map(drop)
    }

    pub(super) async fn read(
        &self,
        name: ObjectName,
        size: u64,
        ranges: Vec<Range<u64>>,
    ) -> Result<Option<Vec<Bytes>>> {
        let key = key(name);
        // `get_ranges` would fetch the megabyte between a block and its tag.
        let requests: Vec<_> =
            ranges.into_iter().map(|range| self.0.get_range(&key, range)).collect();
        match stream::iter(requests).buffered(RANGES_AT_ONCE).try_collect().await {
            Ok(parts) => Ok(Some(parts)),
            Err(error) if means_absent(&error) => Ok(None),
            // A range past the end is an error like any other, so ask where the end is.
            Err(error) => match self.0.head(&key).await {
                Ok(object) if object.size < size => Ok(None),
                _ => Err(error),
            },
        }
    }

    pub(super) async fn read_named(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match self.0.get(&name.into()).await {
            Ok(found) if found.meta.size > super::NAMED_LEN => Ok(Some(Vec::new())),
            Ok(found) => Ok(Some(found.bytes().await?.into())),
            Err(error) if means_absent(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn write_named(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        self.0.put(&name.into(), bytes.into()).await.map(drop)
    }

    pub(super) async fn delete(&self, name: ObjectName) -> Result<()> {
        let deleted = self.0.delete(&key(name)).await;
        deleted.or_else(|error| if means_absent(&error) { Ok(()) } else { Err(error) })
    }
}

/// A 404 may also be a missing bucket, or a proxy's.
fn means_absent(error: &object_store::Error) -> bool {
    matches!(error, NotFound { .. }) && error.to_string().contains("NoSuchKey")
}

fn key(name: ObjectName) -> Key {
    super::path(name).into()
}

fn connect(place: &str, settings: &Settings) -> Result<PrefixStore<AmazonS3>, Error> {
    if !settings.s3_use_role && std::env::var_os("AWS_ACCESS_KEY_ID").is_none() {
        let fix = "for S3, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or s3-use-role = true";
        return Err(Error::setting("objects", fix));
    }
    let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
    let retry =
        RetryConfig { max_retries: 3, retry_timeout: settings.store_timeout, ..Default::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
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
