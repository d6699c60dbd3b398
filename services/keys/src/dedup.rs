//! The two counters behind deduplication. Both are in the database, so they hold across restarts
//! and replicas.

use std::time::Duration;

use holdproof_records::{Digest, PartyId, Timestamp};
use holdproof_runtime::{RpcError, sql, text};
use tonic::Status;

use crate::Service;

impl Service {
    /// Each key is one guess at a file that someone else may have stored, so they are rationed.
    pub(crate) async fn spend_allowance(&self, owner: PartyId) -> Result<(), RpcError> {
        let clock = || self.db.now().since(Timestamp(0)).as_micros() as u64;
        let period = self.dedup_period.as_micros() as u64;
        let cost = (period / u64::from(self.dedup_limit.get())).max(1);
        let spend = sql!(
            "INSERT INTO allowances VALUES ($1, $2 + $3)
             ON CONFLICT (owner) DO UPDATE SET whole_at = $3 +
                 CASE WHEN allowances.whole_at > $2 THEN allowances.whole_at ELSE $2 END
             RETURNING whole_at",
            owner,
            clock(),
            cost,
        );
        let mut tx = self.db.write().await?;
        let whole_at: u64 = spend.one(&mut tx).await?;
        // A call that came later may have got to the row first, and written a later time in it.
        let now = clock();
        if whole_at <= now + period {
            return Ok(tx.commit().await?);
        }
        let wait = Duration::from_secs((whole_at - now - period).div_ceil(1_000_000));
        Err(Status::resource_exhausted(format!(
            "you have had your {} keys for deduplication; wait {} for the next, or {} for all",
            self.dedup_limit,
            text::period(wait),
            text::period(self.dedup_period),
        ))
        .into())
    }

    /// A name's row must stay for good, or its subsets would be leased again. So new ones are counted.
    pub(crate) async fn next_subset(&self, party: PartyId, name: Digest) -> Result<u64, RpcError> {
        let next = sql!(
            "INSERT INTO leases VALUES ($1, 0)
             ON CONFLICT (name) DO UPDATE SET subset = leases.subset + 1 RETURNING subset",
            name,
        );
        let mut tx = self.db.write().await?;
        let subset = next.one(&mut tx).await?;
        let count = "INSERT INTO lease_counts VALUES ($1, 1)
                     ON CONFLICT (party) DO UPDATE SET names = lease_counts.names + 1 RETURNING names";
        if subset == 0 && sql!(count, party).one::<u64>(&mut tx).await? > self.lease_quota.get() {
            return Err(Status::resource_exhausted(format!(
                "you have had your quota of {}; ask its operator to raise `lease-quota`",
                text::count(self.lease_quota.get(), "new lease")
            ))
            .into());
        }
        tx.commit().await?;
        Ok(subset)
    }
}
