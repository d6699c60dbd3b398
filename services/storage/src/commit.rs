//! Carrying out what an owner signs: commits, deletions and revocations.

use std::collections::HashMap;

use holdproof_proto::v1::{self as pb, commit_version_request::Part};
use holdproof_records::{
    Challenge, ChunkId, Commit, Deletion, Digest, FileId, PartyId, Receipt, Revocation, Scope,
    Signed, Table, TableBuilder, Version,
};
use holdproof_runtime::{RpcError, blocking, db::Conn, next_message};
use holdproof_schemes::{Kept, Layout, Profile};
use tonic::{Status, Streaming};

use crate::{
    Server, adopted,
    index::{
        Holder, attachments, chunks,
        files::{self, File, scheme_of},
        shared, usage, versions,
    },
    link::{release, share},
    update::{Base, check_follows},
};

const MAX_MANIFEST: usize = 1 << 20;

impl Server {
    pub(crate) async fn commit(
        &self,
        owner: PartyId,
        mut stream: Streaming<pb::CommitVersionRequest>,
    ) -> Result<Signed<Receipt>, RpcError> {
        let Some(Part::Header(header)) = next_message(&mut stream).await?.and_then(|m| m.part)
        else {
            return Err(Status::invalid_argument("a commit starts with its header").into());
        };
        let commit = Signed::<Commit>::verify_from(header.commit, owner)?;
        check_manifest(&commit, &header.manifest)?;
        let _memory = self.memory.take(owner, self.rows_for(&commit).await?).await;
        let parent = match self.parent_of(&commit).await? {
            Base::Done(receipt) => {
                return self.restore(&commit, &header.manifest, stream).await.map(|()| *receipt);
            }
            Base::Parent(parent) => Some(parent),
            Base::Nothing => None,
        };
        let mut table = TableBuilder::new(&commit);
        while let Some(message) = next_message(&mut stream).await? {
            let Some(Part::Page(page)) = message.part else {
                return Err(Status::invalid_argument("only pages may follow the header").into());
            };
            table.push(&page, parent.as_ref().map(|parent| &parent.table))?;
        }
        let table = table.finish()?;
        let profile = self.check_provable(&commit, &table).await?;
        let carry = match &parent {
            Some(parent) => self.retire(parent, &table).await?,
            None => Vec::new(),
        };

        let mut tx = self.db.write().await?;
        let file = files::lock(&mut tx, commit.file, owner, &scheme_of(&commit)).await?;
        let file = file.owned_by(owner)?.not_deleted()?;
        let current = versions::find(&mut tx, file.id, file.version).await?;
        if let Some(receipt) = check_follows(&commit, header.replaces, &file, current.as_ref())? {
            return Ok(receipt);
        }
        if file.version == 0 {
            self.quotas.check_new_file(&mut tx, owner).await?;
        }
        adopted::check_mark(&mut tx, &file, &commit, current.as_ref()).await?;
        if commit.version == 1 {
            self.require_enabled(&scheme_of(&commit))?;
        } else if !profile.updates {
            return Err(Status::failed_precondition("that scheme has no updates").into());
        }
        if file.holder.is_shared() {
            if file.holder != Holder::shared(&scheme_of(&commit), commit.root) {
                return Err(
                    Status::failed_precondition("the commit is not of the claimed root").into()
                );
            }
            shared::lock(&mut tx, &file.holder).await?;
        }
        let refund = match &parent {
            Some(parent) => {
                self.splice(&mut tx, &file.holder, &parent.table, &table).await.map(|()| 0)?
            }
            None => keep_only(&mut tx, &file.holder, &table).await?,
        };
        let receipt = self.receipt(owner, file.id, commit.version, commit.digest());
        let version = Version::new(commit, receipt.clone())?;
        let charge = versions::replace(&mut tx, &version, &header.manifest, &carry).await?;
        files::set_version(&mut tx, file.id, receipt.version).await?;
        let holder = if profile.dedup.is_some() {
            share(&mut tx, &file, &version).await?
        } else {
            file.holder.clone()
        };
        let (bits, parent) =
            (Some(profile.geometry.block_bits), parent.as_ref().map(|it| &it.table));
        versions::TABLES.put(&mut tx, (&holder).into(), &table, bits, parent).await?;
        self.quotas.charge(&mut tx, &file, charge - refund).await?;
        tx.commit().await?;
        if holder.is_shared() {
            self.garbage_added.notify_one();
        }
        Ok(receipt)
    }

    /// Takes the manifest and the table of a commit that is sent again, in case ours are damaged.
    async fn restore(
        &self,
        commit: &Signed<Commit>,
        manifest: &[u8],
        mut stream: Streaming<pb::CommitVersionRequest>,
    ) -> Result<(), RpcError> {
        let mut table = TableBuilder::new(commit);
        while let Some(message) = next_message(&mut stream).await? {
            match message.part {
                Some(Part::Page(page)) if page.kept == 0 => table.push(&page, None)?,
                _ => return Ok(()),
            }
        }
        self.store_again(commit, Some(manifest), &table.finish()?).await
    }

    /// Writes the table anew, and any manifest, if this commit is still the current one.
    pub(crate) async fn store_again(
        &self,
        commit: &Signed<Commit>,
        manifest: Option<&[u8]>,
        table: &Table,
    ) -> Result<(), RpcError> {
        let bits = self.registry.for_commit(commit).ok().map(|it| it.profile().geometry.block_bits);
        let mut tx = self.db.write().await?;
        let file = files::lock(&mut tx, commit.file, commit.signer(), &scheme_of(commit)).await?;
        if versions::is_current(&mut tx, commit).await? {
            if file.holder.is_shared() {
                shared::lock(&mut tx, &file.holder).await?;
            }
            if let Some(manifest) = manifest {
                versions::set_manifest(&mut tx, file.id, manifest).await?;
            }
            versions::TABLES.put(&mut tx, (&file.holder).into(), table, bits, None).await?;
        }
        Ok(tx.commit().await?)
    }

