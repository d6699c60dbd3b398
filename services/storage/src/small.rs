//! Storing many small files in one call and one transaction. Alone, each would cost several of both.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Commit, PartyId, Row, Signed, Table, Version};
use holdproof_runtime::{RpcError, blocking, db, detached};
use holdproof_schemes::Geometry;
use tonic::Status;

use crate::{
    Server,
    commit::check_manifest,
    index::{
        chunks::{self, Stored},
        files, usage, versions,
    },
    write::{Written, rescue},
};

/// The disk serves many small flushes with one of its own.
const WRITES_AT_ONCE: usize = 16;

/// A file whose commit names its manifest and its one chunk.
struct Small {
    commit: Signed<Commit>,
    manifest: Vec<u8>,
    table: Table,
    chunk: pb::Chunk,
}

impl Server {
    pub(crate) async fn store_small(
        self: &Arc<Self>,
        owner: PartyId,
        request: pb::StoreSmallRequest,
    ) -> Result<Vec<pb::Signed>, RpcError> {
        let _places = self.uploads.enter(owner)?;
        if !(1..=db::BATCH).contains(&request.files.len()) {
            return Err(Status::invalid_argument(format!("send 1 to {} files", db::BATCH)).into());
        }
        let check =
            move || request.files.into_iter().map(|file| Small::check(owner, file)).collect();
        let files: Vec<Small> = blocking::<Result<_, RpcError>>(check).await?;
        let charge = files.iter().map(Small::charge).sum();
        self.quotas.admit(&mut self.db.read().await?, owner, charge).await?;

        let mut chunks: Vec<(Geometry, pb::Chunk)> = Vec::new();
        let mut last: Option<(&Commit, Geometry)> = None;
        for Small { commit, table, chunk, .. } in &files {
            let alike = |(it, _): &(&Commit, _)| {
                (&it.scheme, it.scheme_format, &it.params)
                    == (&commit.scheme, commit.scheme_format, &commit.params)
            };
            let geometry = match last.filter(alike) {
                Some((_, geometry)) => geometry,
                None => self.check_scheme(commit, table).await?,
            };
            last = Some((commit, geometry));
            chunks.push((geometry, chunk.clone()));
        }
        let writes = stream::iter(chunks).map(|(geometry, chunk)| {
            let server = self.clone();
            detached(async move {
                let turn = server.writer.turn().await;
                server.write(geometry, chunk, turn).await
            })
        });
        let written: Vec<Written> = writes.buffered(WRITES_AT_ONCE).try_collect().await?;
        let stored: Vec<Stored> = written.iter().map(|it| it.stored).collect();
        let receipts = self.commit_small(owner, files, &stored).await?;
        written.into_iter().for_each(Written::keep);
        Ok(receipts)
    }

    async fn check_scheme(
        &self,
        commit: &Signed<Commit>,
        table: &Table,
    ) -> Result<Geometry, RpcError> {
        self.require_enabled(&files::scheme_of(commit))?;
        let profile = self.check_provable(commit, table).await?;
        if profile.dedup.is_some() {
            return Err(Status::invalid_argument("this call does not deduplicate").into());
        }
        Ok(profile.geometry)
    }

    async fn commit_small(
        self: &Arc<Self>,
        owner: PartyId,
        files: Vec<Small>,
        written: &[Stored],
    ) -> Result<Vec<pb::Signed>, RpcError> {
        self.flush(written).await?;
        let server = self.clone();
        let (files, signed) = blocking(move || {
            let sign = |Small { commit, .. }: &Small| {
                Version::new(commit.clone(), server.receipt(owner, commit.file, 1, commit.digest()))
            };
            let signed: Result<Vec<Version>, _> = files.iter().map(sign).collect();
            (files, signed)
        })
        .await;
        let signed = signed?;
        let mut charged: Vec<_> = files.iter().map(|file| (&file.commit, file.charge())).collect();
        // Two such calls then take their locks in one order.
        charged.sort_by_key(|(commit, _)| commit.file);
        let chunks: Vec<_> =
            files.iter().zip(written).map(|(file, it)| (file.commit.file.into(), *it)).collect();
        let versions: Vec<_> = signed
            .iter()
            .zip(&files)
            .map(|(it, file)| (it, &file.manifest[..], &file.table))
            .collect();
        let charge = files.iter().map(Small::charge).sum();

        let mut tx = self.db.write().await?;
        if !files::add_committed(&mut tx, &charged).await? {
            return Err(Status::failed_precondition("one of the files is not new").into());
        }
        rescue(&mut tx, written).await?;
        chunks::insert(&mut tx, &chunks, None).await?;
        versions::add_first(&mut tx, &versions).await?;
        let total = usage::add_to_total(&mut tx, owner, charge).await?;
        self.quotas.check(&mut tx, owner, total).await?;
        tx.commit().await?;
        Ok(signed.iter().map(|version| version.receipt().to_wire()).collect())
    }
}

impl Small {
    /// That the chunk has the id it claims is checked as it is written.
    fn check(owner: PartyId, file: pb::store_small_request::File) -> Result<Self, RpcError> {
        let commit = Signed::<Commit>::verify_from(file.commit, owner)?;
        check_manifest(&commit, &file.manifest)?;
        let chunk = file.chunk.unwrap_or_default();
        let table =
            Table::new(vec![Row { id: ChunkId::parse(&chunk.id)?, len: chunk.data.len() as u32 }])?;
        if (commit.version, commit.parent, commit.rows, commit.root) != (1, None, 1, table.root()) {
            return Err(
                Status::invalid_argument("a commit is not the first of that one chunk").into()
            );
        }
        Ok(Self { commit, manifest: file.manifest, table, chunk })
    }

    fn charge(&self) -> i64 {
        usage::of_chunk(self.chunk.data.len() as u32)
            + usage::of_version(&self.commit, &self.manifest)
    }
}
