//! Taking a snapshot: storing the tree, and mending what the server has lost of it.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_proto::v1 as pb;
use holdproof_records::{Secret, Share, Timestamp, Verdict, random};
use holdproof_runtime::{ProviderName, blocking};
use holdproof_schemes::scheme_name;

use super::{
    Collection, Snapshot,
    piece::{Found, Keys, PieceId, Sort},
    read::Reader,
    repair::{Original, repair},
    spread::{Spread, change},
    steps::{begin, begin_check, claim, is_in_doubt, patterns, remove_if_unused},
    take::{Skipped, Source, Store, Taker, Tally},
    tree::{Nodes, Sink},
    work::Work,
    write::{Writer, restarting},
};
use crate::{
    damage::Repaired,
    error::{Error, malformed},
    fixity::{Check, Checker},
    home::Home,
    name::Name,
    volume::{
        Site, Volume,
        copies::{Copies, CopyState},
        turn::Turn,
    },
};

/// How to take a snapshot. Start from the default, and change what you need.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SnapshotOptions {
    /// What to leave out, as in the lines of a `.gitignore` at the top of the folder.
    pub exclude: Vec<String>,
    /// Store as empty any folder that another file system is mounted on.
    pub one_file_system: bool,
    /// Read files even if they look unchanged.
    pub reread: bool,
    /// The zstd level, up to 19, or 0 for none. The collection keeps it; at first it is 3.
    pub compression: Option<u32>,
    /// When a volume is full: from 1 MiB to 1 TiB. The collection keeps it; at first it is 256 GiB.
    pub volume_size: Option<u64>,
    /// For a new collection: the names of audit schemes, in order of preference.
    pub schemes: Vec<String>,
    /// For a new collection: store this much more, from which lost packs can be rebuilt.
    pub parity: Option<Share>,
    /// The providers to keep it at, beside those that have it. A new one goes to `storage` by default.
    pub to: Vec<ProviderName>,
    /// What to hold the files to. All of them are then read, and any mismatch is an error.
    pub check: Option<Check>,
    /// Read and count, and store nothing.
    pub dry_run: bool,
}

/// A snapshot that the server has given its receipt for, unless it was a dry run.
#[derive(Debug)]
#[must_use = "it may be partial, or its collection damaged"]
#[non_exhaustive]
pub struct Taken {
    /// Of the collection.
    pub name: Name,
    /// The new one.
    pub snapshot: Snapshot,
    /// The one that it was compared with.
    pub previous: Option<Snapshot>,
    /// The entries that only the new one has.
    pub added: u64,
    /// See [`Change::Changed`](crate::Change::Changed).
    pub changed: u64,
    /// The entries that only the previous one has.
    pub removed: u64,
    /// Of chunks and tags.
    pub bytes_sent: u64,
    /// What the folder has, and the snapshot does not, though no pattern left it out.
    pub skipped: Vec<Skipped>,
    /// Whether another scheme or other parity was asked for than the collection has.
    pub keeps_terms: bool,
    /// If damage was known, or the closing audit found some: what a repair from the folder made of
    /// it. An error means that the collection could not be checked.
    pub repaired: Result<Option<Repaired>, Error>,
    /// Where each copy stands; none for a dry run.
    pub copies: Vec<CopyState>,
}

/// One snapshot that is to be taken.
#[derive(Clone)]
struct Job {
    home: Arc<Home>,
    name: Name,
    original: Arc<Original>,
    options: SnapshotOptions,
    checker: Option<Checker>,
    id: Vec<u8>,
    time: Timestamp,
}

/// Hashes pieces, and keeps none.
struct Dry(Keys, Option<Reader>);

