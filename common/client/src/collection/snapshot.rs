//! Taking a snapshot: finding or making its collection, storing the tree, and checking the result.

use std::{
    ffi::OsStr,
    ops::RangeInclusive,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Secret, Share, Timestamp, Verdict, random};
use holdproof_runtime::{ProviderName, blocking};
use holdproof_schemes::{Plugin, Profile, Registry, plan::Strength, scheme_name};
use holdproof_verifier::health;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::{
    Collection, Snapshot, commit, members,
    pack::USUAL_LEVEL,
    piece::{Found, Keys, PieceId, Sort},
    read::Reader,
    repair::{Original, repair},
    spread::{self, Spread, change},
    take::{Skipped, Source, Store, Taker, Tally},
    tree::{Nodes, Sink},
    work::Work,
    write::{Writer, restarting},
};
use crate::{
    catalog::{self, Record},
    damage::Repaired,
    error::{Error, malformed},
    home::Home,
    name::Name,
    progress::Notice,
    volume::{
        Site, Volume,
        copies::{Copies, CopyState},
        group::Group,
        placing::Placing,
        turn::Turn,
    },
};

const USUAL_VOLUME: u64 = 256 << 30;
/// The first volume must have room for indexes too, within the 2 TiB of a record table.
const VOLUME_SIZES: RangeInclusive<u64> = 1 << 20..=1 << 40;
const MAX_LEVEL: u32 = 19;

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
    let (excluded, offer) = (options.patterns()?, options.offer(&site.home.registry)?);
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
        id,
        time,
    };
    let first = match first {
        Some(first) if !options.dry_run => first,
        Some(first) if first.record.version > 0 => {
            return job.run(Some(Copies::source(&first, false).await?), None).await;
        }
        _ => return job.run(None, None).await,
    };
    let work = |lead: Volume| {
        let job = job.clone();
        async move {
            let turn = begin(&lead, &job.name, options).await?;
            job.run(Some(lead.current().await?), Some(turn)).await
        }
    };
    let Spread { done: mut taken, mut copies, bytes_sent } = change(&first, true, work).await?;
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
        let Self { home, name, original, options, id, time } = self;
        let keeps_terms = first.as_ref().map_or(Ok(false), |first| options.differ_from(first))?;
        let taken = Work::run(move |work| {
            let leaves_out = &|path: &[u8], is_folder| original.excludes(path, is_folder);
            let SnapshotOptions { one_file_system, reread, .. } = options;
            let source = &Source { root: &original.root, leaves_out, one_file_system, reread };
            let take = |store: &mut dyn Store, keys, head: &pb::Head| {
                let previous = head.snapshots.last();
                let earlier = [previous.and_then(|it| it.root.clone()), head.checkpoint.clone()];
                let (root, tally) =
                    Taker { work: &work, home: &home, keys, source, store }.take(earlier)?;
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

/// The first volume of some copy of the collection, which gets its rows in the catalog if need be. A
/// dry run gets `None` for a new name.
async fn claim(
    site: &Site,
    name: &Name,
    offer: Vec<Arc<dyn Plugin>>,
    options: &SnapshotOptions,
) -> Result<Option<Volume>, Error> {
    let (db, sites) = (&site.home.db, site.named(&options.to).await?);
    loop {
        let Some(entry) = catalog::find(&mut db.read().await?, name).await? else {
            site.check_relatives(name, false).await?;
            let (Placing { site, scheme }, id) =
                (Placing::agree(&sites, &offer).await?, FileId::random());
            if options.dry_run {
                return Ok(None);
            }
            let record = Record { collection: Some(id), ..site.new_record(id, &scheme.profile()) };
            catalog::reserve(db, name, &record).await?;
            continue;
        };
        let first = site.volume(entry.record);
        first.record.collection.ok_or(Error::NotACollection)?;
        if options.dry_run {
            return Ok(Some(first));
        }
        // An earlier attempt may have chosen otherwise.
        let is_wanted = offer.iter().any(|scheme| scheme.profile().id() == first.record.scheme)
            && sites.iter().any(|site| site.provider.name == first.record.provider);
        if first.record.version == 0 && !is_wanted {
            let _turn = first.take_turn().await?;
            if first.current().await?.record.version == 0 {
                first.abandon().await?;
            }
            continue;
        } else if !options.to.is_empty() {
            first.add_copies(&sites).await?;
        }
        return Ok(Some(first));
    }
}

/// Takes the turn of a first volume, and gives it an empty head if it has none.
async fn begin(first: &Volume, name: &Name, options: &SnapshotOptions) -> Result<Turn, Error> {
    let (turn, first) = (first.take_turn().await?, first.current().await?);
    if first.record.version == 0 {
        let head = pb::Head {
            volume_size: options.volume_size.unwrap_or(USUAL_VOLUME),
            compression: options.compression.unwrap_or(USUAL_LEVEL),
            ..Default::default()
        };
        commit::create(&first, name.bytes(), options.parity, &head).await?;
    }
    Ok(turn)
}

/// A snapshot sends only new pieces, and so relies on the server for the rest. Now, while their
/// source is at hand, is the time to find that it has lost some.
async fn mend_any_loss(
    collection: &Collection,
    original: Arc<Original>,
) -> Result<Option<Repaired>, Error> {
    let mut group = members::group(&collection.first).await?;
    let joined = group.join_delegation().await;
    if let (Err(error), true) = (joined, group.first.record.delegation.is_open()) {
        group.first.home.progress.notice(Notice::VolumeNotDelegated(error));
    }
    if group.first.record.published && group.others.iter().any(|it| !it.record.published) {
        group.first.home.progress.notice(Notice::VolumeNotPublished);
    }
    let is_reported = auditor_sees_damage(&group).await;
    let audited = match group.audit(Strength::default()).await {
        Err(Error::CollectionRolledBack(_)) => None,
        audited => Some(audited?),
    };
    match audited {
        Some(it) if it.audit.verdict == Verdict::Superseded => Err(Error::HalfRemoved),
        Some(it) if it.audit.verdict == Verdict::Passed && !it.still_damaged && !is_reported => {
            Ok(None)
        }
        _ => repair(collection, Some(original)).await.map(Some),
    }
}

/// Its word only starts a check of our own. If it is away, that is no reason for one.
async fn auditor_sees_damage(group: &Group) -> bool {
    let delegated = group.all().filter(|it| it.record.delegation.is_open()).map(Volume::id);
    for ids in Vec::from_iter(delegated).chunks(1024) {
        let Ok(statuses) = group.first.home.auditor.statuses(ids).await else { break };
        if statuses.iter().any(|status| health::standing(status).is_damaged()) {
            return true;
        }
    }
    false
}

impl SnapshotOptions {
    fn patterns(&self) -> Result<Gitignore, Error> {
        let (mut patterns, invalid) =
            (GitignoreBuilder::new("."), |it: ignore::Error| Error::InvalidPattern(it.to_string()));
        for line in &self.exclude {
            patterns.add_line(None, line).map_err(invalid)?;
        }
        patterns.build().map_err(invalid)
    }

    /// Every format of each scheme that is wanted, if all options are in order.
    fn offer(&self, registry: &Registry) -> Result<Vec<Arc<dyn Plugin>>, Error> {
        if self.compression.is_some_and(|level| level > MAX_LEVEL) {
            return Err(Error::OutOfRange("the level of compression must be from 1 to 19"));
        } else if self.volume_size.is_some_and(|size| !VOLUME_SIZES.contains(&size)) {
            return Err(Error::OutOfRange("a volume's size must be from 1 MiB to 1 TiB"));
        }
        let mut names: Vec<&str> = self.schemes.iter().map(String::as_str).collect();
        if names.is_empty() {
            names.extend(registry.profiles().find(|it| unfit(it).is_none()).map(|it| it.name));
        }
        let formats: Result<Vec<_>, _> = names.iter().map(|name| registry.formats(name)).collect();
        let schemes = formats.map_err(Error::UnknownScheme)?.concat();
        let mut profiles = schemes.iter().map(|scheme| scheme.profile());
        profiles
            .find_map(|it| Some(Error::UnfitScheme(it.name, unfit(&it)?)))
            .map_or(Ok(schemes), Err)
    }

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

/// Why a scheme cannot keep a collection, if it cannot.
fn unfit(scheme: &Profile) -> Option<&'static str> {
    if !scheme.updates || scheme.counted() {
        Some("what it has stored cannot change, and each snapshot is a change")
    } else if scheme.reads_whole_file {
        Some("each audit would read all of it")
    } else {
        None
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
        self.commit(&|head| head.checkpoint = Some(root.clone()))?;
        let first = self.reader.first();
        self.bytes_to_others += self.work().wait(async { Ok(spread::keep_up(first).await) })?;
        Ok(())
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
