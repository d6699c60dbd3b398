//! Reading pieces, while other commands may be moving them. A reader whose pack has left goes on to
//! the newest head, and looks again.

use std::{
    collections::{BTreeSet, HashMap},
    rc::Rc,
};

use holdproof_proto::v1 as pb;

use super::{
    cache::Place,
    decode,
    pack::packs_of,
    packs::{ATTEMPTS, KEPT_PACKS, Packs, Recent},
    piece::{Found, PieceId, Sort},
    tree::Nodes,
    work::Work,
};
use crate::{
    error::{Error, malformed},
    volume::{Volume, download::Fault},
};

const KEPT_FRAMES: usize = 16;
/// Packs that are fetched ahead, for each that has just been read.
const AHEAD: usize = 8;

pub(super) struct Reader {
    pub(super) packs: Packs,
    pub(super) head: Rc<pb::Head>,
    /// The ids of the snapshots that are being read. If one leaves the head, the reading ends.
    pub(super) needs: Vec<Vec<u8>>,
    /// Whether it goes on to a newer head. If not, it fails with [`Error::Superseded`].
    pub(super) follows: bool,
    /// If set, pieces are relied on that no snapshot may have. A head of another epoch may lack them.
    pub(super) epoch: Option<u64>,
    /// The indexes that cannot be had, by what they are known by; absent until the cache has the rest.
    lost_indexes: Option<HashMap<Vec<u8>, Fault>>,
    frames: Recent<(Vec<u8>, u64), Rc<Vec<u8>>>,
}

impl Reader {
    pub(super) fn open(work: &Work, first: &Volume) -> Result<Self, Error> {
        let mut packs = Packs::open(work, first)?;
        Ok(Self {
            head: read_head(&mut packs)?,
            packs,
            needs: Vec::new(),
            follows: true,
            epoch: None,
            lost_indexes: None,
            frames: Recent::new(KEPT_FRAMES),
        })
    }

    pub(super) fn first(&self) -> &Volume {
        &self.packs.first.stored.volume
    }

    /// Rises when stripes are retired, and when the copy is caught up, which drops any that it alone has.
    pub(super) fn current_epoch(&self) -> u64 {
        let replica = self.packs.first.stored.around.replica.as_ref();
        self.head.epoch.saturating_add(replica.map_or(0, |it| it.caught_up))
    }

    /// Goes on to the newest head.
    pub(super) fn reload(&mut self) -> Result<(), Error> {
        self.packs.reload()?;
        (self.head, self.lost_indexes) = (read_head(&mut self.packs)?, None);
        if self.epoch.is_some_and(|epoch| epoch != self.current_epoch()) {
            return Err(Error::LostRace);
        }
        let is_there = |id: &Vec<u8>| self.head.snapshots.iter().any(|it| it.id == *id);
        if self.needs.iter().all(is_there) { Ok(()) } else { Err(Error::Forgotten) }
    }

    /// Goes on to a head that has just been committed as this version of the first volume.
    pub(super) fn adopt(&mut self, committed: &Volume, head: pb::Head) -> Result<(), Error> {
        let stored = self.packs.work.wait(committed.load())?;
        (self.head, self.lost_indexes) = (head.into(), None);
        self.epoch = self.epoch.and(Some(self.current_epoch()));
        // Another process of this home may have come upon a newer one already. The commit stands all the
        // same, and whatever comes next finds that it is behind.
        if stored.number() == committed.record.version { self.packs.adopt(stored) } else { Ok(()) }
    }

    /// Does `step` again while newer commits, or a damaged cache, get in its way.
    pub(super) fn persist<T>(
        &mut self,
        mut step: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        for _ in 0..ATTEMPTS {
            match step(self) {
                Err(Error::Superseded) if self.follows => self.reload()?,
                Err(Error::Cache(_)) if self.packs.cache.distrust()? => self.lost_indexes = None,
                result => return result,
            }
        }
        Err(Error::Superseded)
    }

    /// Has the cache take in the head's indexes, and gives those that cannot be had.
    pub(super) fn index(&mut self) -> Result<&HashMap<Vec<u8>, Fault>, Error> {
        let (head, mut lost) = (self.head.clone(), HashMap::new());
        for _ in 0..ATTEMPTS {
            if let Some(lost) = self.lost_indexes.take() {
                return Ok(self.lost_indexes.insert(lost));
            }
            let mut lacking = self.packs.cache.adopt(&head.indexes)?;
            lacking.retain(|stripe| !lost.contains_key(&stripe.first));
            if lacking.is_empty() {
                self.lost_indexes = Some(lost.clone());
            }
            for stripe in lacking {
                match self.packs.message(stripe)? {
                    Ok(index) => self.packs.cache.add_index(&stripe.first, &index)?,
                    Err(fault) => _ = lost.insert(stripe.first.clone(), fault),
                }
            }
        }
        Err(Error::Superseded)
    }

    /// Where the copies of a piece are, the newest first.
    pub(super) fn places(&mut self, id: PieceId) -> Result<Vec<Place>, Error> {
        self.persist(|reader| {
            reader.index()?;
            reader.packs.cache.places(id)
        })
    }

    /// The same for several pieces.
    pub(super) fn places_of_each(&mut self, ids: &[PieceId]) -> Result<Vec<Vec<Place>>, Error> {
        self.persist(|reader| {
            reader.index()?;
            reader.packs.cache.places_of_each(ids)
        })
    }

