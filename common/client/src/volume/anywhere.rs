//! Reading from whichever copy has a chunk whole, and has it soon.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::{StreamExt, TryFutureExt, TryStreamExt, future, stream, stream::BoxStream};
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Row};
use holdproof_runtime::blocking;

use super::{
    Volume,
    download::{Fault, Fetched, ROWS_PER_CALL},
    stored::Stored,
};
use crate::{catalog, chunks::seal::Tagger, error::Error};

/// After this long with no answer another copy is tried. It doubles each time, so that a slow link of
/// our own does not send us to and fro.
pub(super) const SLOW: Duration = Duration::from_secs(2);

type Chunks<'a, T> = BoxStream<'a, Result<Fetched<T>, Error>>;
type Work<T> = Arc<dyn Fn(u64, Row, Vec<u8>) -> Result<T, Error> + Send + Sync>;

/// Another copy of a volume.
pub(super) struct Peer {
    stored: Stored,
    /// The row of its table that has, or may have, each chunk of ours.
    places: HashMap<ChunkId, usize>,
}

/// A download under way. Copies go by number: ours is 0, and the peers follow.
struct Search<'a, T> {
    ours: &'a Stored,
    peers: &'a [Peer],
    work: Work<T>,
    rows: VecDeque<usize>,
    /// The copy that gave the last row, and the rows that it goes on with. One is absent if that copy
    /// turns out to have another chunk there.
    open: Option<(usize, Chunks<'a, Option<T>>)>,
    patience: Duration,
    /// The copies whose damage has been logged.
    logged: HashSet<usize>,
}

/// What came of sending rows on.
#[derive(Default)]
pub(super) struct Relayed {
    /// The row that each chunk has where it was sent.
    pub(super) rows: HashMap<ChunkId, Row>,
    pub(super) bytes_sent: u64,
    /// Why one of them could not be had, if so.
    pub(super) fault: Option<Fault>,
}

