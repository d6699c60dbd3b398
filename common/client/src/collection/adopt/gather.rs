//! Reading each new byte once: for its piece id, for any check, and for its tags.

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::recipe::{MAX_RANGES, MAX_READ};
use holdproof_runtime::text;

use super::{
    Adopting,
    inventory::{Item, State},
    local::DIFFERS,
    survey::{CHANGED, unread},
};
use crate::{
    collection::{
        piece::{MAX_CONTENT, PieceId, Sort},
        place::{Flaw, Piece},
        take::Skipped,
    },
    error::Error,
    fixity::hash::Hashing,
};

/// Files are read in batches, so that small ones share a call.
#[derive(Default)]
struct Batch {
    steps: Vec<Step>,
    ranges: Vec<pb::FileRange>,
    bytes: u64,
    /// The file that has begun, unless it has turned out not to be as it was listed.
    open: Option<Box<Reading>>,
}

struct Reading {
    item: Item,
    hashing: Hashing,
    /// Of the ids of the pieces that have been hashed.
    pieces: blake3::Hasher,
}

enum Step {
    Begin(Box<Reading>),
    /// The next of the ranges.
    Range,
    End,
}

/// A file is cut every [`MAX_CONTENT`] bytes, so a change in the middle of it moves nothing. An empty one is
/// one empty piece.
fn ranges_of(path: &[u8], size: u64) -> impl Iterator<Item = pb::FileRange> {
    (0..size.max(1)).step_by(MAX_CONTENT).map(move |offset| {
        let len = (size - offset).min(MAX_CONTENT as u64) as u32;
        pb::FileRange { path: path.into(), size, offset, len }
    })
}

