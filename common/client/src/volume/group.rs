//! The volumes of one item. Each is audited, delegated and checked by itself, and the results are
//! put together so that the worst shows.

use std::sync::Arc;

use futures::{StreamExt, stream};
use holdproof_records::{Health, Verdict};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::ledger;

use super::{
    Volume,
    audit::Audited,
    delegate::{Delegated, Terms},
    logs::History,
    status::{Auditing, Status, View},
    survey::Method,
};
use crate::{
    catalog::{self, Delegation},
    damage::{Checked, worse},
    error::Error,
};

const AUDITS_AT_ONCE: usize = 4;

pub(crate) struct Group {
    pub(crate) first: Volume,
    pub(crate) others: Vec<Volume>,
    /// What the server has lost that is in none of their tables, such as a whole volume.
    pub(crate) missing: Option<String>,
    /// Why there may be more of them. Nothing can then be called whole.
    pub(crate) unsure: Option<Error>,
}

impl Group {
    /// The volumes that the catalog has of the item that begins with `first`.
    pub(crate) async fn known(first: &Volume) -> Result<Self, Error> {
        let (first, mut others) = (first.current().await?, Vec::new());
        if first.record.collection.is_some() {
            let records = catalog::members::of(&mut first.db().read().await?, first.id()).await?;
            others
                .extend(records.into_iter().filter(|it| it.version > 0).map(|it| first.beside(it)));
        }
        Ok(Self { first, others, missing: None, unsure: None })
    }

