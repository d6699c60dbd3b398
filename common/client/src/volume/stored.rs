//! One version of a volume, and keeping up with newer ones.

use std::{
    collections::HashSet,
    fs::File,
    io,
    ops::Range,
    sync::{Arc, atomic::AtomicBool},
};

use holdproof_records::{
    self as records, ChunkId, Digest, Manifest, Row, Surroundings, Table, Version,
    chunk::ChunkCodec, parity::Parity,
};
use holdproof_runtime::{blocking, db};
use holdproof_schemes::Profile;
use holdproof_verifier::{Watched, ledger};
use tokio::sync::OnceCell;
use tonic::Code;
use zeroize::Zeroizing;

use super::{Volume, anywhere::Peer, tokens::Tokens};
use crate::{
    catalog,
    chunks::copy::{LocalCopy, keep_matching},
    disk::source::Source,
    error::Error,
};

/// How often a version is asked for, while other commits keep replacing it.
const ATTEMPTS: u32 = 8;

/// The catalog's, the ledger's and the manifest's view of the same version.
pub(crate) struct Stored {
    pub(crate) volume: Volume,
    pub(crate) watched: Arc<Watched>,
    pub(crate) manifest: Manifest,
    pub(crate) around: Surroundings,
    /// Its other copies, once it has been read.
    pub(super) peers: OnceCell<Vec<Peer>>,
    pub(super) borrowed: AtomicBool,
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
    /// Fails for a copy that has yet to be filled.
    pub(crate) fn check_is_stored(&self) -> Result<(), Error> {
        match (self.record.version, self.record.original) {
            (0, Some(_)) => Err(Error::Behind(self.record.provider.clone())),
            _ => Ok(()),
        }
    }

    /// The newest version that we know of.
    pub(crate) async fn load(&self) -> Result<Stored, Error> {
        let (volume, watched) = self.in_step(|| self.watched(), |it| &it.version).await?;
        let (manifest, around) = volume.described()?;
        let (watched, (peers, borrowed)) = (watched.into(), Default::default());
        Ok(Stored { volume, watched, manifest, around, peers, borrowed })
    }

    /// The same, after asking the server if it has a newer one: an update may have been cut short
    /// after it was committed, or been made from another copy of this home.
    pub(crate) async fn load_latest(&self) -> Result<Stored, Error> {
        self.latest().await?;
        self.load().await
    }

    /// As [`Self::load_latest`], without the record table.
    pub(crate) async fn latest(&self) -> Result<(Self, Version), Error> {
        let (volume, version) = self.in_step(|| self.version(), |it| it).await?;
        if volume.profile()?.updates && volume.catch_up(&version).await? {
            return self.in_step(|| self.version(), |it| it).await;
        }
        Ok((volume, version))
    }

    /// The version that the ledger holds the server to.
    async fn version(&self) -> Result<Version, Error> {
        let version = ledger::version(&mut self.db().read().await?, self.id()).await?;
        Ok(version.ok_or(holdproof_verifier::Error::NotWatched)?)
    }

    /// What `read` finds in the ledger, and the volume as the catalog has it at the same version.
    async fn in_step<T, F: Future<Output = Result<T, Error>>>(
        &self,
        read: impl Fn() -> F,
        version: fn(&T) -> &Version,
    ) -> Result<(Self, T), Error> {
        for _ in 0..ATTEMPTS {
            let (found, volume) = (read().await?, self.current().await?);
            if Digest::of(&volume.record.manifest) == version(&found).commit().manifest_digest {
                return Ok((volume, found));
            }
            // An audit has met a version whose manifest we lack, or an update has just finished.
            volume.catch_up(version(&found)).await?;
        }
        Err(Error::Damaged("the server does not have the manifest of its newest version".into()))
    }

    /// The same, for a volume that this home may never have seen. `None` if nobody has committed it.
    pub(crate) async fn load_any(&self) -> Result<Option<Stored>, Error> {
        for _ in 0..ATTEMPTS {
            if self.current().await?.record.version > 0 {
                return self.load_latest().await.map(Some);
            }
            let reply = self.provider.version(self.id()).await?;
            if self.home.has_deleted(reply.deletion, self.id()) {
                return Err(Error::HalfRemoved);
            }
            let version = Version::from_wire(reply.version).ok();
            let Some(version) = version.filter(|it| self.is_ours(it, &reply.manifest)) else {
                return Ok(None);
            };
            let Some(table) = self.table_unless_changed(&version).await? else { continue };
            let (manifest, _) = self.at(0, reply.manifest.clone()).described()?;
            let audit_key = self.audit_key(&version, &manifest).await?;
            let mut tx = self.db().write().await?;
            catalog::settle(&mut tx, &version, &reply.manifest).await?;
            ledger::watch(&mut tx, &version, &table, &audit_key, None).await?;
            tx.commit().await?;
        }
        Err(Error::Superseded)
    }