impl Adopting<'_> {
    /// Reads the files that are wanted, and any that the check needs and has no checksums for.
    pub(super) fn gather(&mut self) -> Result<(), Error> {
        let (mut batch, mut last) = (Batch::default(), None);
        while let Some(item) = self.inventory.next(last.as_ref())? {
            self.place.work.check()?;
            if item.is_open() {
                self.show_folder(&item)?;
            } else if item.now.as_ref().is_some_and(|it| it.kind() == Kind::File) {
                self.plan(item.clone(), &mut batch)?;
            }
            last = Some(item);
        }
        self.carry_out(&mut batch)?;
        self.send_rest()
    }

    fn show_folder(&mut self, folder: &Item) -> Result<(), Error> {
        let Some(mut checker) = self.checker.take() else { return Ok(()) };
        let names = self.inventory.names_in(folder)?;
        let mut read = |path: &[u8], most: u64| {
            let file = self
                .inventory
                .get(path)?
                .and_then(|it| it.now)
                .filter(|it| it.kind() == Kind::File);
            let Some(size) = file.map(|it| it.size) else { return Ok(None) };
            if size > most {
                return Err(Error::TooManyListed);
            }
            match self
                .read(&Vec::from_iter(ranges_of(path, size)))?
                .into_iter()
                .collect::<Result<Vec<_>, _>>()
            {
                Err(Flaw::Unreadable(why)) => Err(unchecked(path, unread(why))),
                pieces => Ok(pieces.ok().map(|it| it.concat())),
            }
        };
        checker.enter(&folder.path, &Vec::from_iter(names.iter().map(Vec::as_slice)), &mut read)?;
        self.checker = Some(checker);
        Ok(())
    }

    fn plan(&mut self, mut item: Item, batch: &mut Batch) -> Result<(), Error> {
        let (path, Some(now)) = (item.path.clone(), &mut item.now) else { return Ok(()) };
        let (size, stamp) = (now.size, now.stamp);
        // An earlier run may have adopted some of it. That is no use if it has changed under the same stamp.
        let may_resume =
            item.state == State::Wanted && item.old.as_ref().is_none_or(|it| it.stamp != stamp);
        let stamp = Some(stamp).filter(|stamp| may_resume && *stamp != 0);
        if let Some(checksums) = self.earlier_checksums(&path, size, stamp)? {
            now.checksums = checksums;
        }
        let mut wanted = self.checker.as_ref().map(|it| it.wants(&path)).unwrap_or_default();
        if item.state != State::Kept && wanted.iter().all(|it| it.find(&now.checksums).is_some()) {
            wanted.clear();
        }
        let (is_hashed, is_wanted) = (!wanted.is_empty(), item.state == State::Wanted);
        let reading =
            Reading { item, hashing: Hashing::new(&wanted), pieces: blake3::Hasher::new() };
        batch.steps.push(Step::Begin(reading.into()));
        for range in ranges_of(&path, size).take_while(|_| is_hashed || is_wanted) {
            if let Some((id, _)) = self.earlier(&range, stamp.filter(|_| !is_hashed))? {
                self.inventory.add_piece(&Piece { range, id }, true)?;
                continue;
            } else if batch.bytes + u64::from(range.len) > MAX_READ {
                self.carry_out(batch)?;
                if batch.open.is_none() {
                    break;
                }
            }
            batch.bytes += u64::from(range.len);
            batch.ranges.push(range);
            batch.steps.push(Step::Range);
        }
        batch.steps.push(Step::End);
        if batch.steps.len() >= 3 * MAX_RANGES { self.carry_out(batch) } else { Ok(()) }
    }

    /// What an earlier run has adopted there, while the file had this stamp.
    fn earlier(
        &self,
        range: &pb::FileRange,
        stamp: Option<i64>,
    ) -> Result<Option<(PieceId, pb::Origin)>, Error> {
        let Some(stamp) = stamp else { return Ok(None) };
        Ok(self.inventory.frames(range)?.into_iter().find(|(_, origin)| origin.stamp == stamp))
    }

    /// Those that an earlier run has worked out, if from the very pieces that are to be taken over. The
    /// file may have rotted between two runs.
    fn earlier_checksums(
        &self,
        path: &[u8],
        size: u64,
        stamp: Option<i64>,
    ) -> Result<Option<Vec<pb::Checksum>>, Error> {
        let (mut pieces, mut last) = (blake3::Hasher::new(), pb::Origin::default());
        for range in ranges_of(path, size) {
            let Some((id, origin)) = self.earlier(&range, stamp)? else { return Ok(None) };
            pieces.update(&id.0);
            last = origin;
        }
        Ok((pieces.finalize() == last.pieces[..]).then_some(last.checksums))
    }

    fn carry_out(&mut self, Batch { steps, ranges, bytes, open }: &mut Batch) -> Result<(), Error> {
        let mut reads = self.read(ranges)?.into_iter().zip(ranges.drain(..));
        *bytes = 0;
        for step in steps.drain(..) {
            match step {
                Step::Begin(reading) => *open = Some(reading),
                Step::Range => {
                    let (Some((read, range)), Some(file)) = (reads.next(), open.as_mut()) else {
                        continue;
                    };
                    let taken = match read {
                        Ok(bytes) => self.take_in(file, range, &bytes)?,
                        Err(flaw) => Err(flaw),
                    };
                    if let Err(flaw) = taken {
                        self.reject(&file.item.path, flaw)?;
                        *open = None;
                    }
                }
                Step::End => open.take().map_or(Ok(()), |file| self.end(file.item))?,
            }
        }
        Ok(())
    }

    fn take_in(
        &mut self,
        Reading { item, hashing, pieces }: &mut Reading,
        range: pb::FileRange,
        bytes: &[u8],
    ) -> Result<Result<(), Flaw>, Error> {
        let (is_last, now) =
            (range.offset + u64::from(range.len) == range.size, item.now.get_or_insert_default());
        let piece = Piece { range, id: self.place.keys.id(Sort::Content, bytes) };
        hashing.update(bytes);
        pieces.update(&piece.id.0);
        let checksums = if is_last { hashing.finish() } else { Vec::new() };
        now.checksums.retain(|old| checksums.iter().all(|new| new.algorithm != old.algorithm));
        now.checksums.extend_from_slice(&checksums);
        if item.state == State::Wanted {
            self.inventory.add_piece(&piece, true)?;
            if self.inventory.frames(&piece.range)?.iter().all(|(id, _)| *id != piece.id) {
                let pieces = if checksums.is_empty() {
                    Vec::new()
                } else {
                    pieces.finalize().as_bytes().into()
                };
                let origin = pb::Origin { range: None, stamp: now.stamp, checksums, pieces };
                return self.add_frame(piece, bytes, origin).map(Ok);
            }
            // It is not sent again, so nothing else would show that the place has other bytes by now.
            if self.local.is_some()
                && let Some((_, flaw)) = self.differences(vec![piece])?.pop()
            {
                return Ok(Err(flaw));
            }
        } else if item.state == State::Listed && !self.inventory.has_old_piece(&piece)? {
            return Ok(Err(Flaw::Changed));
        }
        self.job.home.progress.advance(bytes.len() as u64);
        Ok(Ok(()))
    }

    fn end(&mut self, mut item: Item) -> Result<(), Error> {
        if let Some((checker, now)) = self.checker.as_mut().zip(item.now.as_ref()) {
            checker.see(&item.path, now.size, &now.checksums);
        }
        // The server may have refused one of its stripes meanwhile.
        if self.inventory.get(&item.path)?.is_none_or(|it| it.state != item.state) {
            return Ok(());
        } else if item.state == State::Wanted {
            item.state = State::Read;
        }
        self.inventory.put(&item)
    }

    fn read(&self, ranges: &[pb::FileRange]) -> Result<Vec<Result<Vec<u8>, Flaw>>, Error> {
        match &self.local {
            Some(local) => ranges.iter().map(|range| local.read(range)).collect(),
            None => self.place.read(ranges),
        }
    }

    /// For a file that is not as it was listed, or not at the server as it was read.
    pub(super) fn reject(&mut self, path: &[u8], flaw: Flaw) -> Result<(), Error> {
        match flaw {
            Flaw::Changed if self.local.is_some() => self.mismatches.add(path, DIFFERS),
            Flaw::Missing if self.local.is_some() => {
                self.mismatches.add(path, "it is in the place, and not in your copy")
            }
            flaw => return self.give_up(path, flaw),
        }
        Ok(())
    }

    /// Leaves a file as the baseline has it, if at all.
    pub(super) fn give_up(&mut self, path: &[u8], flaw: Flaw) -> Result<(), Error> {
        let Some(item) = self.inventory.get(path)?.filter(|it| it.state != State::Dropped) else {
            return Ok(());
        };
        match flaw {
            Flaw::Unreadable(why) => self.skip(path, unread(why))?,
            _ if item.old.is_some() => self.flawed.add(path, CHANGED),
            // It was never more than a name.
            Flaw::Missing if item.state == State::Wanted => {}
            _ => self.skip(path, Error::NotRead(Error::Changed.to_string()))?,
        }
        self.inventory.put(&Item {
            state: if item.old.is_some() { State::Kept } else { State::Dropped },
            ..item
        })
    }

    /// Goes on without something, unless there is a check: that must see everything.
    pub(super) fn skip(&mut self, path: &[u8], why: Error) -> Result<(), Error> {
        if self.job.checker.is_some() {
            return Err(unchecked(path, why));
        } else if self.skipped.last().is_none_or(|last| last.path != path) {
            self.skipped.push(Skipped { path: path.into(), why });
        }
        Ok(())
    }
}

fn unchecked(path: &[u8], why: Error) -> Error {
    Error::NotRead(format!("{} cannot be checked, because {why}", text::printable(path)))
}
