//! Leases the audits that are due, runs them, and records each result with its lease's release.

use std::{sync::Arc, time::Duration};

use holdproof_records::{Timestamp, Verdict};
use holdproof_runtime::{ProviderName, Shutdown, db, telemetry, text};
use holdproof_verifier::{Finding, Successor, ledger};

use crate::{
    Auditor,
    delegations::{self, Lease},
    heal,
    health::review,
    schedule::Outcome,
    slots::Slots,
};

/// The longest that work added at another replica goes unnoticed.
const POLL: Duration = Duration::from_secs(1);
/// The shortest sleep, for when the due audits are all being leased by other replicas.
const NAP: Duration = Duration::from_millis(10);

impl Auditor {
    /// Runs until `shutdown`, and then until the audits under way have ended.
    pub(crate) async fn schedule(self: Arc<Self>, shutdown: Shutdown) {
        let mut slots = Slots::new(self.concurrency);
        while !shutdown.is_cancelled() {
            let pause = self.start_due(&mut slots).await.unwrap_or_else(|error| {
                tracing::error!(%error, "cannot look for due audits");
                POLL
            });
            tokio::select! {
                () = self.verifier.db.clock().pause(pause) => {}
                () = self.work_added.notified() => {}
                () = shutdown.cancelled() => {}
                Some(()) = slots.some_end() => {}
            }
        }
        while slots.some_end().await.is_some() {}
    }

    /// Starts as many due audits as there is room for, and says how long to sleep.
    async fn start_due(self: &Arc<Self>, slots: &mut Slots) -> Result<Duration, db::Error> {
        let (db, room) = (&self.verifier.db, slots.room());
        let leases = delegations::lease(db, room, self.lease).await?;
        self.metrics.polled(db.now());
        let full = leases.len() == room.audits;
        for lease in leases {
            slots.start(lease.slow, telemetry::new_request(self.clone().run(lease)));
        }
        if full {
            return Ok(POLL);
        }
        let next = delegations::next_due(&mut db.read().await?, room.slow).await?;
        Ok(next.map_or(POLL, |next| next.since(db.now()).clamp(NAP, POLL)))
    }

    async fn run(self: Arc<Self>, lease: Lease) {
        let (file, began) = (lease.file, self.verifier.db.now());
        let audit = async {
            let verifier = self.verifier_at(&lease.provider).await;
            let strength = lease.terms.strength_at(&lease.schedule, began);
            match lease.heals {
                true => Box::pin(self.heal_and_audit(&lease, &verifier, strength)).await,
                false => verifier.audit(file, strength).await,
            }
        };
        let result = tokio::select! {
            result = audit => result,
            () = self.keep(&lease) => return tracing::info!(%file, "the audit's lease was lost"),
        };
        let finding = result.inspect_err(|error| {
            self.metrics.errors.inc();
            tracing::error!(%file, %error, "cannot audit");
        });
        if let Err(error) = self.conclude(&lease, began, finding.ok()).await {
            // The lease will run out, and the challenge, which is still open, will be asked again.
            self.metrics.errors.inc();
            tracing::error!(%file, %error, "cannot record an audit");
        }
    }

    /// Extends the lease, and returns only if it is lost.
    async fn keep(&self, lease: &Lease) {
        loop {
            tokio::time::sleep(self.lease / 3).await;
            if let Ok(false) = lease.extend(&self.verifier.db, self.lease).await {
                return;
            }
        }
    }

    async fn conclude(
        &self,
        lease: &Lease,
        began: Timestamp,
        finding: Option<Finding>,
    ) -> Result<(), db::Error> {
        let outcome = finding.as_ref().map(|finding| Outcome {
            verdict: finding.verdict,
            time: Timestamp(finding.entry.time),
            full: finding.is_full(),
            wants_another: finding.wants_another(),
        });
        let next = lease.terms.after(lease.schedule, began..self.verifier.db.now(), outcome);
        let passed = outcome.filter(|it| it.verdict == Verdict::Passed).map(|it| it.time);
        let mut tx = self.verifier.db.write().await?;
        let Some(in_order) = lease.release(&mut tx, &next, passed).await? else { return Ok(()) };
        let Some(mut finding) = finding else {
            review(&mut tx, lease.file, None).await?;
            return tx.commit().await;
        };
        let healed =
            if lease.heals { heal::note(&mut tx, lease, &mut finding).await? } else { None };
        let recorded = ledger::record(&mut tx, &self.key, &finding).await?;
        if matches!(finding.successor, Some(Successor::Deleted)) {
            delegations::deactivate(&mut tx, lease.file, u64::MAX).await?;
            ledger::unwatch(&mut tx, lease.file).await?;
        }
        if !(in_order && recorded && passed.is_some()) || lease.heals {
            review(&mut tx, lease.file, healed).await?;
        }
        tx.commit().await?;
        if recorded {
            self.metrics.recorded(&finding);
            log(&finding, &lease.provider);
        }
        Ok(())
    }
}

fn log(finding: &Finding, provider: &ProviderName) {
    let Finding { file, verdict, entry, .. } = finding;
    let (elapsed_ms, late, reason) = (entry.elapsed_ms, entry.late, entry.reason.as_str());
    match verdict {
        Verdict::Passed => tracing::info!(%file, %provider, %verdict, elapsed_ms, late, "audited"),
        Verdict::Superseded => tracing::info!(%file, %provider, %verdict, reason, "audited"),
        Verdict::Unanswered => {
            tracing::warn!(%file, %provider, %verdict, elapsed_ms, reason, "audited")
        }
        Verdict::Failed => tracing::error!(%file, %provider, %verdict, reason, "audited"),
    }
    if entry.healed_chunks > 0 {
        tracing::info!(%file, %provider, chunks = entry.healed_chunks, from = entry.healed_from.join(","), "healed");
    }
    if let Some(skew) = finding.skew {
        tracing::warn!(skew = text::period(skew), "clock skew against the storage server");
    }
}
