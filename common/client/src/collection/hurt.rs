//! From damaged chunks to the pieces in them, and to the files and snapshots that have those.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ops::Range,
};

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::ChunkId;
use prost::Message;

use super::{
    Snapshot,
    cache::{Marks, Place},
    pack::{first_of, laid_out, packs_of},
    piece::{Found, PieceId},
    place::{Flaw, InPlace, Piece},
    read::Reader,
    tree::{Next, Nodes, Parts},
    walk::{Step, Walk},
};
use crate::{damage::DamagedFile, error::Error, name::SnapshotId, volume::stripes::StripeId};

/// What a check found, by stripe.
#[derive(Default)]
pub(super) struct Damage {
    /// For each stripe with a damaged chunk, which of its data rows are.
    rows: HashMap<StripeId, Vec<bool>>,
    /// The stripes that the indexes have, and their volumes do not.
    absent: HashSet<StripeId>,
}

/// What is hurt in the snapshots.
#[derive(Default)]
pub(super) struct Hurt {
    pub(super) files: BTreeMap<Vec<u8>, Vec<SnapshotId>>,
    /// Those that have no whole copy. What is below a listing that cannot be read is not known.
    pub(super) pieces: HashSet<PieceId>,
}

/// Reads nodes, and notes any piece that has no whole copy.
struct Search<'a> {
    reader: &'a mut Reader,
    damage: &'a Damage,
    /// Whether its files are in a place, where one may be whole though its chunk is not.
    is_in_place: bool,
    hurt: Hurt,
    /// Whether it has come to one since this was last cleared.
    found: bool,
}

impl Damage {
    pub(super) fn new(reader: &mut Reader, lost: &HashSet<ChunkId>) -> Result<Self, Error> {
        reader.persist(|reader| {
            let mut damage = Self::default();
            reader.index()?;
            for number in 0..=reader.head.volumes.len() as u32 {
                let mut absent = HashSet::<_>::from_iter(reader.packs.cache.stripes_in(number)?);
                for stripe in reader.packs.volume(number)?.iter().flat_map(|it| it.stripes()) {
                    absent.remove(&stripe.id);
                    if stripe.all().any(|row| lost.contains(&row.id)) {
                        let rows = stripe.data.iter().map(|row| lost.contains(&row.id));
                        damage.rows.insert(stripe.id, rows.collect());
                    }
                }
                damage.absent.extend(absent);
            }
            if damage.absent.is_empty() {
                Ok(damage)
            } else {
                reader.packs.check_is_newest().map(|()| damage)
            }
        })
    }

    pub(super) fn touches(&self, first: StripeId) -> bool {
        self.rows.contains_key(&first) || self.absent.contains(&first)
    }

    pub(super) fn hurts(&self, Place { stripe, frame, .. }: &Place) -> bool {
        self.hurts_any(stripe, packs_of(stripe, frame))
    }

    fn hurts_any(&self, stripe: &pb::Stripe, mut packs: Range<u32>) -> bool {
        let rows = first_of(stripe).ok().and_then(|first| self.rows.get(&first));
        let is_lost = |row: u32| rows.and_then(|rows| rows.get(row as usize)) == Some(&true);
        let has_no_copy = |pack| is_lost(pack) && (!stripe.twice || is_lost(pack + stripe.packs));
        first_of(stripe).is_ok_and(|it| self.absent.contains(&it)) || packs.any(has_no_copy)
    }
}

