//! Adding pieces to a collection: packing them, choosing their volume, and sending them.
//!
//! Until the head is [committed](Writer::commit), nothing refers to what has been sent.

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{Share, random};
use holdproof_schemes::Tagging;
use prost::Message;

use super::{
    members,
    pack::{self, Packed, Packer, USUAL_LEVEL},
    piece::{PieceId, Sort},
    read::Reader,
    tree::Sink,
    work::{Pending, Work},
};
use crate::{
    error::Error,
    volume::{
        Volume,
        stripes::{Rows, Striped},
    },
};

/// A checkpoint is due after a sixteenth of what has been stored, within these bounds. So a short
/// snapshot loses little, and a long one spends little on commits.
const CHECKPOINT_BYTES: [u64; 2] = [64 << 20, 4 << 30];
/// Or after this many pieces, which bounds memory and the size of an index.
const CHECKPOINT_PIECES: usize = 100_000;
/// Or once the frames that have been sent take this much to describe, which adopted ones soon do.
const CHECKPOINT_INDEX: usize = 6 << 20;
const CHECKPOINT_TIME: Duration = Duration::from_secs(300);
const LOOKED_UP_AT_ONCE: usize = 16;
/// How often a change starts over, because another home has got in its way.
const RESTARTS: u32 = 8;

/// Its caller has the turn of the first volume.
pub(super) struct Writer {
    pub(super) reader: Reader,
    pub(super) volume_size: u64,
    pub(super) bytes_sent: u64,
    /// To the other copies, as far as they have been caught up.
    pub(super) bytes_to_others: u64,
    /// Whether it merges indexes even if it follows no other home's commits.
    pub(super) merges: bool,
    /// Whether it keeps pieces that the indexes have already, since some of those are lost.
    pub(super) puts_all: bool,
    /// The volume that all stripes go to until the next commit.
    pub(super) target: Option<Outlet>,
    /// What has been sent there.
    pub(super) sent: Vec<(pb::IndexedStripe, Rows)>,
    sending: Option<(Vec<pb::Frame>, Pending<Sent>)>,
    /// Pieces that have been put, and that the collection may have already.
    offered: Vec<(Sort, PieceId, Vec<u8>)>,
    /// For content, and for nodes.
    packers: [Packer; 2],
    /// Of all rows that have been stored.
    bytes_stored: u64,
    /// Since the last checkpoint: the pieces that were put, the bytes of their index, the bytes stored
    /// before it, and its time.
    fresh: HashSet<PieceId>,
    index_len: usize,
    checkpoint: (u64, Instant),
}

/// The way to one volume.
#[derive(Clone)]
pub(super) struct Outlet {
    pub(super) number: u32,
    volume: Volume,
    tagging: Arc<dyn Tagging>,
    share: Option<Share>,
    /// What it had when this was opened.
    bytes: u64,
}

/// A stripe that the server has, and that no version has yet.
pub(super) struct Sent {
    pub(super) stripe: pb::Stripe,
    pub(super) rows: Rows,
    pub(super) bytes_sent: u64,
    /// Its packs, if it is kept twice, and so belongs in the cache.
    pub(super) packs: Vec<Vec<u8>>,
}

/// Does `attempt` again, after a random pause, while it loses races with other homes.
pub(super) fn restarting<T>(
    work: &Work,
    mut attempt: impl FnMut() -> Result<T, Error>,
) -> Result<T, Error> {
    for round in 1..RESTARTS {
        match attempt() {
            Err(Error::LostRace | Error::Superseded | Error::CommitRefused(_)) => {}
            result => return result,
        }
        let pause = Duration::from_millis(u64::from(random::<1>()[0]) * u64::from(round));
        work.wait(async {
            tokio::time::sleep(pause).await;
            Ok(())
        })?;
    }
    attempt()
}

impl Outlet {
    pub(super) async fn open(
        volume: Volume,
        number: u32,
        share: Option<Share>,
    ) -> Result<Self, Error> {
        let tagging = volume.tagging(&volume.secret(), None, None).await?;
        Ok(Self { number, volume, tagging, share, bytes: 0 })
    }

    pub(super) async fn send(self, content: Vec<u8>, twice: bool) -> Result<Sent, Error> {
        self.send_or_adopt(content, twice, None).await
    }