    /// Takes in what the head has shown. The first volume's log stands for what is missing, so no check
    /// of that volume may clear it while something is, or may still be.
    pub(crate) async fn held_to_head(
        mut self,
        missing: Result<Option<String>, Error>,
    ) -> Result<Self, Error> {
        match missing {
            Ok(missing) => self.missing = missing,
            Err(Error::Damaged(reason)) => self.missing = Some(reason),
            Err(error) => self.unsure = Some(error),
        }
        if self.missing.is_none() && self.unsure.is_none() {
            return Ok(self);
        }
        let standing =
            ledger::standing(&mut self.first.db().read().await?, self.first.id()).await?;
        let earlier = "earlier damage stands, because not every volume could be looked at";
        let lasting = self.missing.as_deref().or(standing.is_damaged().then_some(earlier));
        if let Some(reason) = lasting.filter(|_| !standing.is_damaged()) {
            self.first.log_damage(&self.first.watched().await?, reason).await;
        }
        self.first.lasting_damage = lasting.map(Arc::from);
        Ok(self)
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &Volume> {
        [&self.first].into_iter().chain(&self.others)
    }

    /// Whether it has as many volumes as the first one's manifest counts.
    pub(crate) fn is_complete(&self) -> Result<bool, Error> {
        if self.first.record.collection.is_none() {
            return Ok(true);
        }
        Ok(self.first.volume_count()? as usize <= self.others.len() + 1)
    }

    /// For work that must leave no volume out, and can do without the server.
    pub(crate) fn complete(mut self) -> Result<Self, Error> {
        match self.unsure.take() {
            Some(error) if !self.is_complete()? => Err(error),
            _ => Ok(self),
        }
    }

    /// For handing audits to others, who would pass all that they were given.
    pub(crate) fn whole(mut self) -> Result<Self, Error> {
        self.missing.take().map_or_else(|| self.complete(), |reason| Err(Error::Damaged(reason)))
    }

    /// A loss of some share of the whole is at least that share of one volume, so a sample of each
    /// gives the same guarantee for all.
    pub(crate) async fn audit(self, strength: Strength) -> Result<Audited, Error> {
        let mut audited = self.first.audit(strength).await?;
        let audits = Vec::from_iter(self.others.iter().map(|volume| volume.audit(strength)));
        let (mut audits, mut failure) = (stream::iter(audits).buffered(AUDITS_AT_ONCE), None);
        while let Some(next) = audits.next().await {
            match next {
                Ok(next) => audited.add(next),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        drop(audits);
        if let Some(reason) = self.missing {
            (audited.audit.verdict, audited.audit.reason) = (Verdict::Failed, reason);
        }
        audited.still_damaged &= audited.audit.verdict == Verdict::Passed;
        match (audited.audit.verdict, failure, self.unsure) {
            (Verdict::Failed, ..) => Ok(audited),
            (_, Some(error), _) | (Verdict::Passed, _, Some(error)) => Err(error),
            _ => Ok(audited),
        }
    }

    /// Checks every byte of each.
    pub(crate) async fn check(self, method: Method) -> Result<Checked, Error> {
        let mut checked = Checked::nothing();
        for volume in self.all() {
            checked.add(volume.load_latest().await?.check(method).await?);
        }
        match self.unsure {
            Some(error) if checked.verdict == Verdict::Passed => Err(error),
            _ => Ok(checked.despite(self.missing)),
        }
    }

    pub(crate) async fn delegate(&self, terms: &Terms, name: &[u8]) -> Result<Delegated, Error> {
        let delegated = self.first.delegate(terms, name).await?;
        for volume in &self.others {
            volume.delegate(terms, b"").await?;
        }
        Ok(delegated)
    }

    /// Delegates those that the auditor lacks, if it has the first. That may have been delegated from
    /// another home, and the auditor is believed only if it shows our grant.
    pub(crate) async fn join_delegation(&mut self) -> Result<(), Error> {
        let (home, first) = (self.first.home.clone(), self.first.id());
        self.join_other_copies().await?;
        if self.others.is_empty() || self.first.record.delegation == Delegation::Revoked {
            return Ok(());
        }
        let Some(grant) = home.auditor.grant(first, home.identity.party()).await? else {
            return Ok(());
        };
        if !self.first.record.delegation.is_open() {
            let mut tx = home.db.write().await?;
            let serial = catalog::next_serial(&mut tx, first).await?;
            catalog::set_delegation(&mut tx, first, serial, Delegation::Accepted, None).await?;
            tx.commit().await?;
            self.first = self.first.current().await?;
        }
        for volumes in self.others.chunks_mut(1024) {
            let theirs =
                home.auditor.statuses(&Vec::from_iter(volumes.iter().map(Volume::id))).await?;
            for volume in volumes {
                let has = theirs.iter().any(|it| it.delegated && it.file == volume.id().0);
                if !has || volume.record.delegation != Delegation::Accepted {
                    volume.delegate_like(&grant).await?;
                    *volume = volume.current().await?;
                }
            }
        }
        Ok(())
    }

    /// Delegates a new copy, if the auditor has another.
    async fn join_other_copies(&mut self) -> Result<(), Error> {
        if matches!(self.first.record.delegation, Delegation::Accepted | Delegation::Revoked) {
            return Ok(());
        }
        let home = self.first.home.clone();
        for other in self.first.siblings().await?.iter().filter(|it| it.record.delegation.is_open())
        {
            if let Some(grant) = home.auditor.grant(other.id(), home.identity.party()).await? {
                self.first.delegate_like(&grant).await?;
                self.first = self.first.current().await?;
                break;
            }
        }
        Ok(())
    }

    /// The first goes first, so that no other can join it meanwhile.
    pub(crate) async fn revoke(&self) -> Result<bool, Error> {
        let mut result = self.first.revoke().await;
        for volume in &self.others {
            // Another home may have delegated or published it.
            let mut volume = volume.clone();
            volume.record.published |= self.first.record.published;
            if self.first.record.delegation.is_open() && !volume.record.delegation.is_open() {
                volume.record.delegation = Delegation::Offered;
            }
            let revoked = volume.revoke().await;
            result = result.and_then(|any| Ok(revoked? || any));
        }
        result
    }

    /// `view` is of the first.
    pub(crate) async fn status(mut self, view: View) -> Result<Status, Error> {
        let mut unknown = self.unsure.take();
        let (was_open, mut view) = (self.first.record.delegation.is_open(), view);
        if (was_open || self.first.record.original.is_some()) && view.is_ok() && unknown.is_none() {
            unknown = self.join_delegation().await.err();
        }
        if !was_open && view.is_ok() {
            view = self.first.view().await;
        }
        let mut results = vec![self.first.status(view.clone()).await];
        for volume in &self.others {
            let view = if view.is_ok() { volume.view().await } else { view.clone() };
            results.push(volume.status(view).await);
        }
        results.extend(unknown.map(|why| Err(Error::HealthUnknown(Arc::new(why)))));
        Status::worst(results)
    }

    pub(crate) async fn history(&self, limit: usize) -> Result<History, Error> {
        let mut all = self.first.history(limit).await?;
        for (number, volume) in (1..).zip(&self.others) {
            let mut next = volume.history(limit).await?;
            next.audits.iter_mut().for_each(|logged| logged.volume = number);
            next.checkpoints.iter_mut().for_each(|folded| folded.volume = number);
            all = all.with(next, limit);
        }
        Ok(all)
    }
}

impl Audited {
    /// The version stays that of the first volume, and the guarantee is a sample's, if there was one.
    pub(super) fn add(&mut self, other: Self) {
        let (sum, one) = (&mut self.audit, other.audit);
        if one.blocks_checked < one.blocks_total && sum.blocks_checked == sum.blocks_total {
            sum.guarantee = one.guarantee;
        }
        if worse(sum.verdict, one.verdict) != sum.verdict {
            (sum.verdict, sum.reason) = (one.verdict, one.reason);
        }
        sum.blocks_checked += one.blocks_checked;
        sum.blocks_total += one.blocks_total;
        sum.proof_bytes += one.proof_bytes;
        sum.elapsed += one.elapsed;
        sum.late |= one.late;
        self.skew = self.skew.or(other.skew);
        self.still_damaged |= other.still_damaged;
    }
}

impl Status {
    /// Damage outranks an error, and an error all else.
    pub(crate) fn worst(mut results: Vec<Result<Self, Error>>) -> Result<Self, Error> {
        let is_damaged = results.iter().flatten().any(|it| it.health == Health::Damaged);
        results.retain(|result| result.is_ok() || !is_damaged);
        let worst = results.into_iter().reduce(|one, other| Ok(one?.with(other?)));
        worst.unwrap_or(Err(Error::Gone))
    }

    /// The whole has passed only as often, and as lately, as each of its volumes or copies.
    fn with(self, other: Self) -> Self {
        let ranked = [Health::Damaged, Health::Overdue, Health::Unchecked];
        let health = ranked.into_iter().find(|it| [self.health, other.health].contains(it));
        Self {
            health: health.unwrap_or(Health::Intact),
            overdue: self.overdue.or(other.overdue),
            lost_version: self.lost_version.or(other.lost_version),
            passed: self.passed.min(other.passed),
            failed: self.failed.saturating_add(other.failed),
            last_passed: self.last_passed.min(other.last_passed),
            last_full_pass: self.last_full_pass.min(other.last_full_pass),
            full_pass_on_word: self.full_pass_on_word || other.full_pass_on_word,
            auditing: if other.auditing == Auditing::Unknown {
                other.auditing
            } else {
                self.auditing
            },
            paused_until: self.paused_until.max(other.paused_until),
            heals: self.heals && other.heals,
            false_log: self.false_log.or(other.false_log),
            ..self
        }
    }
}
