//! Committing the head.
//!
//! Every change goes in one order: add packs, commit the head, remove packs. The head is in the first
//! volume, so that volume's compare-and-swap orders all changes, from whichever home.

use std::collections::HashSet;

use holdproof_proto::v1 as pb;
use holdproof_records::{Manifest, Share};
use prost::Message;

use super::{
    decode,
    pack::first_of,
    packs::ATTEMPTS,
    spread,
    write::{Outlet, Writer},
};
use crate::{
    error::Error,
    progress::Notice,
    volume::{
        Volume,
        group::Group,
        stripes::{Restripe, Rows, StripeId},
    },
};

/// Indexes of like size are merged up to this. So there are few, and none is written often.
const MERGED_INDEX: u64 = 4 << 20;
/// And up to this before compression, which shrinks the paths of adopted files a great deal.
const MERGED_PLAIN: u64 = 32 << 20;

/// What a head gives up.
#[derive(Default)]
pub(super) struct Retiring {
    /// With their volumes.
    pub(super) stripes: HashSet<(u32, StripeId)>,
    /// The indexes to write again, without those stripes.
    pub(super) stale_indexes: HashSet<StripeId>,
    /// Those that are lost, and no longer needed.
    pub(super) lost_indexes: HashSet<StripeId>,
}

impl Retiring {
    pub(super) fn is_empty(&self) -> bool {
        self.stripes.len() + self.stale_indexes.len() + self.lost_indexes.len() == 0
    }
}

/// The stripes that come and go in the first volume.
struct Swap {
    outlet: Outlet,
    joining: Vec<Rows>,
    leaving: HashSet<StripeId>,
}

/// Commits the first version of a collection, which has a head and nothing else.
pub(super) async fn create(
    first: &Volume,
    name: &[u8],
    (share, place): (Option<Share>, Option<pb::PlaceFolder>),
    head: &pb::Head,
) -> Result<(), Error> {
    let sent =
        Outlet::open(first.clone(), 0, share).await?.send(decode::to_stripe(head)?, true).await?;
    let (manifest, member) = describe_first(first, (name, place), head, sent.stripe);
    let (leaving, joining) = (&HashSet::new(), vec![&sent.rows]);
    first
        .restripe(Restripe {
            base: None,
            replaces: None,
            leaving,
            joining,
            share,
            manifest,
            member,
        })
        .await
        .map(drop)
}

/// What every volume says of its collection: the name, and any place.
pub(super) type Title<'a> = (&'a [u8], Option<pb::PlaceFolder>);

pub(super) fn describe(
    volume: &Volume,
    (name, place): Title<'_>,
    number: u32,
) -> (Manifest, pb::Member) {
    let (name, secret) = (name.into(), volume.secret());
    let collection = volume.record.collection.map(|id| id.to_vec()).unwrap_or_default();
    (
        Manifest { name, size: 0, folder: false, mode: None, modified: None, secret, parity: None },
        pb::Member { collection, number, place, ..Default::default() },
    )
}

fn describe_first(
    first: &Volume,
    title: Title<'_>,
    head: &pb::Head,
    stripe: pb::Stripe,
) -> (Manifest, pb::Member) {
    let (manifest, member) = describe(first, title, 0);
    let size = head.snapshots.last().and_then(|it| it.root.as_ref()).map_or(0, |root| root.size);
    let (volumes, snapshots) = (head.volumes.len() as u32 + 1, head.snapshots.len() as u64);
    (Manifest { size, ..manifest }, pb::Member { head: Some(stripe), volumes, snapshots, ..member })
}

impl Writer {
    /// Commits all that has been put, with `change` made to the head. If another home gets there first
    /// and takes no piece away, the change is made to that home's head.
    pub(super) fn commit(&mut self, change: &dyn Fn(&mut pb::Head)) -> Result<(), Error> {
        self.commit_retiring(&Retiring::default(), change)
    }

    /// The same in the midst of a long change, which the other copies then catch up with.
    pub(super) fn commit_and_pass_on(
        &mut self,
        change: &dyn Fn(&mut pb::Head),
    ) -> Result<(), Error> {
        self.commit(change)?;
        let first = self.reader.first();
        self.bytes_to_others += self.work().wait(async { Ok(spread::keep_up(first).await) })?;
        Ok(())
    }

    pub(super) fn commit_retiring(
        &mut self,
        retiring: &Retiring,
        change: &dyn Fn(&mut pb::Head),
    ) -> Result<(), Error> {
        self.flush()?;
        self.commit_sent(retiring, change)
    }

    pub(super) fn commit_sent(
        &mut self,
        retiring: &Retiring,
        change: &dyn Fn(&mut pb::Head),
    ) -> Result<(), Error> {
        let number = self.target.take().map_or(0, |target| target.number);
        let (stripes, rows): (Vec<_>, Vec<_>) = std::mem::take(&mut self.sent).into_iter().unzip();
        if number > 0 {
            self.restripe_member(number, &HashSet::new(), &rows)?;
        }
        if number as usize > self.reader.head.volumes.len() {
            self.welcome_volume();
        }
        let (index, mut attempts) = (pb::Index { stripes }, 1..ATTEMPTS);
        while let Err(error) = self.swap_head(number, &index, &rows, retiring, change) {
            let is_race = matches!(error, Error::LostRace | Error::Superseded);
            if !is_race || !self.reader.follows || attempts.next().is_none() {
                return Err(error);
            }
            self.reader.reload()?;
        }
        Ok(())
    }