    /// The key does not depend on the content, so a tagger that has seen none gives it.
    pub(crate) async fn audit_key(
        &self,
        version: &Version,
        manifest: &Manifest,
    ) -> Result<Zeroizing<Vec<u8>>, Error> {
        let fewest = Tokens::whole(1).order(&self.profile()?, 0, None);
        let tagging = self.tagging(&manifest.secret, fewest, None).await?;
        let audit_key = blocking(move || tagging.finish()).await.audit_key;
        if Digest::of(&audit_key) != version.commit().audit_key_digest {
            let wrong = records::Error::Mismatch("its audit key comes out wrong");
            return Err(db::Error::from(wrong).into());
        }
        Ok(audit_key)
    }

    /// The number of a later version than ours, if one was found damaged. After a recovery from a
    /// server that had gone back, nothing is left of that version but its failure.
    pub(crate) async fn lost_version(&self) -> Result<Option<u64>, Error> {
        let standing = ledger::standing(&mut self.db().read().await?, self.id()).await?;
        let ours = ledger::version(&mut self.db().read().await?, self.id()).await?;
        let ours = ours.map_or(self.record.version, |version| version.commit().version);
        let mut lost = standing.last_failed.map(|failed| failed.version);
        if self.record.original.is_some() {
            lost = lost.max(catalog::copies::lost(&mut self.db().read().await?, self.id()).await?);
        }
        Ok(lost.filter(|lost| *lost > ours))
    }

    pub(crate) async fn check_not_rolled_back(&self) -> Result<(), Error> {
        match (self.lost_version().await?, self.record.collection) {
            (None, _) => Ok(()),
            (Some(lost), None) => Err(Error::RolledBack(lost)),
            (Some(lost), Some(_)) => Err(Error::CollectionRolledBack(lost)),
        }
    }

    /// Adopts the server's version if we signed it and it is newer than the catalog's. Says if it was.
    async fn catch_up(&self, watched: &Version) -> Result<bool, Error> {
        for _ in 0..ATTEMPTS {
            let reply = self.provider.version(self.id()).await?;
            let Ok(version) = Version::from_wire(reply.version) else { return Ok(false) };
            let (commit, ours) = (version.commit(), self.is_ours(&version, &reply.manifest));
            let known = commit.digest() == watched.commit().digest();
            let newer = commit.version > self.record.version;
            if !(ours && newer && (known || version.follows(watched))) {
                return Ok(false);
            }
            let Some(table) = self.table_unless_changed(&version).await? else { continue };
            let mut tx = self.db().write().await?;
            catalog::settle(&mut tx, &version, &reply.manifest).await?;
            ledger::adopt(&mut tx, &version, &table).await?;
            tx.commit().await?;
            return Ok(true);
        }
        Err(Error::Superseded)
    }

    /// `ours` is the version that its record has.
    pub(super) async fn at_server(&self, ours: &Version) -> Result<AtServer, Error> {
        let reply = self.provider.version(self.id()).await?;
        if self.home.has_deleted(reply.deletion, self.id()) {
            return Err(Error::HalfRemoved);
        }
        let Ok(theirs) = Version::from_wire(reply.version) else { return Ok(AtServer::Behind(0)) };
        if theirs.follows(ours) {
            Err(Error::Superseded)
        } else if theirs.commit().digest() != ours.commit().digest() {
            Ok(AtServer::Behind(theirs.commit().version))
        } else if reply.manifest != self.record.manifest {
            Ok(AtServer::BadManifest)
        } else {
            Ok(AtServer::Current)
        }
    }

    /// Whether we signed it, for this volume and with this manifest, and this server receipted it.
    fn is_ours(&self, version: &Version, manifest: &[u8]) -> bool {
        let commit = version.commit();
        (commit.signer(), commit.file, commit.manifest_digest)
            == (self.home.identity.party(), self.id(), Digest::of(manifest))
            && Some(version.receipt().signer()) == self.provider.key()
    }

    async fn table_unless_changed(&self, version: &Version) -> Result<Option<Table>, Error> {
        match self.provider.table(version).await {
            Err(status) if status.code() == Code::Aborted => Ok(None),
            table => table.map(Some).map_err(|status| self.provider.failure(&status)),
        }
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
        ChunkCodec::new(&self.manifest.secret, self.profile().chunking())
            .masked(self.volume.mask())
            .into()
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

    /// Whether the server has gone back from this version.
    pub(crate) async fn is_lost(&self) -> Result<bool, Error> {
        self.gone_back_to().await.map(|has| has.is_some())
    }

    /// If so, the number of the one that it has; 0 for none.
    pub(crate) async fn gone_back_to(&self) -> Result<Option<u64>, Error> {
        Ok(if let AtServer::Behind(has) = self.at_server().await? { Some(has) } else { None })
    }

    pub(super) async fn at_server(&self) -> Result<AtServer, Error> {
        self.volume.at_server(&self.watched.version).await
    }
}
