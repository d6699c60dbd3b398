//! Sending the recipes and tags of stripes, which the server holds to its files.

use holdproof_proto::v1 as pb;
use holdproof_records::recipe::MAX_READ;

use super::Adopting;
use crate::{
    collection::{
        pack::Packed,
        piece::Sort,
        place::{Flaw, Piece},
    },
    error::Error,
};

impl Adopting<'_> {
    /// Adopts again each needed piece whose stripe is going, or was refused on account of another file.
    pub(super) fn move_neighbours(&mut self) -> Result<(), Error> {
        loop {
            self.inventory.sort_stripes()?;
            let mut pieces = self.inventory.unplaced(None)?;
            if pieces.is_empty() || !self.mismatches.is_empty() {
                return Ok(());
            }
            while !pieces.is_empty() {
                let mut bytes = 0;
                pieces.retain(|piece| {
                    bytes += u64::from(piece.range.len);
                    bytes <= MAX_READ
                });
                let last = pieces.last().cloned();
                self.read_again(pieces)?;
                pieces = self.inventory.unplaced(last.as_ref())?;
            }
            self.send_rest()?;
        }
    }

    fn read_again(&mut self, pieces: Vec<Piece>) -> Result<(), Error> {
        let keys = self.place.keys.clone();
        let checked = |piece: &Piece, read: Result<Vec<u8>, Flaw>| {
            read.and_then(|it| {
                if keys.id(Sort::Content, &it) == piece.id { Ok(it) } else { Err(Flaw::Changed) }
            })
        };
        let mut lacking = Vec::new();
        for piece in pieces {
            match self
                .local
                .as_ref()
                .map(|local| local.read(&piece.range))
                .transpose()?
                .map(|it| checked(&piece, it))
            {
                Some(Ok(bytes)) => self.add_frame(piece, &bytes, pb::Origin::default())?,
                _ => lacking.push(piece),
            }
        }
        let reads = self.place.read(&Vec::from_iter(lacking.iter().map(|it| it.range.clone())))?;
        for (piece, read) in lacking.into_iter().zip(reads) {
            match checked(&piece, read) {
                Ok(bytes) => self.add_frame(piece, &bytes, pb::Origin::default())?,
                Err(flaw) => self.give_up(&piece.range.path, flaw)?,
            }
        }
        Ok(())
    }

    /// One stripe is on its way while the next is gathered.
    pub(super) fn add_frame(
        &mut self,
        Piece { range, id }: Piece,
        bytes: &[u8],
        origin: pb::Origin,
    ) -> Result<(), Error> {
        let (len, origin) = (range.len, Some(pb::Origin { range: Some(range), ..origin }));
        let frame = pb::Frame { len, raw: true, pieces: id.0.into(), lengths: vec![len], origin };
        self.packer.push(frame, bytes).map_or(Ok(()), |full| self.send(full))
    }

    fn send(&mut self, packed: Packed) -> Result<(), Error> {
        self.land()?;
        if self.writer.is_due() {
            self.writer.commit_and_pass_on(&|_| ())?;
        }
        self.flying = packed.frames.iter().flat_map(Piece::of).collect();
        self.writer.dispatch(packed, Sort::Content)
    }

    pub(super) fn send_rest(&mut self) -> Result<(), Error> {
        self.packer.next(&self.place.work, true)?.map_or(Ok(()), |last| self.send(last))?;
        self.land()
    }

    /// The server refuses a stripe unless its files make the very chunks that we have tagged.
    fn land(&mut self) -> Result<(), Error> {
        let pieces = std::mem::take(&mut self.flying);
        let error = match (self.writer.settle(), self.writer.sent.last()) {
            (Ok(()), Some((stripe, _))) if !pieces.is_empty() => {
                return self.inventory.add_stripe(stripe, |_| false);
            }
            (Ok(()), _) => return Ok(()),
            (Err(error), _) => error,
        };
        let flaws = self.differences(pieces).unwrap_or_default();
        if flaws.is_empty() {
            return Err(error);
        }
        flaws.into_iter().try_for_each(|(path, flaw)| self.reject(&path, flaw))
    }

    /// The files that are not at the server as they were read. One that a local copy has is not missing.
    pub(super) fn differences(&self, pieces: Vec<Piece>) -> Result<Vec<(Vec<u8>, Flaw)>, Error> {
        let worded = |(path, flaw)| match flaw {
            Flaw::Missing if self.local.is_some() => (path, Flaw::Changed),
            flaw => (path, flaw),
        };
        Ok(self.place.compare(pieces)?.into_iter().map(worded).collect())
    }
}
