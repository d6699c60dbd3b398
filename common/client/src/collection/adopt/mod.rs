//! Adopting a folder where it lies: a collection with one snapshot, its *baseline*, whose packs the
//! server makes from the files of a place.
//!
//! Each run [surveys](survey) the place, [gathers](gather) what is new, and [commits](conclude). The
//! indexes say which bytes of which file each frame is, so they are all that an interrupted run needs.

mod attempt;
mod baseline;
mod conclude;
mod gather;
mod inventory;
mod local;
mod send;
mod survey;

use std::{path::PathBuf, sync::Arc, time::Duration};

use holdproof_proto::v1 as pb;
use holdproof_records::{Secret, Timestamp, Verdict};
use holdproof_runtime::{ProviderName, text};
use holdproof_verifier::ledger;

use self::{
    attempt::{Adopting, Round},
    local::Local,
};
use super::{
    Collection, Snapshot,
    piece::Keys,
    place::{self, InPlace},
    snapshot::SnapshotOptions,
    spread::{Spread, change_at},
    steps::{begin, begin_check, claim, is_in_doubt, patterns, remove_if_unused},
    take::Skipped,
    work::Work,
    write::{Writer, restarting},
};
use crate::{
    catalog,
    damage::{Checked, Mismatch},
    error::Error,
    fixity::{Check, Checker},
    home::Home,
    name::Name,
    progress::Notice,
    volume::{
        Site, Volume,
        audit::Note,
        copies::{Copies, CopyState},
        group::Group,
        survey::Method,
    },
};

/// How to adopt. Start from the default, and change what you need.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct AdoptOptions {
    /// Who offers the place. For a new collection it is `storage` by default.
    pub provider: Option<ProviderName>,
    /// A local copy of the folder, to read in place of a download. The two must have the same files.
    /// Those that an earlier run has adopted are not read again, and so are not compared.
    pub from: Option<PathBuf>,
    /// What to leave out, as in the lines of a `.gitignore`. The collection keeps these until it is given others.
    pub exclude: Vec<String>,
    /// What to hold the files to. Any mismatch is an error.
    pub check: Option<Check>,
    /// Take files that have changed or gone as the new baseline. One whose time stamp has not changed is
    /// taken only once it is known as damage, and with nothing else.
    pub accept: bool,
    /// As for a [snapshot](SnapshotOptions::schemes).
    pub schemes: Vec<String>,
    /// As for a [snapshot](SnapshotOptions::volume_size).
    pub volume_size: Option<u64>,
}

/// An adoption that the server has given its receipt for.
#[derive(Debug)]
#[must_use = "files may have changed or gone"]
#[non_exhaustive]
pub struct Adopted {
    /// Of the collection.
    pub name: Name,
    /// The baseline as it is now.
    pub snapshot: Snapshot,
    /// The entries that are new to it.
    pub added: u64,
    /// Of recipes, tags and listings, and of chunks to other copies.
    pub bytes_sent: u64,
    /// Files that have changed or gone, and that the baseline still has as they were.
    pub damaged_files: Vec<Mismatch>,
    /// Those that it no longer has so.
    pub accepted_files: Vec<Mismatch>,
    /// What could not be read. The baseline keeps whatever it had there.
    pub skipped: Vec<Skipped>,
    /// If damage was known, or the closing audit found some: the last check of every byte. An error means
    /// that the collection could not be checked.
    pub checked: Result<Option<Checked>, Error>,
    /// Where each copy stands.
    pub copies: Vec<CopyState>,
}

/// One adoption that is to be made.
struct Job {
    home: Arc<Home>,
    name: Name,
    folder: pb::PlaceFolder,
    options: AdoptOptions,
    checker: Option<Checker>,
    time: Timestamp,
}

pub(crate) async fn adopt(
    site: &Site,
    place: &[u8],
    name: Option<Name>,
    options: &AdoptOptions,
) -> Result<Adopted, Error> {
    let folder = place::parse(place)?;
    let last = place::spelled(folder.clone()).rsplit(|byte| *byte == b'/').next().map(Name::new);
    let name = name.map(Ok).or(last).ok_or(Error::Unnamed)??;
    patterns(options.exclude.clone())?;
    let (home, checker) = (site.home.clone(), begin_check(site, &options.check).await?);
    let job = Arc::new(Job {
        time: home.db.now(),
        home,
        name,
        folder,
        options: options.clone(),
        checker,
    });
    let first = job.claim(site).await?;
    site.home.progress.begin(None);

    let adopted = job.adopt_and_check(&first).await;
    if matches!(adopted, Ok(_) | Err(Error::Mismatched(_))) {
        let ended = async { Copies::known(&first).await?.pause(Duration::ZERO).await };
        if let Err(error @ Error::Unreachable(_)) = ended.await {
            site.home.progress.notice(Notice::PauseNotEnded(error));
        }
    }
    if matches!(adopted, Err(Error::Mismatched(_) | Error::NothingToAdopt)) {
        remove_if_unused(&first).await?;
    }
    adopted
}

impl Job {
    /// What a snapshot would be given, as far as the two share their steps.
    fn terms(&self) -> SnapshotOptions {
        let AdoptOptions { provider, schemes, volume_size, .. } = self.options.clone();
        SnapshotOptions {
            to: Vec::from_iter(provider),
            schemes,
            volume_size,
            compression: Some(0),
            ..Default::default()
        }
    }

