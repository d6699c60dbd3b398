//! From pieces to frames, from frames to stripes, and from a stripe to its packs.

use std::{cell::RefCell, collections::VecDeque, ops::Range};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    chunk::OVERHEAD,
    random,
    recipe::{MAX_PATHS, MAX_RANGES},
};
use zstd::bulk::Compressor;

use super::{
    piece::PieceId,
    work::{Pending, Work},
};
use crate::{error::Error, volume::stripes::StripeId};

pub(super) const USUAL_LEVEL: u32 = 3;
/// Small pieces compress far better together. More would slow the fetching of one of them.
const FRAME: usize = 512 << 10;
/// Enough that reading and compressing seldom wait for each other.
const QUEUED_FRAMES: usize = 16;
/// The data rows of a full stripe.
const ROWS: usize = 20;
/// A random id of the stripe, and the row's number in it. So no two packs are the same chunk.
pub(super) const HEADER: usize = 18;
/// Every chunk is a multiple of this long, which hides small sizes and fills the blocks of audits.
const STEP: usize = 4096;
const MAX_PACK: usize = (1 << 20) - HEADER - OVERHEAD;

/// Gathers pieces of one sort. Frames are compressed beside the work.
pub(super) struct Packer {
    level: u32,
    /// A stripe is closed before it outgrows this, unless it has no frame yet.
    most: usize,
    frame: (pb::Frame, Vec<u8>),
    compressing: VecDeque<Pending<(pb::Frame, Vec<u8>)>>,
    stripe: Packed,
}

/// The content of a stripe, and what it is made of.
#[derive(Default)]
pub(super) struct Packed {
    pub(super) frames: Vec<pb::Frame>,
    pub(super) content: Vec<u8>,
    /// The bytes of the paths of adopted frames.
    paths: usize,
}

impl Packer {
    /// Small volumes get small stripes, so that none is overfilled by much.
    pub(super) fn new(level: u32, twice: bool, volume_size: u64) -> Self {
        let most = (volume_size / 4).min(capacity(twice) as u64) as usize;
        let (frame, compressing, stripe) = Default::default();
        Self { level, most, frame, compressing, stripe }
    }

    pub(super) fn add(&mut self, work: &Work, id: PieceId, piece: &[u8]) {
        let (frame, bytes) = &mut self.frame;
        frame.pieces.extend(id.0);
        frame.lengths.push(piece.len() as u32);
        if bytes.is_empty() {
            bytes.reserve(FRAME + FRAME / 4);
        }
        bytes.extend_from_slice(piece);
        if bytes.len() >= FRAME {
            self.close_frame(work);
        }
    }

    /// The next stripe that is full; with `flush`, also the last one.
    pub(super) fn next(&mut self, work: &Work, flush: bool) -> Result<Option<Packed>, Error> {
        if flush {
            self.close_frame(work);
        }
        while flush || self.compressing.len() > QUEUED_FRAMES {
            let Some(pending) = self.compressing.pop_front() else { break };
            let (frame, bytes) = work.join(pending)?;
            if let Some(full) = self.push(frame, &bytes) {
                return Ok(Some(full));
            }
        }
        Ok(if flush { self.close_stripe() } else { None })
    }

    /// Adds a frame that is ready. Gives the stripe so far, if that had no room for it.
    pub(super) fn push(&mut self, frame: pb::Frame, bytes: &[u8]) -> Option<Packed> {
        let Packed { frames, content, paths } = &self.stripe;
        let path = range_of(&frame).map_or(0, |range| range.path.len());
        // All frames of an adopted stripe may lie in one pack, and so in one recipe.
        let is_full = content.len() + bytes.len() > self.most
            || (path > 0 && (frames.len() >= MAX_RANGES || paths + path > MAX_PATHS));
        let full = if is_full { self.close_stripe() } else { None };
        self.stripe.frames.push(frame);
        self.stripe.content.reserve(self.most.saturating_sub(self.stripe.content.len()));
        self.stripe.content.extend_from_slice(bytes);
        self.stripe.paths += path;
        full
    }

    fn close_stripe(&mut self) -> Option<Packed> {
        (!self.stripe.frames.is_empty()).then(|| std::mem::take(&mut self.stripe))
    }

