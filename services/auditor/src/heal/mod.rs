//! Healing a copy from another while its owner is away.
//!
//! It runs under the lease of the volume's audit, so one replica has it at a time, and another takes
//! over after a crash. Each attempt starts by looking at what is there, and so may be repeated.

mod mend;
pub(crate) mod queue;

use std::time::Duration;

use holdproof_records::{Mark, Timestamp, Verdict};
use holdproof_runtime::db::{self, Conn};
use holdproof_schemes::plan::Strength;
use holdproof_verifier::{Error, Finding, Verifier, health::PERIODS_OF_GRACE, ledger};
use serde_json::Value;

use self::{mend::Stop, queue::Healing};
use crate::{
    Auditor,
    alerts::{self, Event},
    collections,
    delegations::{self, Lease},
    health::review,
};

/// A search has the server read the whole volume, so one that leads nowhere comes down to once a day.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);

impl Auditor {
    /// Makes an attempt at healing if one is due, and audits: in full, if all has been put back.
    pub(crate) async fn heal_and_audit(
        &self,
        lease: &Lease,
        verifier: &Verifier,
        strength: Strength,
    ) -> Result<Finding, Error> {
        let (file, db) = (lease.file, &verifier.db);
        let healing = Healing::find(&mut db.read().await?, file).await?;
        let Some(mut healing) = healing.filter(|it| it.is_checking || it.due <= db.now()) else {
            return verifier.audit(file, strength).await;
        };
        // After an outage every volume has a healing, and hardly any needs it.
        let mut unanswered = None;
        if !healing.is_checking
            && !ledger::standing(&mut db.read().await?, file).await?.is_damaged()
        {
            match verifier.audit(file, strength).await? {
                finding if finding.verdict == Verdict::Unanswered => unanswered = Some(finding),
                finding => return Ok(finding),
            }
        }
        if !healing.is_checking {
            self.try_to_heal(lease, verifier, &mut healing).await?;
        }
        match unanswered {
            _ if healing.is_checking => verifier.audit(file, Strength::FULL).await,
            Some(finding) => Ok(finding),
            None => verifier.audit(file, strength).await,
        }
    }

    async fn try_to_heal(
        &self,
        lease: &Lease,
        verifier: &Verifier,
        healing: &mut Healing,
    ) -> Result<(), Error> {
        let (db, wait) = (&verifier.db, Duration::from_secs(1 << healing.attempts.min(20)));
        let (longest, trouble) = match self.mend(lease, verifier).await {
            Ok(()) => (LONGEST_WAIT, None),
            Err(Stop::Early(why)) => (lease.terms.every, Some(why)),
            Err(Stop::Late(why)) => (LONGEST_WAIT, Some(why)),
            Err(Stop::Ours(error)) => return Err(error),
        };
        if let Some(reason) = &trouble {
            tracing::warn!(file = %lease.file, reason, "cannot heal");
        }
        (healing.due, healing.attempts) =
            (db.now() + wait.min(longest), healing.attempts.saturating_add(1));
        (healing.is_checking, healing.trouble) = (trouble.is_none(), trouble);
        let mut tx = lease.hold(db).await?;
        healing.quiet_until =
            Healing::find(&mut tx, lease.file).await?.and_then(|it| it.quiet_until);
        healing.save(&mut tx).await?;
        review(&mut tx, lease.file, None).await?;
        Ok(tx.commit().await?)
    }
}

/// Begins, carries on or ends a volume's healing, for a finding that is about to be recorded. One that
/// ends it gets that into its entry, and the story is given.
pub(crate) async fn note(
    tx: &mut Conn,
    lease: &Lease,
    finding: &mut Finding,
) -> Result<Option<Value>, db::Error> {
    let (file, now, entry) = (lease.file, tx.now(), &finding.entry);
    let (mut standing, mark) = (
        ledger::standing(tx, file).await?,
        Mark { version: entry.version, time: Timestamp(entry.time) },
    );
    let was_damaged = standing.is_damaged();
    match finding.verdict {
        Verdict::Passed => standing.pass(mark, finding.is_full()),
        Verdict::Failed => standing.fail(mark),
        Verdict::Unanswered | Verdict::Superseded => {}
    }
    let is_silent = finding.verdict == Verdict::Unanswered
        && ledger::silence(tx, file)
            .await?
            .is_some_and(|it| now.since(it.since) >= lease.terms.every * PERIODS_OF_GRACE);
    let mut healing = match Healing::find(tx, file).await? {
        // One that began in an outage has used up its back-off.
        Some(_) if standing.is_damaged() && !was_damaged => {
            Healing::new(file, &entry.reason, true, now)
        }
        Some(healing) => healing,
        None if standing.is_damaged() || is_silent => {
            // Nothing heals a place, so its alert must not wait for that.
            if ledger::version(tx, file).await?.is_some_and(|it| it.commit().is_in_place()) {
                return Ok(None);
            }
            let reason = if finding.verdict == Verdict::Passed {
                "an earlier audit failed"
            } else {
                &entry.reason
            };
            Healing::new(file, reason, standing.is_damaged(), now)
        }
        None => return Ok(None),
    };
    if finding.verdict == Verdict::Passed && !standing.is_damaged() {
        let healed = healing.healed(tx).await?;
        if healed.chunks == 0 || finding.is_full() {
            queue::remove(tx, file).await?;
            if healed.chunks > 0 {
                healing.trouble = None;
                let story = healing.story(&healed);
                (finding.entry.healed_chunks, finding.entry.healed_from) =
                    (healed.chunks, healed.from);
                return Ok(Some(story));
            } else if healing.quiet_until.is_some() {
                // It is whole again through no work of ours. That it failed is still news.
                let first = collections::first_of(tx, file).await?;
                alerts::note(tx, first, Event::Damaged, false, None, healing.began).await?;
            }
            return Ok(None);
        }
        healing.is_checking = true;
    } else if healing.is_checking && !finding.wants_another() {
        let why =
            if entry.reason.is_empty() { "it does not clear the damage" } else { &entry.reason };
        healing.is_checking = false;
        healing.trouble = Some(format!("the check of every byte did not end it: {why}"));
    }
    healing.save(tx).await?;
    // With no damage it follows an audit, and those are tried again often enough.
    if healing.is_checking || standing.is_damaged() {
        delegations::bring_forward(tx, file, if healing.is_checking { now } else { healing.due })
            .await?;
    }
    Ok(None)
}