impl Hurt {
    pub(super) fn find(reader: &mut Reader, damage: &Damage) -> Result<Self, Error> {
        // Snapshots share most of their folders, and one that is whole is not gone through again.
        let (head, whole) = (reader.head.clone(), Marks::new()?);
        reader.needs = head.snapshots.iter().map(|it| it.id.clone()).collect();
        let is_in_place = reader.first().is_in_place();
        let mut search =
            Search { reader, damage, is_in_place, hurt: Self::default(), found: false };
        for snapshot in &head.snapshots {
            let id = Snapshot::of(snapshot)?.id;
            let mut walk = Walk::new(snapshot.root.clone().unwrap_or_default(), b"");
            // The folders that the walk is in, as far as they are whole.
            let mut open: Vec<Option<PieceId>> = Vec::new();
            while let Some(step) = walk.next(&mut search)? {
                search.reader.packs.work.check()?;
                // A node that was read for this step is of the folder that the walk was in.
                if std::mem::take(&mut search.found) || matches!(step, Step::Lost(_)) {
                    let name =
                        if let Step::Entry(entry) = &step { entry.name.len() + 1 } else { 0 };
                    search.hurt.add(&walk.path[..walk.path.len().saturating_sub(name)], id);
                    open.fill(None);
                }
                match step {
                    Step::Entry(entry) if entry.kind() == Kind::Folder => {
                        let listing = pb::Node { parts: entry.parts, entries: Vec::new() };
                        let key = PieceId(blake3::hash(&listing.encode_to_vec()).into());
                        if whole.has(key)? { walk.skip() } else { open.push(Some(key)) }
                    }
                    Step::Entry(entry) if search.is_hurt(&entry)? => {
                        search.hurt.add(&walk.path, id);
                        open.fill(None);
                    }
                    Step::Leave => {
                        _ = open.pop().flatten().map(|key| whole.add(key)).transpose()?
                    }
                    Step::Entry(_) | Step::Lost(_) => {}
                }
            }
        }
        search.name_changed_files()?;
        search.reader.needs.clear();
        Ok(search.hurt)
    }

    pub(super) fn into_files(self) -> Vec<DamagedFile> {
        self.files.into_iter().map(|(path, snapshots)| DamagedFile { path, snapshots }).collect()
    }

    fn add(&mut self, path: &[u8], snapshot: SnapshotId) {
        let snapshots = self.files.entry(path.into()).or_default();
        if snapshots.last() != Some(&snapshot) {
            snapshots.push(snapshot);
        }
    }
}

impl Search<'_> {
    fn check(&mut self, id: PieceId) -> Result<(), Error> {
        if self.reader.sure_places(id)?.iter().all(|place| self.damage.hurts(place)) {
            self.hurt.pieces.insert(id);
            self.found = true;
        }
        Ok(())
    }

    /// Has the server look at each file that has a part in a damaged chunk.
    fn name_changed_files(&mut self) -> Result<(), Error> {
        let Some(place) = InPlace::of(self.reader) else { return Ok(()) };
        let head = self.reader.head.clone();
        let snapshots = Vec::from_iter(Snapshot::all(&head)?.iter().map(|it| it.id));
        for stripe in &head.indexes {
            let index: pb::Index = self.reader.packs.message(stripe)?.unwrap_or_default();
            for (stripe, frames) in
                index.stripes.iter().flat_map(|it| it.stripe.as_ref().zip(Some(&it.frames)))
            {
                let is_suspect = |(_, _, packs): &(_, _, Range<u32>)| {
                    self.damage.hurts_any(stripe, packs.clone())
                };
                let suspects = laid_out(stripe, frames).filter(is_suspect).map(|it| it.0);
                for (path, flaw) in place.compare(suspects.flat_map(Piece::of).collect())? {
                    if !matches!(flaw, Flaw::Unreadable(_)) {
                        self.hurt.files.insert(path, snapshots.clone());
                    }
                }
            }
        }
        Ok(())
    }

    fn is_hurt(&mut self, file: &pb::Entry) -> Result<bool, Error> {
        let mut parts = Parts::of(file);
        loop {
            match parts.next(self)? {
                Next::Item(part) if part.piece.is_empty() || self.is_in_place => {}
                Next::Item(part) => self.check(PieceId::parse(&part.piece)?)?,
                Next::Lost(..) => self.found = true,
                Next::End => return Ok(std::mem::take(&mut self.found)),
            }
        }
    }
}

impl Nodes for Search<'_> {
    /// The cache, or parity, may give one that is hurt at the server.
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        self.check(id)?;
        self.reader.node(id)
    }
}