impl Stored {
    /// As [`Self::fetch`]. A chunk that is damaged or slow here comes from another copy, if there are
    /// any. Each copy's first damage then goes into its log.
    pub(super) fn fetch_anywhere<T: Send + 'static>(
        &self,
        rows: Vec<usize>,
        work: impl Fn(u64, Row, Vec<u8>) -> Result<T, Error> + Send + Sync + 'static,
    ) -> Chunks<'_, T> {
        let start = move |peers| {
            if <[Peer]>::is_empty(peers) {
                let work = move |index, row, chunk: pb::Chunk| work(index, row, chunk.data.into());
                return self.fetch(rows, false, work).boxed();
            }
            let (work, rows, logged) = (Arc::new(work), rows.into(), HashSet::new());
            let search =
                Search { ours: self, peers, work, rows, open: None, patience: SLOW, logged };
            stream::try_unfold(search, Search::next).boxed()
        };
        self.peers().map_ok(start).try_flatten_stream().boxed()
    }

    /// Sends the chunks of these rows to `to`, which is this volume or another copy of it, unless it has
    /// them `held`. They come from any copy, or else from parity.
    pub(super) async fn relay(
        &self,
        rows: Vec<usize>,
        to: &Volume,
        tagger: Arc<Tagger>,
        held: &HashSet<ChunkId>,
    ) -> Result<Relayed, Error> {
        let adopted = self.adopted_at(to)?;
        if rows.iter().any(|row| adopted.contains(&self.table().rows()[*row].id)) {
            return Err(Error::PlaceNotHealed);
        }
        let (table, masks) = (
            self.table().rows(),
            (to.id() != self.volume.id()).then(|| [self.volume.mask(), to.mask()]),
        );
        let recast = Arc::new(move |index, row, chunk| match &masks {
            Some([ours, theirs]) => tagger.name_and_tag(index, ours.swap(theirs, chunk)),
            None => tagger.tag(index, row, chunk),
        });
        let (mut done, mut lost, work) = (Relayed::default(), HashMap::new(), recast.clone());
        let fetched =
            self.fetch_anywhere(rows, move |index, row, chunk| Ok(work(index, row, chunk)));
        let chunks = fetched.try_filter_map(|(index, sealed)| {
            let sealed = sealed.map_err(|fault| lost.insert(table[index].id, fault)).ok();
            done.rows.extend(sealed.iter().map(|it| (table[index].id, it.row)));
            future::ok(sealed.and_then(|it| it.unless_in(held)))
        });
        done.bytes_sent = to.send_chunks(chunks).await?;

        for stripe in self.stripes() {
            if stripe.iter().cloned().flatten().any(|index| lost.contains_key(&table[index].id)) {
                let (mut chunks, mut rebuilt) = (Vec::new(), self.rebuild(stripe).await?);
                rebuilt.retain(|id, _| lost.remove(id).is_some());
                for (id, (index, chunk)) in rebuilt {
                    let (recast, row) = (recast.clone(), table[index]);
                    let sealed = blocking(move || recast(index as u64, row, chunk)).await;
                    done.rows.insert(id, sealed.row);
                    chunks.extend(sealed.unless_in(held).map(Ok));
                }
                done.bytes_sent += to.send_chunks(stream::iter(chunks)).await?;
            }
        }
        Ok(Relayed { fault: lost.into_values().next(), ..done })
    }

    /// Whether a chunk has come from another copy because this one's was damaged or unreadable, since
    /// this was last asked.
    pub(crate) fn has_borrowed(&self) -> bool {
        self.borrowed.swap(false, Relaxed)
    }

    /// A later volume of a collection may have been changed, or made, by another home. Its server is
    /// asked for that unless the catalog has our generation.
    async fn same_in_other_copies(&self) -> Result<Vec<Stored>, Error> {
        let (Self { volume, around, .. }, mut all) = (self, Vec::new());
        let number = around.member.as_ref().map_or(0, |it| it.number);
        let first = match volume
            .record
            .collection
            .filter(|_| number > 0 && volume.record.original.is_some())
        {
            Some(first) => catalog::record(&mut volume.db().read().await?, first)
                .await?
                .map(|it| volume.beside(it)),
            None => None,
        };
        let Some(first) = first else {
            for other in volume.stand_ins().await?.iter().filter(|it| it.record.version > 0) {
                all.extend(other.load().await);
            }
            return Ok(all);
        };
        for other in first.stand_ins().await? {
            let new = other.member_record(volume.original())?;
            let other = other.beside(catalog::members::reserve(volume.db(), number, &new).await?);
            if other.generation()? != volume.generation()? && !other.provider.has_been_slow(SLOW) {
                let asked =
                    tokio::time::timeout(volume.verifier().patience, other.load_any()).await;
                if !matches!(asked, Ok(Ok(_))) {
                    other.provider.note_wait(SLOW);
                }
            }
            all.extend(other.load().await);
        }
        Ok(all)
    }

    pub(super) async fn peers(&self) -> Result<&[Peer], Error> {
        let find = || async {
            let mut peers = Vec::new();
            for stored in self.same_in_other_copies().await? {
                let mut places = self.rows_in(&stored).await?;
                if places.is_empty() && self.around.member.is_none() {
                    places = guess_rows(self.table().rows(), stored.table().rows());
                }
                peers.push(Peer { stored, places });
            }
            Ok::<_, Error>(peers)
        };
        Ok(self.peers.get_or_try_init(find).await?)
    }
}

/// Where the generations differ and no older table has been kept, as after a recovery. Chunks are cut
/// by content, so few have the same length.
fn guess_rows(ours: &[Row], theirs: &[Row]) -> HashMap<ChunkId, usize> {
    let mut by_len = HashMap::<u32, Vec<usize>>::new();
    theirs.iter().zip(0..).for_each(|(row, at)| by_len.entry(row.len).or_default().push(at));
    let nearest = |(row, at): (&Row, usize)| {
        let places = by_len.get(&row.len)?;
        let next = places.partition_point(|place| *place < at);
        let around = places[next.saturating_sub(1)..].iter().take(2);
        Some((row.id, *around.min_by_key(|place| place.abs_diff(at))?))
    };
    ours.iter().zip(0..).filter_map(nearest).collect()
}

