//! What owners ask of the auditor.

use std::time::Duration;

use holdproof_proto::v1::{self as pb, add_tokens_request::Supply, delegate_request::Part};
use holdproof_records::{
    Deletion, Digest, FileId, Grant, Mark, PartyId, Revocation, Share, Signed, TableBuilder,
    Version,
};
use holdproof_runtime::{RpcError, db::Conn, next_message, text};
use holdproof_schemes::{Layout, plan::Strength};
use holdproof_verifier::ledger::{
    self,
    batches::{self, HeldBatch},
    tokens::{self, Lot},
};
use tonic::{Status, Streaming};
use url::Url;

use crate::{
    Auditor, collections, delegations,
    health::{owned, review, status},
    schedule::Terms,
};

const MAX_NAME: usize = 4096;
const MAX_LOTS: usize = 256;
/// The memory for the most lots that can come, as so many rows.
const TOKEN_ITEMS: u64 = 1 << 20;
const MAX_STATUS: usize = 1024;

impl Auditor {
    pub(crate) async fn delegate(
        &self,
        owner: PartyId,
        mut stream: Streaming<pb::DelegateRequest>,
    ) -> Result<pb::FileStatus, RpcError> {
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|m| m.part)
        else {
            return Err(Status::invalid_argument("a delegation starts with its header").into());
        };
        let first = (!header.collection.is_empty()).then(|| FileId::parse(&header.collection));
        let first = first.transpose()?;
        let own_terms = (first.is_none() || header.every_ms > 0).then(|| terms(&header));
        let own_terms = own_terms.transpose()?;
        let webhook =
            (!header.webhook.is_empty()).then(|| self.alerts.hosts.admit(&header.webhook));
        let webhook = webhook.transpose().map_err(Status::failed_precondition)?;
        let version = Version::from_wire(header.version)?;
        let grant = Signed::<Grant>::verify_from(header.grant, owner)?;
        let (commit, file) = (version.commit(), grant.file);
        if (commit.signer(), commit.file, grant.auditor) != (owner, file, Some(self.key.party())) {
            return Err(
                Status::permission_denied("the file is not yours, or the grant not ours").into()
            );
        }
        if Digest::of(&header.audit_key) != commit.audit_key_digest || header.name.len() > MAX_NAME
        {
            return Err(
                Status::invalid_argument("the audit key is wrong, or the name too long").into()
            );
        }
        let scheme = self.verifier.registry.for_commit(commit);
        let profile = scheme.map_err(|e| Status::failed_precondition(e.to_string()))?.profile();
        let counted = profile.counted();
        let _memory =
            self.memory.take(owner, commit.rows + if counted { TOKEN_ITEMS } else { 0 }).await;
        let (mut table, mut supplies) = (TableBuilder::new(commit), Vec::new());
        while let Some(message) = next_message(&mut stream).await? {
            match message.part {
                Some(Part::Page(page)) => table.push(&page, None)?,
                Some(Part::Tokens(lot)) if supplies.len() < MAX_LOTS => {
                    supplies.push(Supply::Tokens(Lot::from_wire(lot)?.to_wire()))
                }
                Some(Part::Batch(batch)) if supplies.len() < MAX_LOTS => {
                    supplies.push(Supply::Batch(batch))
                }
                _ => return Err(Status::invalid_argument("a delegation has too many parts").into()),
            }
        }
        let table = table.finish()?;

