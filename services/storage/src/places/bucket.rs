//! A place that is a prefix on S3. Its folders are what `/` makes of the keys.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream};
use holdproof_proto::v1::{self as pb, place_entry::Kind};
use holdproof_runtime::Error;
use object_store::{
    GetOptions, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt,
    aws::AmazonS3,
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path as Key,
};
use tonic::Status;

use super::{Found, join, stamp};
use crate::{
    Settings,
    fetch::Replies,
    s3::{Cause, Failure, Patience, connect, unless_absent},
};

#[derive(Clone)]
pub(super) struct Bucket {
    store: AmazonS3,
    prefix: String,
    patience: Arc<Patience>,
}

impl Bucket {
    pub(super) fn new(place: &str, settings: &Settings) -> Result<Self, Error> {
        let (store, prefix) = connect("in-place", place, settings)?;
        let prefix = Key::parse(prefix).map_err(|error| Error::setting("in-place", error))?.into();
        Ok(Self { store, prefix, patience: Patience(settings.store_timeout).into() })
    }

    pub(super) fn list(&self, path: Vec<u8>) -> Replies<Vec<pb::PlaceEntry>> {
        let Some(folder) = self.key(&path) else { return stream::empty().boxed() };
        let bucket = self.clone();
        // The state is the token of the next page, and absent after the last.
        let next = move |token: Option<Option<String>>| {
            let (bucket, folder) = (bucket.clone(), folder.clone());
            async move {
                let Some(page_token) = token else { return Ok(None) };
                let prefix = Some(format!("{folder}/")).filter(|_| !folder.is_root());
                let delimiter = Some("/".into());
                let options = PaginatedListOptions { delimiter, page_token, ..Default::default() };
                let list = || bucket.store.list_paginated(prefix.as_deref(), options.clone());
                let page = bucket.retry(list).await.map_err(Failure::of_a_place)?;
                Ok(Some((entries(&folder, page.result), page.page_token.map(Some))))
            }
        };
        stream::try_unfold(Some(None), next).boxed()
    }

    /// An empty range still asks for the object, since the size of an archived one shows nothing.
    pub(super) async fn read(
        &self,
        path: &[u8],
        range: Range<u64>,
    ) -> Result<Option<Found>, Status> {
        let Some(key) = &self.key(path) else { return Ok(None) };
        let asked = range.start..range.end.max(range.start + 1);
        let get = || async {
            let options = GetOptions::new().with_range(Some(asked.clone()));
            let found = self.store.get_opts(key, options).await?;
            let (size, mut bytes) = (found.meta.size, found.bytes().await?);
            bytes.truncate((range.end - range.start) as usize);
            Ok(Found { size, bytes })
        };
        match unless_absent(self.retry(get).await) {
            // That is an answer only if the object does end before the range.
            Err(failure) if matches!(failure.cause, Cause::BadRange | Cause::NoRanges) => {
                let head = self.retry(|| self.store.head(key)).await;
                let size = head.ok().map(|it| it.size).filter(|size| *size <= range.start);
                size.map(|size| Some(Found { size, bytes: Bytes::new() })).ok_or(failure)
            }
            found => found,
        }
        .map_err(Failure::of_a_place)
    }

    /// `None` for what no listing could have shown.
    fn key(&self, path: &[u8]) -> Option<Key> {
        Key::parse(String::from_utf8(join(self.prefix.as_bytes(), path)).ok()?).ok()
    }

    async fn retry<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        send: impl Fn() -> F,
    ) -> Result<T, Failure> {
        self.patience.retry(self.patience.0, send).await
    }
}

fn entries(folder: &Key, page: ListResult) -> Vec<pb::PlaceEntry> {
    let name = |key: &Key| key.filename().unwrap_or_default().into();
    let of_folder = |key: &Key| pb::PlaceEntry {
        name: name(key),
        kind: Kind::Folder.into(),
        mode: 0o755,
        ..Default::default()
    };
    let of_file = |it: &ObjectMeta| pb::PlaceEntry {
        name: name(&it.location),
        kind: Kind::File.into(),
        size: it.size,
        mode: 0o644,
        modified: it.last_modified.timestamp(),
        stamp: stamp(format!("{} {:?}", it.last_modified, it.e_tag).as_bytes()),
        ..Default::default()
    };
    // Consoles make a folder by storing an empty object under its key.
    let files = page.objects.iter().filter(|it| it.location != *folder).map(of_file);
    page.common_prefixes.iter().map(of_folder).chain(files).collect()
}
