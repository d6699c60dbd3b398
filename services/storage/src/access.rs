//! Who may ask about a version, and whether this server still has that version.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Answer, Challenge, FileId, Grant, PartyId, Receipt, Response, Signed, Table, Timestamp, Version,
};
use holdproof_runtime::{RpcError, Shutdown, db::Conn};
use holdproof_schemes::Plugin;
use tokio_util::sync::DropGuard;
use tonic::Status;

use crate::{
    Server,
    index::{Holder, files, versions},
};

/// A caller's right to ask about one version. Only [`Server::authorise`] makes one.
pub(crate) struct Access {
    /// Our own. It is what lets us admit a loss safely: we never sign for a file before we have it.
    receipt: Signed<Receipt>,
    /// `None` for the owner.
    grant_serial: Option<u64>,
}

/// The version asked about, which is the current one.
pub(crate) struct Held {
    pub(crate) version: Version,
    pub(crate) scheme: Arc<dyn Plugin>,
    pub(crate) holder: Holder,
    pub(crate) carry: Vec<u8>,
}

impl Access {
    pub(crate) fn file(&self) -> FileId {
        self.receipt.file
    }
}

impl Server {
    pub(crate) async fn authorise(
        &self,
        caller: PartyId,
        access: Option<pb::Access>,
    ) -> Result<Access, Status> {
        let access = access.unwrap_or_default();
        let receipt = Signed::<Receipt>::verify_from(access.receipt, self.key.party())
            .ok()
            .filter(|receipt| receipt.version > 0)
            .ok_or_else(|| Status::permission_denied("the receipt is not from this server"))?;
        if receipt.owner == caller {
            return Ok(Access { receipt, grant_serial: None });
        }
        let grant = Signed::<Grant>::verify_from(access.grant, receipt.owner)
            .ok()
            .filter(|grant| {
                grant.file == receipt.file && grant.auditor.is_none_or(|it| it == caller)
            })
            .ok_or_else(|| Status::permission_denied("the owner has not granted you this file"))?;
        tokio::time::sleep(self.throttle.delay(caller, grant.file, Instant::now())?).await;
        Ok(Access { receipt, grant_serial: Some(grant.serial) })
    }

    /// The version that `access` names, or what to say in its place.
    pub(crate) async fn resolve(
        &self,
        conn: &mut Conn,
        access: &Access,
    ) -> Result<Result<Held, Answer>, RpcError> {
        let asked = &access.receipt;
        let file = files::find(conn, asked.file).await?.filter(|file| file.owner == asked.owner);
        let Some(file) = file else { return Ok(Err(Answer::HasVersion(0))) };
        if access.grant_serial.is_some_and(|serial| serial <= file.revoked) {
            return Err(Status::permission_denied("the owner has revoked this grant").into());
        }
        if let Some(deletion) = file.deletion {
            return Ok(Err(Answer::Deleted(deletion)));
        }
        if file.version < asked.version {
            return Ok(Err(Answer::HasVersion(file.version)));
        }
        let (version, carry) =
            versions::find_with_carry(conn, file.id, file.version).await?.ok_or_else(changing)?;
        if file.version > asked.version {
            return Ok(Err(Answer::Newer(version.into())));
        }
        if version.commit().digest() != asked.statement {
            // A restore from backup, and then another commit under the same number.
            return Ok(Err(Answer::HasVersion(file.version - 1)));
        }
        let scheme = self.registry.for_commit(version.commit());
        let scheme = scheme.map_err(|error| Status::unimplemented(error.to_string()))?;
        Ok(Ok(Held { version, scheme, holder: file.holder, carry }))
    }

    /// As [`Self::resolve`], with the version's record table.
    pub(crate) async fn resolve_table(
        &self,
        access: &Access,
    ) -> Result<Result<(Held, Table), Answer>, RpcError> {
        let mut conn = self.db.read().await?;
        let held = match self.resolve(&mut conn, access).await? {
            Ok(held) => held,
            Err(answer) => return Ok(Err(answer)),
        };
        let table = table_of(&mut conn, &held.holder, &held.version).await?;
        Ok(table.map(|table| (held, table)).ok_or(Answer::LacksTable))
    }

    /// Keeps the collector from the chunks that leave `file`, until the guard is dropped. They are
    /// left alone for a while anyway, so a short read never touches the database for this.
    pub(crate) fn pin(&self, file: FileId) -> DropGuard {
        let (db, grace, ended) = (self.db.clone(), self.grace, Shutdown::new());
        tokio::spawn(ended.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(grace / 4).await;
                // If this fails, the read may end in `superseded`, and no worse.
                let _ = files::pin(&db, file, Timestamp::now() + grace).await;
            }
        }));
        ended.drop_guard()
    }

    pub(crate) fn respond(
        &self,
        access: &Access,
        challenge: Option<Challenge>,
        answer: Answer,
    ) -> pb::Signed {
        let (receipt, Receipt { file, version, .. }) = (access.receipt.digest(), &*access.receipt);
        let response = Response {
            receipt,
            file: *file,
            version: *version,
            challenge,
            time: Timestamp::now(),
            answer,
        };
        Signed::new(response, &self.key).to_wire()
    }
}

/// The record table of a version that was current a moment ago; `None` if it is lost or damaged.
pub(crate) async fn table_of(
    conn: &mut Conn,
    holder: &Holder,
    version: &Version,
) -> Result<Option<Table>, RpcError> {
    let table = versions::table(conn, holder, version.commit()).await?;
    if table.is_none() && !versions::is_current(conn, version.commit()).await? {
        return Err(changing().into());
    }
    Ok(table)
}

/// What a reader is told when a write got between its steps.
pub(crate) fn changing() -> Status {
    Status::aborted("the file changed during the call; ask again")
}

/// Spaces out the calls made under each grant.
pub(crate) struct Throttle {
    interval: Duration,
    /// When each caller's next call on each file would be on schedule.
    next: Mutex<HashMap<(PartyId, FileId), Instant>>,
}

impl Throttle {
    /// How far ahead of its schedule a caller may run, and how long it may then be made to wait.
    const SLACK: Duration = Duration::from_secs(2);

    pub(crate) fn new(per_second: NonZeroU32) -> Self {
        Self { interval: Duration::from_secs(1) / per_second.get(), next: Mutex::default() }
    }

    fn delay(&self, caller: PartyId, file: FileId, now: Instant) -> Result<Duration, Status> {
        let mut schedule = self.next.lock().unwrap_or_else(PoisonError::into_inner);
        if schedule.len() == schedule.capacity() {
            schedule.retain(|_, next| *next > now);
        }
        let next = schedule.entry((caller, file)).or_insert(now);
        let delay = next.saturating_duration_since(now + Self::SLACK);
        if delay > Self::SLACK {
            return Err(Status::resource_exhausted("too many calls under this grant; slow down"));
        }
        *next = now.max(*next) + self.interval;
        Ok(delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_gets_a_burst_then_waits_then_is_refused() {
        let throttle = Throttle::new(NonZeroU32::MIN);
        let (caller, file, now) = (PartyId([1; 32]), FileId::random(), Instant::now());
        let delays: Vec<Option<u64>> =
            (0..6).map(|_| throttle.delay(caller, file, now).ok().map(|d| d.as_secs())).collect();
        assert_eq!(delays, [Some(0), Some(0), Some(0), Some(1), Some(2), None]);
        assert_eq!(throttle.delay(caller, FileId::random(), now).unwrap(), Duration::ZERO);
        assert!(throttle.delay(caller, file, now + Duration::from_secs(1)).is_ok());
    }
}
