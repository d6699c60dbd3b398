//! Showing an owner what a place has, in the clear.

use futures::{StreamExt, TryStreamExt, future, stream};
use holdproof_proto::v1::{self as pb, read_place_response::Range};
use holdproof_records::{PartyId, Secret, recipe};
use holdproof_runtime::{RpcError, blocking};
use tonic::{Code, Status};

use crate::{
    Server,
    fetch::Replies,
    places::{Found, Place, READS_AT_ONCE},
};

impl Server {
    pub(crate) fn list_place(
        &self,
        owner: PartyId,
        folder: pb::PlaceFolder,
    ) -> Result<Replies<pb::ListPlaceResponse>, Status> {
        let pages = self.place_for(owner, &folder, &[])?.list(folder.path);
        let pages =
            pages.try_filter(|page| future::ready(!page.is_empty())).map(|page| match page {
                Ok(entries) => Ok(pb::ListPlaceResponse { entries, unreadable: String::new() }),
                Err(status) => alone(status)
                    .map(|unreadable| pb::ListPlaceResponse { entries: Vec::new(), unreadable }),
            });
        Ok(pages.boxed())
    }

    pub(crate) async fn read_place(
        &self,
        owner: PartyId,
        pb::ReadPlaceRequest { folder, ranges, hash_key }: pb::ReadPlaceRequest,
    ) -> Result<pb::ReadPlaceResponse, RpcError> {
        let folder = &folder.unwrap_or_default();
        let place = self.place_for(owner, folder, &ranges)?;
        if ranges.iter().map(|it| u64::from(it.len)).sum::<u64>() > recipe::MAX_READ {
            return Err(Status::invalid_argument("ask for at most 8 MiB").into());
        }
        let key = (!hash_key.is_empty()).then(|| Secret::parse(&hash_key)).transpose()?;
        let _memory = self.memory.take(owner, 0).await;
        let read = |pb::FileRange { path, offset, len, .. }| {
            let key = key.clone();
            async move {
                let (size, bytes) = match place
                    .read([&folder.path, &path], offset..offset + u64::from(len))
                    .await
                {
                    Ok(Some(Found { size, bytes })) => (Some(size), bytes),
                    Ok(None) => return Ok(Range::default()),
                    Err(status) => {
                        return alone(status)
                            .map(|unreadable| Range { unreadable, ..Range::default() });
                    }
                };
                let content = match key {
                    Some(key) => {
                        blocking(move || blake3::keyed_hash(key.expose(), &bytes).as_bytes().into())
                            .await
                    }
                    None => bytes.into(),
                };
                Ok(Range { size, content, unreadable: String::new() })
            }
        };
        let ranges = stream::iter(ranges).map(read).buffered(READS_AT_ONCE).try_collect().await?;
        Ok(pb::ReadPlaceResponse { ranges })
    }

    fn place_for(
        &self,
        owner: PartyId,
        folder: &pb::PlaceFolder,
        ranges: &[pb::FileRange],
    ) -> Result<&Place, Status> {
        let place = self.places.offered(&folder.place, owner)?;
        let refusal =
            "a path could lead out of the place, or more is asked for than the limits allow";
        recipe::are_plain(folder, ranges)
            .then_some(place)
            .ok_or_else(|| Status::invalid_argument(refusal))
    }
}

/// The words of a failure that concerns one file or folder alone.
fn alone(status: Status) -> Result<String, Status> {
    if status.code() == Code::Unavailable { Ok(status.message().into()) } else { Err(status) }
}
