//! Committing a version that changes the one before.

use futures::{StreamExt, TryStreamExt, stream};
use holdproof_records::{ChunkId, Commit, Receipt, Row, Signed, Table, Version};
use holdproof_runtime::{RpcError, blocking, db::Conn};
use holdproof_schemes::{Geometry, Run};
use tonic::Status;

use crate::{
    Server,
    access::{changing, table_of},
    index::{
        Holder, chunks,
        files::{self, File},
        versions,
    },
};

const READS_AHEAD: usize = 4;

/// What a commit starts from.
pub(crate) enum Base {
    /// It has been carried out already.
    Done(Box<Signed<Receipt>>),
    Parent(Box<Parent>),
    Nothing,
}

pub(crate) struct Parent {
    version: Version,
    pub(crate) table: Table,
    carry: Vec<u8>,
}

impl Server {
    /// The rows that carrying out `commit` holds in memory: its own, and any parent's.
    pub(crate) async fn rows_for(&self, commit: &Commit) -> Result<u64, RpcError> {
        if commit.parent.is_none() {
            return Ok(commit.rows);
        }
        let current = versions::current(&mut self.db.read().await?, commit.file).await?;
        Ok(commit.rows + current.map_or(0, |(version, _)| version.commit().rows))
    }

    /// Looks without locking, so that a large update holds up nobody. The commit looks again.
    pub(crate) async fn parent_of(&self, commit: &Signed<Commit>) -> Result<Base, RpcError> {
        let mut conn = self.db.read().await?;
        let done = versions::find(&mut conn, commit.file, commit.version).await?;
        if let Some(done) = done.filter(|done| done.commit().digest() == commit.digest()) {
            return Ok(Base::Done(done.receipt().clone().into()));
        }
        if commit.parent.is_none() {
            return Ok(Base::Nothing);
        }
        let (file, found) =
            files::find_with_version(&mut conn, commit.file).await?.ok_or_else(conflict)?;
        let file = file.owned_by(commit.signer())?.not_deleted()?;
        let (version, carry) =
            found.ok_or_else(|| if file.version == 0 { conflict() } else { changing() })?;
        if let Some(receipt) = check_follows(commit, 0, &file, Some(&version))? {
            return Ok(Base::Done(receipt.into()));
        }
        let table = table_of(&mut conn, &file.holder, &version).await?;
        let table = table.ok_or_else(|| Status::data_loss("the record table is damaged"))?;
        Ok(Base::Parent(Parent { version, table, carry }.into()))
    }

    /// The carry of the next version. What goes into it is there for good, so a chunk that is
    /// damaged stops the update.
    pub(crate) async fn retire(&self, parent: &Parent, next: &Table) -> Result<Vec<u8>, RpcError> {
        let commit = parent.version.commit();
        let scheme =
            self.registry.for_commit(commit).map_err(|e| Status::unimplemented(e.to_string()))?;
        let geometry = scheme.profile().geometry;
        let leaving =
            if scheme.profile().reads_whole_file { parent.table.without(next) } else { Vec::new() };
        let reads = stream::iter(leaving).map(|row| self.read_leaving(commit, geometry, row));
        let fold = |carry: Vec<u8>, [data, tags]: [bytes::Bytes; 2]| {
            let (scheme, params) = (scheme.clone(), commit.params.clone());
            blocking(move || {
                let count = geometry.blocks_in(data.len() as u32) as u32;
                let run = Run { position: 0, index: 0, count, data: &data, tags: &tags };
                scheme
                    .retire(&params, &carry, run)
                    .map_err(|error| Status::internal(error.to_string()).into())
            })
        };
        reads.buffered(READS_AHEAD).try_fold(parent.carry.clone(), fold).await
    }

    async fn read_leaving(
        &self,
        of: &Signed<Commit>,
        geometry: Geometry,
        row: Row,
    ) -> Result<[bytes::Bytes; 2], RpcError> {
        let holder = Holder::from(of.file);
        let stored =
            chunks::find(&mut self.db.read().await?, &holder, &[row.id]).await?.remove(&row.id);
        if let Some(chunk) = stored
            && let Some(parts) = self.read_whole(geometry, chunk).await?
        {
            return Ok(parts);
        }
        // As in a proof, we look again, and never admit a loss that is really a change.
        let mut conn = self.db.read().await?;
        let now = chunks::find(&mut conn, &holder, &[row.id]).await?.remove(&row.id);
        if now.map(|it| it.object) != stored.map(|it| it.object)
            || !versions::is_current(&mut conn, of).await?
        {
            return Err(changing().into());
        }
        Err(Status::data_loss(format!("chunk {} is damaged, and cannot be retired", row.id)).into())
    }

    /// Checks that the chunks which join are here and keeps them, and lets those that leave expire.
    pub(crate) async fn splice(
        &self,
        tx: &mut Conn,
        holder: &Holder,
        old: &Table,
        new: &Table,
    ) -> Result<(), RpcError> {
        let ids = |rows: &[Row]| rows.iter().map(|row| row.id).collect::<Vec<ChunkId>>();
        let rows = new.without(old);
        let joining = ids(&rows);
        let here = chunks::find(tx, holder, &joining).await?;
        if !rows.iter().all(|row| here.get(&row.id).is_some_and(|chunk| chunk.row == *row)) {
            return Err(Status::failed_precondition("some chunks were not uploaded").into());
        }
        chunks::set_expiry(tx, holder, &joining, None).await?;
        Ok(chunks::set_expiry(
            tx,
            holder,
            &ids(&old.without(new)),
            Some(self.db.now() + self.grace),
        )
        .await?)
    }
}

/// Checks that `commit` may follow the file's current version. If it *is* that version, gives the
/// receipt again. A commit with no parent says by number which version it `replaces`.
pub(crate) fn check_follows(
    commit: &Signed<Commit>,
    replaces: u64,
    file: &File,
    current: Option<&Version>,
) -> Result<Option<Signed<Receipt>>, Status> {
    if let Some(done) = current.filter(|current| current.commit().digest() == commit.digest()) {
        return Ok(Some(done.receipt().clone()));
    }
    let builds_on_it = match commit.parent {
        Some(_) => commit.parent == current.map(Version::as_parent),
        None => replaces == file.version,
    };
    if builds_on_it && commit.version > file.version && files::scheme_of(commit) == file.scheme {
        Ok(None)
    } else {
        Err(conflict())
    }
}

fn conflict() -> Status {
    Status::failed_precondition("the commit does not follow the file's current version")
}