    fn close_frame(&mut self, work: &Work) {
        let ((frame, plain), level) = (std::mem::take(&mut self.frame), self.level as i32);
        if frame.lengths.is_empty() {
            return;
        }
        self.compressing.push_back(work.compute(move || {
            let smaller = (level > 0).then(|| compress(&plain, level)).flatten();
            let smaller = smaller.filter(|smaller| smaller.len() < plain.len());
            let (raw, bytes) = (smaller.is_none(), smaller.unwrap_or(plain));
            (pb::Frame { len: bytes.len() as u32, raw, ..frame }, bytes)
        }));
    }
}

/// At the usual levels, making a context takes a good part of the time. At the highest, keeping one on each
/// thread would take too much memory.
fn compress(plain: &[u8], level: i32) -> Option<Vec<u8>> {
    thread_local! {
        static CONTEXT: RefCell<Compressor<'static>> = RefCell::default();
    }
    if level > USUAL_LEVEL as i32 {
        return zstd::bulk::compress(plain, level).ok();
    }
    CONTEXT.with_borrow_mut(|it| {
        it.set_compression_level(level).and_then(|()| it.compress(plain)).ok()
    })
}

fn capacity(twice: bool) -> usize {
    ROWS / (1 + usize::from(twice)) * MAX_PACK
}

/// Spreads `content` evenly over as few packs as will do. The stripe has yet to be given its place.
pub(super) fn split(content: &[u8], twice: bool) -> Result<(pb::Stripe, Vec<Vec<u8>>), Error> {
    if content.len() > capacity(twice) {
        return Err(Error::CollectionTooLarge);
    }
    let (packs, around) = (content.len().div_ceil(MAX_PACK).max(1), HEADER + OVERHEAD);
    let pack_len = (content.len().div_ceil(packs) + around).next_multiple_of(STEP) - around;
    let id = random::<16>();
    let pack = |row: usize| {
        let rest = content.get(row % packs * pack_len..).unwrap_or_default();
        let mut pack = Vec::with_capacity(pack_len + around);
        pack.extend(id.into_iter().chain((row as u16).to_be_bytes()));
        pack.extend_from_slice(&rest[..rest.len().min(pack_len)]);
        pack.resize(HEADER + pack_len, 0);
        pack
    };
    let (len, rows) = (content.len() as u64, packs * (1 + usize::from(twice)));
    let (packs, pack_len) = (packs as u32, pack_len as u32);
    let stripe = pb::Stripe { packs, pack_len, twice, len, ..Default::default() };
    Ok((stripe, (0..rows).map(pack).collect()))
}

/// The packs that have these bytes of a stripe's content.
pub(super) fn packs_of(stripe: &pb::Stripe, bytes: &Range<u64>) -> Range<u32> {
    let (len, most) = (u64::from(stripe.pack_len.max(1)), u64::from(stripe.packs).min(ROWS as u64));
    (bytes.start / len).min(most) as u32..bytes.end.div_ceil(len).min(most) as u32
}

/// Which bytes of a place a frame is, if it is adopted.
pub(super) fn range_of(frame: &pb::Frame) -> Option<&pb::FileRange> {
    frame.origin.as_ref()?.range.as_ref()
}

/// Each frame of an adopted stripe, with its bytes there, and the packs whose recipes have it. An empty
/// one is in one recipe.
pub(super) fn laid_out<'a>(
    stripe: &'a pb::Stripe,
    frames: &'a [pb::Frame],
) -> impl Iterator<Item = (&'a pb::Frame, Range<u64>, Range<u32>)> {
    frames.iter().scan(0, |end, frame| {
        let bytes = std::mem::replace(end, *end + u64::from(frame.len))..*end;
        let packs = packs_of(stripe, &bytes);
        let first = packs.start.min(stripe.packs.saturating_sub(1));
        Some((frame, bytes, first..packs.end.max(first + 1)))
    })
}

