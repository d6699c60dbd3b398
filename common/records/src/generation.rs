//! Which state of a volume a copy has, and which of two states came from the other.

use std::collections::HashSet;

use holdproof_proto::v1 as pb;

use crate::{Digest, Error, random};

/// So many ancestors are remembered, beside those that some copy still has.
const REMEMBERED: usize = 512;

/// Names a [`Generation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GenerationId(pub [u8; 8]);

/// One state of a volume, the same in all of its copies. Their rows correspond one to one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Generation {
    /// No other has it.
    pub id: GenerationId,
    /// The version that it had in the copy where it was made.
    pub number: u64,
    /// Whether that was the first copy.
    made_in_first: bool,
    /// Oldest first. Absent if its writer knew of no other copy, and so kept none.
    ancestors: Option<Vec<GenerationId>>,
}

impl GenerationId {
    /// That of a version which names none.
    pub(crate) fn implied(manifest: Digest) -> Self {
        Self(std::array::from_fn(|i| manifest.0[i]))
    }

    /// Reads the bytes of a message or a column.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        bytes.try_into().map(Self).map_err(|_| Error::Malformed("generation"))
    }
}

impl Generation {
    /// That of a version of the first copy whose sealed manifest names none.
    pub fn implied(version: u64, manifest: &[u8]) -> Self {
        let id = GenerationId::implied(Digest::of(manifest));
        Self { id, number: version, made_in_first: true, ancestors: None }
    }

    /// A new one that takes the place of all `parents`. Those in `held` are never forgotten.
    pub fn after(parents: &[Self], number: u64, in_first: bool, held: &[GenerationId]) -> Self {
        let mut seen = HashSet::new();
        let all = parents.iter().flat_map(|it| it.ancestors.iter().flatten().chain([&it.id]));
        let mut ancestors: Vec<GenerationId> = all.copied().filter(|id| seen.insert(*id)).collect();
        let mut too_old = 0..ancestors.len().saturating_sub(REMEMBERED);
        ancestors.retain(|id| too_old.next().is_none() || held.contains(id));
        Self {
            id: GenerationId(random()),
            number,
            made_in_first: in_first,
            ancestors: Some(ancestors),
        }
    }

    /// Whether `other` is this, or is known to have come from this. If neither of two leads to the
    /// other, they are a fork.
    pub fn leads_to(&self, other: &Self) -> bool {
        self.id == other.id
            || match &other.ancestors {
                Some(ancestors) => ancestors.contains(&self.id),
                // The first copy's server has put its versions in one order.
                None => self.made_in_first && self.number < other.number,
            }
    }

    /// Whether the generation with this id, which some copy had as this version, is known to lead to this.
    pub fn follows(&self, id: GenerationId, version: u64) -> bool {
        Self { id, number: version, made_in_first: true, ancestors: None }.leads_to(self)
    }

    /// The message.
    pub fn to_wire(&self) -> pb::Generation {
        pb::Generation {
            id: self.id.0.into(),
            number: self.number,
            made_in_first: self.made_in_first,
            ancestors: self.ancestors.as_ref().map(|all| all.iter().flat_map(|id| id.0).collect()),
        }
    }

    /// Reads the message.
    pub fn from_wire(wire: &pb::Generation) -> Result<Self, Error> {
        let ids = |bytes: &Vec<u8>| bytes.chunks(8).map(GenerationId::parse).collect();
        Ok(Self {
            id: GenerationId::parse(&wire.id)?,
            number: wire.number,
            made_in_first: wire.made_in_first,
            ancestors: wire.ancestors.as_ref().map(ids).transpose()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(of: &Generation, in_first: bool) -> Generation {
        Generation::after(std::slice::from_ref(of), of.number + 1, in_first, &[])
    }

    #[test]
    fn a_longer_branch_does_not_come_from_a_shorter_one() {
        let root = Generation::implied(1, b"one");
        let (left, right) = (next(&root, true), next(&next(&root, false), false));
        assert!(root.leads_to(&left) && root.leads_to(&right) && !right.leads_to(&root));
        assert!(!left.leads_to(&right) && !right.leads_to(&left));
        assert_eq!(Generation::from_wire(&right.to_wire()).unwrap(), right);
    }

    #[test]
    fn a_writer_that_knows_of_no_copies_follows_only_what_the_first_copy_had() {
        let (root, later) = (Generation::implied(1, b"one"), Generation::implied(3, b"three"));
        assert!(next(&root, true).leads_to(&later));
        assert!(!next(&root, false).leads_to(&later));
        assert!(!Generation::implied(3, b"other").leads_to(&later));
    }

    #[test]
    fn a_copy_that_stays_away_is_still_known_to_be_behind() {
        let away = Generation::implied(1, b"one");
        let (second, mut last) = (next(&away, true), next(&away, true));
        last.ancestors.get_or_insert_default().push(second.id);
        for _ in 0..2 * REMEMBERED {
            last = Generation::after(&[last], 0, true, &[away.id]);
        }
        assert!(away.leads_to(&last) && !second.leads_to(&last));
        assert_eq!(last.ancestors.unwrap().len(), REMEMBERED + 1);
    }
}
