//! Changing the volumes after the first, and pinning their versions for the head.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use holdproof_proto::v1 as pb;

use super::{commit::describe, members, packs::ATTEMPTS, write::Writer};
use crate::{
    error::Error,
    volume::{
        Volume,
        stripes::{Restripe, Rows, StripeId, Striped},
    },
};

impl Writer {
    /// Removes the stripes that the head has retired from the other volumes, and pins those and the
    /// ones in `also` anew. One that is damaged holds up no other.
    pub(super) fn sweep(&mut self, also: &[u32]) -> Result<(), Error> {
        let (head, mut pins, mut result) = (self.reader.head.clone(), BTreeMap::new(), Ok(()));
        for number in BTreeSet::from_iter(head.retired.iter().map(|it| &it.volume).chain(also)) {
            let retired = head.retired.iter().filter(|it| it.volume == *number);
            let leaving = retired.flat_map(|it| StripeId::parse(&it.first)).collect();
            match self.sweep_member(*number, &leaving) {
                Err(damaged @ Error::Damaged(_)) => result = Err(damaged),
                pin => _ = pins.insert(*number, pin?),
            }
        }
        if !pins.is_empty() {
            self.commit(&|head| {
                head.retired.retain(|it| !pins.contains_key(&it.volume));
                pins.iter()
                    .for_each(|(number, pin)| head.volumes[*number as usize - 1] = pin.clone());
            })?;
        }
        result
    }

    fn sweep_member(&mut self, number: u32, leaving: &HashSet<StripeId>) -> Result<pb::Pin, Error> {
        let (volume, mut filler) = (self.reader.packs.volume(number)?, Vec::new());
        // A volume has at least one row.
        if volume.iter().flat_map(|it| it.stripes()).all(|it| leaving.contains(&it.id)) {
            let outlet = self.outlet(number)?;
            filler.push(self.send(&outlet, Vec::new(), false)?.rows);
        }
        self.restripe_member(number, leaving, &filler)?;
        self.pin(number, &[])
    }

    /// Commits the next version of a volume other than the first.
    pub(super) fn restripe_member(
        &mut self,
        number: u32,
        leaving: &HashSet<StripeId>,
        joining: &[Rows],
    ) -> Result<(), Error> {
        let (work, share, first) =
            (self.work(), self.reader.packs.share(), self.reader.packs.first.clone());
        let volume = work.wait(members::member(&first.stored.volume, number))?;
        for _ in 0..ATTEMPTS {
            work.wait(volume.finish_draft())?;
            self.reader.packs.forget_others();
            let base = self.reader.packs.volume(number)?;
            let replaces = self.lost_to(&volume, number, base.as_deref())?;
            self.reader.packs.forget_others();
            let (manifest, member) =
                describe(&volume, (&first.stored.manifest.name, self.reader.packs.place()), number);
            let (base, joining) = (base.as_deref(), joining.iter().collect());
            match work.wait(volume.restripe(Restripe {
                base,
                replaces,
                leaving,
                joining,
                share,
                manifest,
                member,
            })) {
                Err(Error::LostRace) => {}
                result => return result.map(drop),
            }
        }
        Err(Error::LostRace)
    }

    /// The version that the server has gone back to from `base`, if it has, and if starting afresh
    /// from `base` drops nothing that the indexes have.
    fn lost_to(
        &mut self,
        volume: &Volume,
        number: u32,
        base: Option<&Striped>,
    ) -> Result<Option<u64>, Error> {
        let (work, pins) = (self.work(), &self.reader.head.volumes);
        let Some(base) = base else {
            // If it has lost every version, their numbers are not used again.
            let pinned = pins.get(number as usize - 1).map_or(0, |pin| pin.version);
            return work.wait(volume.raise_signed(pinned)).map(|()| None);
        };
        let has = match work.wait(base.stored.gone_back_to()) {
            Err(Error::Superseded) | Ok(None) => return Ok(None),
            has => has?,
        };
        Ok(if members::has_all(&mut self.reader, number, base)?.unwrap_or(false) {
            has
        } else {
            None
        })
    }

    /// A version is pinned only if it has all that it should, so that a loss is never built over.
    pub(super) fn pin(&mut self, number: u32, added: &[Rows]) -> Result<pb::Pin, Error> {
        let volume = self.reader.packs.volume(number)?.ok_or(Error::LostRace)?;
        if added.iter().any(|rows| volume.find(rows.id).is_none()) {
            return Err(Error::LostRace);
        }
        let (id, bytes) = (volume.stored.volume.original().to_vec(), volume.bytes());
        let old = self.reader.head.volumes.get(number as usize - 1).cloned();
        match (old, members::has_all(&mut self.reader, number, &volume)?) {
            (Some(old), Ok(false) | Err(_)) => Ok(pb::Pin { bytes, root: Vec::new(), ..old }),
            _ => Ok(pb::Pin { id, version: volume.stored.number(), root: volume.root(), bytes }),
        }
    }
}
