//! Giving up the stripes that are mostly unused, or damaged.
//!
//! A stripe goes whole, with its parity, and only once each piece of it that a snapshot needs has just
//! been read from another place, or written to a new one. So loss is never tidied out of sight.

use std::collections::HashSet;

use holdproof_proto::v1 as pb;

use super::{
    cache::Marks,
    commit::Retiring,
    hurt::Damage,
    pack::{first_of, pieces_of},
    piece::{Found, PieceId, Sort},
    read::Reader,
    tree::Nodes,
    write::Writer,
};
use crate::{
    error::{Error, malformed},
    volume::{download::Fault, stripes::StripeId},
};

/// What could go.
pub(super) struct Plan {
    needed: Marks,
    /// Each with the index that has it.
    stripes: Vec<(pb::Stripe, HashSet<StripeId>)>,
    /// What can go as it is.
    retiring: Retiring,
    /// About what it would free.
    pub(super) bytes: u64,
}

impl Plan {
    /// Keeps what the snapshots and the checkpoint of `kept` have. If some listing there cannot be read,
    /// nothing is known to be unused.
    pub(super) fn new(
        reader: &mut Reader,
        kept: &pb::Head,
        damage: &Damage,
    ) -> Result<Found<Self>, Error> {
        let roots = kept.snapshots.iter().flat_map(|it| &it.root).chain(&kept.checkpoint);
        let (head, lost_indexes) = (reader.head.clone(), reader.persist(|it| it.index().cloned())?);
        let (needed, all_elsewhere) =
            match mark(reader, roots, (!lost_indexes.is_empty()).then_some(damage))? {
                Ok(marked) => marked,
                Err(fault) => return Ok(Err(fault)),
            };
        // An index may have the only whole copy of a piece. Only a check of every byte can tell.
        let is_done_with = |(first, fault): (&Vec<u8>, &Fault)| {
            matches!(fault, Fault::Damaged(_))
                && StripeId::parse(first).is_ok_and(|it| damage.touches(it))
        };
        // One of an adopted collection also says where files lie, which no other piece makes up for.
        let is_adopted = reader.packs.place().is_some();
        let all_located =
            all_elsewhere && lost_indexes.iter().all(|it| !is_adopted && is_done_with(it));
        let mut plan =
            Self { needed, stripes: Vec::new(), retiring: Retiring::default(), bytes: 0 };
        let mut known = HashSet::from([first_of(&reader.packs.head_stripe()?)?]);
        known.extend(head.retired.iter().flat_map(|it| StripeId::parse(&it.first)));
        for stripe in &head.indexes {
            let first = first_of(stripe)?;
            known.insert(first);
            if lost_indexes.contains_key(&stripe.first) {
                plan.retiring.lost_indexes.extend(all_located.then_some(first));
                continue;
            }
            plan.retiring.stale_indexes.extend(damage.touches(first).then_some(first));
            let index: pb::Index = match reader.packs.message(stripe)? {
                Ok(index) => index,
                Err(fault) => return Ok(Err(fault)),
            };
            let mut going = HashSet::new();
            for indexed in &index.stripes {
                let first = first_of(stripe_of(indexed)?)?;
                known.insert(first);
                going.extend(plan.is_worth_giving_up(reader, indexed, damage)?.then_some(first));
            }
            plan.stripes.extend((!going.is_empty()).then(|| (stripe.clone(), going)));
        }
        // The stripes of a lost index look like those that a crash has left behind.
        for number in (0..=head.volumes.len() as u32).filter(|_| all_located) {
            let Some(volume) = reader.packs.volume(number)? else { continue };
            for rows in volume.stripes().filter(|rows| !known.contains(&rows.id)) {
                let is_filler =
                    volume.stripes().len() == 1 && rows.data.len() == 1 && rows.data[0].len <= 4096;
                if !is_filler || damage.touches(rows.id) {
                    plan.retiring.stripes.insert((number, rows.id));
                    plan.bytes += rows.bytes();
                }
            }
        }
        Ok(Ok(plan))
    }

