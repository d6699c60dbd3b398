//! Objects on S3.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use holdproof_runtime::Error;
use object_store::{
    ObjectStoreExt, PutPayload, aws::AmazonS3, path::Path as Key, prefix::PrefixStore,
};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::ObjectName;
use crate::{
    Settings,
    s3::{Cause, Failure, Patience, connect, unless_absent},
};

/// Requests at once for the ranges of one object.
const RANGES_AT_ONCE: usize = 8;
/// A repair reads a bad object several times, and should not wait in full for each.
const GIVEN_UP_FOR: Duration = Duration::from_secs(300);

type Result<T, E = Failure> = std::result::Result<T, E>;

pub(super) struct Bucket {
    store: PrefixStore<AmazonS3>,
    patience: Patience,
    /// Objects that could not be read in all that time, and when.
    given_up: Cache<ObjectName, Instant>,
}

impl Bucket {
    /// Refuses a `bucket/prefix` that is not there or not allowed. With any other trouble the server
    /// starts, and is not healthy.
    pub(super) async fn open(place: &str, settings: &Settings) -> Result<Self, Error> {
        let (store, prefix) = connect("objects", place, settings)?;
        let (store, patience) = (PrefixStore::new(store, prefix), Patience(settings.store_timeout));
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
        let patience = if given_up { self.patience.0 / 4 } else { self.patience.0 };
        // `get_ranges` would fetch the megabyte between a block and its tag.
        let read = |range: Range<u64>| {
            self.patience.retry(patience, move || self.store.get_range(key, range.clone()))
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
                let head = self.patience.retry(patience, || self.store.head(key)).await;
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
        let read =
            self.patience.retry(self.patience.0 / 4, || self.store.get_range(&key, 0..1)).await;
        unless_absent(read).map(drop).map_err(Failure::of_the_store)
    }

    pub(super) async fn read_named(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let read = || async {
            let found = self.store.get(&name.into()).await?;
            let too_long = found.meta.size > super::NAMED_LEN;
            if too_long { Ok(Vec::new()) } else { found.bytes().await.map(Vec::from) }
        };
        unless_absent(self.patience.retry(self.patience.0, read).await)
            .inspect_err(|failure| failure.log(&format!("read {name}")))
    }

    /// It is read back as an object would be, so that a store which cannot do that gets no marker.
    pub(super) async fn write_named(&self, name: &str, bytes: Vec<u8>) -> Result<()> {
        let key = Key::from(name);
        self.put(key.clone(), bytes.into()).await?;
        let read = self.patience.retry(self.patience.0, || self.store.get_range(&key, 0..1)).await;
        read.map(drop).inspect_err(|failure| failure.log(&format!("read {key}")))
    }

    pub(super) async fn delete(&self, name: ObjectName) -> Result<()> {
        let key = key(name);
        let deleted =
            unless_absent(self.patience.retry(self.patience.0, || self.store.delete(&key)).await);
        deleted.map(drop).inspect_err(|failure| failure.log(&format!("delete {key}")))
    }

    async fn put(&self, key: Key, payload: PutPayload) -> Result<()> {
        let put =
            self.patience.retry(self.patience.0, || self.store.put(&key, payload.clone())).await;
        put.map(drop).inspect_err(|failure| failure.log(&format!("write {key}")))
    }
}

fn key(name: ObjectName) -> Key {
    super::path(name).into()
}
