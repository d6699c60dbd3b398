//! Writing out a snapshot, or a part of one. One thread fetches and checks, and another writes.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read, Write},
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{Arc, mpsc},
};

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::Verdict;
use holdproof_runtime::files;

use super::{
    Collection, Snapshot, open_at,
    piece::PieceId,
    place::{InPlace, Piece},
    read::Reader,
    tree::{Next, Parts},
    walk::{Step, Walk},
    work::{Emit, Work},
};
use crate::{
    damage::{DamagedFile, worse},
    disk::{
        fence::Fence,
        plant::{Growing, Planter},
        restore::Restore,
        target::{GetOptions, Target},
    },
    error::{Error, malformed},
    volume::download::Fault,
};

/// The packs for this much are asked for together.
const BATCH_BYTES: u64 = 8 << 20;
const BATCH_STEPS: usize = 4096;

/// What has been written out of a snapshot. Every byte of it has been checked.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use = "it may lack damaged files"]
#[non_exhaustive]
pub struct Restored {
    /// Which one.
    pub snapshot: Snapshot,
    /// The files, folders and links that are in place. As in a snapshot, the top folder does not count.
    pub entries: u64,
    /// The bytes of those files.
    pub size: u64,
    /// The chunks that were damaged or unreadable, and came from parity or from their second copy.
    pub rebuilt_chunks: u64,
    /// What was left out, or with `salvage` has zeros in place of what is lost.
    pub damaged_files: Vec<DamagedFile>,
    /// `Passed` with none of those, `Unanswered` if the server only could not read them, else `Failed`.
    pub verdict: Verdict,
    /// The entries that this disk, or this user, could not give all their attributes and hard links.
    pub lacking_attributes: u64,
    /// The number of a later version of the collection that the server has lost, and gone back from.
    pub lost_version: Option<u64>,
}

/// What the writing thread is to do. Paths are within the collection.
enum Order {
    Enter(Vec<u8>, pb::Entry),
    Leave,
    /// A file or a link, whose content comes next, and then `End`.
    Begin(Vec<u8>, pb::Entry),
    /// At this offset. It is empty until it has been fetched.
    Content(u64, pb::Part, Vec<u8>),
    End,
    /// Of the file that has begun, or else of the listing of the folder with this path.
    Lost(Vec<u8>, Fault),
}

/// The writing thread.
struct Planting<'a> {
    planter: Planter,
    salvage: bool,
    failed: Emit<'a, (Vec<u8>, Error)>,
    done: Restored,
    /// How deep it is in folders that could not be made.
    skipping: usize,
    file: Option<Begun>,
}

struct Begun {
    path: Vec<u8>,
    entry: pb::Entry,
    growing: Growing,
    is_whole: bool,
}