pub(crate) async fn snapshot(
    site: &Site,
    path: &Path,
    name: Option<Name>,
    options: &SnapshotOptions,
) -> Result<Taken, Error> {
    let excluded = patterns(
        options.exclude.iter().cloned().chain(options.check.iter().flat_map(Check::excludes)),
    )?;
    let (offer, checker) =
        (options.offer(&site.home.registry)?, begin_check(site, &options.check).await?);
    let (fence, root) = (site.home.fence.clone(), path.to_owned());
    let name = blocking(move || fence.check(&root).and_then(|()| name_of(&root, name))).await?;
    let (root, one_file_system) = (path.to_owned(), options.one_file_system);
    let original = Original { root, excluded, one_file_system, is_as_stored: true };
    let first = claim(site, &name, offer, options).await?;
    site.home.progress.begin(None);
    let (id, time) = (random::<8>().to_vec(), site.home.db.now());
    let job = Job {
        home: site.home.clone(),
        name,
        original: original.into(),
        options: options.clone(),
        checker,
        id,
        time,
    };
    let first = match first {
        Some(first) if first.place().is_some() => return Err(Error::IsAdopted),
        Some(first) if !options.dry_run => first,
        Some(first) if first.record.version > 0 => {
            return job.run(Some(Copies::source(&first, false).await?), None).await;
        }
        _ => return job.run(None, None).await,
    };
    let work = |lead: Volume| {
        let job = job.clone();
        async move {
            let turn = begin(&lead, &job.name, options, None).await?;
            job.run(Some(lead.current().await?), Some(turn)).await
        }
    };
    let Spread { done: mut taken, mut copies, bytes_sent } = match change(&first, true, work).await
    {
        Err(error @ Error::Mismatched(_)) => return remove_if_unused(&first).await.and(Err(error)),
        spread => spread?,
    };
    taken.bytes_sent += bytes_sent;
    for copy in copies.current().await? {
        let collection = Collection::new(job.name.clone(), copy.clone(), true);
        let repaired = mend_any_loss(&collection, job.original.clone()).await;
        taken.bytes_sent += repaired.iter().flatten().map(|it| it.bytes_sent).sum::<u64>();
        match repaired {
            Ok(None) => {}
            Err(error) if copies.are_several() => copies.blame(copy.id(), error),
            Ok(Some(it)) if copies.are_several() && it.checked.verdict != Verdict::Passed => {
                copies.blame(copy.id(), Error::NotMended(it.clone().into()));
                taken.repaired = Ok(Some(it));
            }
            repaired if matches!(taken.repaired, Ok(None)) => taken.repaired = repaired,
            _ => {}
        }
    }
    // Only a repair changes where they stand. A later version from another home is that home's to pass on.
    let copies = if matches!(taken.repaired, Ok(None)) { copies } else { copies.reread().await? };
    Ok(Taken { copies: copies.into_states(), ..taken })
}

impl Job {
    /// Adds the snapshot to the copy that begins with `first`. With no `turn`, it only counts.
    async fn run(self, first: Option<Volume>, turn: Option<Turn>) -> Result<Taken, Error> {
        let Self { home, name, original, options, checker, id, time } = self;
        let keeps_terms = first.as_ref().map_or(Ok(false), |first| options.differ_from(first))?;
        let taken = Work::run(move |work| {
            let leaves_out = &|path: &[u8], is_folder| original.excludes(path, is_folder);
            let (one_file_system, reread) =
                (options.one_file_system, options.reread || checker.is_some());
            let source = &Source { root: &original.root, leaves_out, one_file_system, reread };
            let take = |store: &mut dyn Store, keys, head: &pb::Head| {
                let previous = head.snapshots.last();
                let earlier = [previous.and_then(|it| it.root.clone()), head.checkpoint.clone()];
                let (work, home, checker) = (&work, &home, checker.clone());
                let (root, tally) =
                    Taker { work, home, keys, source, store, checker }.take(earlier)?;
                let (id, root, partial) = (id.clone(), Some(root), tally.is_partial());
                let snapshot = pb::Snapshot { id, time: time.0, root, partial };
                let taken = Taken::new(&name, &snapshot, previous, tally)?;
                Ok::<_, Error>((snapshot, taken))
            };
            let (Some(first), Some(_turn)) = (&first, turn) else {
                let reader = first.map(|first| Reader::open(&work, &first)).transpose()?;
                let (keys, head) = match &reader {
                    Some(reader) => (reader.packs.keys.clone(), reader.head.clone()),
                    None => (Keys::new(&Secret::random()), Default::default()),
                };
                return Ok(take(&mut Dry(keys.clone(), reader), keys, &head)?.1);
            };
            let mut bytes_sent = 0;
            let taken = restarting(&work, || {
                let mut writer =
                    Writer::new(&work, first, options.compression, options.volume_size)?;
                let (keys, head) = (writer.reader.packs.keys.clone(), writer.reader.head.clone());
                let taken = take(&mut writer, keys, &head).and_then(|(snapshot, taken)| {
                    writer.commit(&|head| options.conclude(head, &snapshot)).map(|()| taken)
                });
                bytes_sent += writer.bytes_sent + writer.bytes_to_others;
                let taken = taken?;
                // The snapshot is stored, and the cache is only the larger for it if this fails.
                _ = writer.prune_cache();
                Ok(taken)
            })?;
            Ok(Taken { bytes_sent, ..taken })
        });
        Ok(Taken { keeps_terms, ..taken.await? })
    }
}

