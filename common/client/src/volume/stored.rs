//! One version of a volume, and keeping up with newer ones.

use std::{collections::HashSet, fs::File, io, ops::Range, sync::Arc};

use holdproof_records::{
    ChunkId, Digest, Folder, Manifest, Row, Table, Version, chunk::ChunkCodec, parity::Parity,
};
use holdproof_runtime::blocking;
use holdproof_schemes::Profile;
use holdproof_verifier::{Watched, ledger};

use super::Volume;
use crate::{
    catalog,
    chunks::copy::{LocalCopy, keep_matching},
    disk::source::Source,
    error::Error,
};

/// The catalog's, the ledger's and the manifest's view of the same version.
pub(crate) struct Stored {
    pub(crate) volume: Volume,
    pub(crate) watched: Arc<Watched>,
    pub(crate) manifest: Manifest,
    pub(crate) folders: Vec<Folder>,
}

/// What the server says that it has, where that is not a newer version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum AtServer {
    Current,
    /// Our version, without its manifest.
    BadManifest,
    /// Only the version with this number; 0 for none.
    Behind(u64),
}

impl Volume {
    /// The newest version that we know of.
    pub(crate) async fn load(&self) -> Result<Stored, Error> {
        for _ in 0..8 {
            let (watched, volume) = (self.watched().await?, self.current().await?);
            if Digest::of(&volume.record.manifest) == watched.version.commit().manifest_digest {
                let (manifest, folders) = volume.manifest_and_folders()?;
                return Ok(Stored { volume, watched: watched.into(), manifest, folders });
            }
            // An audit has met a version whose manifest we lack, or an update has just finished.
            volume.catch_up(&watched).await?;
        }
        Err(Error::Damaged("the server does not have the manifest of its newest version".into()))
    }

    /// The same, after asking the server if it has a newer one: an update may have been cut short
    /// after it was committed, or been made from another copy of this home.
    pub(crate) async fn load_latest(&self) -> Result<Stored, Error> {
        let stored = self.load().await?;
        if stored.profile().updates && stored.volume.catch_up(&stored.watched).await? {
            return self.load().await;
        }
        Ok(stored)
    }

    /// The number of a later version than ours, if one was found damaged. After a recovery from a
    /// server that had gone back, nothing is left of that version but its failure.
    pub(crate) async fn lost_version(&self) -> Result<Option<u64>, Error> {
        let standing = ledger::standing(&mut self.db().read().await?, self.id()).await?;
        let ours = ledger::version(&mut self.db().read().await?, self.id()).await?;
        let ours = ours.map_or(self.record.version, |version| version.commit().version);
        Ok(standing.last_failed.map(|failed| failed.version).filter(|failed| *failed > ours))
    }

    pub(super) async fn check_not_rolled_back(&self) -> Result<(), Error> {
        self.lost_version().await?.map_or(Ok(()), |lost| Err(Error::RolledBack(lost)))
    }

    /// Adopts the server's version if we signed it and it is newer than the catalog's. Says if it was.
    async fn catch_up(&self, watched: &Watched) -> Result<bool, Error> {
        let reply = self.provider.version(self.id()).await?;
        let Ok(version) = Version::from_wire(reply.version) else { return Ok(false) };
        let commit = version.commit();
        let ours = (commit.signer(), commit.file, commit.manifest_digest)
            == (self.home.identity.party(), self.id(), Digest::of(&reply.manifest));
        let known = commit.digest() == watched.version.commit().digest();
        let newer = commit.version > self.record.version;
        if !(ours && newer && (known || version.follows(&watched.version))) {
            return Ok(false);
        }
        let table = self.provider.table(&version).await;
        let table = table.map_err(|status| self.provider.failure(&status))?;
        let mut tx = self.db().write().await?;
        catalog::settle(&mut tx, &version, &reply.manifest).await?;
        ledger::adopt(&mut tx, &version, &table).await?;
        tx.commit().await?;
        Ok(true)
    }
}