    /// Of several copies of a piece, the newest that is whole counts as in use.
    fn is_worth_giving_up(
        &mut self,
        reader: &mut Reader,
        indexed: &pb::IndexedStripe,
        damage: &Damage,
    ) -> Result<bool, Error> {
        let (stripe, mut used) = (stripe_of(indexed)?, 0);
        reader.packs.work.check()?;
        // Only an adoption may stop auditing a file.
        if indexed.frames.iter().any(|frame| frame.origin.is_some()) {
            return Ok(false);
        }
        for frame in &indexed.frames {
            let (mut kept, mut all) = (0, 0);
            for (id, len) in pieces_of(frame) {
                all += u64::from(len);
                if self.needed.has(id)? {
                    let chosen = reader.places(id)?.into_iter().find(|place| !damage.hurts(place));
                    kept += if chosen.is_none_or(|it| it.stripe == *stripe) {
                        u64::from(len)
                    } else {
                        0
                    };
                }
            }
            used += (u64::from(frame.len) * kept).div_ceil(all.max(1));
        }
        let is_worth_it = used * 2 < stripe.len || damage.touches(first_of(stripe)?);
        if is_worth_it {
            let unused = stripe.len.saturating_sub(used) << u32::from(stripe.twice);
            self.bytes += unused + reader.packs.share().map_or(0, |share| share.of(unused));
        }
        Ok(is_worth_it)
    }

    /// The writer must not follow newer heads: a new snapshot may need any piece.
    pub(super) fn carry_out(self, writer: &mut Writer, damage: &Damage) -> Result<(), Error> {
        // One index at a time, so that the head never has to list more than that has.
        for (stripe, going) in &self.stripes {
            let index: pb::Index = writer.reader.packs.message(stripe)??;
            let stale_indexes = [first_of(stripe)?].into();
            let mut retiring = Retiring { stale_indexes, ..Retiring::default() };
            for indexed in &index.stripes {
                let (volume, first) = (stripe_of(indexed)?.volume, first_of(stripe_of(indexed)?)?);
                if going.contains(&first) && self.empty(writer, indexed, &retiring)? {
                    retiring.stripes.insert((volume, first));
                }
            }
            if !retiring.stripes.is_empty() {
                writer.commit_retiring(&retiring, &|_| ())?;
                match writer.sweep(&[]) {
                    Ok(()) | Err(Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        // Any commit replaces the head, which may be what is damaged.
        if damage.touches(first_of(&writer.reader.packs.head_stripe()?)?)
            || !self.retiring.is_empty()
        {
            writer.commit_retiring(&self.retiring, &|_| ())?;
        }
        writer.sweep(&[])
    }

    /// Sees that each piece of a stripe that is needed has another place. False if one cannot be read.
    fn empty(
        &self,
        writer: &mut Writer,
        indexed: &pb::IndexedStripe,
        retiring: &Retiring,
    ) -> Result<bool, Error> {
        let stripe = stripe_of(indexed)?;
        let sort = if stripe.twice { Sort::Node } else { Sort::Content };
        'pieces: for (id, _) in indexed.frames.iter().flat_map(pieces_of) {
            if !self.needed.has(id)? {
                continue;
            }
            for place in writer.reader.places(id)? {
                let key = (place.stripe.volume, first_of(&place.stripe)?);
                // Read from the cache, a listing would show nothing of the server's copy.
                let stays = sort == Sort::Content
                    && place.stripe != *stripe
                    && !retiring.stripes.contains(&key);
                if stays && writer.reader.piece_at(sort, id, &place)?.is_ok() {
                    continue 'pieces;
                }
            }
            let Ok(piece) = writer.reader.piece(sort, id)? else { return Ok(false) };
            writer.put_again(sort, id, &piece)?;
            if writer.is_due() {
                writer.commit(&|_| ())?;
            }
        }
        Ok(true)
    }
}

fn stripe_of(indexed: &pb::IndexedStripe) -> Result<&pb::Stripe, Error> {
    indexed.stripe.as_ref().ok_or_else(|| malformed("index"))
}

/// Every piece below `roots`. Given `damage`, also says whether each has a place that it spares.
fn mark<'a>(
    reader: &mut Reader,
    roots: impl Iterator<Item = &'a pb::Entry>,
    damage: Option<&Damage>,
) -> Result<Found<(Marks, bool)>, Error> {
    let (needed, mut all_located) = (Marks::new()?, true);
    let mut parts = Vec::from_iter(roots.flat_map(|root| &root.parts).cloned());
    while let Some(part) = parts.pop() {
        reader.packs.work.check()?;
        if part.piece.is_empty() {
            continue;
        }
        let id = PieceId::parse(&part.piece)?;
        if !needed.add(id)? {
            continue;
        }
        if let Some(damage) = damage {
            all_located &= reader.places(id)?.iter().any(|place| !damage.hurts(place));
        }
        if part.nested || part.len == 0 {
            let node = match reader.node(id)? {
                Ok(node) => node,
                Err(fault) => return Ok(Err(fault)),
            };
            parts.extend(node.entries.into_iter().flat_map(|entry| entry.parts).chain(node.parts));
        }
    }
    Ok(Ok((needed, all_located)))
}