    /// With `adopted`, the content is those frames of that folder, and only recipes are sent.
    async fn send_or_adopt(
        self,
        content: Vec<u8>,
        twice: bool,
        adopted: Option<(pb::PlaceFolder, Vec<pb::Frame>)>,
    ) -> Result<Sent, Error> {
        let (stripe, all) = pack::split(&content, twice)?;
        drop(content);
        let recipes =
            adopted.map(|(folder, frames)| pack::recipes(&folder, (&stripe, &all), &frames));
        let packs = if twice { all[..stripe.packs as usize].to_vec() } else { Vec::new() };
        let (rows, first, bytes_sent) = self
            .volume
            .send_stripe(self.tagging, self.share, all, recipes.unwrap_or_default())
            .await?;
        let stripe = pb::Stripe { volume: self.number, first: first.to_vec(), ..stripe };
        Ok(Sent { stripe, rows, bytes_sent, packs })
    }
}

impl Writer {
    /// What is not given stays as the head has it.
    pub(super) fn new(
        work: &Work,
        first: &Volume,
        compression: Option<u32>,
        volume_size: Option<u64>,
    ) -> Result<Self, Error> {
        work.wait(first.finish_draft())?;
        let mut reader = Reader::open(work, first)?;
        reader.epoch = Some(reader.current_epoch());
        let volume_size = volume_size.unwrap_or(reader.head.volume_size);
        let level = compression.unwrap_or(reader.head.compression);
        Ok(Self {
            packers: [(level, false), (USUAL_LEVEL, true)]
                .map(|(level, twice)| Packer::new(level, twice, volume_size)),
            reader,
            volume_size,
            bytes_sent: 0,
            bytes_to_others: 0,
            merges: false,
            puts_all: false,
            target: None,
            sent: Vec::new(),
            sending: None,
            offered: Vec::new(),
            bytes_stored: 0,
            fresh: HashSet::new(),
            index_len: 0,
            checkpoint: (0, Instant::now()),
        })
    }

    /// For work that is right only if no other home commits meanwhile. It fails if one does.
    pub(super) fn alone(work: &Work, first: &Volume) -> Result<Self, Error> {
        let mut writer = Self::new(work, first, None, None)?;
        writer.reader.follows = false;
        Ok(writer)
    }

    pub(super) fn work(&self) -> Work {
        self.reader.packs.work.clone()
    }

    /// Whether it is time for a checkpoint.
    pub(super) fn is_due(&self) -> bool {
        let ([least, most], (before, time)) = (CHECKPOINT_BYTES, self.checkpoint);
        self.bytes_stored - before >= (self.bytes_stored / 16).clamp(least, most)
            || self.fresh.len() >= CHECKPOINT_PIECES
            || self.index_len >= CHECKPOINT_INDEX
            || (self.fresh.len() + self.index_len > 0 && time.elapsed() >= CHECKPOINT_TIME)
    }

    /// Keeps a further copy of a piece, unless that has been done since the last checkpoint.
    pub(super) fn put_again(&mut self, sort: Sort, id: PieceId, piece: &[u8]) -> Result<(), Error> {
        if self.fresh.insert(id) {
            self.packers[sort as usize].add(&self.reader.packs.work, id, piece);
            self.drain(sort, false)?;
        }
        Ok(())
    }