    /// Drops from the cache what the head no longer has.
    pub(super) fn prune_cache(&mut self) -> Result<(), Error> {
        self.reader.persist(|reader| {
            reader.index()?;
            let head = reader.packs.head_stripe()?;
            reader.packs.cache.prune(&head.first)
        })
    }

    /// `rows` are those of the stripes in `index`, which are in the volume with this number.
    fn swap_head(
        &mut self,
        number: u32,
        index: &pb::Index,
        rows: &[Rows],
        retiring: &Retiring,
        change: &dyn Fn(&mut pb::Head),
    ) -> Result<(), Error> {
        let (mut head, base) =
            (pb::Head::clone(&self.reader.head), self.reader.packs.first.clone());
        let leaving = HashSet::from([first_of(&self.reader.packs.head_stripe()?)?]);
        let joining = if number == 0 { rows.to_vec() } else { Vec::new() };
        let mut swap = Swap { outlet: self.outlet(0)?, joining, leaving };
        if let Some(at) = (number as usize).checked_sub(1) {
            head.volumes.resize(head.volumes.len().max(at + 1), pb::Pin::default());
            head.volumes[at] = self.pin(number, rows)?;
        }
        self.retire(&mut head, &mut swap, retiring)?;
        // One that cannot follow newer heads may have plans for the indexes as they are.
        match self.reader.follows || (self.merges && retiring.is_empty()) {
            true => self.merge_index(&mut head, &mut swap, index.clone())?,
            false => self.add_index(&mut head, &mut swap, index)?,
        }
        change(&mut head);

        let sent = self.send(&swap.outlet, decode::to_stripe(&head)?, true)?;
        let (first, name) = (&base.stored.volume, &base.stored.manifest.name);
        let (manifest, member) =
            describe_first(first, (name, self.reader.packs.place()), &head, sent.stripe);
        let (leaving, share) = (&swap.leaving, self.reader.packs.share());
        let joining = swap.joining.iter().chain([&sent.rows]).collect();
        let next = Restripe {
            base: Some(&base),
            replaces: None,
            leaving,
            joining,
            share,
            manifest,
            member,
        };
        let committed = self.work().wait(first.restripe(next))?.volume;
        self.reader.adopt(&committed, head)
    }

    fn retire(
        &mut self,
        head: &mut pb::Head,
        swap: &mut Swap,
        retiring: &Retiring,
    ) -> Result<(), Error> {
        head.epoch += u64::from(!retiring.stripes.is_empty() || !retiring.lost_indexes.is_empty());
        for (volume, first) in retiring.stripes.iter().copied() {
            match volume {
                0 => _ = swap.leaving.insert(first),
                _ => head.retired.push(pb::Retired { volume, first: first.0.into() }),
            }
        }
        let stays = |it: &pb::IndexedStripe| {
            let key = it.stripe.as_ref().and_then(|it| Some((it.volume, first_of(it).ok()?)));
            key.is_some_and(|key| !retiring.stripes.contains(&key))
        };
        for stripe in std::mem::take(&mut head.indexes) {
            let first = first_of(&stripe)?;
            if retiring.stale_indexes.contains(&first) {
                let mut index: pb::Index = self.reader.packs.message(&stripe)??;
                index.stripes.retain(stays);
                self.add_index(head, swap, &index)?;
            } else if !retiring.lost_indexes.contains(&first) {
                head.indexes.push(stripe);
                continue;
            }
            swap.leaving.insert(first);
        }
        Ok(())
    }

    fn merge_index(
        &mut self,
        head: &mut pb::Head,
        swap: &mut Swap,
        mut index: pb::Index,
    ) -> Result<(), Error> {
        head.indexes.sort_by_key(|stripe| std::cmp::Reverse(stripe.len));
        while let Some(smallest) = head.indexes.last() {
            let (len, first) = (index.encoded_len() as u64, first_of(smallest)?);
            if smallest.len > 2 * len || smallest.len + len > MERGED_INDEX {
                break;
            }
            let Ok(other) = self.reader.packs.message::<pb::Index>(smallest)? else { break };
            if other.encoded_len() as u64 + len > MERGED_PLAIN {
                break;
            }
            index.stripes.extend(other.stripes);
            head.indexes.pop();
            swap.leaving.insert(first);
        }
        self.add_index(head, swap, &index)
    }

    fn add_index(
        &mut self,
        head: &mut pb::Head,
        swap: &mut Swap,
        index: &pb::Index,
    ) -> Result<(), Error> {
        if !index.stripes.is_empty() {
            let sent = self.send(&swap.outlet, decode::to_stripe(index)?, true)?;
            // This only saves decoding it again.
            _ = self.reader.packs.cache.add_index(&sent.stripe.first, index);
            head.indexes.push(sent.stripe);
            swap.joining.push(sent.rows);
        }
        Ok(())
    }

    /// A new volume is delegated before the head has it, so that no crash leaves it unaudited.
    fn welcome_volume(&self) {
        let first = self.reader.first();
        let joined = self.work().wait(async { Group::known(first).await?.join_delegation().await });
        if let (Err(error), true) = (joined, first.record.delegation.is_open()) {
            first.home.progress.notice(Notice::VolumeNotDelegated(error));
        }
    }
}