fn name_of(root: &Path, given: Option<Name>) -> Result<Name, Error> {
    let real: PathBuf = root.canonicalize().map_err(Error::at(root))?;
    if !real.is_dir() {
        return Err(Error::FolderNeeded(root.into()));
    }
    let own = root.file_name().or(real.file_name()).map(OsStr::as_bytes).ok_or(Error::Unnamed);
    given.map_or_else(|| Ok(Name::new(own?)?), Ok)
}

/// A snapshot sends only new pieces, and so relies on the server for the rest. Now, while their
/// source is at hand, is the time to find that it has lost some.
async fn mend_any_loss(
    collection: &Collection,
    original: Arc<Original>,
) -> Result<Option<Repaired>, Error> {
    match is_in_doubt(&collection.first).await? {
        true => repair(collection, Some(original)).await.map(Some),
        false => Ok(None),
    }
}

impl SnapshotOptions {
    fn differ_from(&self, first: &Volume) -> Result<bool, Error> {
        let (scheme, parity) = (scheme_name(&first.record.scheme), first.manifest()?.parity);
        Ok(!(self.schemes.is_empty() || self.schemes.iter().any(|it| it == scheme))
            || self.parity.is_some_and(|share| parity.is_none_or(|it| it.share != share)))
    }

    fn conclude(&self, head: &mut pb::Head, snapshot: &pb::Snapshot) {
        // A commit whose receipt was lost may have gone through.
        if head.snapshots.iter().all(|it| it.id != snapshot.id) {
            head.snapshots.push(snapshot.clone());
        }
        head.checkpoint = None;
        head.volume_size = self.volume_size.unwrap_or(head.volume_size);
        head.compression = self.compression.unwrap_or(head.compression);
    }
}

impl Taken {
    fn new(
        name: &Name,
        snapshot: &pb::Snapshot,
        previous: Option<&pb::Snapshot>,
        Tally { added, changed, removed, skipped }: Tally,
    ) -> Result<Self, Error> {
        Ok(Self {
            name: name.clone(),
            snapshot: Snapshot::of(snapshot)?,
            previous: previous.map(Snapshot::of).transpose()?,
            added,
            changed,
            removed,
            bytes_sent: 0,
            skipped,
            keeps_terms: false,
            repaired: Ok(None),
            copies: Vec::new(),
        })
    }

    /// Whether it has less than half of the entries, or of the bytes, that the previous one has. A disk
    /// that is not mounted looks like that.
    pub fn dropped_most(&self) -> bool {
        let Snapshot { entries, size, .. } = self.snapshot;
        let is_less = |now: u64, before| now.saturating_mul(2) < before;
        self.previous.is_some_and(|it| is_less(entries, it.entries) || is_less(size, it.size))
    }
}

impl Nodes for Writer {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        self.reader.node(id)
    }
}

impl Store for Writer {
    fn wants_checkpoint(&self) -> bool {
        self.is_due()
    }

    fn checkpoint(&mut self, root: pb::Entry) -> Result<(), Error> {
        self.commit_and_pass_on(&|head| head.checkpoint = Some(root.clone()))
    }
}

impl Nodes for Dry {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        self.1.as_mut().ok_or_else(|| malformed("listing"))?.node(id)
    }
}

impl Sink for Dry {
    fn put(&mut self, sort: Sort, piece: &[u8]) -> Result<PieceId, Error> {
        Ok(self.0.id(sort, piece))
    }
}

impl Store for Dry {}
