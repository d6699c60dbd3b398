//! The copies of one item: which are current, which are behind, and which to work on.

use std::time::Instant;

use futures::{StreamExt, stream::FuturesUnordered};
use holdproof_records::{FileId, Generation, GenerationId};
use holdproof_runtime::ProviderName;
use holdproof_verifier::ledger;

use super::{Volume, anywhere::SLOW, stored::AtServer, turn::Turn};
use crate::{catalog, error::Error, progress::Notice};

/// Where one copy of an item stands.
#[derive(Debug)]
#[non_exhaustive]
pub struct CopyState {
    /// Where it is.
    pub provider: ProviderName,
    /// What the services call it.
    pub id: FileId,
    /// Absent if it has all that the others have.
    pub lag: Option<Lag>,
    /// Whether no other copy can be worked out from it. That is not so under deduplication.
    pub is_distinct: bool,
    /// Why it could not be reached, brought up to date or found whole just now.
    pub trouble: Option<Error>,
}

/// How a copy differs from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lag {
    /// Another has a later version. That is nobody's fault, and the next change catches it up.
    Behind,
    /// It and another each have a change that the other lacks. Neither is overwritten.
    Forked,
}

/// The first volume of each copy.
pub(crate) struct Copies {
    pub(crate) all: Vec<Copy>,
}

pub(crate) struct Copy {
    pub(crate) volume: Volume,
    generation: Option<Generation>,
    pub(crate) trouble: Option<Error>,
    /// Its server has lost this version.
    is_lost: bool,
}

/// What the copies are looked at for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Once one will do, the others are not waited for long.
    Read,
    /// The caller has the [turn](Copies::take_turn), so commits that were left are finished.
    Write,
}

impl CopyState {
    /// That of one which is current.
    pub(crate) fn of(volume: &Volume) -> Self {
        let (provider, id) = (volume.record.provider.clone(), volume.id());
        let is_distinct = volume.profile().is_ok_and(|it| it.dedup.is_none());
        Self { provider, id, lag: None, is_distinct, trouble: None }
    }
}

impl Copies {
    /// As the catalog has them. There is at least one.
    pub(crate) async fn known(of: &Volume) -> Result<Self, Error> {
        let records = catalog::copies::of(&mut of.db().read().await?, of.original()).await?;
        let is_one = records.len() == 1;
        let copy = |record| {
            let volume = of.site().volume(record);
            let generation = if is_one { None } else { volume.generation()? };
            Ok(Copy { volume, generation, trouble: None, is_lost: false })
        };
        let all = records.into_iter().map(copy).collect::<Result<Vec<_>, Error>>()?;
        if all.is_empty() { Err(Error::Gone) } else { Ok(Self { all }) }
    }

    /// The one to read from: any that is current, or if the reading `is_confined`, this one by itself.
    pub(crate) async fn source(of: &Volume, is_confined: bool) -> Result<Volume, Error> {
        if is_confined {
            return of.check_is_stored().map(|()| of.alone());
        }
        Self::known(of).await?.look(Purpose::Read).await?.lead().await
    }

    pub(crate) fn are_several(&self) -> bool {
        self.all.len() > 1
    }

    /// Among the processes that share a home, the right to change any of them. One copy needs none.
    pub(crate) fn take_turn(&self) -> Result<Option<Turn>, Error> {
        self.are_several().then(|| Turn::take(&self.all[0].volume.item_lock_path())).transpose()
    }

    /// The same, for changing `copy` and no other. That must not make a fork.
    pub(crate) async fn take_turn_at(copy: &Volume) -> Result<Option<Turn>, Error> {
        let copies = Self::known(copy).await?;
        let (turn, copies) = (copies.take_turn()?, copies.look(Purpose::Write).await?);
        match copies.all.iter().find(|it| it.volume.id() == copy.id()).and_then(|it| copies.lag(it))
        {
            Some(Lag::Behind) => Err(Error::Behind(copy.record.provider.clone())),
            Some(Lag::Forked) | None => Ok(turn),
        }
    }