    /// As [`Self::places`], for a piece that a snapshot has. Then there should be one.
    pub(super) fn sure_places(&mut self, id: PieceId) -> Result<Vec<Place>, Error> {
        self.persist(|reader| reader.locate(id))
    }

    pub(super) fn piece(&mut self, sort: Sort, id: PieceId) -> Result<Found<Vec<u8>>, Error> {
        self.persist(|reader| {
            let mut worst = reader.index()?.values().next().cloned();
            for place in reader.locate(id)? {
                match reader.piece_at(sort, id, &place)? {
                    Ok(piece) => return Ok(Ok(piece)),
                    Err(_) if matches!(worst, Some(Fault::Unreadable(_))) => {}
                    Err(fault) => worst = Some(fault),
                }
            }
            worst.map(Err).ok_or_else(|| malformed("index"))
        })
    }

    /// One copy of it.
    pub(super) fn piece_at(
        &mut self,
        sort: Sort,
        id: PieceId,
        Place { stripe, frame, size, piece }: &Place,
    ) -> Result<Found<Vec<u8>>, Error> {
        // The packs are those that were stored, so only the cache can be wrong about them.
        let wrong = || Error::Cache("a piece is not where the index says".into());
        let key = (stripe.first.clone(), frame.start);
        let plain = match self.frames.get(&key) {
            Some(plain) => plain,
            None => Rc::new(match (self.packs.bytes(stripe, frame.clone())?, size) {
                (Err(fault), _) => return Ok(Err(fault)),
                (Ok(bytes), None) => bytes,
                (Ok(bytes), Some(size)) => {
                    decode::frame(&bytes, *size as usize).ok_or_else(wrong)?
                }
            }),
        };
        let piece = plain.get(piece.clone()).filter(|it| self.packs.keys.id(sort, it) == id);
        let piece = piece.ok_or_else(wrong)?.to_vec();
        if Rc::strong_count(&plain) == 1 {
            self.frames.put(key, plain);
        }
        Ok(Ok(piece))
    }

    /// Several pieces of content, whose packs are fetched together as far as memory has room.
    pub(super) fn contents(&mut self, ids: &[PieceId]) -> Result<Vec<Found<Vec<u8>>>, Error> {
        let places = self.persist(|reader| {
            let places = reader.places_of_each(ids)?;
            reader.fetch_ahead(places.iter().filter_map(|all| all.first())).map(|()| places)
        })?;
        let content = |(id, places): (&PieceId, Vec<Place>)| {
            match places.first().map(|place| self.piece_at(Sort::Content, *id, place)) {
                Some(Ok(Ok(piece))) => Ok(Ok(piece)),
                // It may have moved, or have another copy.
                _ => self.piece(Sort::Content, *id),
            }
        };
        ids.iter().zip(places).map(content).collect()
    }

    fn fetch_ahead<'a>(&mut self, places: impl Iterator<Item = &'a Place>) -> Result<(), Error> {
        let (mut wanted, mut count) = (Vec::<(&pb::Stripe, BTreeSet<u32>)>::new(), 0);
        for Place { stripe, frame, .. } in places {
            let at = wanted.iter().position(|(other, _)| *other == stripe).unwrap_or_else(|| {
                wanted.push((stripe, BTreeSet::new()));
                wanted.len() - 1
            });
            count += packs_of(stripe, frame).filter(|number| wanted[at].1.insert(*number)).count();
            if count >= KEPT_PACKS / 2 {
                break;
            }
        }
        for (stripe, mut packs) in wanted {
            // Each call is a round trip, so a stripe that is being read in order is fetched further ahead.
            let (first, last) =
                (packs.first().copied().unwrap_or(0), packs.last().copied().unwrap_or(0));
            if !self.packs.has(stripe, last) {
                let read =
                    (0..first).rev().take_while(|number| self.packs.has(stripe, *number)).count();
                let ahead = (last + 1..stripe.packs)
                    .take((AHEAD * read).min(KEPT_PACKS.saturating_sub(count)));
                count += ahead.filter(|number| packs.insert(*number)).count();
            }
            self.packs.fetch(stripe, packs.into_iter())?;
        }
        Ok(())
    }

    fn locate(&mut self, id: PieceId) -> Result<Vec<Place>, Error> {
        let is_indexed = self.index()?.is_empty();
        let places = self.packs.cache.places(id)?;
        if places.is_empty() && self.packs.cache.was_pruned()? {
            Err(Error::Superseded)
        } else if places.is_empty() && is_indexed {
            Err(Error::Cache("a piece is in no index".into()))
        } else {
            Ok(places)
        }
    }
}

impl Nodes for Reader {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        match self.piece(Sort::Node, id)? {
            Ok(bytes) => decode::node(&bytes).map(Ok),
            Err(fault) => Ok(Err(fault)),
        }
    }
}

fn read_head(packs: &mut Packs) -> Result<Rc<pb::Head>, Error> {
    for _ in 0..ATTEMPTS {
        match packs.message(&packs.head_stripe()?) {
            Err(Error::Superseded) => packs.reload()?,
            head => return Ok(Rc::new(head??)),
        }
    }
    Err(Error::Superseded)
}