    pub(crate) async fn delete(
        &self,
        owner: PartyId,
        deletion: Option<pb::Signed>,
    ) -> Result<Signed<Receipt>, RpcError> {
        let deletion = Signed::<Deletion>::verify_from(deletion, owner)?;
        let known = files::find(&mut self.db.read().await?, deletion.file).await?;
        let receipt = self.receipt(owner, deletion.file, 0, deletion.digest());
        match known {
            Some(file) if file.owner == owner && file.charged > 0 => self.release_reserve().await,
            // No upload of it can begin either, so there is nothing that a row would have to stop.
            None if !self.quotas.has_rows_left(&mut self.db.read().await?, owner).await? => {
                return Ok(receipt);
            }
            _ => {}
        }
        let mut tx = self.db.write().await?;
        let file = files::lock(&mut tx, deletion.file, owner, "").await?.owned_by(owner)?;
        files::mark_deleted(&mut tx, &deletion).await?;
        versions::remove_all(&mut tx, file.id).await?;
        let is_counted = file.is_left_over();
        release(&mut tx, &File { deletion: Some(deletion), ..file }).await?;
        if !is_counted {
            usage::add_deleted(&mut tx, owner).await?;
        }
        tx.commit().await?;
        self.garbage_added.notify_one();
        Ok(receipt)
    }

    pub(crate) async fn revoke(
        &self,
        owner: PartyId,
        revocation: Option<pb::Signed>,
    ) -> Result<(), RpcError> {
        let revocation = Signed::<Revocation>::verify_from(revocation, owner)?;
        let mut tx = self.db.write().await?;
        let file = files::lock(&mut tx, revocation.file, owner, "").await?.owned_by(owner)?;
        if file.version == 0 && !file.is_left_over() && revocation.serial > 0 {
            self.quotas.check_new_file(&mut tx, owner).await?;
            usage::add_deleted(&mut tx, owner).await?;
        }
        files::revoke(&mut tx, file.id, revocation.serial).await?;
        Ok(tx.commit().await?)
    }

    /// A receipt is a promise to answer challenges, so refuse parameters that no proof could use.
    pub(crate) async fn check_provable(
        &self,
        commit: &Signed<Commit>,
        table: &Table,
    ) -> Result<Profile, RpcError> {
        let refuse =
            |error: holdproof_schemes::Error| Status::failed_precondition(error.to_string());
        let scheme = self.registry.for_commit(commit).map_err(refuse)?;
        let (profile, challenge) = (scheme.profile(), Challenge::fresh(Scope::Sample(1)));
        let attachment = match scheme.attachment(&commit.params, &challenge).map_err(refuse)? {
            None => Vec::new(),
            Some(digest) => {
                let holders = [commit.signer().into(), commit.file.into()];
                let found = attachments::find(&mut self.db.read().await?, &holders, digest).await?;
                found
                    .ok_or_else(|| Status::failed_precondition("an attachment was not uploaded"))?
                    .0
            }
        };
        // Any one block will do for that.
        let first = Layout::new(profile.geometry, &Table::new(table.rows()[..1].into())?);
        let query = scheme.query(commit.file, first.into(), challenge);
        let params = commit.params.clone();
        blocking(move || {
            scheme.prover(&params, Kept { attachment: &attachment, carry: &[] }, &query?).map(drop)
        })
        .await
        .map_err(refuse)?;
        Ok(profile)
    }

    pub(crate) fn receipt(
        &self,
        owner: PartyId,
        file: FileId,
        version: u64,
        of: Digest,
    ) -> Signed<Receipt> {
        Signed::new(Receipt { owner, file, version, statement: of, time: self.db.now() }, &self.key)
    }
}

pub(crate) fn check_manifest(commit: &Commit, manifest: &[u8]) -> Result<(), Status> {
    if manifest.len() > MAX_MANIFEST || Digest::of(manifest) != commit.manifest_digest {
        return Err(Status::invalid_argument("the manifest is too long, or not the commit's"));
    }
    Ok(())
}

/// Checks that the file has every chunk of `table`, and discards its others. Gives what those were charged.
async fn keep_only(tx: &mut Conn, holder: &Holder, table: &Table) -> Result<i64, RpcError> {
    let mut wanted = HashMap::<ChunkId, u32>::with_capacity(table.rows().len());
    if table.rows().iter().any(|row| *wanted.entry(row.id).or_insert(row.len) != row.len) {
        return Err(Status::invalid_argument("the table gives one chunk two lengths").into());
    }
    let (mut page, mut found, mut refund) = (Vec::new(), 0, 0);
    loop {
        page = chunks::page(tx, holder, false, &page).await?;
        if page.is_empty() {
            break;
        }
        let rows = page.iter().map(|chunk| chunk.row);
        let unwanted: Vec<ChunkId> =
            rows.filter(|row| wanted.get(&row.id) != Some(&row.len)).map(|row| row.id).collect();
        found += page.len() - unwanted.len();
        refund += chunks::discard(tx, holder, &unwanted).await?;
    }
    if found < wanted.len() {
        let missing = wanted.len() - found;
        return Err(
            Status::failed_precondition(format!("{missing} chunks were not uploaded")).into()
        );
    }
    Ok(refund)
}