    /// The first volume of the copy that is in place. No name is taken for a place that is not there.
    async fn claim(self: &Arc<Self>, site: &Site) -> Result<Volume, Error> {
        let (terms, wanted) = (self.terms(), self.options.provider.as_ref());
        let offer = terms.offer(&site.home.registry)?;
        let known = catalog::find(&mut site.home.db.read().await?, &self.name).await?;
        if let Some(entry) = known.filter(|entry| entry.record.version > 0) {
            let copies = Copies::known(&site.volume(entry.record)).await?.all;
            let is_it = |it: &Volume| {
                it.is_in_place()
                    && it.place().as_ref() == Some(&self.folder)
                    && wanted.is_none_or(|name| *name == it.record.provider)
            };
            return copies.into_iter().map(|it| it.volume).find(is_it).ok_or(Error::OtherPlace);
        }
        let (job, provider) = (self.clone(), site.named(&terms.to).await?.swap_remove(0).provider);
        Work::run(move |work| {
            job.local()?;
            let place = InPlace {
                work,
                provider,
                folder: job.folder.clone(),
                keys: Keys::new(&Secret::random()),
            };
            match place.list(b"", |_| Err(Error::Stopped)) {
                Err(Error::Stopped) => Ok(()),
                listed => Err(listed?.map_or(Error::NothingToAdopt, survey::unread)),
            }
        })
        .await?;
        claim(site, &self.name, offer, &terms).await?.ok_or(Error::Gone)
    }

    fn local(&self) -> Result<Option<Local>, Error> {
        self.options
            .from
            .as_ref()
            .map(|root| Local::open(root, self.home.fence.clone()))
            .transpose()
    }

    /// A stamp does not show that a file has rotted, nor that the server has lost a recipe. So if an audit
    /// has failed, or does now, a second round is given the damaged chunks.
    async fn adopt_and_check(self: &Arc<Self>, first: &Volume) -> Result<Adopted, Error> {
        let was_damaged = is_known_as_damaged(first).await?;
        let mut adopted = self.round(first, Round::default()).await?;
        adopted.checked = self.check(first, &adopted, false).await;
        let lost = match &adopted.checked {
            Ok(Some(it)) if it.verdict == Verdict::Failed && !it.lost.is_empty() => it.lost.clone(),
            _ => return Ok(adopted),
        };
        let accepts_rot = was_damaged && adopted.accepted_files.is_empty();
        // Whatever becomes of this, the first round is committed.
        let mut second = match self.round(first, Round { lost, accepts_rot }).await {
            Ok(second) => second,
            Err(Error::Mismatched(damaged_files)) => {
                return Ok(Adopted { damaged_files, ..adopted });
            }
            Err(error) => {
                self.home.progress.notice(Notice::AdoptionNotTidied(error));
                return Ok(adopted);
            }
        };
        second.checked = self.check(first, &second, true).await;
        second.accepted_files.extend(adopted.accepted_files);
        second.accepted_files.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(Adopted {
            added: adopted.added + second.added,
            bytes_sent: adopted.bytes_sent + second.bytes_sent,
            ..second
        })
    }

    /// Logs the damage that the adoption has found. If there is none, it audits, and checks every byte
    /// where that is called for or `is_wanted`.
    async fn check(
        &self,
        first: &Volume,
        adopted: &Adopted,
        is_wanted: bool,
    ) -> Result<Option<Checked>, Error> {
        let first = first.current().await?;
        log_changes(&first, adopted.damaged_files.len()).await?;
        if !adopted.damaged_files.is_empty() && (is_wanted || !self.options.accept) {
            return Ok(None);
        }
        let noting =
            first.noting(Note { repaired: 0, accepted: adopted.accepted_files.len() as u64 });
        if !is_wanted && !is_in_doubt(&noting).await? {
            return Ok(None);
        }
        let collection =
            Collection::new(self.name.clone(), if is_wanted { noting } else { first }, true);
        collection.check(Method::Proofs).await.map(Some)
    }

    async fn round(self: &Arc<Self>, first: &Volume, round: Round) -> Result<Adopted, Error> {
        let work = |lead: Volume| {
            let (job, round) = (self.clone(), round.clone());
            async move {
                let turn = begin(&lead, &job.name, &job.terms(), Some(job.folder.clone())).await?;
                let lead = lead.current().await?;
                Work::run(move |work| {
                    let _turn = turn;
                    let attempt =
                        || Adopting::new(&job, &round, Writer::alone(&work, &lead)?)?.run(&lead);
                    match restarting(&work, attempt) {
                        // The other copies must follow what was taken back.
                        refused @ Err(Error::Mismatched(_)) => Ok(refused),
                        adopted => adopted.map(Ok),
                    }
                })
                .await
            }
        };
        let Spread { done, copies, bytes_sent } =
            change_at(first, Some(first.id()), false, work).await?;
        done.map(|it| Adopted {
            bytes_sent: it.bytes_sent + bytes_sent,
            copies: copies.into_states(),
            ..it
        })
    }
}

/// Whether a check of the owner's own has failed, and none has cleared that.
async fn is_known_as_damaged(first: &Volume) -> Result<bool, Error> {
    let group = Group::known(first).await?;
    let mut conn = first.home.db.read().await?;
    for volume in group.all() {
        if ledger::standing(&mut conn, volume.id()).await?.is_damaged() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Logs as damage that so many files, if any, differ from the baseline.
async fn log_changes(first: &Volume, files: usize) -> Result<(), Error> {
    if files > 0 {
        let reason =
            format!("{} changed or missing in its place", text::count(files as u64, "file"));
        first.log_damage(&first.current().await?.load().await?.watched, &reason).await;
    }
    Ok(())
}