/// The recipes for the `packs` that [`split`] has made of adopted frames.
pub(super) fn recipes(
    folder: &pb::PlaceFolder,
    (stripe, packs): (&pb::Stripe, &[Vec<u8>]),
    frames: &[pb::Frame],
) -> Vec<pb::Recipe> {
    let begin = |pack: &Vec<u8>| pb::Recipe {
        folder: Some(folder.clone()),
        prefix: pack[..HEADER].into(),
        ..Default::default()
    };
    let (mut recipes, pack_len) =
        (Vec::from_iter(packs.iter().map(begin)), u64::from(stripe.pack_len));
    for (frame, bytes, numbers) in laid_out(stripe, frames) {
        for (number, whole) in numbers.zip(range_of(frame).into_iter().cycle()) {
            let start = bytes.start.max(u64::from(number) * pack_len);
            let len = (bytes.end.min(u64::from(number + 1) * pack_len) - start) as u32;
            let (ranges, offset) =
                (&mut recipes[number as usize].ranges, whole.offset + start - bytes.start);
            match ranges.last_mut() {
                Some(last)
                    if last.path == whole.path && last.offset + u64::from(last.len) == offset =>
                {
                    last.len += len
                }
                _ => ranges.push(pb::FileRange { offset, len, ..whole.clone() }),
            }
        }
    }
    recipes
}

/// What a stripe is known by.
pub(super) fn first_of(stripe: &pb::Stripe) -> Result<StripeId, Error> {
    StripeId::parse(&stripe.first)
}

/// The ids of a frame's pieces, with their lengths.
pub(super) fn pieces_of(frame: &pb::Frame) -> impl Iterator<Item = (PieceId, u32)> {
    frame.pieces.as_chunks().0.iter().map(|id| PieceId(*id)).zip(frame.lengths.iter().copied())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn the_recipes_of_a_stripe_make_its_packs_and_have_each_empty_file() {
        let whole = MAX_PACK as u32;
        for sizes in
            [&[0][..], &[0, 1, 0], &[whole, 0, whole, 0], &[1 << 20, 5, 0, 1 << 20, 70_000]]
        {
            let file =
                |number: usize, len| (0..len).map(move |at: u32| (at % 251) as u8 ^ number as u8);
            let frame = |(number, &len): (usize, &u32)| {
                let range =
                    pb::FileRange { path: vec![number as u8], size: len.into(), offset: 0, len };
                let origin = Some(pb::Origin { range: Some(range), ..Default::default() });
                pb::Frame { len, origin, ..Default::default() }
            };
            let frames = Vec::from_iter(sizes.iter().enumerate().map(frame));
            let content =
                Vec::from_iter(sizes.iter().enumerate().flat_map(|(at, len)| file(at, *len)));
            let (stripe, packs) = split(&content, false).unwrap();
            let recipes = recipes(&Default::default(), (&stripe, &packs), &frames);
            for (recipe, pack) in recipes.iter().zip(&packs) {
                let mut made = recipe.prefix.clone();
                for it in &recipe.ranges {
                    made.extend(
                        file(it.path[0].into(), it.offset as u32 + it.len).skip(it.offset as usize),
                    );
                }
                made.resize(made.len().max(pack.len()), 0);
                assert!(made == *pack, "{sizes:?}");
            }
            let empty = recipes.iter().flat_map(|it| &it.ranges).filter(|it| it.size == 0);
            assert_eq!(empty.count(), sizes.iter().filter(|len| **len == 0).count());
        }
    }

    #[test]
    fn packs_are_alike_in_length_and_in_nothing_else() {
        for len in [0, 1, 4050, 4051, MAX_PACK, MAX_PACK + 1, capacity(true)] {
            let (stripe, packs) = split(&vec![7; len], true).unwrap();
            assert_eq!(HashSet::<_>::from_iter(&packs).len(), 2 * len.div_ceil(MAX_PACK).max(1));
            for pack in &packs {
                assert_eq!((pack.len(), (pack.len() + OVERHEAD) % STEP), (packs[0].len(), 0));
            }
            for copy in packs.chunks(stripe.packs as usize) {
                let content = Vec::from_iter(copy.iter().flat_map(|it| &it[HEADER..]).copied());
                assert!(content[..len] == vec![7; len] && content.len() - len < STEP * copy.len());
            }
        }
        assert!(split(&vec![7; capacity(true) + 1], true).is_err());
    }
}
