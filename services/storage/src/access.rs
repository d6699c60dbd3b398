//! Who may ask about a version, and whether this server still has that version.

use std::{pin::pin, sync::Arc};

use futures::FutureExt;
use holdproof_proto::v1 as pb;
use holdproof_records::{
    Answer, Challenge, Digest, Extent, FileId, Grant, PartyId, Receipt, Response, Signed, Table,
    Version,
};
use holdproof_runtime::{Ration, RpcError, Shutdown, db::Conn};
use holdproof_schemes::Plugin;
use tokio_util::sync::DropGuard;
use tonic::Status;

use crate::{
    Server,
    index::{Holder, files, versions},
    marker::not_ours,
};

/// A caller's right to ask about one version. Only [`Server::authorise`] makes one.
pub(crate) struct Access {
    /// Our own. It is what lets us admit a loss safely: we never sign for a file before we have it.
    receipt: Signed<Receipt>,
    /// `None` for the owner.
    grant_serial: Option<u64>,
    heals: bool,
    /// Whose memory the call uses. Each grantee has its own, so that none can hold up the owner.
    pub(crate) account: PartyId,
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
            self.owner_rate.pass(caller, receipt.file).await?;
            return Ok(Access { receipt, grant_serial: None, heals: false, account: caller });
        }
        let grant = Signed::<Grant>::verify_from(access.grant, receipt.owner)
            .ok()
            .filter(|grant| {
                grant.file == receipt.file && grant.auditor.is_none_or(|it| it == caller)
            })
            .ok_or_else(|| Status::permission_denied("the owner has not granted you this file"))?;
        self.grant_rate.pass(caller, grant.file).await?;
        let account = PartyId(Digest::of([caller.0, receipt.owner.0].as_flattened()).0);
        Ok(Access { receipt, grant_serial: Some(grant.serial), heals: grant.heals(), account })
    }

    /// The same, for what only a grant that heals allows.
    pub(crate) async fn authorise_healing(
        &self,
        caller: PartyId,
        access: Option<pb::Access>,
    ) -> Result<Access, Status> {
        Some(self.authorise(caller, access).await?).filter(|access| access.heals).ok_or_else(|| {
            Status::permission_denied("the owner has not granted you the healing of this file")
        })
    }

    /// The version that `access` names, or what to say in its place.
    pub(crate) async fn resolve(
        &self,
        conn: &mut Conn,
        access: &Access,
    ) -> Result<Result<Held, Answer>, RpcError> {
        let asked = &access.receipt;
        let found = files::find_with_version(conn, asked.file).await?;
        let Some((file, current)) = found.filter(|(file, _)| file.owner == asked.owner) else {
            return Ok(Err(Answer::HasVersion(0)));
        };
        if access.grant_serial.is_some_and(|serial| serial <= file.revoked) {
            return Err(Status::permission_denied("the owner has revoked this grant").into());
        }
        if let Some(deletion) = file.deletion {
            return Ok(Err(Answer::Deleted(deletion)));
        }
        if file.version < asked.version {
            return Ok(Err(Answer::HasVersion(file.version)));
        }
        let (version, carry) = current.ok_or_else(changing)?;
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

    /// As [`Self::resolve`], with the version's record table, and the memory for that.
    pub(crate) async fn resolve_table(
        &self,
        access: &Access,
    ) -> Result<Result<(Held, Table, Ration), Answer>, RpcError> {
        let (held, mut conn, memory) = match self.resolve_with_memory(access, 0).await? {
            Ok(found) => found,
            Err(answer) => return Ok(Err(answer)),
        };
        let table = table_of(&mut conn, &held.holder, &held.version).await?;
        Ok(table.map(|table| (held, table, memory)).ok_or(Answer::LacksTable))
    }

    /// As [`Self::resolve`], with the memory for the version's record table and for a sample of so many
    /// blocks, and a connection to read on.
    pub(crate) async fn resolve_with_memory(
        &self,
        access: &Access,
        sample: u64,
    ) -> Result<Result<(Held, Conn, Ration), Answer>, RpcError> {
        let mut conn = self.db.read().await?;
        let held = match self.resolve(&mut conn, access).await? {
            Ok(held) => held,
            Err(answer) => return Ok(Err(answer)),
        };
        let mut memory =
            pin!(self.memory.take(access.account, held.version.commit().rows + sample));
        // A call that has to wait must not hold a connection meanwhile.
        let (memory, conn) = match memory.as_mut().now_or_never() {
            Some(memory) => (memory, conn),
            None => {
                drop(conn);
                (memory.await, self.db.read().await?)
            }
        };
        Ok(Ok((held, conn, memory)))
    }

    /// Keeps the collector from the chunks that leave `file`, until the guard is dropped. They are
    /// left alone for a while anyway, so a short read never touches the database for this.
    pub(crate) fn pin(&self, file: FileId) -> DropGuard {
        let (db, grace, ended) = (self.db.clone(), self.grace, Shutdown::new());
        tokio::spawn(ended.clone().run_until_cancelled_owned(async move {
            loop {
                tokio::time::sleep(grace / 4).await;
                // If this fails, the read may end in `superseded`, and no worse.
                let _ = files::pin(&db, file, db.now() + grace).await;
            }
        }));
        ended.drop_guard()
    }

    /// Signs an answer. Nothing else does, so no loss is admitted without a look at the marker.
    pub(crate) async fn respond(
        &self,
        access: &Access,
        asked: Option<(Option<Challenge>, Extent)>,
        answer: Answer,
    ) -> Result<pb::Signed, RpcError> {
        let (receipt, Receipt { file, version, time, .. }) =
            (access.receipt.digest(), &*access.receipt);
        match answer {
            Answer::Proof(_) | Answer::Newer(_) | Answer::Deleted(_) => {}
            Answer::Holds(id, hash) if id == hash => {}
            Answer::HasVersion(0) if *time < self.check_store().await?.since => {
                return Err(not_ours("and the database are newer than a receipt of this server's"));
            }
            _ => _ = self.check_store().await?,
        }
        let (challenge, extent) = asked.unwrap_or_default();
        let response = Response {
            receipt,
            file: *file,
            version: *version,
            challenge,
            time: self.db.now(),
            answer,
        };
        Ok(Signed::with_extent(response, extent, &self.key).to_wire())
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
