//! Checking every byte of a collection, and repairing it.
//!
//! Parity and other providers bring back the very chunks that were lost. A local folder cannot, since zstd's output is not
//! stable between versions. So its pieces go into new packs, and the damaged stripes are given up.

use std::{
    collections::HashSet,
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Verdict};
use holdproof_runtime::blocking;
use ignore::gitignore::Gitignore;

use super::{
    Collection,
    hurt::{Damage, Hurt},
    members,
    piece::{Found, PieceId, Sort},
    read::Reader,
    spread,
    take::{Source, Store, Taker},
    tidy::Plan,
    tree::{Nodes, Sink},
    work::Work,
    write::{Writer, restarting},
};
use crate::{
    damage::{Checked, Repaired},
    error::Error,
    volume::{Volume, audit::Note, copies::Copies, survey::Method, turn::Turn},
};

/// A local folder that may have lost pieces.
pub(super) struct Original {
    pub(super) root: PathBuf,
    pub(super) excluded: Gitignore,
    pub(super) one_file_system: bool,
    /// Its snapshot has just been taken, so what it has is at the paths that are hurt.
    pub(super) is_as_stored: bool,
}

/// Keeps only the pieces that are wanted.
struct Rescue<'a> {
    writer: &'a mut Writer,
    wanted: &'a mut HashSet<PieceId>,
}

impl Original {
    pub(super) fn excludes(&self, path: &[u8], is_folder: bool) -> bool {
        self.excluded.matched(OsStr::from_bytes(path), is_folder).is_ignore()
    }
}

impl Collection {
    pub(crate) async fn check(&self, method: Method) -> Result<Checked, Error> {
        let mut attempts = 1..8;
        let checked = loop {
            match members::group(&self.first).await?.check(method).await {
                Err(Error::Superseded) if attempts.next().is_some() => {}
                checked => break checked?,
            }
        };
        self.name_files(checked).await
    }

    pub(crate) async fn repair(&self, from: Option<&Path>) -> Result<Repaired, Error> {
        // An adopted file must be put back where it was.
        let from = from.filter(|_| self.first.place().is_none());
        let Some(root) = from.map(Path::to_owned) else { return repair(self, None).await };
        let fence = self.first.home.fence.clone();
        let original = blocking(move || {
            fence.check_folder(&root)?;
            let excluded = Gitignore::empty();
            Ok::<_, Error>(Original { root, excluded, one_file_system: false, is_as_stored: false })
        });
        repair(self, Some(original.await?.into())).await
    }

    async fn name_files(&self, checked: Checked) -> Result<Checked, Error> {
        if checked.verdict == Verdict::Passed {
            return Ok(checked);
        }
        let (first, lost) = (self.first.clone(), checked.lost.clone());
        let hurt = Work::run(move |work| {
            restarting(&work, || {
                let mut reader = Reader::open(&work, &first)?;
                reader.follows = false;
                let damage = Damage::new(&mut reader, &lost)?;
                Hurt::find(&mut reader, &damage)
            })
        });
        match hurt.await {
            Ok(hurt) => Ok(Checked { damaged_files: hurt.into_files(), ..checked }),
            // What has been found stands, though it has no names.
            Err(error) => {
                let unnamed = |reason| format!("{reason}; no file can be named, because {error}");
                Ok(Checked { reason: checked.reason.map(unnamed), ..checked })
            }
        }
    }
}

pub(super) async fn repair(
    collection: &Collection,
    original: Option<Arc<Original>>,
) -> Result<Repaired, Error> {
    let first = collection.first.clone();
    let mut bytes_sent = overtake_lost_versions(&first).await?;
    let mut group = members::group(&first).await?;
    let (mut checked, mut was_damaged, mut chunks) = (Checked::nothing(), bytes_sent > 0, 0);
    let mut hurt = None;
    for volume in group.all() {
        let mended = volume.load_latest().await?.mend(None).await?;
        hurt = hurt.or((mended.checked.verdict != Verdict::Passed).then(|| volume.clone()));
        (was_damaged, chunks) = (was_damaged || mended.was_damaged, chunks + mended.chunks);
        bytes_sent += mended.bytes_sent;
        checked.add(mended.checked);
    }
    let checked = checked.despite(group.missing.take());
    if checked.verdict == Verdict::Passed {
        return group.unsure.map_or(Ok(Repaired { checked, was_damaged, chunks, bytes_sent }), Err);
    }
    if first.load_latest().await?.is_lost().await? {
        return Err(Error::HeadLost);
    }
    let noting = first.noting(Note { repaired: checked.damaged_chunks, accepted: 0 });
    let (lost, turn) = (checked.lost.clone(), Copies::take_turn_at(&first).await?);
    let room = hurt.as_ref().unwrap_or(&first).load_latest().await?.room(|id| lost.contains(id));
    let replace = move |work: Work| {
        let _turn = work.wait(first.take_turn())?;
        let mut sent = 0;
        let replaced = restarting(&work, || {
            let mut writer = Writer::alone(&work, &first)?;
            let replaced = replace(&mut writer, &lost, original.as_deref());
            sent += writer.bytes_sent;
            replaced
        });
        match replaced {
            // The last check says what is left.
            Ok(()) | Err(Error::Damaged(_)) => Ok(sent),
            Err(error) => Err(error),
        }
    };
    let replaced = room.during(async { Work::run(replace).await });
    bytes_sent += replaced.await? + pass_on(&collection.first, turn).await;
    let last = Collection { first: noting, ..collection.clone() }.check(Method::Proofs).await?;
    chunks += checked.damaged_chunks.saturating_sub(last.damaged_chunks);
    Ok(Repaired { checked: last, was_damaged: true, chunks, bytes_sent })
}

