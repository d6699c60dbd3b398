//! Reading what earlier adoptions have committed.

use holdproof_proto::v1::{self as pb, entry::Kind};

use super::{
    Adopting,
    inventory::{Item, State},
};
use crate::{
    collection::{
        hurt::Damage,
        pack::first_of,
        piece::{Found, PieceId, Sort},
        place::Piece,
        tree::{Next, Parts},
        walk::{Step, Walk},
    },
    error::Error,
    volume::download::Fault,
};

impl Adopting<'_> {
    /// Takes in the baseline, and the stripes that the indexes have.
    pub(super) fn load(&mut self, damage: &Damage) -> Result<(), Error> {
        let (head, modified) = (self.writer.reader.head.clone(), self.job.time.0 / 1000);
        let new =
            pb::Entry { kind: Kind::Folder.into(), mode: 0o755, modified, ..Default::default() };
        let root = head.snapshots.last().and_then(|it| it.root.clone()).unwrap_or(new);
        let mut walk = Walk::new(root, b"");
        while let Some(step) = walk.next(&mut self.writer.reader)? {
            self.place.work.check()?;
            let loaded = match step {
                Step::Entry(entry) => self.load_entry(&walk.path, entry)?,
                Step::Leave => Ok(()),
                Step::Lost(fault) => Err(fault),
            };
            match loaded {
                Ok(()) => {}
                Err(Fault::Damaged(_)) if self.job.options.accept => {
                    self.flawed.add(&walk.path, "the server has lost what was adopted here");
                    self.writer.puts_all = true;
                }
                Err(Fault::Damaged(_)) => return Err(Error::BaselineLost),
                Err(fault) => return Err(fault.into()),
            }
        }
        for stripe in &head.indexes {
            let stripes = match self.writer.reader.packs.message::<pb::Index>(stripe)? {
                Ok(index) => index.stripes,
                Err(Fault::Damaged(_)) => {
                    self.lost_indexes.push(first_of(stripe)?);
                    continue;
                }
                Err(fault) => return Err(fault.into()),
            };
            stripes
                .iter()
                .try_for_each(|it| self.inventory.add_stripe(it, |id| damage.touches(id)))?;
        }
        Ok(())
    }

    fn load_entry(&mut self, path: &[u8], entry: pb::Entry) -> Result<Found<()>, Error> {
        let mut range = pb::FileRange { path: path.into(), size: entry.size, offset: 0, len: 0 };
        let mut parts =
            if entry.kind() == Kind::File { Parts::of(&entry) } else { Parts::default() };
        loop {
            let part = match parts.next(&mut self.writer.reader)? {
                Next::Item(part) => part,
                Next::Lost(_, fault) => {
                    return self.inventory.drop_pieces(path).map(|()| Err(fault));
                }
                Next::End => break,
            };
            (range.offset, range.len) = (range.offset + u64::from(range.len), part.len as u32);
            self.inventory.add_piece(
                &Piece { range: range.clone(), id: PieceId::parse(&part.piece)? },
                false,
            )?;
        }
        if (entry.kind(), entry.size) == (Kind::File, 0) {
            self.inventory
                .add_piece(&Piece { range, id: self.place.keys.id(Sort::Content, b"") }, false)?;
        }
        let old = Some(pb::Entry { parts: Vec::new(), ..entry });
        // No listing has the top folder.
        let (state, now) =
            if path.is_empty() { (State::Listed, old.clone()) } else { (State::Unseen, None) };
        self.inventory.put(&Item { path: path.into(), state, old, now }).map(Ok)
    }
}
