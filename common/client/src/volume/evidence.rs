//! Bundles that show an outsider what became of a volume.

use std::path::Path;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Grant, Health, PartyId, Signed};
use holdproof_runtime::{ProviderName, blocking};
use holdproof_schemes::plan::{self, Strength};
use holdproof_verifier::{
    Coverage, Watched,
    evidence::{self, Case, Conclusion},
    health::Report,
    ledger,
};

use super::{Volume, group::Group, sets, status::View};
use crate::{catalog::Delegation, disk::target::Target, error::Error};

/// A bundle of evidence that has been written.
#[derive(Debug)]
#[non_exhaustive]
pub struct Exported {
    /// What an outsider will find that it shows.
    pub case: Case,
    /// The copy that it is about.
    pub provider: ProviderName,
    /// Its size.
    pub bytes: u64,
    /// Why it lacks the auditor's log, if the file has one.
    pub no_auditors_log: Option<Error>,
    /// Why the server could not be asked for more, if it proved nothing without that.
    pub server_not_asked: Option<Error>,
}

/// The keys that the parties to a bundle must have. Anyone can make keys, so a bundle says little
/// until at least the server's is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Signers {
    /// The owner's.
    pub owner: Option<PartyId>,
    /// The storage server's.
    pub server: Option<PartyId>,
    /// The auditor's.
    pub auditor: Option<PartyId>,
}

/// Checks a bundle of evidence. That needs no home, no key and no network.
pub async fn check_evidence(path: &Path, expected: Signers) -> Result<Case, Error> {
    let path = path.to_owned();
    blocking(move || {
        let mut parts = sets::Reader::open(&path, sets::EVIDENCE, evidence::MAX_LEN)?;
        let mut all: Option<Case> = None;
        while let Some(part) = parts.next()? {
            let case = check_part(&part, expected)?;
            all = Some(match all {
                Some(all) => together(all, case)?,
                None => case,
            });
        }
        let all = all.ok_or(Error::InvalidEvidence(records::Error::Malformed("evidence")))?;
        parts.finish(all.owner)?.map(|()| all).map_err(Error::InvalidEvidence)
    })
    .await
}

fn check_part(bytes: &[u8], expected: Signers) -> Result<Case, Error> {
    let case = evidence::check(bytes).map_err(|error| match error {
        records::Error::NewerFormat(_) => Error::NewerFormat(error),
        _ => Error::InvalidEvidence(error),
    })?;
    for (role, signer, expected) in [
        ("owner", Some(case.owner), expected.owner),
        ("server", Some(case.server), expected.server),
        ("auditor", case.auditor, expected.auditor),
    ] {
        if expected.is_some() && signer != expected {
            return Err(Error::UnexpectedSigner(role));
        }
    }
    Ok(case)
}

/// What the bundles of two volumes show of both: the worse finding, or if both are intact, their sum.
fn together(mut all: Case, mut next: Case) -> Result<Case, Error> {
    if (all.owner, all.server) != (next.owner, next.server) {
        return Err(Error::InvalidEvidence(records::Error::Mismatch("its parties differ")));
    }
    let rank = |case: &Case| match case.conclusion {
        Conclusion::Intact => 0,
        Conclusion::Unproven => 1,
        Conclusion::ServerAtFault => 2,
    };
    if rank(&next) > rank(&all) {
        std::mem::swap(&mut all, &mut next);
    }
    all.entries += next.entries;
    if all.conclusion == Conclusion::Intact
        && let (Some(sum), Some(one)) = (&mut all.coverage, next.coverage)
    {
        // The whole has only what all of its volumes have, so each different sample is named.
        let is_full = |it: &Coverage| it.blocks_checked >= it.blocks_total;
        if is_full(sum) {
            sum.guarantee = one.guarantee;
        } else if !is_full(&one) && !sum.guarantee.contains(&one.guarantee) {
            sum.guarantee += &format!("; in another volume, {}", one.guarantee);
        }
        sum.blocks_checked = sum.blocks_checked.saturating_add(one.blocks_checked);
        sum.blocks_total = sum.blocks_total.saturating_add(one.blocks_total);
        sum.on_word |= one.on_word;
        all.rechecked &= next.rechecked;
        if next.time < all.time {
            (all.time, all.reason) = (next.time, next.reason);
        }
    }
    Ok(all)
}

impl Group {
    pub(crate) async fn export_evidence(&self, target: Target) -> Result<Exported, Error> {
        let mut file = sets::Writer::new(self, sets::EVIDENCE)?;
        let mut all = self.first.add_evidence(&mut file, self.missing.is_some()).await?;
        for volume in &self.others {
            let next = volume.add_evidence(&mut file, false).await?;
            all = Exported {
                case: together(all.case, next.case)?,
                no_auditors_log: all.no_auditors_log.or(next.no_auditors_log),
                server_not_asked: all.server_not_asked.or(next.server_not_asked),
                ..all
            };
        }
        Ok(Exported { bytes: file.finish(target).await?, ..all })
    }
}

