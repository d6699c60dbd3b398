//! What a volume's manifest says of its copies, and which of their rows are the same chunk.

use std::collections::HashMap;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    ChunkId, FileId, Folder, Generation, GenerationId, Mask, Secret, Surroundings,
};
use holdproof_runtime::db;

use super::{Volume, stored::Stored, stripes};
use crate::{
    catalog::{self, Record},
    error::Error,
};

impl Volume {
    /// The id of the same volume in the first copy.
    pub(crate) fn original(&self) -> FileId {
        self.record.original.unwrap_or(self.id())
    }

    /// The secret that its copies share, unless it is deduplicated.
    pub(crate) fn secret(&self) -> Secret {
        self.home.secret_of(self.original())
    }

    /// Deduplication needs the very same chunks from everyone, so it has no masks.
    pub(super) fn is_masked(&self) -> bool {
        self.original() != self.id() && self.profile().is_ok_and(|it| it.dedup.is_none())
    }

    pub(super) fn mask(&self) -> Mask {
        if self.is_masked() {
            Mask::of(&self.home.identity.seed, self.id())
        } else {
            Mask::default()
        }
    }

    /// The row for the volume that has the id `original` in the first copy, in the copy of a collection
    /// that begins with this one.
    pub(crate) fn member_record(&self, original: FileId) -> Result<Record, Error> {
        let id = match self.is_masked() {
            true => {
                let hash = blake3::derive_key(
                    "holdproof v1 copy volumes",
                    &[self.id().0, original.0].concat(),
                );
                FileId(std::array::from_fn(|i| hash[i]))
            }
            false => original,
        };
        let (collection, original) = (Some(self.id()), self.record.original.and(Some(original)));
        Ok(Record { collection, original, ..self.site().new_record(id, &self.profile()?) })
    }

    /// The same volume in each other copy.
    pub(crate) async fn siblings(&self) -> Result<Vec<Self>, Error> {
        let Some(original) = self.record.original else { return Ok(Vec::new()) };
        let all = catalog::copies::of(&mut self.db().read().await?, original).await?;
        Ok(all
            .into_iter()
            .filter(|it| it.id != self.id())
            .map(|it| self.site().volume(it))
            .collect())
    }

    /// The same, unless it is to be read by itself.
    pub(crate) async fn stand_ins(&self) -> Result<Vec<Self>, Error> {
        if self.is_alone { Ok(Vec::new()) } else { self.siblings().await }
    }

    /// Absent until it has a version.
    pub(crate) fn generation(&self) -> Result<Option<Generation>, Error> {
        let Record { version: version @ 1.., manifest, .. } = &self.record else { return Ok(None) };
        generation_in(&self.described()?.1, *version, manifest).map(Some)
    }

    /// What its next version is to say of its copies, if it has ever had any. That version has the
    /// `given` generation, or else a new one.
    pub(super) async fn next_replica(
        &self,
        given: Option<Generation>,
    ) -> Result<Option<pb::Replica>, Error> {
        let Some(original) = self.record.original else { return Ok(None) };
        // A collection's later volumes follow its head, and need no history of their own.
        let is_first = self.record.collection.is_none_or(|first| first == self.id());
        let siblings = if is_first { self.siblings().await? } else { Vec::new() };
        let generation = match given {
            Some(generation) => generation,
            None => {
                let (mut parents, mut held, ours) =
                    (Vec::new(), Vec::new(), self.generation()?.filter(|_| is_first));
                for sibling in &siblings {
                    let theirs = sibling.generation()?;
                    held.extend(theirs.as_ref().map(|it| it.id));
                    // Ours lists no ancestors if its writer knew of no copies.
                    parents.extend(
                        theirs.filter(|it| ours.as_ref().is_some_and(|ours| it.leads_to(ours))),
                    );
                    // Its server may have taken that, but nobody was told so. It must not make a fork.
                    parents.extend(sibling.drafted_generation().await?);
                }
                held.extend(parents.iter().map(|it| it.id));
                parents.extend(ours);
                Generation::after(
                    &parents,
                    self.record.next_version(),
                    original == self.id(),
                    &held,
                )
            }
        };
        let sibling = |Self { record, .. }: &Self| pb::Sibling {
            provider: record.provider.to_string(),
            file: record.id.to_vec(),
            version: record.version,
        };
        let before = if self.record.version > 0 { self.described()?.1.replica } else { None };
        Ok(Some(pb::Replica {
            original: original.to_vec(),
            generation: Some(generation.to_wire()),
            siblings: siblings.iter().map(sibling).collect(),
            stripes: Vec::new(),
            caught_up: before.map_or(0, |it| it.caught_up),
        }))
    }

    /// What the next version of a file is a part of.
    pub(super) async fn surround(&self, folders: &[Folder]) -> Result<Surroundings, Error> {
        Ok(Surroundings { replica: self.next_replica(None).await?, ..folders.into() })
    }

    /// Adds the `names` of a collection's stripes, unless its own rows give those.
    pub(super) fn with_stripes(&self, replica: pb::Replica, names: Vec<u8>) -> pb::Replica {
        pb::Replica { stripes: if self.is_masked() { names } else { Vec::new() }, ..replica }
    }

    async fn drafted_generation(&self) -> Result<Option<Generation>, Error> {
        let draft = catalog::draft(&mut self.db().read().await?, self.id()).await?;
        draft.map_or(Ok(None), |draft| self.at(self.record.signed, draft.manifest).generation())
    }
}

impl Stored {
    pub(crate) fn generation(&self) -> Result<Generation, Error> {
        generation_in(&self.around, self.number(), &self.volume.record.manifest)
    }

    /// For each chunk of ours that `other`, another copy, is known to have: a row of its table.
    pub(super) async fn rows_in(&self, other: &Self) -> Result<HashMap<ChunkId, usize>, Error> {
        if self.around.member.is_some() {
            return stripes::rows_in(self, other);
        }
        let (ours, theirs) = (self.tables().await?, other.tables().await?);
        let places: HashMap<ChunkId, usize> =
            other.table().rows().iter().map(|row| row.id).zip(0..).collect();
        let pairs = ours
            .iter()
            .filter_map(|(generation, ids)| Some(ids.iter().zip(theirs.get(generation)?)));
        Ok(pairs
            .flatten()
            .filter_map(|(ours, theirs)| Some((*ours, *places.get(theirs)?)))
            .collect())
    }

    /// The chunk ids that it has, and those that it had, by generation.
    async fn tables(&self) -> Result<HashMap<GenerationId, Vec<ChunkId>>, Error> {
        let mut conn = self.volume.db().read().await?;
        let mut tables = catalog::copies::past_tables(&mut conn, self.volume.id()).await?;
        tables
            .insert(self.generation()?.id, self.table().rows().iter().map(|row| row.id).collect());
        Ok(tables)
    }
}

fn generation_in(around: &Surroundings, version: u64, sealed: &[u8]) -> Result<Generation, Error> {
    match around.replica.as_ref().and_then(|it| it.generation.as_ref()) {
        Some(wire) => Ok(Generation::from_wire(wire).map_err(db::Error::from)?),
        None => Ok(Generation::implied(version, sealed)),
    }
}
