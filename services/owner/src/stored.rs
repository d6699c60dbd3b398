//! One version of a stored file, and keeping up with newer ones.

use std::{ops::Range, sync::Arc};

use futures::stream;
use holdproof_proto::v1::{self as pb, advance_request::Part};
use holdproof_records::{
    Deletion, Digest, FileId, Manifest, Row, Signed, Table, Version, chunk::ChunkCodec,
    parity::Parity,
};
use holdproof_runtime::within;
use holdproof_verifier::{Watched, ledger};
use tonic::Code;

use crate::{
    catalog::{self, Entry},
    commands::HALF_REMOVED,
    error::Error,
    session::Session,
};

/// The catalog's, the ledger's and the manifest's view of the same version.
pub(crate) struct Stored {
    pub(crate) entry: Entry,
    pub(crate) file: Arc<Watched>,
    pub(crate) manifest: Manifest,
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

impl Stored {
    pub(crate) fn codec(&self) -> Arc<ChunkCodec> {
        ChunkCodec::new(&self.manifest.secret, self.file.scheme.profile().chunking()).into()
    }

    /// The rows that are the file's content. Any after them are parity.
    pub(crate) fn data_rows(&self) -> &[Row] {
        let rows = self.file.table.rows();
        &rows[..self.manifest.parity.as_ref().map_or(rows.len(), Parity::data_rows)]
    }

    /// Each stripe's data rows and parity rows.
    pub(crate) fn stripes(&self) -> impl Iterator<Item = [Range<usize>; 2]> + '_ {
        self.manifest.parity.iter().flat_map(Parity::rows)
    }

    /// Where each data row starts in the file, and then where the file ends.
    pub(crate) fn offsets(&self) -> Vec<u64> {
        let ends = self.data_rows().iter().scan(0, |end, row| {
            *end += row.plaintext_len() as u64;
            Some(*end)
        });
        std::iter::once(0).chain(ends).collect()
    }
}