impl Volume {
    /// It is `in_doubt` if something is missing that its own logs cannot show.
    async fn add_evidence(
        &self,
        file: &mut sets::Writer<'_>,
        in_doubt: bool,
    ) -> Result<Exported, Error> {
        let watched = self.load().await?.watched;
        let (version, pages) = (Some(watched.version.to_wire()), watched.table.pages().collect());
        let mut parts = pb::Evidence { version, pages, in_doubt, ..Default::default() };
        let (mut no_auditors_log, mut server_not_asked) = (None, None);
        // A 0.1.0 auditor names no head, and hands nothing over.
        let handed_over =
            self.record.final_status.as_ref().is_some_and(|it| !it.log_head.is_empty());
        parts.taken_over = self.record.delegation == Delegation::Revoked && handed_over;
        let view = self.view().await;
        if self.record.delegation != Delegation::Never {
            match self.auditors_log(&watched, evidence::MAX_ENTRIES, false).await {
                Ok((auditor, log)) => {
                    let grant = Grant { file: self.id(), auditor: Some(auditor), serial: 0 };
                    parts.grant = Some(Signed::new(grant, &self.home.identity.key).to_wire());
                    parts.auditor_log = log.records;
                }
                Err(error) => (no_auditors_log, parts.lacks_auditors_log) = (Some(error), true),
            }
        }
        let (mut bundle, mut case) = self.bundle(&watched, &view, parts.clone()).await?;
        let is_weak = case.wants_audit || parts.lacks_auditors_log;
        if case.conclusion == Conclusion::Unproven
            || (case.conclusion == Conclusion::Intact && is_weak)
        {
            server_not_asked = self.seek_proof(&watched, is_weak).await.err();
            // An old pass of our own says too little if neither of the others can be heard.
            parts.in_doubt |= parts.lacks_auditors_log && server_not_asked.is_some();
            (bundle, case) = self.bundle(&watched, &view, parts).await?;
        }
        file.add(&bundle)?;
        let provider = self.record.provider.clone();
        Ok(Exported {
            case,
            provider,
            bytes: bundle.len() as u64,
            no_auditors_log,
            server_not_asked,
        })
    }

    /// Adds our own log, seals the bundle, and checks it as an outsider would.
    async fn bundle(
        &self,
        watched: &Watched,
        view: &View,
        parts: pb::Evidence,
    ) -> Result<(Vec<u8>, Case), Error> {
        let in_doubt = parts.in_doubt || self.is_in_doubt(view).await?;
        let owner_log = self.own_log(watched, evidence::MAX_ENTRIES).await?.records;
        let bytes =
            evidence::seal(&pb::Evidence { owner_log, in_doubt, ..parts }, &self.home.identity.key);
        let registry = self.home.registry.clone();
        let checked =
            blocking(move || evidence::check_with(&bytes, &registry).map(|case| (bytes, case)))
                .await;
        checked.map_err(Error::InvalidLogs)
    }

    /// Whether we know of damage, or of an open challenge that the logs may not show yet.
    async fn is_in_doubt(&self, view: &View) -> Result<bool, Error> {
        let damaged = match self.status(view.clone()).await {
            Err(Error::HealthUnknown(_)) => false,
            status => status?.health == Health::Damaged,
        };
        let silence = ledger::silence(&mut self.db().read().await?, self.id()).await?;
        Ok(damaged || silence.is_some() || view.iter().flatten().any(Report::is_kept_waiting))
    }

    /// Asks the server to sign for the chunks that it does not list as whole. If it admits nothing, an
    /// audit gives a proof that is fresh. A token is spent on that only if the last pass `is_weak`.
    async fn seek_proof(&self, watched: &Watched, is_weak: bool) -> Result<(), Error> {
        let whole = self.chunks_held_of(&watched.table).await?;
        let ids = watched.table.distinct().map(|row| row.id);
        let suspects: Vec<_> = ids.filter(|id| !whole.contains(id)).collect();
        match self.verifier().exhibit(watched, suspects.into_iter()).await {
            Some(admission) => self.log(&admission).await,
            None if watched.scheme.profile().counted() && !is_weak => Ok(()),
            None => {
                let strength = Strength { damage: Some(plan::DEFAULT_DAMAGE), confidence: None };
                self.audit_now(strength).await.map(drop)
            }
        }
    }
}