    /// Sends all that has been put.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        self.keep_new()?;
        self.drain(Sort::Content, true)?;
        self.drain(Sort::Node, true)?;
        self.settle()?;
        self.fresh.clear();
        (self.index_len, self.checkpoint) = (0, (self.bytes_stored, Instant::now()));
        Ok(())
    }

    /// Sends one stripe now.
    pub(super) fn send(
        &mut self,
        to: &Outlet,
        content: Vec<u8>,
        twice: bool,
    ) -> Result<Sent, Error> {
        let sent = self.work().wait(to.clone().send(content, twice))?;
        Ok(self.note(sent))
    }

    pub(super) fn outlet(&mut self, number: u32) -> Result<Outlet, Error> {
        let (first, share) = (self.reader.first(), self.reader.packs.share());
        self.work().wait(async {
            if number == 0 {
                return Outlet::open(first.clone(), number, share).await;
            }
            let volume = members::member(first, number).await?;
            volume.finish_draft().await?;
            Outlet::open(volume, number, share).await
        })
    }

    fn keep_new(&mut self) -> Result<(), Error> {
        let offered = std::mem::take(&mut self.offered);
        let ids = Vec::from_iter(offered.iter().map(|(_, id, _)| *id));
        for ((sort, id, piece), places) in offered.iter().zip(self.reader.places_of_each(&ids)?) {
            if places.is_empty() || self.puts_all {
                self.put_again(*sort, *id, piece)?;
            }
        }
        Ok(())
    }

    /// One stripe is on its way while the next is gathered.
    fn drain(&mut self, sort: Sort, flush: bool) -> Result<(), Error> {
        let work = self.work();
        while let Some(packed) = self.packers[sort as usize].next(&work, flush)? {
            self.dispatch(packed, sort)?;
        }
        Ok(())
    }

    /// Sets a stripe on its way, once the one before has arrived.
    pub(super) fn dispatch(
        &mut self,
        Packed { frames, content, .. }: Packed,
        sort: Sort,
    ) -> Result<(), Error> {
        self.settle()?;
        let added: u64 = self.sent.iter().map(|(_, rows)| rows.bytes()).sum();
        if self.target.as_ref().is_some_and(|it| it.bytes + added >= self.volume_size) {
            self.commit_sent(&Default::default(), &|_| ())?;
        }
        let target = match self.target.take() {
            Some(target) => target,
            None => self.choose_target()?,
        };
        let place = self.reader.packs.place().filter(|_| sort == Sort::Content);
        let (adopted, target) =
            (place.map(|it| (it, frames.clone())), self.target.insert(target).clone());
        let sending = target.send_or_adopt(content, sort == Sort::Node, adopted);
        self.sending = Some((frames, self.work().spawn(sending)));
        Ok(())
    }

    /// Waits for the stripe that is on its way, which is then the last that has been `sent`.
    pub(super) fn settle(&mut self) -> Result<(), Error> {
        let Some((frames, sending)) = self.sending.take() else { return Ok(()) };
        let sent = self.work().join(sending)?;
        let (Sent { stripe, rows, .. }, written) =
            (self.note(sent), self.reader.packs.first.stored.number());
        self.index_len += frames.iter().map(Message::encoded_len).sum::<usize>();
        self.sent.push((pb::IndexedStripe { stripe: Some(stripe), frames, written }, rows));
        Ok(())
    }

    fn note(&mut self, mut sent: Sent) -> Sent {
        self.bytes_sent += sent.bytes_sent;
        self.bytes_stored += sent.rows.bytes();
        for (number, pack) in (0..).zip(std::mem::take(&mut sent.packs)) {
            self.reader.packs.cache.add_pack(&sent.stripe.first, number, &pack);
        }
        sent
    }

    /// The first volume with an eighth of its room left, or a new one.
    fn choose_target(&mut self) -> Result<Outlet, Error> {
        let (head, most) = (self.reader.head.clone(), self.volume_size - self.volume_size / 8);
        let pinned = head.volumes.iter().map(|pin| pin.bytes);
        for (number, bytes) in
            (0..).zip([self.reader.packs.first.bytes()].into_iter().chain(pinned))
        {
            if bytes <= most && self.can_build_on(number)? {
                return Ok(Outlet { bytes, ..self.outlet(number)? });
            }
        }
        let number = head.volumes.len() as u32 + 1;
        let (outlet, begun) = (self.outlet(number)?, self.reader.packs.volume(number)?);
        Ok(Outlet { bytes: begun.as_deref().map_or(0, Striped::bytes), ..outlet })
    }

    fn can_build_on(&mut self, number: u32) -> Result<bool, Error> {
        if number == 0 {
            return Ok(true);
        }
        self.reader.persist(|reader| match reader.packs.volume(number)? {
            Some(volume) => Ok(!reader.packs.work.wait(volume.stored.is_lost())?),
            None => Ok(false),
        })
    }
}

impl Sink for Writer {
    fn put(&mut self, sort: Sort, piece: &[u8]) -> Result<PieceId, Error> {
        let id = self.reader.packs.keys.id(sort, piece);
        self.offered.push((sort, id, piece.into()));
        if self.offered.len() >= LOOKED_UP_AT_ONCE {
            self.keep_new()?;
        }
        Ok(id)
    }
}
