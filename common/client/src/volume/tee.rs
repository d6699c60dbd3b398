//! Sending a copy's new chunks to the other copies too, so that their source is read once.
//!
//! This only saves work. Whatever a copy misses here, it later [takes from another](super::follow).

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, future};
use holdproof_records::{ChunkId, FileId, Mask, Row, random};
use holdproof_runtime::blocking;
use holdproof_schemes::{Tagging, TokenOrder};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::{Volume, upload::Uploaded};
use crate::{
    chunks::{
        chunks_at_once,
        seal::{Sealed, Tagger},
    },
    error::Error,
};

/// The copies that follow the one being written.
pub(crate) struct Tee {
    /// The first volume of each that has not failed.
    followers: Mutex<Vec<Volume>>,
    /// By the id of the volume that was fed.
    feeds: Mutex<HashMap<FileId, Feed>>,
}

/// What one volume has been sent, and has yet to commit.
pub(super) struct Feed {
    /// It has seen each of these chunks once, and no other.
    pub(super) tagging: Arc<dyn Tagging>,
    /// The parameters of the version that it goes on from.
    pub(super) parent: Option<Vec<u8>>,
    /// Its row for each chunk of the copy being written.
    pub(super) rows: HashMap<ChunkId, Row>,
    pub(super) bytes_sent: u64,
    tagger: Arc<Tagger>,
}

/// A chunk of the copy being written, with its id and its index.
type Offered = (ChunkId, u64, Bytes);

impl Tee {
    fn followers(&self) -> MutexGuard<'_, Vec<Volume>> {
        self.followers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn feeds(&self) -> MutexGuard<'_, HashMap<FileId, Feed>> {
        self.feeds.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Volume {
    /// The same volume, whose new chunks also go to the copies that begin with `followers`.
    pub(crate) fn followed_by(self, followers: Vec<Self>) -> Self {
        Self {
            tee: Some(Tee { followers: followers.into(), feeds: Mutex::default() }.into()),
            ..self
        }
    }

    /// Those that have not failed.
    pub(crate) fn followers(&self) -> Vec<Self> {
        self.tee.iter().flat_map(|tee| tee.followers().clone()).collect()
    }

    pub(crate) fn drop_follower(&self, first: FileId) {
        self.tee.iter().for_each(|tee| tee.followers().retain(|it| it.id() != first));
    }

    /// What it has sent to a volume of another copy.
    pub(super) fn take_feed(&self, of: FileId) -> Option<Feed> {
        self.tee.as_ref()?.feeds().remove(&of)
    }

    /// As [`Self::upload`], for chunks that are new to every copy. `order` is what its own tagger makes.
    pub(super) async fn upload_to_all(
        &self,
        sealed: impl Stream<Item = Result<Sealed, Error>> + Unpin + Send,
        held: &HashSet<ChunkId>,
        order: Option<&TokenOrder>,
    ) -> Result<Uploaded, Error> {
        let (mut queues, mut feeding) = (Vec::new(), Vec::new());
        for first in self.followers() {
            let (queue, offered) = mpsc::channel(1);
            queues.push(queue);
            feeding.push(async move {
                if self.feed(&first, offered, !held.is_empty(), order).await.is_err() {
                    self.drop_follower(first.id());
                }
            });
        }
        // The queues close when the stream is dropped.
        let queues = Arc::new(queues);
        let sealed = sealed.and_then(move |sealed| {
            let queues = queues.clone();
            async move {
                for (queue, (data, _)) in queues.iter().zip(sealed.object.iter().cycle()) {
                    _ = queue.send((sealed.row.id, sealed.index, data.clone())).await;
                }
                Ok(sealed)
            }
        });
        tokio::join!(self.upload(Box::pin(sealed), held), future::join_all(feeding)).0
    }

    /// Sends what is `offered` to the same volume in the copy that begins with `first`.
    async fn feed(
        &self,
        first: &Self,
        offered: mpsc::Receiver<Offered>,
        resumed: bool,
        order: Option<&TokenOrder>,
    ) -> Result<(), Error> {
        let to = match first.original() == self.original() {
            true => first.clone(),
            false => first.beside(first.member_record(self.original())?),
        };
        let mut feed = match self.take_feed(to.id()) {
            Some(feed) => feed,
            None => Feed::open(&to, order).await?,
        };
        let held = if resumed {
            to.chunks_held(None, to.record.version > 0).await?
        } else {
            HashSet::new()
        };
        let (masks, tagger): (Arc<[Mask; 2]>, _) =
            ([self.mask(), to.mask()].into(), feed.tagger.clone());
        let recast = ReceiverStream::new(offered).map(move |(id, index, chunk)| {
            let (masks, tagger) = (masks.clone(), tagger.clone());
            // It is copied by the thread that masks it, and so is in that core's cache.
            blocking(move || {
                (id, tagger.name_and_tag(index, masks[0].swap(&masks[1], chunk.into())))
            })
        });
        let chunks = recast.buffered(chunks_at_once()).filter_map(|(id, sealed)| {
            feed.rows.insert(id, sealed.row);
            future::ready(sealed.unless_in(&held).map(Ok))
        });
        let bytes_sent = to.send_chunks(Box::pin(chunks)).await?;
        feed.bytes_sent += bytes_sent;
        self.tee.iter().zip([feed]).for_each(|(tee, feed)| _ = tee.feeds().insert(to.id(), feed));
        Ok(())
    }
}

impl Feed {
    async fn open(to: &Volume, order: Option<&TokenOrder>) -> Result<Self, Error> {
        let parent = match to.record.version > 0 && !to.tags_chunks_alone()? {
            true => Some(to.watched().await?.version.commit().params.clone()),
            false => None,
        };
        let order = order.map(|order| TokenOrder { salt: random(), ..order.clone() });
        let tagging = to.tagging(&to.secret(), order, parent.clone()).await?;
        let tagger = Tagger::new(vec![tagging.clone()]);
        Ok(Self { tagging, parent, rows: HashMap::new(), bytes_sent: 0, tagger })
    }
}
