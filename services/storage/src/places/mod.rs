//! Places: folders and S3 prefixes that already have data, and that are only ever read.
//!
//! As with objects, the hard question is whether a file is gone, or only cannot be read just now. An
//! `UNAVAILABLE` from here is about one file or folder, and any other error about the whole place.

mod bucket;
mod folder;
pub(crate) mod settings;

use std::{collections::HashMap, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{
    PartyId,
    recipe::{Ingredient, Recipe, Window, join},
};
use holdproof_runtime::{Error, blocking, text};
use tonic::Status;

use self::{
    bucket::Bucket,
    folder::Folder,
    settings::{Guest, Location},
};
use crate::{Settings, fetch::Replies};

/// Of the files of one chunk, or of one request.
pub(crate) const READS_AT_ONCE: usize = 8;

pub(crate) struct Places(HashMap<String, Place>);

pub(crate) struct Place {
    store: Store,
    guests: Vec<Guest>,
    /// For one read of a folder's file.
    timeout: Duration,
}

enum Store {
    Folder(Arc<Folder>),
    Bucket(Bucket),
}

/// What a file has of a range.
pub(crate) struct Found {
    /// Of the whole file.
    pub(crate) size: u64,
    pub(crate) bytes: Bytes,
}

impl Places {
    pub(crate) fn open(settings: &Settings) -> Result<Self, Error> {
        let mut places = HashMap::new();
        for (name, location, guests) in settings.places.checked(settings)? {
            let store = match location {
                Location::Folder(path) => Store::Folder(Folder::new(path).into()),
                Location::Bucket(place) => Store::Bucket(Bucket::new(&place, settings)?),
            };
            places.insert(name, Place { store, guests, timeout: settings.store_timeout });
        }
        Ok(Self(places))
    }

    /// One that is offered to others alone looks like one that is not there.
    pub(crate) fn offered(&self, name: &str, owner: PartyId) -> Result<&Place, Status> {
        let is_guest = |place: &&Place| place.guests.iter().any(|guest| guest.is(owner));
        self.0.get(name).filter(is_guest).ok_or_else(|| {
            Status::permission_denied(format!(
                "it offers you no place called `{}`; its operator sets `in-place`, and `in-place-for` \
                 with your key, {owner}",
                text::from_peer(name)
            ))
        })
    }
}

impl Place {
    /// The entries of a folder, a page at a time. One that is not there has none.
    pub(crate) fn list(&self, path: Vec<u8>) -> Replies<Vec<pb::PlaceEntry>> {
        let (folder, timeout) = match &self.store {
            Store::Folder(folder) => (folder.clone(), self.timeout),
            Store::Bucket(bucket) => return bucket.list(path),
        };
        let opened = in_time(timeout, move || folder.list(&path));
        let pages = move |listing: Option<folder::Listing>| {
            stream::try_unfold(listing, move |listing| {
                in_time(timeout, move || {
                    let Some(mut listing) = listing else { return Ok(None) };
                    Ok(listing.next_page()?.map(|page| (page, Some(listing))))
                })
            })
        };
        stream::once(opened).map_ok(pages).try_flatten().boxed()
    }

    /// `None` if there is no regular file at that path below `folder`.
    pub(crate) async fn read(
        &self,
        [folder, path]: [&[u8]; 2],
        range: Range<u64>,
    ) -> Result<Option<Found>, Status> {
        let path = join(folder, path);
        match &self.store {
            Store::Bucket(bucket) => bucket.read(&path, range).await,
            Store::Folder(folder) => {
                let folder = folder.clone();
                in_time(self.timeout, move || folder.read(&path, range)).await
            }
        }
    }

    /// The plaintext of a window. `None` if one of its files is gone, or has another size.
    pub(crate) async fn fill(
        &self,
        recipe: &Recipe,
        window: &Window,
    ) -> Result<Option<Vec<u8>>, Status> {
        let (mut buffer, folder) = (vec![0; window.room()], &recipe.folder().path[..]);
        let read = async |Ingredient { path, size, offset, within }| {
            let found = self.read([folder, path], offset..offset + within.len() as u64).await?;
            let found = found.filter(|it| it.size == size && it.bytes.len() == within.len());
            Ok::<_, Status>(found.map(|it| (within, it.bytes)))
        };
        let reads = Vec::from_iter(recipe.lay_out(window, &mut buffer).into_iter().map(read));
        let (mut reads, mut failure) = (stream::iter(reads).buffered(READS_AT_ONCE), None);
        // A file that cannot be read must not hide that its neighbour is gone.
        while let Some(read) = reads.next().await {
            match read {
                Ok(Some((within, bytes))) => buffer[within].copy_from_slice(&bytes),
                Ok(None) => return Ok(None),
                Err(status) if status.code() == tonic::Code::Unavailable => failure = Some(status),
                Err(status) => return Err(status),
            }
        }
        failure.map_or(Ok(Some(buffer)), Err)
    }

    /// The same with no copy and no other thread, if it is a folder and all is well. It blocks.
    pub(crate) fn fill_now(&self, recipe: &Recipe, window: &Window, buffer: &mut [u8]) -> bool {
        let Store::Folder(folder) = &self.store else { return false };
        folder.fill(&recipe.folder().path, recipe.lay_out(window, buffer), buffer).is_some()
    }
}

/// Stands for whatever changes when a file is written.
fn stamp(state: &[u8]) -> i64 {
    let hash = blake3::hash(state);
    i64::from_le_bytes(std::array::from_fn(|i| hash.as_bytes()[i]))
}

/// A mount may hang.
async fn in_time<T: Send + 'static>(
    timeout: Duration,
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, Status> {
    let done = tokio::time::timeout(timeout, blocking(work)).await;
    done.map_err(|_| Status::internal("that place did not answer in time"))?.map_err(|error| {
        tracing::error!(%error, "a place cannot be read");
        Status::unavailable(error.to_string())
    })
}
