//! A stored name's copies: listing, adding and removing them, and working on each in turn.

use futures::future::join_all;
use holdproof_records::Verdict;
use holdproof_runtime::ProviderName;

use super::{File, FileInfo};
use crate::{
    collection::{
        members,
        spread::{self, Spread},
    },
    error::{Error, ErrorKind},
    volume::{
        Volume,
        copies::{Copies, CopyState, Lag, Purpose},
    },
};

/// What came of copying.
#[derive(Debug)]
#[must_use = "a copy may be behind"]
#[non_exhaustive]
pub struct Copied {
    /// As it is now.
    pub file: FileInfo,
    /// Of chunks, tags and attachments.
    pub bytes_sent: u64,
    /// Where each copy stands.
    pub copies: Vec<CopyState>,
}

/// What came of a removal.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Removed {
    /// Why the auditor could not be told. It then learns of the deletion from the server.
    pub auditor_not_told: Option<Error>,
    /// The providers that could not be told, and why. Each is, when the home is next opened with it there.
    pub providers_not_told: Vec<(ProviderName, Error)>,
}

impl File {
    /// Where its copy is; of several, the one that [`Self::info`] describes.
    pub fn provider(&self) -> &ProviderName {
        &self.volume.record.provider
    }

    /// Each of its copies by itself. What is done to one of those reads and checks no other, but for
    /// a repair; a change still goes to them all.
    pub async fn copies(&self) -> Result<Vec<Self>, Error> {
        if self.is_confined {
            return Ok(vec![self.clone()]);
        }
        Ok(Copies::known(&self.volume)
            .await?
            .all
            .into_iter()
            .map(|it| self.confined_to(it.volume))
            .collect())
    }

    /// The one of those that is at this provider.
    pub async fn at(&self, provider: &ProviderName) -> Result<Self, Error> {
        let copy = self.copies().await?.into_iter().find(|it| it.provider() == provider);
        copy.ok_or_else(|| Error::NoCopyAt(provider.clone()))
    }

    /// Where each copy stands, as far as this home knows. No service is asked.
    pub async fn copy_states(&self) -> Result<Vec<CopyState>, Error> {
        Ok(Copies::known(&self.volume).await?.into_states())
    }

    /// The same, but their servers are asked if there is a sign that they differ, or the caller `has_doubt`.
    /// Another home may have caught one up, removed it, or made a fork.
    pub async fn compare_copies(&self, has_doubt: bool) -> Result<Vec<CopyState>, Error> {
        let mut copies = Copies::known(&self.volume).await?;
        if has_doubt || copies.may_differ().await? {
            copies = copies.look(Purpose::Read).await?;
        }
        Ok(copies.into_states())
    }

    /// Adds a copy at each of these providers that has none, and brings all copies up to date from one
    /// another. Those that were there already are sampled, and repaired if need be.
    pub async fn copy_to(&self, providers: &[ProviderName]) -> Result<Copied, Error> {
        let sites = self.volume.site().named(providers).await?;
        // No copy is added if there is none to fill it from.
        Copies::source(&self.volume, false).await?;
        let new = self.volume.lacking(&sites).await?;
        let room = self.volume.home.room_for(None).await;
        self.volume.add_copies(&new).await?;
        let Spread { mut copies, mut bytes_sent, .. } = spread::level(&self.volume).await?;
        drop(room);
        for copy in copies.current().await? {
            let provider = &copy.record.provider;
            if providers.contains(provider)
                && new.iter().all(|site| site.provider.name != *provider)
            {
                match self.confined_to(copy.clone()).repair_if_need_be().await {
                    Ok(sent) => bytes_sent += sent,
                    Err(error) => copies.blame(copy.id(), error),
                }
            }
        }
        let copies = copies.reread().await?;
        let file = FileInfo::new(self.name.clone(), copies.newest().unwrap_or(&self.volume))?;
        Ok(Copied { file, bytes_sent, copies: copies.into_states() })
    }

    /// Deletes every copy for good, or if it was taken [as one](Self::at), does as [`Self::remove_copy`].
    pub async fn remove(&self) -> Result<Removed, Error> {
        if self.is_confined {
            return self.remove_copy(self.provider(), false).await;
        }
        let copies = match Copies::known(&self.volume).await {
            Err(Error::Gone) => {
                return Ok(Removed {
                    auditor_not_told: self.volume.remove().await?,
                    ..Removed::default()
                });
            }
            copies => copies?,
        };
        let (_turn, mut removed, mut away) = (copies.take_turn()?, Removed::default(), Vec::new());
        for copy in &copies.all {
            match members::remove(&copy.volume).await {
                Err(error @ Error::Unreachable(_)) => away.push((&copy.volume, error)),
                untold => removed.auditor_not_told = untold?.or(removed.auditor_not_told),
            }
        }
        if away.len() == copies.all.len() {
            return Err(away.swap_remove(0).1);
        }
        for (copy, why) in away {
            removed.leave(copy, why, true).await?;
        }
        Ok(removed)
    }

