//! The object store: a folder, or S3. An object is one chunk's ciphertext, then its tags.
//!
//! The one hard question here is whether an object is *lost*, which the server will sign for, or
//! merely cannot be read just now.

use std::{
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use holdproof_runtime::{Error, files};
use object_store::{
    ObjectStore, ObjectStoreExt, PutPayload, RetryConfig, aws::AmazonS3Builder,
    local::LocalFileSystem, path::Path as Key, prefix::PrefixStore,
};
use tonic::Status;

use crate::Settings;

/// Ranges closer than this cost less as one read than as two.
const GAP: u64 = 16 << 10;
/// Requests at once for the ranges of one S3 object.
const RANGES_AT_ONCE: usize = 8;

/// Names an object. It is random and is used once, so writing never races deleting.
pub(crate) type ObjectName = [u8; 16];

pub(crate) struct Objects {
    store: Box<dyn ObjectStore>,
    /// Set if the store is a folder.
    folder: Option<PathBuf>,
    timeout: Duration,
}

impl Objects {
    pub(crate) async fn open(settings: &Settings) -> Result<Self, Error> {
        let timeout = settings.store_timeout;
        let folder = match settings.objects.as_deref() {
            None => settings.service.place.dir.join("objects"),
            Some(url) if url.starts_with("s3://") => {
                return Self { store: s3(url, settings)?, folder: None, timeout }.probed().await;
            }
            Some(place) => match place.split_once("://") {
                None => place.into(),
                Some(("file", path)) => path.into(),
                Some(_) => return Err(Error::setting("objects", "write a folder, or s3://bucket")),
            },
        };
        files::create_private_dir(&folder).map_err(|error| Error::setting("objects", error))?;
        let store = LocalFileSystem::new_with_prefix(&folder);
        let store = store.map_err(|error| Error::setting("objects", error))?.with_fsync(true);
        Ok(Self { store: Box::new(store), folder: Some(folder), timeout })
    }

    /// Stores an object durably.
    pub(crate) async fn write(&self, name: ObjectName, parts: [Bytes; 2]) -> Result<(), Status> {
        self.timed(self.store.put(&key(name), PutPayload::from_iter(parts))).await.map(drop)
    }

    /// Reads ranges of an object that should be `size` long. `None` means that it is lost or cut
    /// short; any doubt is an error.
    pub(crate) async fn read(
        &self,
        name: ObjectName,
        size: u64,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>, Status> {
        let (key, reads) = (key(name), coalesce(ranges));
        let parts = self.timed(async {
            match self.read_ranges(&key, &reads).await {
                Ok(parts) => Ok(Some(parts)),
                Err(error) if self.means_absent(&error) => Ok(None),
                // A range past the end is an error like any other, so ask where the end is.
                Err(error) => match self.store.head(&key).await {
                    Ok(object) if object.size < size => Ok(None),
                    _ => Err(error),
                },
            }
        });
        Ok(parts.await?.and_then(|parts| ranges.iter().map(|r| cut(r, &reads, &parts)).collect()))
    }

    /// Whether a read that failed like this may concern one object alone, as with a bad sector.
    /// S3 fails as a whole.
    pub(crate) fn fails_alone(&self, failure: &Status) -> bool {
        self.folder.is_some() && failure.code() == tonic::Code::Unavailable
    }

    /// Deletes an object if it exists.
    pub(crate) async fn delete(&self, name: ObjectName) -> Result<(), Status> {
        let key = key(name);
        if let Some(folder) = &self.folder {
            // A write that a crash cut short is left under this name, which the store hides.
            let _ = tokio::fs::remove_file(folder.join(Path::new(&format!("{key}#1")))).await;
        }
        self.timed(async {
            let deleted = self.store.delete(&key).await;
            deleted.or_else(|error| if self.means_absent(&error) { Ok(()) } else { Err(error) })
        })
        .await
    }

    async fn read_ranges(
        &self,
        key: &Key,
        reads: &[Range<u64>],
    ) -> object_store::Result<Vec<Bytes>> {
        if self.folder.is_some() {
            return self.store.get_ranges(key, reads).await;
        }
        // For S3, `get_ranges` would fetch the megabyte between a block and its tag.
        let requests: Vec<_> = reads.iter().map(|r| self.store.get_range(key, r.clone())).collect();
        stream::iter(requests).buffered(RANGES_AT_ONCE).try_collect().await
    }

    /// From S3, a 404 may also be a missing bucket, or a proxy's.
    fn means_absent(&self, error: &object_store::Error) -> bool {
        matches!(error, object_store::Error::NotFound { .. })
            && (self.folder.is_some() || error.to_string().contains("NoSuchKey"))
    }

    async fn timed<T>(
        &self,
        work: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Status> {
        match tokio::time::timeout(self.timeout, work).await {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(error)) => {
                tracing::error!(%error, "the object store failed");
                Err(if is_full(&error) {
                    Status::resource_exhausted("its disk is full")
                } else {
                    Status::unavailable("its object store failed; the server's log says how")
                })
            }
            Err(_) => Err(Status::unavailable("its object store did not answer in time")),
        }
    }

    /// Refuses a bucket that is wrong. One that is only down may come back.
    async fn probed(self) -> Result<Self, Error> {
        use object_store::Error::{NotFound, PermissionDenied, Unauthenticated};
        match tokio::time::timeout(self.timeout, self.store.get(&key([0; 16]))).await {
            Ok(Err(error)) if self.means_absent(&error) => Ok(self),
            Ok(Err(
                error @ (NotFound { .. } | PermissionDenied { .. } | Unauthenticated { .. }),
            )) => {
                let fix = "create the bucket, and allow get, put, delete and list on it";
                Err(Error::setting("objects", format!("{fix} ({error})")))
            }
            _ => {
                tracing::warn!("the object store does not answer yet");
                Ok(self)
            }
        }
    }
}

fn s3(url: &str, settings: &Settings) -> Result<Box<dyn ObjectStore>, Error> {
    if !settings.s3_use_role && std::env::var_os("AWS_ACCESS_KEY_ID").is_none() {
        let fix = "for S3, set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or s3-use-role = true";
        return Err(Error::setting("objects", fix));
    }
    let place = url.trim_start_matches("s3://");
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
    Ok(Box::new(PrefixStore::new(store, prefix)))
}

/// `v1` is the format of the objects below it.
fn key(name: ObjectName) -> Key {
    Key::from(format!("v1/{:02x}/{}", name[0], hex::encode(name)))
}

fn is_full(error: &object_store::Error) -> bool {
    use std::io::ErrorKind::{QuotaExceeded, StorageFull};
    std::iter::successors(Some(error as &dyn std::error::Error), |error| (*error).source())
        .filter_map(|error| error.downcast_ref::<std::io::Error>())
        .any(|error| matches!(error.kind(), StorageFull | QuotaExceeded))
}

/// The reads, in order, that cover all of `ranges`.
fn coalesce(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut reads: Vec<Range<u64>> = ranges.iter().filter(|r| !r.is_empty()).cloned().collect();
    reads.sort_by_key(|range| range.start);
    reads.dedup_by(|next, last| {
        let near = next.start <= last.end + GAP;
        if near {
            last.end = last.end.max(next.end);
        }
        near
    });
    reads
}

/// The bytes of `range`, out of the read that covers it, unless that read came up short.
fn cut(range: &Range<u64>, reads: &[Range<u64>], parts: &[Bytes]) -> Option<Bytes> {
    if range.is_empty() {
        return Some(Bytes::new());
    }
    let i = reads.partition_point(|read| read.end < range.end);
    let (start, end) =
        ((range.start - reads[i].start) as usize, (range.end - reads[i].start) as usize);
    parts.get(i).filter(|part| part.len() >= end).map(|part| part.slice(start..end))
}
