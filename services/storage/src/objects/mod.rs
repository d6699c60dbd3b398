//! The object store: a folder, or S3. An object is one chunk's ciphertext, or the recipe of an
//! adopted chunk, and then its tags.
//!
//! The one hard question here is whether an object is *lost*, which the server will sign for, or
//! merely cannot be read just now.

mod bucket;
mod folder;

use std::{io, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use holdproof_runtime::{Error, blocking};
use holdproof_schemes::plan::READ_GAP;
use tonic::Status;

use self::bucket::Bucket;
pub(crate) use self::folder::Folder;
use crate::Settings;

/// The most that is read of a file that is no object.
const NAMED_LEN: u64 = 256;

/// Names an object. It is random and is used once, so writing never races deleting.
pub(crate) type ObjectName = [u8; 16];

pub(crate) struct Objects {
    store: Store,
    /// For one read or write.
    pub(crate) timeout: Duration,
}

enum Store {
    Folder(Arc<Folder>),
    Bucket(Bucket),
}

impl Objects {
    pub(crate) async fn open(settings: &Settings) -> Result<Self, Error> {
        let folder =
            |path| Folder::open(path, settings.keep_free).map(|it| Store::Folder(it.into()));
        let store = match settings.objects.as_deref().map(|place| (place, place.split_once("://")))
        {
            None => folder(settings.service.place.dir.join("objects")),
            Some((path, None) | (_, Some(("file", path)))) => folder(path.into()),
            Some((_, Some(("s3", place)))) => {
                Bucket::open(place, settings).await.map(Store::Bucket)
            }
            Some(_) => Err(Error::setting("objects", "write a folder, or s3://bucket")),
        };
        Ok(Self { store: store?, timeout: settings.store_timeout })
    }

    /// Set if the store is a folder.
    pub(crate) fn folder(&self) -> Option<&Arc<Folder>> {
        match &self.store {
            Store::Folder(folder) => Some(folder),
            Store::Bucket(_) => None,
        }
    }

    /// Stores an object. It is durable after the next [`Self::flush`] that names it.
    pub(crate) async fn write(&self, name: ObjectName, parts: [Bytes; 2]) -> Result<(), Status> {
        match &self.store {
            Store::Folder(folder) => self.in_folder(folder, move |it| it.write(name, &parts)).await,
            Store::Bucket(bucket) => Ok(bucket.write(name, parts).await?),
        }
    }

    /// Makes it durable that these objects are there, or are gone.
    pub(crate) async fn flush(&self, names: &[ObjectName]) -> Result<(), Status> {
        let (Some(folder), names) = (self.folder(), names.to_vec()) else { return Ok(()) };
        self.in_folder(folder, move |folder| folder.flush(&names)).await
    }

    /// Reads ranges of an object that should be `size` long. `None` means that it is lost or cut
    /// short; any doubt is an error.
    pub(crate) async fn read(
        &self,
        name: ObjectName,
        size: u64,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>, Status> {
        let reads = coalesce(ranges);
        let parts = match (&self.store, reads.clone()) {
            (Store::Folder(folder), reads) => {
                self.in_folder(folder, move |it| it.read(name, size, &reads)).await
            }
            (Store::Bucket(bucket), reads) => Ok(bucket.read(name, size, reads).await?),
        };
        Ok(parts?.and_then(|parts| ranges.iter().map(|r| cut(r, &reads, &parts)).collect()))
    }

    /// Whether an object is there at all.
    pub(crate) async fn has(&self, name: ObjectName) -> Result<bool, Status> {
        Ok(self.read(name, 1, std::slice::from_ref(&(0..1))).await?.is_some())
    }

    /// Reads the start of a small file that lies beside the objects.
    pub(crate) async fn read_named(&self, name: &str) -> Result<Option<Vec<u8>>, Status> {
        match (&self.store, name.to_owned()) {
            (Store::Folder(folder), name) => {
                self.in_folder(folder, move |it| it.read_named(&name)).await
            }
            (Store::Bucket(bucket), _) => Ok(bucket.read_named(name).await?),
        }
    }

    /// Replaces such a file, durably.
    pub(crate) async fn write_named(&self, name: &str, bytes: Vec<u8>) -> Result<(), Status> {
        match (&self.store, name.to_owned()) {
            (Store::Folder(folder), name) => {
                self.in_folder(folder, move |it| it.write_named(&name, &bytes)).await
            }
            (Store::Bucket(bucket), _) => Ok(bucket.write_named(name, bytes).await?),
        }
    }

    /// Fails if S3 serves no objects just now, though it may serve what lies beside them.
    pub(crate) async fn probe(&self) -> Result<(), Status> {
        let Store::Bucket(bucket) = &self.store else { return Ok(()) };
        Ok(bucket.probe(0).await?)
    }

    /// Deletes an object if it exists.
    pub(crate) async fn delete(&self, name: ObjectName) -> Result<(), Status> {
        match &self.store {
            Store::Folder(folder) => self.in_folder(folder, move |it| it.delete(name)).await,
            Store::Bucket(bucket) => Ok(bucket.delete(name).await?),
        }
    }

    async fn in_folder<T: Send + 'static>(
        &self,
        folder: &Arc<Folder>,
        work: impl FnOnce(&Folder) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let folder = folder.clone();
        let work = tokio::time::timeout(self.timeout, blocking(move || work(&folder)));
        work.await.map_err(|_| too_slow())?.map_err(failed)
    }
}

/// The details stay in our log.
pub(crate) fn failed(error: io::Error) -> Status {
    tracing::error!(%error, "the object store failed");
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Status::resource_exhausted(
            "its disk is full; tell its operator, or make room with `holdproof rm`",
        ),
        _ => Status::unavailable("its object store failed; the server's log says how"),
    }
}

pub(crate) fn too_slow() -> Status {
    Status::unavailable("its object store did not answer in time")
}

/// `v1` is the format of the objects below it.
fn path(name: ObjectName) -> String {
    format!("v1/{:02x}/{}", name[0], hex::encode(name))
}

/// The reads, in order, that cover all of `ranges`.
fn coalesce(ranges: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut reads: Vec<Range<u64>> = ranges.iter().filter(|r| !r.is_empty()).cloned().collect();
    reads.sort_by_key(|range| range.start);
    reads.dedup_by(|next, last| {
        let near = next.start <= last.end + READ_GAP;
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