    /// Deletes the copy at one provider, once another has been found current and every byte of that has
    /// been checked. With `drop_changes`, changes that only this copy has go with it.
    pub async fn remove_copy(
        &self,
        provider: &ProviderName,
        drop_changes: bool,
    ) -> Result<Removed, Error> {
        let copies = Copies::known(&self.volume).await?;
        let (_turn, mut copies) = (copies.take_turn()?, copies.look(Purpose::Write).await?);
        let at = copies.all.iter().position(|it| it.volume.record.provider == *provider);
        let at = at.ok_or_else(|| Error::NoCopyAt(provider.clone()))?;
        let (leaving, is_last) = (copies.all[at].volume.clone(), !copies.are_several());
        if copies.lag(&copies.all[at]) == Some(Lag::Forked) && !drop_changes {
            copies.lead().await?;
        }
        let unseen = copies.all[at].trouble.take();
        if drop_changes {
            copies.all.remove(at);
        }
        let (mut why, mut is_spare) = (copies.why_none_beside(leaving.id()), false);
        for other in copies.current().await?.into_iter().filter(|it| it.id() != leaving.id()) {
            let name = other.record.provider.clone();
            match self.confined_to(other).locate().await {
                Ok(checked) if checked.verdict == Verdict::Passed => is_spare = true,
                Ok(checked) => why = format!("the check of `{name}` ended as {}", checked.verdict),
                Err(error) => why = error.to_string(),
            }
            if is_spare {
                break;
            }
        }
        if !is_spare {
            if let Some(away @ Error::Unreachable(_)) =
                copies.all.iter_mut().find_map(|it| it.trouble.take())
            {
                return Err(away);
            }
            return Err(Error::CopyNeeded(if is_last {
                "this is the only one".into()
            } else {
                why
            }));
        }
        let mut removed = Removed::default();
        let deleted = match unseen {
            Some(why @ Error::Unreachable(_)) => Err(why),
            _ => members::remove(&leaving).await,
        };
        match deleted {
            Err(why @ Error::Unreachable(_)) => removed.leave(&leaving, why, drop_changes).await?,
            untold => removed.auditor_not_told = untold?,
        }
        Copies::known(&self.volume).await?.reread().await.map(|_| removed)
    }

    pub(super) fn confined_to(&self, volume: Volume) -> Self {
        Self { name: self.name.clone(), volume, is_confined: true }
    }

    /// Does `work` on each copy, and gives the worst result by its `verdict`.
    pub(super) async fn worst<T, F: Future<Output = Result<T, Error>>>(
        &self,
        work: impl Fn(Self) -> F,
        verdict: impl Fn(&T) -> Verdict,
    ) -> Result<T, Error> {
        let rank =
            |result: &Result<T, Error>| match result.as_ref().map(&verdict).map_err(Error::kind) {
                Ok(Verdict::Failed) | Err(ErrorKind::Damage) => 0,
                Ok(Verdict::Unanswered) | Err(ErrorKind::CouldNotCheck) => 1,
                Ok(Verdict::Superseded) | Err(ErrorKind::Failed | ErrorKind::Usage) => 2,
                Ok(Verdict::Passed) => 3,
            };
        let mut results = Vec::new();
        for copy in self.copies().await? {
            results.push(work(copy).await);
        }
        results.into_iter().min_by_key(rank).unwrap_or(Err(Error::Gone))
    }

    /// Does `work` on each copy that has a version. One that fails stops no other.
    pub(super) async fn on_each<T, F: Future<Output = Result<T, Error>>>(
        &self,
        work: impl Fn(Self) -> F,
    ) -> Result<Vec<T>, Error> {
        let mut copies = self.copies().await?;
        copies.retain(|it| it.volume.check_is_stored().is_ok());
        join_all(copies.into_iter().map(work)).await.into_iter().collect()
    }

    /// Gives the bytes that it took.
    async fn repair_if_need_be(&self) -> Result<u64, Error> {
        let group = members::group(&self.volume).await?;
        let mut looks_whole = group.missing.is_none() && group.unsure.is_none();
        for volume in group.all() {
            looks_whole = looks_whole && volume.load_latest().await?.looks_whole().await?;
        }
        if looks_whole {
            return Ok(0);
        }
        let repaired = self.repair(None).await?;
        match repaired.checked.verdict {
            Verdict::Passed => Ok(repaired.bytes_sent),
            _ => Err(Error::NotMended(repaired.into())),
        }
    }
}

impl Removed {
    async fn leave(&mut self, copy: &Volume, why: Error, drops_changes: bool) -> Result<(), Error> {
        self.auditor_not_told =
            members::remove_later(copy, drops_changes).await?.or(self.auditor_not_told.take());
        self.providers_not_told.push((copy.record.provider.clone(), why));
        Ok(())
    }
}
