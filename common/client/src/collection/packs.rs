//! A collection as of one head: its volumes, and the bytes of their stripes.

use std::{collections::VecDeque, ops::Range, rc::Rc};

use futures::TryStreamExt;
use holdproof_proto::v1 as pb;
use holdproof_records::Share;

use super::{
    cache::Cache,
    decode::{self, Bounded},
    members,
    pack::{HEADER, first_of, packs_of},
    piece::{Found, Keys},
    work::Work,
};
use crate::{
    error::{Error, malformed},
    volume::{Volume, download::Fault, rebuild::Content, stored::Stored, stripes::Striped},
};

/// How often something is asked for, while commits keep overtaking it.
pub(super) const ATTEMPTS: u32 = 32;
/// A record table may take tens of megabytes.
const KEPT_VOLUMES: usize = 4;
pub(super) const KEPT_PACKS: usize = 48;

/// The rows of a stripe, and a version that has it.
type Holder = (Range<usize>, Rc<Striped>);

type Pack = Rc<Vec<u8>>;

/// A few values, of which the one that was used longest ago makes way.
pub(super) struct Recent<K, V>(VecDeque<(K, V)>, usize);

/// Its methods fail with [`Error::Superseded`] once a newer head has taken something away.
pub(super) struct Packs {
    pub(super) work: Work,
    pub(super) keys: Keys,
    pub(super) cache: Cache,
    pub(super) first: Rc<Striped>,
    /// The packs that came from parity, from their second copy, or from another provider.
    pub(super) rebuilt: u64,
    /// Each was loaded after `first`, and so has all that the head places in it, unless that has been
    /// retired since, or lost.
    others: Recent<u32, Option<Rc<Striped>>>,
    /// The volume of another copy that was last read in place of one of those.
    stand_in: Option<Rc<Striped>>,
    packs: Recent<(Vec<u8>, u32), Found<Pack>>,
}

impl<K: PartialEq, V: Clone> Recent<K, V> {
    pub(super) fn new(most: usize) -> Self {
        Self(VecDeque::new(), most)
    }

    pub(super) fn get(&mut self, key: &K) -> Option<V> {
        let found = self.0.remove(self.0.iter().position(|(other, _)| other == key)?)?;
        self.0.push_front(found);
        Some(self.0[0].1.clone())
    }

    pub(super) fn put(&mut self, key: K, value: V) -> V {
        self.0.push_front((key, value.clone()));
        self.0.truncate(self.1);
        value
    }
}

impl Packs {
    pub(super) fn open(work: &Work, first: &Volume) -> Result<Self, Error> {
        Ok(Self {
            work: work.clone(),
            keys: members::keys(first),
            first: Striped::new(work.wait(first.load_latest())?)?.into(),
            cache: Cache::open(&first.home.dir, first.original())?,
            rebuilt: 0,
            others: Recent::new(KEPT_VOLUMES),
            stand_in: None,
            packs: Recent::new(KEPT_PACKS),
        })
    }

    /// Goes on to the newest version of the first volume.
    pub(super) fn reload(&mut self) -> Result<(), Error> {
        self.adopt(self.work.wait(self.first.stored.volume.load_latest())?)
    }

    pub(super) fn adopt(&mut self, first: Stored) -> Result<(), Error> {
        self.first = Striped::new(first)?.into();
        self.packs.0.retain(|(_, pack)| pack.is_ok());
        self.forget_others();
        Ok(())
    }

    pub(super) fn forget_others(&mut self) {
        self.others.0.clear();
        self.stand_in = None;
    }

    /// Of parity, in every volume.
    pub(super) fn share(&self) -> Option<Share> {
        self.first.stored.manifest.parity.as_ref().map(|parity| parity.share)
    }

    /// Where the files lie, if it is adopted.
    pub(super) fn place(&self) -> Option<pb::PlaceFolder> {
        self.first.stored.around.member.as_ref()?.place.clone()
    }

    /// Where the head is.
    pub(super) fn head_stripe(&self) -> Result<pb::Stripe, Error> {
        let member = self.first.stored.around.member.as_ref();
        member.and_then(|member| member.head.clone()).ok_or_else(|| malformed("manifest"))
    }

    /// `None` if the server has no version of it, and this home knows none.
    pub(super) fn volume(&mut self, number: u32) -> Result<Option<Rc<Striped>>, Error> {
        if number == 0 {
            return Ok(Some(self.first.clone()));
        } else if let Some(known) = self.others.get(&number) {
            return Ok(known);
        }
        let first = &self.first.stored.volume;
        let stored =
            self.work.wait(async { members::member(first, number).await?.load_any().await })?;
        Ok(self.others.put(number, stored.map(Striped::new).transpose()?.map(Rc::new)))
    }

    /// Before something is called lost, because a volume does not have it.
    pub(super) fn check_is_newest(&self) -> Result<(), Error> {
        let (newest, _) = self.work.wait(self.first.stored.volume.latest())?;
        if newest.record.version == self.first.stored.number() {
            Ok(())
        } else {
            Err(Error::Superseded)
        }
    }

