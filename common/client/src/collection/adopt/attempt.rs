//! One attempt at an adoption, on one head, from the survey to the commit.

use std::collections::HashSet;

use holdproof_records::ChunkId;
use ignore::gitignore::Gitignore;

use super::{
    AdoptOptions, Adopted, Job,
    inventory::{Inventory, State},
    local::Local,
    log_changes,
};
use crate::{
    collection::{
        Snapshot,
        hurt::Damage,
        pack::Packer,
        place::{InPlace, Piece},
        steps::patterns,
        take::Skipped,
        tidy::Plan,
        work::Work,
        write::{Writer, restarting},
    },
    error::Error,
    fixity::{Check, Checker, Findings},
    progress::Notice,
    volume::{Volume, stripes::StripeId},
};

/// What sets a second round apart from the first.
#[derive(Clone, Default)]
pub(super) struct Round {
    /// The chunks that a check has found damaged.
    pub(super) lost: HashSet<ChunkId>,
    /// Whether to accept a file that has other bytes under the same time, which nobody is likely to
    /// have meant.
    pub(super) accepts_rot: bool,
}

pub(super) struct Adopting<'a> {
    pub(super) job: &'a Job,
    pub(super) round: &'a Round,
    pub(super) writer: Writer,
    pub(super) place: InPlace,
    pub(super) local: Option<Local>,
    /// The patterns, and what they match.
    pub(super) exclude: Vec<String>,
    pub(super) excluded: Gitignore,
    pub(super) checker: Option<Checker>,
    pub(super) inventory: Inventory,
    pub(super) lost_indexes: Vec<StripeId>,
    pub(super) packer: Packer,
    /// Of the stripe that is on its way.
    pub(super) flying: Vec<Piece>,
    /// What differs from the baseline.
    pub(super) flawed: Findings,
    /// What keeps anything from being committed.
    pub(super) mismatches: Findings,
    pub(super) skipped: Vec<Skipped>,
}

impl<'a> Adopting<'a> {
    pub(super) fn new(job: &'a Job, round: &'a Round, mut writer: Writer) -> Result<Self, Error> {
        let AdoptOptions { exclude, check, volume_size, .. } = &job.options;
        let mut exclude =
            if exclude.is_empty() { &writer.reader.head.exclude } else { exclude }.clone();
        let implied = Vec::from_iter(
            check.iter().flat_map(Check::excludes).filter(|it| !exclude.contains(it)),
        );
        exclude.extend(implied);
        (writer.merges, writer.volume_size) = (true, volume_size.unwrap_or(writer.volume_size));
        Ok(Self {
            job,
            round,
            place: InPlace::of(&writer.reader).ok_or(Error::OtherPlace)?,
            local: job.local()?,
            excluded: patterns(exclude.clone())?,
            exclude,
            checker: job.checker.clone(),
            inventory: Inventory::new()?,
            lost_indexes: Vec::new(),
            packer: Packer::new(0, false, writer.volume_size),
            flying: Vec::new(),
            flawed: Findings::default(),
            mismatches: Findings::default(),
            skipped: Vec::new(),
            writer,
        })
    }

    pub(super) fn run(mut self, first: &Volume) -> Result<Adopted, Error> {
        let damage = if self.round.lost.is_empty() {
            Damage::default()
        } else {
            Damage::new(&mut self.writer.reader, &self.round.lost)?
        };
        self.load(&damage)?;
        self.survey()?;
        self.find_local_extras()?;
        self.gather()?;
        self.mismatches.extend(self.checker.take().map(Checker::finish).unwrap_or_default());
        self.move_neighbours()?;
        self.check_still_mounted()?;
        if !self.mismatches.is_empty() {
            return self.refuse(first);
        }
        let (snapshot, added) = self.conclude()?;

        let Self { job, writer, place, inventory, flawed, skipped, .. } = self;
        let (mut damaged_files, mut accepted_files) = (Vec::new(), Vec::new());
        for file in flawed.into_list() {
            let is_kept = inventory.get(&file.path)?.is_some_and(|it| it.state == State::Kept);
            if is_kept { &mut damaged_files } else { &mut accepted_files }.push(file);
        }
        let tidied = tidy(&place.work, first, &damage).unwrap_or_else(|error| {
            job.home.progress.notice(Notice::AdoptionNotTidied(error));
            0
        });
        Ok(Adopted {
            name: job.name.clone(),
            snapshot: Snapshot::of(&snapshot)?,
            added,
            bytes_sent: writer.bytes_sent + writer.bytes_to_others + tidied,
            damaged_files,
            accepted_files,
            skipped,
            checked: Ok(None),
            copies: Vec::new(),
        })
    }

    /// The baseline stays as it was, so whatever differs from it is damage.
    fn refuse(mut self, first: &Volume) -> Result<Adopted, Error> {
        let (work, flawed) = (self.place.work.clone(), std::mem::take(&mut self.flawed));
        self.take_back(Writer::alone(&work, first)?)?;
        self.writer.sweep(&[])?;
        work.wait(log_changes(first, flawed.len()))?;
        if !self.job.options.accept {
            self.mismatches.extend(flawed);
        }
        Err(Error::Mismatched(self.mismatches.into_list()))
    }
}

/// Frees the listings of earlier baselines, and any stripe that a crash has left in no index. Gives the
/// bytes that took.
fn tidy(work: &Work, first: &Volume, damage: &Damage) -> Result<u64, Error> {
    restarting(work, || {
        let mut writer = Writer::alone(work, first)?;
        let head = writer.reader.head.clone();
        Plan::new(&mut writer.reader, &head, damage)??.carry_out(&mut writer, damage)?;
        _ = writer.prune_cache();
        Ok(writer.bytes_sent)
    })
}