        let mut tx = self.verifier.db.write().await?;
        let before = delegations::lock(&mut tx, file, owner).await?.ok_or_else(unknown)?;
        if grant.serial < before.serial || (grant.serial == before.serial && !before.active) {
            return Err(
                Status::failed_precondition("the grant has been revoked or replaced").into()
            );
        }
        let terms = match first {
            None => own_terms,
            Some(first) if first == file => None,
            Some(first) => {
                let of_first = collections::terms_of(&mut tx, first, owner).await?;
                of_first.map(|of_first| own_terms.unwrap_or(of_first))
            }
        };
        let terms = terms.ok_or_else(unknown)?;
        let mut schedule = terms.start(self.verifier.db.now());
        // New terms neither excuse a file that is overdue nor put off a full audit.
        if before.active || (header.unpaid && !before.every.is_zero()) {
            schedule.overdue = schedule.overdue.min(before.schedule.overdue);
        }
        if before.active {
            schedule.full_due =
                schedule.full_due.map(|due| due.min(before.schedule.full_due.unwrap_or(due)));
        }
        let name = Some(&header.name[..]).filter(|name| !name.is_empty() && first.is_none());
        let webhook = webhook.filter(|_| first.is_none());
        collections::set_first(&mut tx, file, first).await?;
        delegations::activate(&mut tx, file, grant.serial, counted, &terms, &schedule).await?;
        delegations::describe(&mut tx, file, name, webhook.as_ref().map(Url::as_str)).await?;
        if !ledger::watch(&mut tx, &version, &table, &header.audit_key, Some(&grant)).await? {
            return Err(unknown().into());
        }
        for supply in supplies {
            take_in(&mut tx, file, supply).await?;
        }
        if counted {
            let blocks = Layout::new(profile.geometry, &table).blocks();
            let needed = terms.strongest().token_blocks(&profile, blocks);
            let covered = tokens::stock(&mut tx, file).await?.covers(needed);
            covered.map_err(|error| Status::failed_precondition(error.to_string()))?;
        }
        review(&mut tx, file).await?;
        let status = status(&mut tx, owner, file).await?.ok_or_else(unknown)?;
        tx.commit().await?;
        self.work_added.notify_one();
        Ok(status)
    }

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
            delegations::hasten(&mut tx, file).await?;
        }
        take_in(
            &mut tx,
            file,
            request.supply.ok_or_else(|| Status::invalid_argument("no tokens"))?,
        )
        .await?;
        let status = review(&mut tx, file).await?.ok_or_else(unknown)?;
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
        tx.commit().await?;
        Ok(pb::RevokeResponse { status, debts })
    }

    pub(crate) async fn forget(
        &self,
        owner: PartyId,
        deletion: Option<pb::Signed>,
    ) -> Result<(), RpcError> {
        let file = Signed::<Deletion>::verify_from(deletion, owner)?.file;
        let mut tx = self.verifier.db.write().await?;
        if delegations::lock(&mut tx, file, owner).await?.is_some() {
            delegations::deactivate(&mut tx, file, u64::MAX).await?;
            ledger::forget(&mut tx, file).await?;
        }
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
        review(&mut tx, file).await?;
        Ok(tx.commit().await?)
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
        after: &[u8],
    ) -> Result<pb::ListDelegationsResponse, RpcError> {
        let (mut conn, mut entries) = (self.verifier.db.read().await?, Vec::new());
        for (file, name) in delegations::of_owner(&mut conn, owner, after).await? {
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
        Ok(page)
    }
}

async fn take_in(tx: &mut Conn, file: FileId, supply: Supply) -> Result<(), RpcError> {
    match supply {
        Supply::Tokens(lot) => tokens::add(tx, file, &Lot::from_wire(lot)?).await?,
        Supply::Batch(batch) => batches::add(tx, file, &HeldBatch::from_wire(batch)?).await?,
    }
    Ok(())
}

pub(crate) fn unknown() -> Status {
    Status::not_found("you have not delegated this file here")
}

fn terms(header: &pb::Delegation) -> Result<Terms, RpcError> {
    let period = |ms: u64| text::parse_period(&format!("{ms}ms")).map_err(Status::invalid_argument);
    let share = |share: Option<u32>| share.map(Share::from_billionths).transpose();
    Ok(Terms {
        every: period(header.every_ms)?,
        full_every: (header.full_every_ms > 0).then(|| period(header.full_every_ms)).transpose()?,
        strength: Strength { damage: share(header.damage)?, confidence: share(header.confidence)? },
    })
}