/// After a recovery from a server that had gone back, a volume cannot be checked until it has a
/// version with a higher number than the lost one. The head's pins then say if anything is missing.
async fn overtake_lost_versions(first: &Volume) -> Result<u64, Error> {
    let mut lost = HashSet::new();
    for volume in members::group(first).await?.all() {
        lost.extend(volume.lost_version().await?.map(|_| volume.original()));
    }
    if lost.is_empty() {
        return Ok(0);
    }
    let (copy, first, turn) = (first, first.clone(), Copies::take_turn_at(first).await?);
    let overtake = move |work: Work| {
        let _turn = work.wait(first.take_turn())?;
        let mut writer = Writer::new(&work, &first, None, None)?;
        for number in 1..=writer.reader.head.volumes.len() as u32 {
            if lost.contains(&writer.reader.packs.keys.volume(number)) {
                writer.restripe_member(number, &HashSet::new(), &[])?;
            }
        }
        writer.commit(&|_| ()).map(|()| writer.bytes_sent)
    };
    let sent = copy.load().await?.room(|_| false).during(async { Work::run(overtake).await });
    Ok(sent.await? + pass_on(copy, turn).await)
}

/// Ends a change of one copy, and has the others follow. One that cannot shows as behind.
async fn pass_on(first: &Volume, turn: Option<Turn>) -> u64 {
    match turn.map(drop) {
        Some(()) => spread::level(first).await.map_or(0, |spread| spread.bytes_sent),
        None => 0,
    }
}

/// Stores again what the original has of the lost pieces, and gives up the stripes that this frees.
fn replace(
    writer: &mut Writer,
    lost: &HashSet<ChunkId>,
    original: Option<&Original>,
) -> Result<(), Error> {
    let damage = Damage::new(&mut writer.reader, lost)?;
    // A listing that comes back may show more that is lost.
    for original in std::iter::from_fn(|| original) {
        let mut hurt = Hurt::find(&mut writer.reader, &damage)?;
        let wanted = hurt.pieces.len();
        let is_below = |path: &[u8]| {
            let folders = (0..path.len()).filter(|at| *at == 0 || path[*at] == b'/');
            folders.map(|at| &path[..at]).chain([path]).any(|it| hurt.files.contains_key(it))
        };
        let is_above = |path: &[u8]| {
            let start = [path, b"/"].concat();
            hurt.files.range(start.clone()..).next().is_some_and(|(it, _)| it.starts_with(&start))
        };
        let mut rescue = Rescue { writer, wanted: &mut hurt.pieces };
        rescue.search(original, &|path| is_below(path) || is_above(path))?;
        let is_at_its_path = rescue.wanted.len() < wanted;
        if !original.is_as_stored {
            rescue.search(original, &|_| true)?;
        }
        if hurt.pieces.len() < wanted {
            writer.commit(&|_| ())?;
        }
        if !is_at_its_path {
            break;
        }
    }
    // Nothing that only an unfinished snapshot has is worth a failed audit.
    if writer.reader.head.checkpoint.is_some() {
        writer.commit(&|head| head.checkpoint = None)?;
    }
    let head = writer.reader.head.clone();
    if let Ok(plan) = Plan::new(&mut writer.reader, &head, &damage)? {
        plan.carry_out(writer, &damage)?;
    }
    // All that is left of these is at the server, but not in a version that the head can rely on.
    let mut lost = Vec::new();
    for number in 1..=head.volumes.len() as u32 {
        let volume = writer.reader.packs.volume(number)?;
        let is_lost = volume.map_or(Ok(true), |it| writer.work().wait(it.stored.is_lost()))?;
        lost.extend(is_lost.then_some(number));
    }
    writer.sweep(&lost)?;
    _ = writer.prune_cache();
    Ok(())
}

impl Rescue<'_> {
    /// Cuts the files at the paths that are `wanted`, as a snapshot would.
    fn search(&mut self, original: &Original, wanted: &dyn Fn(&[u8]) -> bool) -> Result<(), Error> {
        if self.wanted.is_empty() {
            return Ok(());
        }
        let leaves_out =
            &|path: &[u8], is_folder| original.excludes(path, is_folder) || !wanted(path);
        let Original { root, one_file_system, .. } = original;
        let source = &Source { root, leaves_out, one_file_system: *one_file_system, reread: true };
        let (work, home) = (&self.writer.work(), &self.writer.reader.first().home.clone());
        let keys = self.writer.reader.packs.keys.clone();
        match (Taker { work, home, keys, source, store: self, checker: None }).take([None, None]) {
            Err(Error::Stopped) if self.wanted.is_empty() => Ok(()),
            taken => taken.map(drop),
        }
    }
}

impl Sink for Rescue<'_> {
    /// Stops the search when nothing more is wanted.
    fn put(&mut self, sort: Sort, piece: &[u8]) -> Result<PieceId, Error> {
        let id = self.writer.reader.packs.keys.id(sort, piece);
        if self.wanted.remove(&id) {
            self.writer.put_again(sort, id, piece)?;
        }
        if self.writer.is_due() {
            self.writer.commit(&|_| ())?;
        }
        if self.wanted.is_empty() { Err(Error::Stopped) } else { Ok(id) }
    }
}

impl Nodes for Rescue<'_> {
    fn node(&mut self, id: PieceId) -> Result<Found<pb::Node>, Error> {
        self.writer.node(id)
    }
}

impl Store for Rescue<'_> {}