impl<'a, T: Send + 'static> Search<'a, T> {
    async fn next(mut self) -> Result<Option<(Fetched<T>, Self)>, Error> {
        let Some(&index) = self.rows.front() else { return Ok(None) };
        let result = self.find(self.ours.table().rows()[index].id).await?;
        self.rows.pop_front();
        Ok(Some(((index, result), self)))
    }

    async fn find(&mut self, id: ChunkId) -> Result<Result<T, Fault>, Error> {
        let has = |copy: &usize| *copy == 0 || self.peers[copy - 1].places.contains_key(&id);
        let mut left = Vec::from_iter((0..=self.peers.len()).filter(has));
        left.sort_by_key(|copy| {
            let is_open = self.open.as_ref().is_some_and(|(open, _)| open == copy);
            (!is_open, self.copy(*copy).volume.provider.has_been_slow(SLOW))
        });
        let (mut left, mut fault, mut away) = (VecDeque::from(left), None, None);
        while let Some(copy) = left.pop_front() {
            let open = self.open.take().filter(|(open, _)| *open == copy);
            let mut chunks = open.map_or_else(|| self.ask(copy), |(_, chunks)| chunks);
            let patience = if left.is_empty() { Duration::MAX } else { self.patience };
            match tokio::time::timeout(patience, chunks.try_next()).await {
                Ok(Ok(Some((_, Ok(Some(done)))))) => {
                    self.ours.borrowed.fetch_or(fault.is_some(), Relaxed);
                    self.open = Some((copy, chunks));
                    return Ok(Ok(done));
                }
                Ok(Ok(Some((_, Ok(None))))) => {}
                Ok(Ok(Some((_, Err(found))))) => {
                    let stored = self.copy(copy);
                    if let Fault::Damaged(reason) = &found
                        && self.logged.insert(copy)
                    {
                        stored.volume.log_damage(&stored.watched, reason).await;
                    }
                    // It is not known to be lost while some copy has only failed to read it.
                    fault = fault.filter(|it| matches!(it, Fault::Unreadable(_))).or(Some(found));
                }
                Ok(Ok(None)) => left.push_front(copy),
                Ok(Err(error @ (Error::Unreachable(_) | Error::Refused(_)))) => away = Some(error),
                Ok(Err(error)) if copy == 0 => return Err(error),
                Ok(Err(_)) => {}
                Err(_) => {
                    self.copy(copy).volume.provider.note_wait(SLOW);
                    self.patience *= 2;
                    left.push_back(copy);
                }
            }
        }
        match (fault, away) {
            (Some(fault), None) => Ok(Err(fault)),
            (Some(_), Some(away)) => Ok(Err(Fault::Unreadable(away.to_string()))),
            (None, away) => Err(away.unwrap_or(Error::Superseded)),
        }
    }

    fn copy(&self, number: usize) -> &'a Stored {
        number.checked_sub(1).map_or(self.ours, |at| &self.peers[at].stored)
    }

    /// Asks a copy for the rows that are left, up to the first that it lacks.
    fn ask(&self, copy: usize) -> Chunks<'a, Option<T>> {
        let (work, table) = (self.work.clone(), self.ours.table().rows());
        let rows = self.rows.iter().take(ROWS_PER_CALL).copied();
        let Some(Peer { stored, places }) = copy.checked_sub(1).map(|at| &self.peers[at]) else {
            let work =
                move |index, row, chunk: pb::Chunk| work(index, row, chunk.data.into()).map(Some);
            return self.ours.fetch(rows.collect(), false, work).boxed();
        };
        // Within a call, each of their rows stands for one chunk of ours.
        let mut ours = HashMap::new();
        let theirs = rows.map_while(|index| {
            let place = *places.get(&table[index].id)?;
            let (_, row) = ours.entry(place as u64).or_insert((index as u64, table[index]));
            (*row == table[index]).then_some(place)
        });
        let (theirs, masks) = (theirs.collect(), [stored.volume.mask(), self.ours.volume.mask()]);
        let chunks = stored.fetch(theirs, false, move |place, _, chunk| {
            let ((index, row), chunk) = (ours[&place], masks[0].swap(&masks[1], chunk.data.into()));
            (Row::of(&chunk) == row).then(|| work(index, row, chunk)).transpose()
        });
        chunks.boxed()
    }
}
