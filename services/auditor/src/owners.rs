//! What owners ask of the auditor about the files that they have delegated.

use std::time::Duration;

use holdproof_proto::v1::{self as pb, add_tokens_request::Supply};
use holdproof_records::{Deletion, FileId, Mark, PartyId, Pause, Revocation, Signed};
use holdproof_runtime::{RpcError, db::Conn};
use holdproof_verifier::{
    Finding,
    ledger::{
        self,
        batches::{self, HeldBatch},
        tokens::{self, Lot},
    },
};
use tonic::Status;

use crate::{
    Auditor,
    delegations::{self, Delegation},
    health::{owned, review, status},
};

const MAX_STATUS: usize = 1024;
const FOLDED: &str =
    "older audits have been folded into checkpoints; upgrade Holdproof to read those";

impl Auditor {
    pub(crate) async fn add_tokens(
        &self,
        owner: PartyId,
        request: pb::AddTokensRequest,
    ) -> Result<pb::FileStatus, RpcError> {
        let file = FileId::parse(&request.file)?;
        let mut tx = self.verifier.db.write().await?;
        let delegation = delegations::lock(&mut tx, file, owner).await?;
        delegation.filter(|delegation| delegation.active).ok_or_else(unknown)?;
        if tokens::stock(&mut tx, file).await?.left == 0 {
            delegations::bring_forward(&mut tx, file, self.verifier.db.now()).await?;
        }
        take_in(
            &mut tx,
            file,
            request.supply.ok_or_else(|| Status::invalid_argument("no tokens"))?,
        )
        .await?;
        let status = review(&mut tx, file, None).await?.ok_or_else(unknown)?;
        tx.commit().await?;
        self.work_added.notify_one();
        Ok(status)
    }

    pub(crate) async fn revoke(
        &self,
        owner: PartyId,
        revocation: Option<pb::Signed>,
    ) -> Result<pb::RevokeResponse, RpcError> {
        let revocation = Signed::<Revocation>::verify_from(revocation, owner)?;
        let file = revocation.file;
        let mut tx = self.verifier.db.write().await?;
        let Some(delegation) = delegations::lock(&mut tx, file, owner).await? else {
            return Ok(pb::RevokeResponse::default());
        };
        if revocation.serial >= delegation.serial {
            delegations::deactivate(&mut tx, file, revocation.serial).await?;
            ledger::unwatch(&mut tx, file).await?;
        }
        let status = status(&mut tx, owner, file).await?;
        let debts =
            if status.is_some() { Some(ledger::bequest(&mut tx, file).await?) } else { None };
        // Where there is no room for a row, there is none for a late delegation either.
        if !delegation.is_new() || self.bounds.has_room(&mut tx, owner).await? {
            tx.commit().await?;
        }
        Ok(pb::RevokeResponse { status, debts })
    }

    pub(crate) async fn forget(
        &self,
        owner: PartyId,
        deletion: Option<pb::Signed>,
    ) -> Result<(), RpcError> {
        let file = Signed::<Deletion>::verify_from(deletion, owner)?.file;
        let mut tx = self.verifier.db.write().await?;
        let Some(delegation) = delegations::lock(&mut tx, file, owner).await? else {
            return Ok(());
        };
        if delegation.is_new() && !self.bounds.has_room(&mut tx, owner).await? {
            return Ok(());
        }
        delegations::deactivate(&mut tx, file, u64::MAX).await?;
        ledger::forget(&mut tx, file).await?;
        Ok(tx.commit().await?)
    }

    pub(crate) async fn report_intact(
        &self,
        owner: PartyId,
        request: pb::ReportIntactRequest,
    ) -> Result<(), RpcError> {
        let time = self.verifier.db.now() - Duration::from_millis(request.age_ms);
        let file = FileId::parse(&request.file)?;
        let mut tx = self.verifier.db.write().await?;
        owned(&mut tx, owner, file).await?.ok_or_else(unknown)?;
        delegations::lock(&mut tx, file, owner).await?;
        ledger::clear(&mut tx, file, Mark { version: request.version, time }).await?;
        review(&mut tx, file, None).await?;
        Ok(tx.commit().await?)
    }

