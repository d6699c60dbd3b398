//! Adopted chunks: taking in their recipes, and making their ciphertext from the files of a place.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::TryStreamExt;
use holdproof_proto::v1 as pb;
use holdproof_records::{ChunkId, Commit, Digest, PartyId, Row, Signed, Version, recipe::Recipe};
use holdproof_runtime::{RpcError, blocking, db::Conn};
use holdproof_schemes::{Geometry, Profile};
use tonic::Status;

use crate::{
    Server,
    index::{chunks::Stored, files::File, landmarks, versions},
    places::Place,
    write::{Turn, Written, check_lengths},
};

impl Server {
    /// As [`Self::write`]. A receipt is a promise, so the chunk is made once and held to its id.
    pub(crate) async fn adopt(
        self: Arc<Self>,
        owner: PartyId,
        profile: Profile,
        pb::AdoptedChunk { id, recipe, tags }: pb::AdoptedChunk,
        _: Turn,
    ) -> Result<Written, RpcError> {
        let paths =
            Vec::from_iter(recipe.iter().flat_map(|it| &it.ranges).map(|it| it.path.clone()));
        let (id, mut recipe) = (ChunkId::parse(&id)?, Recipe::from_wire(recipe)?);
        let place = self.places.offered(&recipe.folder().place, owner)?;
        if !profile.updates || profile.dedup.is_some() {
            return Err(Status::failed_precondition("nothing is adopted under that scheme").into());
        }
        check_lengths(profile.geometry, recipe.chunk_len() as usize, &tags)?;
        let mut marks =
            Vec::from_iter(paths.iter().map(|path| landmarks::mark(owner, recipe.folder(), path)));
        marks.dedup();

        let differs = || Status::failed_precondition("a file in the place is not as it was read");
        let (row, plaintext) =
            (Row { id, len: recipe.chunk_len() }, place.fill(&recipe, &recipe.all()).await?);
        let made = move || (recipe.adopt(owner, plaintext?) == id).then(|| recipe.encode());
        let recipe = blocking(made).await.ok_or_else(differs)?;

        let (checksum, len) = (Stored::checksum(id, &tags), recipe.len() as u32);
        let stored = |object| Stored { row, object, checksum, recipe: len };
        let mut written = self.write_object([recipe.into(), tags.into()], stored).await?;
        written.landmarks = marks;
        Ok(written)
    }

    /// As [`Self::read_object`].
    pub(crate) async fn read_adopted(
        &self,
        geometry: Geometry,
        stored: Stored,
        ranges: &[Range<u64>],
    ) -> Result<Option<Vec<Bytes>>, Status> {
        let (len, kept) = (u64::from(stored.row.len), u64::from(stored.recipe));
        let is_data = |range: &Range<u64>| range.start < len;
        let of_tags = |it: &Range<u64>| match is_data(it) {
            true => 0..0,
            false => it.start - len + kept..it.end - len + kept,
        };
        let reads = Vec::from_iter(ranges.iter().map(of_tags).chain(std::iter::once(0..kept)));
        let Some(mut parts) = self.read_kept(geometry, stored, &reads).await? else {
            return Ok(None);
        };
        let Some(recipe) = parts.pop().and_then(|it| recipe_of(stored, &it)).map(Arc::new) else {
            return Ok(None);
        };
        let place = self.places.offered(&recipe.folder().place, recipe.owner());
        let place =
            place.map_err(|_| Status::internal("its place is no longer offered to its owner"))?;
        for (range, part) in ranges.iter().zip(&mut parts).filter(|(range, _)| is_data(range)) {
            let mut made = self.make(place, &recipe, range).await?;
            if made.is_none() {
                // The place may have been away for just that read.
                self.check_mounted(place, &recipe).await?;
                made = self.make(place, &recipe, range).await?;
            }
            let Some(made) = made else { return Ok(None) };
            *part = made;
        }
        Ok(Some(parts))
    }

    /// `None` if a file is gone or has changed.
    async fn make(
        &self,
        place: &Place,
        recipe: &Arc<Recipe>,
        range: &Range<u64>,
    ) -> Result<Option<Bytes>, Status> {
        let (recipe, window) = (recipe.clone(), recipe.window(range));
        let filled = place.fill(&recipe, &window).await.map_err(|status| {
            let words = format!("a file in its place cannot be read: {}", status.message());
            Status::new(status.code(), words)
        })?;
        let (Some(mut buffer), wanted) = (filled, window.find(range)) else { return Ok(None) };
        self.metrics.bytes_read.inc_by(wanted.len() as u64);
        let encrypt = move || recipe.encrypt(&window, &mut buffer).then(|| Bytes::from(buffer));
        Ok(blocking(encrypt).await.map(|bytes| bytes.slice(wanted)))
    }

    /// An empty mount point looks just like the loss of everything, and is far more common.
    async fn check_mounted(&self, place: &Place, recipe: &Recipe) -> Result<(), Status> {
        let mut pages = place.list(recipe.folder().path.clone());
        while let Some(page) = pages.try_next().await? {
            let mark =
                |it: &pb::PlaceEntry| landmarks::mark(recipe.owner(), recipe.folder(), &it.name);
            let marks = Vec::from_iter(page.iter().map(mark));
            let known = async { landmarks::has_any(&mut self.db.read().await?, &marks).await };
            if known.await.map_err(RpcError::from)? {
                return Ok(());
            }
        }
        tracing::error!(place = recipe.folder().place, "a place has nothing that was adopted");
        Err(Status::internal("its place has none of the adopted entries; is it mounted?"))
    }
}

/// `None` if these bytes of its object are damaged.
pub(crate) fn recipe_of(stored: Stored, bytes: &[u8]) -> Option<Recipe> {
    Recipe::decode(bytes).ok().filter(|recipe| recipe.chunk_len() == stored.row.len)
}

/// Notes that a locked file gets adopted chunks. Its owner can change those at will, so it must have
/// signed that their loss is not held against us.
pub(crate) async fn admit(tx: &mut Conn, file: &File, marks: &[Digest]) -> Result<(), RpcError> {
    let current = versions::find(tx, file.id, file.version).await?;
    if file.version > 0 && !current.is_some_and(|it| it.commit().is_in_place()) {
        return Err(Status::failed_precondition("the file is not committed as in place").into());
    }
    Ok(landmarks::add(tx, &file.holder, marks).await?)
}

/// The same rule for a commit, which also may not change what earlier ones have said.
pub(crate) async fn check_mark(
    tx: &mut Conn,
    file: &File,
    commit: &Signed<Commit>,
    current: Option<&Version>,
) -> Result<(), RpcError> {
    let is_right = match current {
        Some(current) => current.commit().is_in_place() == commit.is_in_place(),
        None => commit.is_in_place() || !landmarks::are_held_by(tx, &file.holder).await?,
    };
    let wrong =
        || Status::failed_precondition("the commit is wrong on whether the file is in place");
    Ok(is_right.then_some(()).ok_or_else(wrong)?)
}