    /// A head, or an index.
    pub(super) fn message<T: Bounded>(&mut self, stripe: &pb::Stripe) -> Result<Found<T>, Error> {
        match self.bytes(stripe, 0..stripe.len)? {
            Ok(content) => decode::stripe(&content).map(Ok),
            Err(fault) => Ok(Err(fault)),
        }
    }

    /// Some of a stripe's content.
    pub(super) fn bytes(
        &mut self,
        stripe: &pb::Stripe,
        wanted: Range<u64>,
    ) -> Result<Found<Vec<u8>>, Error> {
        let (numbers, mut bytes) = (packs_of(stripe, &wanted), Vec::new());
        self.fetch(stripe, numbers.clone())?;
        for number in numbers {
            let pack = self.packs.get(&(stripe.first.clone(), number));
            let pack = match pack.ok_or_else(|| malformed("stripe"))? {
                Ok(pack) => pack,
                Err(fault) => return Ok(Err(fault)),
            };
            let before = u64::from(number) * u64::from(stripe.pack_len);
            let [start, end] = [wanted.start, wanted.end]
                .map(|at| (at.saturating_sub(before) as usize + HEADER).min(pack.len()));
            bytes.extend_from_slice(&pack[start..end]);
        }
        Ok(Ok(bytes))
    }

    /// Whether this pack is in memory.
    pub(super) fn has(&self, stripe: &pb::Stripe, number: u32) -> bool {
        self.packs.0.iter().any(|((first, other), _)| (first, *other) == (&stripe.first, number))
    }

    /// Brings these packs of a stripe into memory, in one call if all goes well.
    pub(super) fn fetch(
        &mut self,
        stripe: &pb::Stripe,
        numbers: impl Iterator<Item = u32>,
    ) -> Result<(), Error> {
        let (key, mut lacking) = (|number| (stripe.first.clone(), number), Vec::new());
        for number in numbers {
            if self.packs.get(&key(number)).is_none() {
                match stripe.twice.then(|| self.cache.pack(&stripe.first, number)).flatten() {
                    Some(pack) => _ = self.packs.put(key(number), Ok(pack.into())),
                    None => lacking.push(number),
                }
            }
        }
        if lacking.is_empty() {
            return Ok(());
        }
        for (number, mut pack) in lacking.iter().zip(self.download(stripe, &lacking)?) {
            if let (Err(fault), true) = (&pack, stripe.twice)
                && let Some(twin) = self.download(stripe, &[number + stripe.packs])?.pop()
            {
                self.rebuilt += u64::from(twin.is_ok());
                // It is not known to be lost while one of the two is only unreadable.
                if twin.is_ok() || matches!(fault, Fault::Damaged(_)) {
                    pack = twin;
                }
            }
            if let (Ok(pack), true) = (&pack, stripe.twice) {
                self.cache.add_pack(&stripe.first, *number, pack);
            }
            _ = self.packs.put(key(*number), pack.map(Rc::new));
        }
        Ok(())
    }

    fn download(
        &mut self,
        stripe: &pb::Stripe,
        rows: &[u32],
    ) -> Result<Vec<Found<Vec<u8>>>, Error> {
        let Some((all, volume)) = self.holder(stripe)? else {
            self.check_is_newest()?;
            return Ok(vec![Err(Fault::Damaged(members::lacks(stripe.volume))); rows.len()]);
        };
        if rows.iter().any(|row| *row as usize >= all.len()) {
            return Err(malformed("stripe"));
        }
        let contents = volume.stored.contents(rows.iter().map(|row| all.start + *row as usize));
        let contents: Vec<_> = self.work.wait(contents.try_collect())?;
        let found = |(_, content)| {
            self.rebuilt += u64::from(matches!(content, Content::Rebuilt(_)));
            match content {
                Content::Read(pack) | Content::Rebuilt(pack) => Ok(pack),
                Content::Lost(fault) => Err(fault),
            }
        };
        let packs = contents.into_iter().map(found).collect();
        self.rebuilt += u64::from(volume.stored.has_borrowed());
        Ok(packs)
    }

    /// It is another copy's if this one has none.
    fn holder(&mut self, stripe: &pb::Stripe) -> Result<Option<Holder>, Error> {
        let id = first_of(stripe)?;
        let place = |volume: Rc<Striped>| Some((volume.find(id)?, volume));
        let own = self.volume(stripe.volume).map(|volume| volume.and_then(place));
        if !matches!(own, Ok(None) | Err(Error::Unreachable(_))) || stripe.volume == 0 {
            return own;
        } else if let Some(found) = self.stand_in.clone().and_then(place) {
            return Ok(Some(found));
        }
        for first in self.work.wait(self.first.stored.volume.stand_ins())? {
            let stored = self
                .work
                .wait(async { members::member(&first, stripe.volume).await?.load_any().await });
            if let Some(found) =
                stored.ok().flatten().map(Striped::new).transpose()?.map(Rc::new).and_then(place)
            {
                self.stand_in = Some(found.1.clone());
                return Ok(Some(found));
            }
        }
        own
    }
}