    /// Asks the server of each that has no trouble yet what it has, if there are several.
    pub(crate) async fn look(self, purpose: Purpose) -> Result<Self, Error> {
        if !self.are_several() {
            return Ok(self);
        }
        self.remember_tables().await?;
        let all = self.all.iter().map(|it| it.trouble.is_none()).collect();
        self.ask(all, purpose).await?.confirm_lags(purpose).await
    }

    /// Asks those that lag once more. One may only have answered before another home's change, and
    /// the others after it; writing elsewhere on that account would make a fork.
    pub(crate) async fn confirm_lags(self, purpose: Purpose) -> Result<Self, Error> {
        let lagging = Vec::from_iter(
            self.all.iter().map(|it| it.trouble.is_none() && self.lag(it).is_some()),
        );
        if lagging.contains(&true) { self.ask(lagging, purpose).await } else { Ok(self) }
    }

    async fn ask(mut self, chosen: Vec<bool>, purpose: Purpose) -> Result<Self, Error> {
        let asked = self.all.iter().enumerate().filter(|(at, _)| chosen[*at]);
        let mut answers: FuturesUnordered<_> =
            asked.map(|(at, copy)| ask(at, copy.volume.clone(), purpose)).collect();
        let (mut heard, mut deadline) = (Vec::new(), None);
        while let Some((at, answer)) = match deadline {
            Some(deadline) => {
                tokio::time::timeout_at(deadline, answers.next()).await.ok().flatten()
            }
            None => answers.next().await,
        } {
            if purpose == Purpose::Read && answer.is_ok() && self.lag(&self.all[at]).is_none() {
                let is_awaited = |(other, copy): (usize, &Copy)| {
                    other != at && !copy.volume.provider.has_been_slow(SLOW)
                };
                let wait =
                    if self.all.iter().enumerate().any(is_awaited) { SLOW } else { SLOW / 20 };
                deadline = deadline.or(Some(tokio::time::Instant::now() + wait));
            }
            heard.push((at, answer));
        }
        drop(answers);
        for (at, copy) in self.all.iter_mut().enumerate() {
            match heard.extract_if(.., |(other, _)| *other == at).next() {
                Some((_, Ok(is_lost))) => copy.is_lost = is_lost,
                Some((_, Err(error @ Error::Catalog(_)))) => return Err(error),
                Some((_, Err(error))) => copy.trouble = Some(error),
                None if !chosen[at] => {}
                None => {
                    copy.volume.provider.note_wait(SLOW);
                    copy.trouble = Some(too_slow(&copy.volume));
                }
            }
        }
        self.drop_deleted().await?;
        self.reread().await
    }

    /// Finishes the removal of any copy whose server shows our deletion, as after `rm --provider` in
    /// another home. If that is all of them, it is left to the user to remove the item.
    async fn drop_deleted(&self) -> Result<(), Error> {
        let deleted = self.all.iter().filter(|it| matches!(it.trouble, Some(Error::HalfRemoved)));
        let deleted = Vec::from_iter(deleted.map(|it| &it.volume));
        for first in deleted.iter().filter(|_| deleted.len() < self.all.len()) {
            let others = catalog::members::of(&mut first.db().read().await?, first.id()).await?;
            for record in others {
                first.beside(record).remove().await?;
            }
            first.remove().await?;
            first
                .progress()
                .notice(Notice::CopyRemoved(first.record.provider.clone(), first.original()));
        }
        Ok(())
    }

    /// As the catalog has them now, with the trouble that each has had.
    pub(crate) async fn reread(mut self) -> Result<Self, Error> {
        let mut now = Self::known(&self.all[0].volume).await?;
        for copy in &mut now.all {
            if let Some(was) = self.all.iter_mut().find(|it| it.volume.id() == copy.volume.id()) {
                (copy.trouble, copy.is_lost) = (was.trouble.take(), was.is_lost);
            }
        }
        if let Some(newest) = now.newest().filter(|_| now.are_several()) {
            catalog::copies::put_in_front(newest.db(), &newest.record).await?;
        }
        Ok(now)
    }

