//! Repairing at the quota.

use holdproof_proto::v1 as pb;
use holdproof_records::ChunkId;

use super::{Volume, group::Group, stored::Stored};
use crate::error::Error;

const MAX_SUSPECTS: usize = 64;

/// What to ask a server for, so that a repair may pass our quota.
pub(crate) struct Room(Volume, pb::MakeRoomRequest);

impl Stored {
    /// The server gives far more of it if it sees for itself that it has lost this version, or a chunk
    /// that `is_damaged`.
    pub(crate) fn room(&self, is_damaged: impl Fn(&ChunkId) -> bool) -> Room {
        let suspects = self.table().rows().iter().map(|row| row.id).filter(is_damaged);
        let chunks = suspects.take(MAX_SUSPECTS).map(|id| id.to_vec()).collect();
        let access = Some(self.watched.access(&self.watched.version));
        Room(self.volume.clone(), pb::MakeRoomRequest { access, chunks, done: false })
    }
}

impl Group {
    /// The same for some volume that its server does not list as whole, or else for the first.
    pub(crate) async fn room(&self) -> Result<Room, Error> {
        for volume in self.all().filter(|it| it.record.version > 0) {
            let stored = volume.load().await?;
            let whole = volume.chunks_held_of(stored.table()).await?;
            let room = stored.room(|id| !whole.contains(id));
            if !room.1.chunks.is_empty() {
                return Ok(room);
            }
        }
        Ok(self.first.load().await?.room(|_| false))
    }
}

impl Room {
    /// Has it for as long as `repair` takes. Most repairs need none, and one that lacks it says so.
    pub(crate) async fn during<T>(self, repair: impl Future<Output = T>) -> T {
        let Self(Volume { provider, .. }, request) = self;
        let has_room = provider.ask(provider.client().make_room(request.clone())).await.is_ok();
        let repaired = repair.await;
        if has_room {
            let request = pb::MakeRoomRequest { done: true, ..request };
            _ = provider.ask(provider.client().make_room(request)).await;
        }
        repaired
    }
}