impl Stored {
    pub(crate) fn number(&self) -> u64 {
        self.volume.record.version
    }

    pub(crate) fn profile(&self) -> Profile {
        self.watched.scheme.profile()
    }

    pub(crate) fn table(&self) -> &Table {
        &self.watched.table
    }

    pub(super) fn codec(&self) -> Arc<ChunkCodec> {
        ChunkCodec::new(&self.manifest.secret, self.profile().chunking()).into()
    }

    /// The rows that are the content. Any after them are parity.
    pub(crate) fn data_rows(&self) -> &[Row] {
        let rows = self.table().rows();
        &rows[..self.manifest.parity.as_ref().map_or(rows.len(), Parity::data_rows)]
    }

    /// Each stripe's data rows and parity rows.
    pub(crate) fn stripes(&self) -> impl Iterator<Item = [Range<usize>; 2]> + '_ {
        self.manifest.parity.iter().flat_map(Parity::rows)
    }

    /// Where each data row starts in the content, and then where that ends.
    pub(crate) fn offsets(&self) -> Vec<u64> {
        let ends = self.data_rows().iter().scan(0, |end, row| {
            *end += row.plaintext_len() as u64;
            Some(*end)
        });
        std::iter::once(0).chain(ends).collect()
    }

    /// The bytes of the content that these chunks hold, with neighbours joined.
    pub(crate) fn bytes_in(&self, chunks: &HashSet<ChunkId>) -> Vec<Range<u64>> {
        let offsets = self.offsets();
        let rows = self.data_rows().iter().zip(offsets.windows(2));
        let rows = rows.filter(|(row, _)| chunks.contains(&row.id));
        let mut ranges: Vec<Range<u64>> = rows.map(|(_, ends)| ends[0]..ends[1]).collect();
        ranges.dedup_by(|next, last| {
            last.end == next.start && std::mem::replace(&mut last.end, next.end) == next.start
        });
        ranges
    }

    /// The first row of each distinct chunk that is `wanted`.
    pub(super) fn distinct_rows(&self, wanted: impl Fn(&ChunkId) -> bool) -> Vec<usize> {
        let (rows, mut seen) = (self.table().rows(), HashSet::new());
        (0..rows.len())
            .filter(|index| wanted(&rows[*index].id) && seen.insert(rows[*index].id))
            .collect()
    }

    /// `source`, taken for a copy of this version.
    pub(crate) fn copy<'a>(&'a self, source: &'a Source) -> LocalCopy<'a> {
        let parity = self.manifest.parity.as_ref();
        LocalCopy { source, table: self.table(), parity, codec: self.codec() }
    }

    /// Cuts `file` down to the data rows at its start that are this version's, and counts them.
    pub(crate) async fn keep_matching(&self, file: Arc<File>) -> io::Result<usize> {
        let (watched, codec, rows) = (self.watched.clone(), self.codec(), self.data_rows().len());
        let progress = self.volume.home.progress.clone();
        blocking(move || keep_matching(&file, &watched.table.rows()[..rows], &codec, &*progress))
            .await
    }

    pub(super) async fn at_server(&self) -> Result<AtServer, Error> {
        let (Self { volume, .. }, ours) = (self, &self.watched.version);
        let reply = volume.provider.version(volume.id()).await?;
        if volume.home.has_deleted(reply.deletion, volume.id()) {
            return Err(Error::HalfRemoved);
        }
        let Ok(theirs) = Version::from_wire(reply.version) else { return Ok(AtServer::Behind(0)) };
        if theirs.follows(ours) {
            Err(Error::Superseded)
        } else if theirs.commit().digest() != ours.commit().digest() {
            Ok(AtServer::Behind(theirs.commit().version))
        } else if reply.manifest != volume.record.manifest {
            Ok(AtServer::BadManifest)
        } else {
            Ok(AtServer::Current)
        }
    }
}
