//! A collection: a tree with its history, in one or more volumes. docs/formats.md has the format.
//!
//! Files and listings are cut into *pieces*, each kept once. Pieces are compressed in *frames*, and
//! frames are joined into *stripes*, whose rows are *packs*. *Indexes* say where each piece is. The
//! *head* lists the snapshots, the indexes and the other volumes.

pub(crate) mod adopt;
mod cache;
pub(crate) mod choose;
mod commit;
mod decode;
pub(crate) mod forget;
#[cfg(feature = "fuzz")]
pub(crate) mod fuzz;
mod hurt;
pub(crate) mod members;
mod pack;
mod packs;
mod piece;
mod pins;
pub(crate) mod place;
mod read;
mod repair;
pub(crate) mod restore;
pub(crate) mod snapshot;
pub(crate) mod spread;
mod steps;
pub(crate) mod take;
mod tidy;
mod tree;
pub(crate) mod walk;
mod work;
mod write;

use holdproof_proto::v1::{self as pb, entry::Kind};
use holdproof_records::Timestamp;

use self::{
    choose::choose,
    read::Reader,
    walk::{Change, Step, Walk},
    work::Work,
};
use crate::{
    error::{Error, malformed},
    name::{Name, SnapshotId},
    progress::EachFile,
    volume::{Volume, copies::Copies},
};

/// The snapshots of a folder. To audit, delegate, repair or remove it, take it as a
/// [`File`](crate::File).
#[derive(Clone)]
pub struct Collection {
    name: Name,
    first: Volume,
    /// Whether it is read from this copy, and not from whichever is current.
    is_confined: bool,
}

/// A folder as it was at one time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// What it goes by.
    pub id: SnapshotId,
    /// When it began.
    pub time: Timestamp,
    /// The files, folders and links in it.
    pub entries: u64,
    /// The bytes of its files.
    pub size: u64,
    /// Whether something in the folder could not be read, and is not in it.
    pub partial: bool,
}

/// Something in a snapshot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    /// What it is.
    pub kind: EntryKind,
    /// The bytes of a file, or of all files below a folder.
    pub size: u64,
    /// Its Unix permission bits.
    pub mode: u32,
    /// When it was last written.
    pub modified: Timestamp,
}

/// See [`Listed`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum EntryKind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link, and where it points.
    Link(Vec<u8>),
}

impl Snapshot {
    fn of(pb::Snapshot { id, time, root, partial }: &pb::Snapshot) -> Result<Self, Error> {
        let (Ok(id), Some(root)) = (id[..].try_into(), root) else { return Err(malformed("head")) };
        let (id, time, partial) = (SnapshotId(id), Timestamp(*time), *partial);
        Ok(Self { id, time, entries: root.entries, size: root.size, partial })
    }

    fn all(head: &pb::Head) -> Result<Vec<Self>, Error> {
        head.snapshots.iter().map(Self::of).collect()
    }
}

impl Listed {
    fn of(entry: pb::Entry) -> Self {
        let millis = entry.modified.saturating_mul(1000);
        let modified = Timestamp(millis.saturating_add((entry.modified_nanos / 1_000_000).into()));
        let kind = match entry.kind() {
            Kind::File => EntryKind::File,
            Kind::Folder => EntryKind::Folder,
            Kind::Link => EntryKind::Link(entry.target),
        };
        Self { kind, size: entry.size, mode: entry.mode, modified }
    }
}

impl Collection {
    pub(crate) fn new(name: Name, first: Volume, is_confined: bool) -> Self {
        Self { name, first, is_confined }
    }

    /// The first volume of the copy to read from.
    async fn source(&self) -> Result<Volume, Error> {
        Copies::source(&self.first, self.is_confined).await
    }

    /// What the owner calls it.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// If it is adopted: the place's name, and any path in it.
    pub fn place(&self) -> Option<Vec<u8>> {
        self.first.place().map(place::spelled)
    }

    /// Oldest first.
    pub async fn snapshots(&self) -> Result<Vec<Snapshot>, Error> {
        let first = self.source().await?;
        Work::run(move |work| Snapshot::all(&Reader::open(&work, &first)?.head)).await
    }

    /// The snapshot that `word` stands for: an id or a unique start of one, `latest`, or a date or time
    /// for the newest at or before it. A time with no offset is in UTC.
    pub async fn snapshot(&self, word: &str) -> Result<Snapshot, Error> {
        let all = self.snapshots().await?;
        Ok(all[choose(&all, word)?])
    }

    /// Goes through all that a snapshot has below `path`, or the one file there. `each` gets its path
    /// within the collection, and an error for a folder whose listing cannot be had.
    pub async fn list(
        &self,
        snapshot: &str,
        path: &[u8],
        each: EachFile<'_, Listed>,
    ) -> Result<Snapshot, Error> {
        let (first, snapshot, path) = (self.source().await?, snapshot.to_owned(), path.to_vec());
        let each = |(path, listed): (Vec<u8>, _)| each(&path, listed);
        Work::stream(each, move |work, emit| {
            let (mut reader, snapshot, entry) = open_at(&work, &first, &snapshot, &path)?;
            let mut walk = Walk::new(entry, &path);
            while let Some(step) = walk.next(&mut reader)? {
                match step {
                    Step::Entry(top) if top.kind() == Kind::Folder && walk.path == path => {}
                    Step::Entry(entry) => emit((walk.path.clone(), Ok(Listed::of(entry))))?,
                    Step::Lost(fault) => emit((walk.path.clone(), Err(fault.into())))?,
                    Step::Leave => {}
                }
            }
            Ok(snapshot)
        })
        .await
    }

    /// Goes through the paths that differ between two snapshots.
    pub async fn diff(
        &self,
        snapshots: [&str; 2],
        each: &mut (dyn FnMut(Change, &[u8]) + Send),
    ) -> Result<[Snapshot; 2], Error> {
        let (first, [old, new]) = (self.source().await?, snapshots.map(str::to_owned));
        let each = |(change, path): (Change, Vec<u8>)| each(change, &path);
        Work::stream(each, move |work, emit| {
            let mut reader = Reader::open(&work, &first)?;
            let ((old, old_root), (new, new_root)) =
                (hold(&mut reader, &old)?, hold(&mut reader, &new)?);
            walk::diff(&mut reader, [&old_root, &new_root], emit)?;
            Ok([old, new])
        })
        .await
    }
}

/// Chooses a snapshot for the reader to stay with, and gives its root.
fn hold(reader: &mut Reader, word: &str) -> Result<(Snapshot, pb::Entry), Error> {
    let all = Snapshot::all(&reader.head)?;
    let at = choose(&all, word)?;
    reader.needs.push(all[at].id.0.into());
    Ok((all[at], reader.head.snapshots[at].root.clone().unwrap_or_default()))
}

fn open_at(
    work: &Work,
    first: &Volume,
    snapshot: &str,
    path: &[u8],
) -> Result<(Reader, Snapshot, pb::Entry), Error> {
    let mut reader = Reader::open(work, first)?;
    let (snapshot, root) = hold(&mut reader, snapshot)?;
    let entry = tree::find(&mut reader, root, path)?.ok_or(Error::NotInSnapshot(snapshot.id))?;
    Ok((reader, snapshot, entry))
}