impl Session<'_> {
    /// The newest version that we know of.
    pub(crate) async fn load(&self, entry: &Entry) -> Result<Stored, Error> {
        for _ in 0..8 {
            let file = self.verifier.watched(entry.id).await?;
            let entry = catalog::find_by_id(&mut self.db().read().await?, entry.id).await?;
            let entry = entry.ok_or(holdproof_verifier::Error::NotWatched)?;
            if Digest::of(&entry.manifest) == file.version.commit().manifest_digest {
                return Ok(Stored { manifest: self.manifest(&entry)?, entry, file: file.into() });
            }
            // An audit has met a version whose manifest we lack, or an update has just finished.
            self.catch_up(&entry, &file).await?;
        }
        Err(Error::Damaged("the server does not have the manifest of its newest version".into()))
    }

    /// The same, after asking the server if it has a newer one: an update may have been cut short
    /// after it was committed, or been made from another copy of this home.
    pub(crate) async fn load_latest(&self, entry: &Entry) -> Result<Stored, Error> {
        let stored = self.load(entry).await?;
        if stored.file.scheme.profile().updates
            && self.catch_up(&stored.entry, &stored.file).await?
        {
            return self.load(entry).await;
        }
        Ok(stored)
    }

    pub(crate) async fn at_server(&self, stored: &Stored) -> Result<AtServer, Error> {
        let (ours, id) = (&stored.file.version, stored.entry.id);
        let reply = self.get_version(id).await?;
        if self.is_our_deletion(reply.deletion, id) {
            return Err(Error::Refused(HALF_REMOVED.into()));
        }
        let Ok(theirs) = Version::from_wire(reply.version) else { return Ok(AtServer::Behind(0)) };
        if theirs.follows(ours) {
            Err(Error::Superseded)
        } else if theirs.commit().digest() != ours.commit().digest() {
            Ok(AtServer::Behind(theirs.commit().version))
        } else if reply.manifest != stored.entry.manifest {
            Ok(AtServer::BadManifest)
        } else {
            Ok(AtServer::Current)
        }
    }

    pub(crate) async fn get_version(&self, file: FileId) -> Result<pb::StoredVersion, Error> {
        let request = pb::GetVersionRequest { file: file.to_vec() };
        self.ask_storage(self.verifier.storage().get_version(request)).await
    }

    pub(crate) fn is_our_deletion(&self, wire: Option<pb::Signed>, file: FileId) -> bool {
        Signed::<Deletion>::verify_from(wire, self.identity.party()).is_ok_and(|it| it.file == file)
    }

    /// Fails if a later version than ours was found damaged. After a recovery from a server that had
    /// gone back, nothing is left of that version but its failure.
    pub(crate) async fn check_not_rolled_back(&self, entry: &Entry) -> Result<(), Error> {
        let standing = ledger::standing(&mut self.db().read().await?, entry.id).await?;
        let ours = ledger::version(&mut self.db().read().await?, entry.id).await?;
        let ours = ours.map_or(entry.version, |version| version.commit().version);
        match standing.last_failed {
            Some(failed) if failed.version > ours => Err(Error::RolledBack(failed.version)),
            _ => Ok(()),
        }
    }

    /// The server's version of a file, if it has one that we signed, with its sealed manifest.
    async fn servers_version(&self, file: FileId) -> Result<Option<(Version, Vec<u8>)>, Error> {
        let reply = self.get_version(file).await?;
        let ours = |version: &Version| {
            let commit = version.commit();
            (commit.signer(), commit.file, commit.manifest_digest)
                == (self.identity.party(), file, Digest::of(&reply.manifest))
        };
        Ok(Version::from_wire(reply.version)
            .ok()
            .filter(ours)
            .map(|version| (version, reply.manifest)))
    }

    /// Adopts the server's version if it is newer than the catalog's, and says if it was.
    async fn catch_up(&self, entry: &Entry, file: &Watched) -> Result<bool, Error> {
        let Some((version, manifest)) = self.servers_version(entry.id).await? else {
            return Ok(false);
        };
        let known = version.commit().digest() == file.version.commit().digest();
        if version.commit().version <= entry.version || !(known || version.follows(&file.version)) {
            return Ok(false);
        }
        let table = self
            .verifier
            .fetch_table(file.access(&version), &version)
            .await
            .map_err(Error::from_call(&self.verifier.link))?;
        let mut tx = self.db().write().await?;
        catalog::settle(&mut tx, &version, &manifest).await?;
        ledger::adopt(&mut tx, &version, &table).await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Tells the auditor of the versions that it missed. If it is still down, they wait.
    pub(crate) async fn empty_outbox(&self) -> Result<(), Error> {
        let untold = catalog::untold(&mut self.db().read().await?).await?;
        for file in untold {
            if let Err(Error::Unreachable(_)) = self.tell_auditor(file, None).await {
                break;
            }
        }
        Ok(())
    }

    /// Holds the auditor to the file's newest version. `parent` is the table of the one before.
    pub(crate) async fn tell_auditor(
        &self,
        file: FileId,
        parent: Option<&Table>,
    ) -> Result<(), Error> {
        let file = self.verifier.watched(file).await?;
        let send = async |parent| {
            let pages = file.table.to_wire(parent).into_iter().map(Part::Page);
            let parts = [Part::Header(file.version.to_wire())].into_iter().chain(pages);
            let parts = stream::iter(parts.map(|part| pb::AdvanceRequest { part: Some(part) }));
            let deadline = self.verifier.time_to_read(0, file.table.rows().len() as u64 * 1024);
            within(deadline, self.auditor().advance(parts)).await
        };
        let reply = match send(parent).await {
            Err(status) if status.code() == Code::FailedPrecondition && parent.is_some() => {
                send(None).await
            }
            reply => reply,
        };
        // If it has no such delegation, `status` says so, and there is nothing to tell.
        if let Some(status) = reply.err().filter(|status| status.code() != Code::NotFound) {
            return Err(Error::from_call(&self.auditor)(status));
        }
        let mut tx = self.db().write().await?;
        catalog::set_told(&mut tx, file.id(), file.version.commit().version).await?;
        Ok(tx.commit().await?)
    }
}