    /// The first that is stored and does not lag, whether or not its server answers.
    pub(crate) fn newest(&self) -> Option<&Volume> {
        let is_newest = |it: &&Copy| it.volume.record.version > 0 && self.lag(it).is_none();
        self.all.iter().find(is_newest).map(|it| &it.volume)
    }

    pub(crate) fn lag(&self, of: &Copy) -> Option<Lag> {
        let mut others = self.all.iter().filter_map(|other| other.generation.as_ref());
        let Some(ours) = &of.generation else { return others.next().map(|_| Lag::Behind) };
        if others.clone().any(|other| other.id != ours.id && ours.leads_to(other)) {
            Some(Lag::Behind)
        } else {
            others.any(|other| !other.leads_to(ours)).then_some(Lag::Forked)
        }
    }

    /// The current copies that answer, the soundest first.
    pub(crate) async fn current(&self) -> Result<Vec<Volume>, Error> {
        let mut current = Vec::new();
        for copy in self.all.iter().filter(|it| it.trouble.is_none() && self.lag(it).is_none()) {
            let (volume, mut conn) = (&copy.volume, copy.volume.db().read().await?);
            let is_damaged = ledger::standing(&mut conn, volume.id()).await?.is_damaged();
            current.push(((copy.is_lost, is_damaged), volume.clone()));
        }
        current.sort_by_key(|(flaws, _)| *flaws);
        Ok(current.into_iter().map(|(_, volume)| volume).collect())
    }

    /// The first of those. One that is behind would give an old version, or begin a fork.
    pub(crate) async fn lead(&mut self) -> Result<Volume, Error> {
        if !self.are_several() {
            return Ok(self.all[0].volume.clone());
        } else if let Some(lead) = self.current().await?.into_iter().next() {
            return Ok(lead);
        }
        let lags = Vec::from_iter(self.all.iter().map(|it| self.lag(it)));
        let with = |lag| (0..lags.len()).filter(|at| lags[*at] == lag).collect::<Vec<_>>();
        let name = |at: usize| self.all[at].volume.record.provider.clone();
        Err(match (&with(Some(Lag::Forked))[..], &with(None)[..]) {
            ([one, .., other], _) => Error::Forked(name(*one), name(*other)),
            (_, [newest, ..]) => self.all[*newest].trouble.take().unwrap_or(Error::Gone),
            _ => Error::Gone,
        })
    }

    /// This one, if it is current.
    pub(crate) async fn lead_with(&mut self, id: FileId) -> Result<Volume, Error> {
        if let Some(lead) = self.current().await?.into_iter().find(|it| it.id() == id) {
            return Ok(lead);
        }
        let copy = self.all.iter_mut().find(|it| it.volume.id() == id).ok_or(Error::Gone)?;
        Err(copy.trouble.take().unwrap_or(Error::Behind(copy.volume.record.provider.clone())))
    }

    /// Why no copy beside this one is [current](Self::current), if none is.
    pub(crate) fn why_none_beside(&self, id: FileId) -> String {
        let why = |copy: &Copy| match (&copy.trouble, self.lag(copy), &copy.volume.record.provider)
        {
            (Some(error), ..) => error.to_string(),
            (_, Some(Lag::Forked), name) => format!("`{name}` lacks changes that another has"),
            (.., name) => format!("`{name}` is behind"),
        };
        Vec::from_iter(self.all.iter().filter(|it| it.volume.id() != id).map(why)).join("; ")
    }