impl Collection {
    /// Writes out what the snapshot has at `path`, which is empty for all of it. What is damaged, or
    /// cannot be written, stops nothing else; `failed` hears of the latter, with its path.
    pub async fn get(
        &self,
        snapshot: &str,
        path: &[u8],
        target: Target,
        options: GetOptions,
        failed: &mut (dyn FnMut(&[u8], Error) + Send),
    ) -> Result<Restored, Error> {
        let (first, snapshot, path) = (self.source().await?, snapshot.to_owned(), path.to_vec());
        let each = |(path, error): (Vec<u8>, Error)| failed(&path, error);
        Work::stream(each, move |work, failed| {
            let (mut reader, snapshot, entry) = open_at(&work, &first, &snapshot, &path)?;
            let (fence, done) = (first.home.fence.clone(), Restored::new(&reader, snapshot)?);
            let above = Restore::new(fence.clone(), HashMap::new());
            let place = above.make_way_for_tree(&target)?;
            let name = place.file_name().ok_or_else(|| Error::NotAFile(place.clone()))?;
            first.home.progress.begin(Some(entry.size));
            let walk = Walk::new(pb::Entry { name: name.as_bytes().into(), ..entry }, &path);
            let (orders, queue) = mpsc::sync_channel(1);
            let (fetched, planted) = std::thread::scope(|scope| {
                let (place, replace) = (&place, target.replace);
                let planting =
                    scope.spawn(move || plant(queue, place, replace, fence, options, failed, done));
                let fetched = fetch(&mut reader, walk, move |batch| {
                    orders.send(batch).map_err(|_| Error::Stopped)
                });
                (fetched, planting.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            });
            let done = Restored { rebuilt_chunks: reader.packs.rebuilt, ..planted? };
            fetched.and_then(|()| above.finish()).map(|()| done)
        })
        .await
    }

    /// Writes one file into something that is open, such as a pipe. Only checked bytes are written, but
    /// those before any damage cannot be taken back.
    pub async fn get_into(
        &self,
        snapshot: &str,
        path: &[u8],
        out: File,
        options: GetOptions,
    ) -> Result<Restored, Error> {
        let mut out = self.first.home.fence.check_output(out)?;
        let (first, snapshot, path) = (self.source().await?, snapshot.to_owned(), path.to_vec());
        Work::run(move |work| {
            let (mut reader, snapshot, entry) = open_at(&work, &first, &snapshot, &path)?;
            let (size, mut done, mut written) = (entry.size, Restored::new(&reader, snapshot)?, 0);
            if entry.kind() != Kind::File {
                return Err(Error::FileNeeded);
            }
            let mut write = |offset: u64, bytes: &[u8]| {
                io::copy(&mut io::repeat(0).take(offset.saturating_sub(written)), &mut out)?;
                written = offset + bytes.len() as u64;
                out.write_all(bytes)
            };
            first.home.progress.begin(Some(size));
            fetch(&mut reader, Walk::new(entry, &path), |batch| {
                batch.into_iter().try_for_each(|order| match order {
                    Order::Content(offset, _, bytes) => {
                        write(offset, &bytes).map_err(Error::Output)
                    }
                    Order::End => write(size, &[]).map_err(Error::Output),
                    Order::Lost(_, fault) if options.salvage => {
                        done.lose(&path, &fault);
                        Ok(())
                    }
                    Order::Lost(_, Fault::Damaged(reason)) => Err(Error::ChunkLost(reason)),
                    Order::Lost(_, fault) => Err(fault.into()),
                    Order::Enter(..) | Order::Leave | Order::Begin(..) => Ok(()),
                })
            })?;
            // A full disk or a quota may show only now.
            if out.metadata().is_ok_and(|it| it.is_file()) {
                out.sync_data().map_err(Error::Output)?;
            }
            Ok(Restored { entries: 1, size, rebuilt_chunks: reader.packs.rebuilt, ..done })
        })
        .await
    }
}

impl Restored {
    fn new(reader: &Reader, snapshot: Snapshot) -> Result<Self, Error> {
        Ok(Self {
            snapshot,
            entries: 0,
            size: 0,
            rebuilt_chunks: 0,
            damaged_files: Vec::new(),
            verdict: Verdict::Passed,
            lacking_attributes: 0,
            lost_version: reader.packs.work.wait(reader.first().lost_version())?,
        })
    }

