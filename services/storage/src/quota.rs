//! How much each owner may store.

use std::{collections::HashSet, num::NonZeroU64};

use clap::Args;
use holdproof_proto::v1 as pb;
use holdproof_records::{Answer, ChunkId, PartyId};
use holdproof_runtime::{
    RpcError,
    db::{self, Conn},
    text,
};
use tonic::Status;

use crate::{
    Server,
    access::Access,
    index::{chunks, files::File, usage},
};

/// What any repair may add, for a collection's head and indexes.
const ROOM_FOR_RECORDS: u64 = 32 << 20;
const MAX_SUSPECTS: usize = 64;

#[derive(Args, Clone, Debug)]
#[group(id = "quotas")]
pub(crate) struct Quotas {
    /// How much each owner may store
    #[arg(long, value_name = "SIZE", default_value = "256TiB", value_parser = text::parse_size)]
    quota: u64,
    /// Other quotas for some owners, by their keys
    #[arg(long, value_name = "KEY=SIZE", value_delimiter = ',', value_parser = parse_exception)]
    quota_for: Vec<(PartyId, u64)>,
    /// How many files each owner may have deleted, and still store new ones
    #[arg(long, value_name = "N", default_value = "10000000")]
    deleted_quota: NonZeroU64,
}

impl Quotas {
    /// Changes a locked file's account. It can always shrink or stay.
    pub(crate) async fn charge(
        &self,
        tx: &mut Conn,
        file: &File,
        bytes: i64,
    ) -> Result<(), RpcError> {
        let total = usage::add(tx, file, bytes).await?;
        if bytes > 0 { self.check(tx, file.owner, total).await } else { Ok(()) }
    }

    /// Refuses new files before they are sent, if there is no room for these bytes or for their rows.
    pub(crate) async fn admit(
        &self,
        conn: &mut Conn,
        owner: PartyId,
        bytes: i64,
    ) -> Result<(), RpcError> {
        let used = usage::total(conn, owner).await?;
        self.check(conn, owner, used + bytes).await?;
        self.check_new_file(conn, owner).await
    }

    pub(crate) async fn check(
        &self,
        conn: &mut Conn,
        owner: PartyId,
        total: i64,
    ) -> Result<(), RpcError> {
        let (quota, total) = (self.of(owner), u64::try_from(total).unwrap_or_default());
        // What is lost may have to be stored again before the old can go, but never more than all of it.
        let room = |(before, of_loss): (u64, bool)| {
            quota
                .max(before)
                .saturating_mul(1 + u64::from(of_loss))
                .saturating_add(ROOM_FOR_RECORDS)
        };
        if total <= quota
            || usage::repairing(conn, owner).await?.is_some_and(|it| total <= room(it))
        {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "that would pass your quota of {}; `holdproof rm` something, or ask its operator for more",
            text::size(quota)
        ))
        .into())
    }

    /// A deleted file's row must stay, as our proof that its owner deleted it, and `rm` must work. So it
    /// is new files that this quota stops.
    pub(crate) async fn check_new_file(
        &self,
        conn: &mut Conn,
        owner: PartyId,
    ) -> Result<(), RpcError> {
        let is_of_loss = |(_, of_loss)| of_loss;
        if self.has_rows_left(conn, owner).await?
            || usage::repairing(conn, owner).await?.is_some_and(is_of_loss)
        {
            return Ok(());
        }
        Err(Status::resource_exhausted(format!(
            "you have reached your quota of {}, each of which leaves a row; ask its operator to raise `deleted-quota`",
            text::count(self.deleted_quota.get(), "deleted file")
        ))
        .into())
    }

    pub(crate) async fn has_rows_left(
        &self,
        conn: &mut Conn,
        owner: PartyId,
    ) -> Result<bool, db::Error> {
        Ok(usage::deleted(conn, owner).await? < self.deleted_quota.get())
    }

    fn of(&self, owner: PartyId) -> u64 {
        let exception = self.quota_for.iter().find(|(party, _)| *party == owner);
        exception.map_or(self.quota, |(_, quota)| *quota)
    }
}

impl Server {
    /// Begins or ends a repair, for which the owner may pass its quota.
    pub(crate) async fn make_room(
        &self,
        owner: PartyId,
        request: pb::MakeRoomRequest,
    ) -> Result<(), RpcError> {
        // With no grant, only the owner is let in.
        let access = self
            .authorise(owner, request.access.map(|it| pb::Access { grant: None, ..it }))
            .await?;
        let of_loss = !request.done && self.has_lost(&access, &request.chunks).await?;
        let (mut tx, ends) = (self.db.write().await?, self.db.now() + self.keep_unfinished);
        match request.done {
            true => usage::end_repair(&mut tx, owner, access.file()).await?,
            false => {
                usage::begin_repair(
                    &mut tx,
                    (owner, self.quotas.of(owner)),
                    access.file(),
                    ends,
                    of_loss,
                )
                .await?
            }
        }
        Ok(tx.commit().await?)
    }

    /// Whether we lack that version, or one of these chunks of it.
    async fn has_lost(&self, access: &Access, suspects: &[Vec<u8>]) -> Result<bool, RpcError> {
        let suspects = suspects.iter().take(MAX_SUSPECTS).map(|id| ChunkId::parse(id));
        let suspects: HashSet<ChunkId> = suspects.collect::<Result<_, _>>()?;
        let (held, table, _memory) = match self.resolve_table(access).await? {
            Ok(found) => found,
            Err(answer) => return Ok(matches!(answer, Answer::HasVersion(_) | Answer::LacksTable)),
        };
        // An owner can damage a place for itself.
        let is_ours = |id: &ChunkId| suspects.contains(id) && !held.version.commit().is_in_place();
        let ids = Vec::from_iter(table.distinct().map(|row| row.id).filter(is_ours));
        let stored = chunks::find(&mut self.db.read().await?, &held.holder, &ids).await?;
        for chunk in stored.values() {
            if !self.is_whole(held.scheme.profile().geometry, *chunk).await? {
                return Ok(true);
            }
        }
        Ok(stored.len() < ids.len())
    }
}

fn parse_exception(text: &str) -> Result<(PartyId, u64), String> {
    let (party, size) = text.split_once('=').ok_or("write an owner's key, `=`, and a size")?;
    Ok((party.parse()?, text::parse_size(size)?))
}
