//! Trying a file's destinations when its owner asks.

use std::{
    collections::HashMap,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use futures::future::join_all;
use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Health, PartyId, Timestamp};
use holdproof_runtime::{RpcError, db::Error, text};
use tonic::Status;

use super::{Destination, Event, failures, gather::Taken, heartbeat};
use crate::{Auditor, delegations, health::owned, owners::unknown};

/// An owner may make so many tests at once, and then one in each period, so that it cannot flood anyone.
const BURST: u32 = 30;
const PERIOD: Duration = Duration::from_secs(60);
/// A heartbeat's test waits so many times so long for a first audit.
const FIRST_AUDIT: (u32, Duration) = (20, Duration::from_millis(250));

/// When each owner's allowance of tests is whole again, at this replica.
#[derive(Default)]
pub(super) struct Allowances(Mutex<HashMap<PartyId, Timestamp>>);

impl Allowances {
    fn spend(&self, owner: PartyId, now: Timestamp) -> Result<(), Status> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.retain(|_, whole| *whole > now);
        let whole = all.entry(owner).or_insert(now);
        if *whole + PERIOD > now + PERIOD * BURST {
            return Err(Status::resource_exhausted(format!(
                "the limit is {BURST} tests of alerts at once, and then one every {}",
                text::period(PERIOD)
            )));
        }
        *whole = *whole + PERIOD;
        Ok(())
    }
}

impl Auditor {
    pub(crate) async fn test_alerts(
        &self,
        owner: PartyId,
        file: &[u8],
    ) -> Result<Vec<pb::Destination>, RpcError> {
        let (file, mut conn) = (FileId::parse(file)?, self.verifier.db.read().await?);
        let delegation =
            owned(&mut conn, owner, file).await?.filter(|it| it.active).ok_or_else(unknown)?;
        let ((name, destinations), now) =
            (delegations::described(&mut conn, file).await?, conn.now());
        self.alerts.tests.spend(owner, now)?;
        let taken: Taken = (file, now, delegation.original, name, None);
        let alert = self
            .compose(&mut conn, owner, Event::Test.name(), &delegation.provider, vec![taken], 0)
            .await?;
        drop(conn);
        let tries = destinations.all().map(async |destination| {
            let reason = match self.why_not_call(owner, &destination).await? {
                None => self.deliver(owner, &destination, &alert).await.err().map(|it| it.reason),
                reason => reason,
            };
            Ok(failures::state(&destination, reason.map(|reason| (now, reason))))
        });
        join_all(tries).await.into_iter().collect()
    }

    /// A call tells a monitor that all is well, so not even a test makes one otherwise.
    async fn why_not_call(
        &self,
        owner: PartyId,
        destination: &Destination,
    ) -> Result<Option<String>, Error> {
        let Destination::Heartbeat(url) = destination else { return Ok(None) };
        let (mut looks, pause) = (0..FIRST_AUDIT.0, FIRST_AUDIT.1);
        loop {
            let found = heartbeat::assess(&mut self.verifier.db.read().await?, owner, url).await?;
            match found.map_or(Health::Unchecked, |(health, _)| health) {
                Health::Intact => return Ok(None),
                Health::Unchecked if looks.next().is_some() => tokio::time::sleep(pause).await,
                health => {
                    return Ok(Some(format!(
                        "it was not called, since a file that names it is {health}"
                    )));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_owner_uses_up_only_its_own_tests_and_gets_them_back() {
        let (tests, [one, other], now) =
            (Allowances::default(), [1, 2].map(|n| PartyId([n; 32])), Timestamp(0));
        let spend = |owner, time| (0..100).take_while(|_| tests.spend(owner, time).is_ok()).count();
        assert_eq!([spend(one, now), spend(other, now), spend(one, now + PERIOD * 2)], [30, 30, 2]);
    }
}