    /// Whether one lags, or an audit has met a version that the catalog lacks.
    pub(crate) async fn may_differ(&self) -> Result<bool, Error> {
        for copy in self.all.iter().filter(|_| self.are_several()) {
            let seen =
                ledger::version(&mut copy.volume.db().read().await?, copy.volume.id()).await?;
            if self.lag(copy).is_some()
                || seen.is_some_and(|it| it.commit().version > copy.volume.record.version)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The others that have had no trouble.
    pub(crate) fn reachable_beside(&self, id: FileId) -> Vec<Volume> {
        let others = self.all.iter().filter(|it| it.trouble.is_none() && it.volume.id() != id);
        others.map(|it| it.volume.clone()).collect()
    }

    /// If no copy has one of the generations that were `audited`, each with its version, then all of them
    /// are older than what was stored. They say so until the next change, and no server is blamed for it.
    pub(crate) async fn note_lost(&self, audited: &[(GenerationId, u64)]) -> Result<(), Error> {
        let is_kept = |(id, version): &&(GenerationId, u64)| {
            self.all.iter().flat_map(|it| &it.generation).any(|it| it.follows(*id, *version))
        };
        let lost =
            audited.iter().filter(|it| self.are_several() && !is_kept(it)).map(|it| it.1).max();
        for Copy { volume, .. } in &self.all {
            if let Some(lost) = lost.filter(|_| volume.profile().is_ok_and(|it| it.updates)) {
                catalog::copies::set_lost(
                    volume.db(),
                    volume.id(),
                    lost.max(volume.record.version + 1),
                )
                .await?;
            }
        }
        Ok(())
    }

    /// Sees that the next version of `lead` has a higher number than any copy has. The auditor goes by that.
    pub(crate) async fn number_after_all(&self, lead: &Volume) -> Result<Volume, Error> {
        let highest = self.all.iter().map(|it| it.volume.record.version).max().unwrap_or(0);
        if highest > lead.record.version && lead.profile()?.updates {
            lead.raise_signed(highest).await?;
        }
        lead.current().await
    }

    pub(crate) fn blame(&mut self, id: FileId, error: Error) {
        if let Some(copy) = self.all.iter_mut().find(|it| it.volume.id() == id) {
            copy.trouble = Some(error);
        }
    }

    pub(crate) fn into_states(self) -> Vec<CopyState> {
        let lags = Vec::from_iter(self.all.iter().map(|it| self.lag(it)));
        let state = |(Copy { volume, trouble, .. }, lag)| CopyState {
            lag,
            trouble,
            ..CopyState::of(&volume)
        };
        self.all.into_iter().zip(lags).map(state).collect()
    }

    /// Keeps which rows of a file's copies correspond, for when one falls behind.
    pub(crate) async fn remember_tables(&self) -> Result<(), Error> {
        let held = Vec::from_iter(self.all.iter().flat_map(|it| &it.generation).map(|it| it.id));
        for Copy { volume, generation, .. } in &self.all {
            if generation.is_some()
                && volume.record.collection.is_none()
                && volume.profile()?.updates
            {
                let watched = volume.watched().await?;
                let now = (watched.version.commit().generation(), &watched.table);
                catalog::copies::keep_table(volume.db(), volume.id(), now, &held).await?;
            }
        }
        Ok(())
    }
}

/// Takes in what a copy's server has. Says if that has lost the version that we know.
async fn ask(at: usize, volume: Volume, purpose: Purpose) -> (usize, Result<bool, Error>) {
    let (provider, began) = (&volume.provider, Instant::now());
    // Or else each file of a folder would wait for it in turn.
    if purpose == Purpose::Write && provider.has_been_slow(provider.verifier.patience / 4) {
        return (at, Err(too_slow(&volume)));
    }
    let answer = async {
        if purpose == Purpose::Write {
            volume.finish_draft().await?;
        } else if volume.record.version == 0 && volume.record.has_draft {
            return provider.version(volume.id()).await.map(|_| false);
        }
        if volume.current().await?.record.version == 0 && volume.load_any().await?.is_none() {
            return Ok(false);
        }
        let (volume, version) = volume.latest().await?;
        let is_lost = match volume.at_server(&version).await {
            Err(Error::Superseded) => false,
            at_server => matches!(at_server?, AtServer::Behind(_)),
        };
        if provider.key() != Some(version.receipt().signer()) {
            return Err(Error::ProviderReplaced(provider.name.clone()));
        }
        Ok(is_lost)
    };
    let answer = answer.await;
    if matches!(answer, Err(Error::Unreachable(_))) {
        provider.note_wait(began.elapsed());
    }
    (at, answer)
}

fn too_slow(volume: &Volume) -> Error {
    Error::Unreachable(volume.provider.explain(&tonic::Status::unavailable("no answer in time")))
}