    /// A pause stops the clock that runs towards `overdue`. It neither sets that back, nor hides that the
    /// file is overdue.
    pub(crate) async fn pause(
        &self,
        owner: PartyId,
        pause: Option<pb::Signed>,
    ) -> Result<pb::FileStatus, RpcError> {
        let pause = Signed::<Pause>::verify_from(pause, owner)?;
        let (file, mut tx) = (pause.file, self.verifier.db.write().await?);
        let delegation = delegations::lock(&mut tx, file, owner).await?;
        let Delegation { schedule, .. } =
            delegation.filter(|delegation| delegation.active).ok_or_else(unknown)?;
        let (now, version) = (tx.now(), ledger::version(&mut tx, file).await?.ok_or_else(unknown)?);
        let before = delegations::paused_until(&mut tx, file).await?;
        if !pause.length().is_zero() || before.is_some() {
            let (until, left) =
                (now + pause.length(), schedule.overdue.since(before.unwrap_or(now)));
            let overdue = if now > schedule.overdue { schedule.overdue } else { until + left };
            delegations::pause(&mut tx, file, until, overdue).await?;
            ledger::record(&mut tx, &self.key, &Finding::paused(&version, &pause, now)).await?;
        }
        let status = review(&mut tx, file, None).await?.ok_or_else(unknown)?;
        tx.commit().await?;
        self.work_added.notify_one();
        Ok(status)
    }

    pub(crate) async fn statuses(
        &self,
        owner: PartyId,
        pb::GetStatusRequest { files, grant }: pb::GetStatusRequest,
    ) -> Result<pb::GetStatusResponse, RpcError> {
        if files.len() > MAX_STATUS {
            return Err(
                Status::invalid_argument(format!("ask about at most {MAX_STATUS} files")).into()
            );
        }
        let (mut conn, mut statuses) = (self.verifier.db.read().await?, Vec::new());
        for file in &files {
            statuses.extend(status(&mut conn, owner, FileId::parse(file)?).await?);
        }
        drop(conn);
        let grant = match statuses.first().filter(|first| grant && first.delegated) {
            Some(first) => self.verifier.watched(FileId::parse(&first.file)?).await.ok(),
            None => None,
        };
        let grant = grant.and_then(|watched| watched.access(&watched.version).grant);
        Ok(pb::GetStatusResponse { files: statuses, grant })
    }

    pub(crate) async fn list(
        &self,
        owner: PartyId,
        pb::ListDelegationsRequest { after, all_providers }: &pb::ListDelegationsRequest,
    ) -> Result<pb::ListDelegationsResponse, RpcError> {
        let (mut conn, mut entries) = (self.verifier.db.read().await?, Vec::new());
        for (file, name) in delegations::of_owner(&mut conn, owner, after, *all_providers).await? {
            let version = ledger::version(&mut conn, file).await?.map(|version| version.to_wire());
            let (status, name) = (status(&mut conn, owner, file).await?, name.unwrap_or_default());
            entries.push(pb::list_delegations_response::Entry { status, version, name });
        }
        Ok(pb::ListDelegationsResponse { entries })
    }

    pub(crate) async fn history(
        &self,
        owner: PartyId,
        request: pb::GetHistoryRequest,
    ) -> Result<Vec<pb::LogRecord>, RpcError> {
        let (mut conn, file) = (self.verifier.db.read().await?, FileId::parse(&request.file)?);
        owned(&mut conn, owner, file).await?.ok_or_else(unknown)?;
        let mut page = ledger::history(&mut conn, file, request.before, request.proofs).await?;
        page.truncate(if request.limit > 0 { request.limit as usize } else { usize::MAX });
        drop(conn);
        if request.before > 0
            && ledger::is_folded_across(&self.verifier.db, file, request.before).await?
        {
            return Err(Status::aborted("the log has just been folded; read it again").into());
        }
        match page.iter().position(|it| it.checkpoint.is_some() && !request.checkpoints) {
            Some(0) => return Err(Status::failed_precondition(FOLDED).into()),
            end => page.truncate(end.unwrap_or(usize::MAX)),
        }
        Ok(page)
    }
}

pub(crate) async fn take_in(tx: &mut Conn, file: FileId, supply: Supply) -> Result<(), RpcError> {
    match supply {
        Supply::Tokens(lot) => tokens::add(tx, file, &Lot::from_wire(lot)?).await?,
        Supply::Batch(batch) => batches::add(tx, file, &HeldBatch::from_wire(batch)?).await?,
    }
    Ok(())
}

pub(crate) fn unknown() -> Status {
    Status::not_found("you have not delegated this file here")
}