    fn lose(&mut self, path: &[u8], fault: &Fault) {
        let is_damage = matches!(fault, Fault::Damaged(_));
        self.verdict =
            worse(self.verdict, if is_damage { Verdict::Failed } else { Verdict::Unanswered });
        if self.damaged_files.last().is_none_or(|last| last.path != path) {
            self.damaged_files
                .push(DamagedFile { path: path.into(), snapshots: vec![self.snapshot.id] });
        }
    }
}

/// Goes through the tree, and gives `send` the orders for it, with their content.
fn fetch(
    reader: &mut Reader,
    mut walk: Walk,
    mut send: impl FnMut(Vec<Order>) -> Result<(), Error>,
) -> Result<(), Error> {
    let (mut batch, mut bytes, mut file) = (Vec::new(), 0, None::<(Parts, u64)>);
    let mut filling = Vec::new();
    loop {
        let order = match &mut file {
            Some((parts, offset)) => {
                let (at, next) = (*offset, parts.next(reader)?);
                if let Next::Item(part) | Next::Lost(part, _) = &next {
                    *offset = offset.checked_add(part.len).ok_or_else(|| malformed("listing"))?;
                }
                match next {
                    Next::Item(hole) if hole.piece.is_empty() => continue,
                    Next::Item(part) => {
                        bytes += part.len;
                        Order::Content(at, part, Vec::new())
                    }
                    Next::Lost(_, fault) => Order::Lost(walk.path.clone(), fault),
                    Next::End => {
                        file = None;
                        Order::End
                    }
                }
            }
            None => match walk.next(reader)? {
                None => return send(fill(reader, batch, &mut filling)?),
                Some(Step::Entry(it)) if it.kind() == Kind::Folder => {
                    Order::Enter(walk.path.clone(), it)
                }
                Some(Step::Entry(entry)) => {
                    file = Some((Parts::of(&entry), 0));
                    Order::Begin(walk.path.clone(), entry)
                }
                Some(Step::Leave) => Order::Leave,
                Some(Step::Lost(fault)) => Order::Lost(walk.path.clone(), fault),
            },
        };
        batch.push(order);
        if bytes >= BATCH_BYTES || batch.len() >= BATCH_STEPS {
            reader.packs.work.check()?;
            send(fill(reader, std::mem::take(&mut batch), &mut filling)?)?;
            bytes = 0;
        }
    }
}

/// `path` is that of the last file that has begun.
fn fill(
    reader: &mut Reader,
    mut batch: Vec<Order>,
    path: &mut Vec<u8>,
) -> Result<Vec<Order>, Error> {
    let id = |order: &Order| match order {
        Order::Content(_, part, _) => Some(PieceId::parse(&part.piece)),
        _ => None,
    };
    let ids: Vec<PieceId> = batch.iter().filter_map(id).collect::<Result<_, _>>()?;
    let (mut found, mut lacking) = (reader.contents(&ids)?, Vec::new());
    let mut contents = ids.iter().zip(&mut found);
    for order in &batch {
        if let Order::Begin(next, _) = order {
            path.clone_from(next);
        } else if let Order::Content(offset, part, _) = order
            && let Some((id, found @ Err(_))) = contents.next()
        {
            let range = pb::FileRange {
                path: path.clone(),
                size: 0,
                offset: *offset,
                len: part.len as u32,
            };
            lacking.push((Piece { range, id: *id }, found));
        }
    }
    if !lacking.is_empty() {
        InPlace::of(reader).into_iter().for_each(|place| place.recover(&mut lacking));
    }

    let wanting = batch.iter_mut().filter(|order| matches!(order, Order::Content(..)));
    for (order, found) in wanting.zip(found) {
        let Order::Content(_, part, bytes) = order else { continue };
        reader.first().home.progress.advance(part.len);
        match found {
            Ok(piece) if piece.len() as u64 == part.len => *bytes = piece,
            Ok(_) => return Err(malformed("listing")),
            Err(fault) => *order = Order::Lost(Vec::new(), fault),
        }
    }
    Ok(batch)
}

fn plant(
    queue: mpsc::Receiver<Vec<Order>>,
    place: &Path,
    replace: bool,
    fence: Arc<Fence>,
    GetOptions { salvage }: GetOptions,
    failed: Emit<'_, (Vec<u8>, Error)>,
    done: Restored,
) -> Result<Restored, Error> {
    let planter = Planter::new(files::parent(place), replace, fence)?;
    let mut planting = Planting { planter, salvage, failed, done, skipping: 0, file: None };
    let mut is_in_file = false;
    for (number, order) in queue.into_iter().flatten().enumerate() {
        let is_of_file = is_in_file;
        is_in_file =
            matches!(order, Order::Begin(..)) || (is_in_file && !matches!(order, Order::End));
        match planting.follow(order, is_of_file) {
            Ok(()) => {}
            // All the rest would fail too.
            Err((_, error)) if number == 0 || is_full(&error) => return Err(error),
            Err(failure) => (planting.failed)(failure)?,
        }
    }
    let Planting { planter, mut done, .. } = planting;
    planter.finish(place.file_name().unwrap_or_default().as_bytes())?;
    done.damaged_files.sort_by(|one, other| one.path.cmp(&other.path));
    done.damaged_files.dedup();
    Ok(Restored { lacking_attributes: planter.lacking_attributes, ..done })
}

fn is_full(error: &Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    matches!(error, Error::Io(_, it) if matches!(it.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem))
}

impl Planting<'_> {
    /// Fails with the path of what could not be written.
    fn follow(&mut self, order: Order, is_of_file: bool) -> Result<(), (Vec<u8>, Error)> {
        match order {
            Order::Enter(..) if self.skipping > 0 => self.skipping += 1,
            Order::Leave if self.skipping > 0 => self.skipping -= 1,
            _ if self.skipping > 0 => {}
            Order::Enter(path, entry) => {
                self.planter
                    .enter(entry)
                    .inspect_err(|_| self.skipping = 1)
                    .map_err(|it| (path, it))?;
                self.done.entries += u64::from(self.planter.depth() > 1);
            }
            Order::Leave => self.planter.leave(),
            Order::Begin(path, entry) => match self.planter.begin(&entry) {
                Ok(Some(growing)) => {
                    self.file = Some(Begun { path, entry, growing, is_whole: true })
                }
                Ok(None) => self.count(&entry),
                Err(error) => return Err((path, error)),
            },
            Order::Content(offset, _, bytes) => {
                let Some(mut file) = self.file.take() else { return Ok(()) };
                match file.growing.write_at(&bytes, offset) {
                    Ok(()) => self.file = Some(file),
                    Err(error) => {
                        return Err((
                            file.path,
                            Error::Io(self.planter.path_of(&file.entry), error),
                        ));
                    }
                }
            }
            Order::Lost(path, fault) if !is_of_file => self.done.lose(&path, &fault),
            Order::Lost(_, fault) => {
                let Some(file) = &mut self.file else { return Ok(()) };
                file.is_whole = false;
                self.done.lose(&file.path, &fault);
            }
            Order::End => {
                let file = self.file.take().filter(|file| file.is_whole || self.salvage);
                let Some(Begun { path, entry, growing, is_whole }) = file else { return Ok(()) };
                self.planter.place(growing, &entry, is_whole).map_err(|error| (path, error))?;
                self.count(&entry);
            }
        }
        Ok(())
    }

    fn count(&mut self, entry: &pb::Entry) {
        self.done.entries += 1;
        self.done.size = self.done.size.saturating_add(entry.size);
    }
}
