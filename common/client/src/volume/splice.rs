//! Changing a volume. Every change is one splice of its record table, committed as the next version.

use std::{collections::HashSet, ops::Range, path::PathBuf};

use holdproof_records::{Digest, Folder, Manifest, Surroundings, Table};
use holdproof_runtime::blocking;
use holdproof_verifier::ledger;

use super::{
    Volume,
    commit::{Draft, Reply},
    stored::{AtServer, Stored},
    turn::Turn,
};
use crate::{
    catalog,
    chunks::{
        cut::Cuts,
        seal::{Tagger, seal},
    },
    disk::source::Source,
    error::Error,
};

/// New content for some rows of a volume.
pub(crate) struct Splice<'a> {
    /// Data rows; whole stripes, if the volume has parity.
    pub(crate) rows: Range<usize>,
    pub(crate) source: &'a Source,
    /// With the attributes that it is to have.
    pub(crate) manifest: Manifest,
    pub(crate) folders: &'a [Folder],
    /// Names the change, if making it twice would not be the same as making it once.
    pub(crate) intent: Option<Digest>,
    /// Set if the rows are all that there are, and the new version is to have no parent: the version
    /// that the server has now.
    pub(crate) replaces: Option<u64>,
}

/// A new version that has its receipt.
pub(crate) struct Spliced {
    pub(crate) volume: Volume,
    pub(crate) bytes_sent: u64,
    /// Why the auditor has yet to hear of it, if it should.
    pub(crate) untold: Option<Error>,
}

impl Volume {
    /// Takes the volume's turn, finishes any commit that was left, and gives the current version.
    pub(crate) async fn begin_change(&self) -> Result<(Turn, Stored), Error> {
        Ok((self.take_turn().await?, self.load_latest().await?))
    }

    pub(crate) async fn take_turn(&self) -> Result<Turn, Error> {
        let turn = Turn::take(&self.lock_path())?;
        self.finish_draft().await.map(|()| turn)
    }

    pub(crate) async fn finish_draft(&self) -> Result<(), Error> {
        match self.submit_draft().await? {
            // If the auditor is down, the version stays in the outbox.
            Some(Reply::Receipted(_)) if self.current().await?.record.delegation.is_open() => {
                _ = self.tell_auditor(None).await
            }
            Some(Reply::Refused(_) | Reply::Damaged(_)) => {
                catalog::drop_draft(self.db(), self.id()).await?
            }
            Some(Reply::Receipted(_)) | None => {}
        }
        Ok(())
    }

    /// Notes that the last change has been reported, so the same one again is a new wish.
    pub(crate) async fn set_reported(&self) -> Result<(), Error> {
        Ok(catalog::set_unreported(self.db(), self.original(), None).await?)
    }

    pub(super) fn lock_path(&self) -> PathBuf {
        self.home.dir.join("locks").join(self.id().to_string())
    }

    /// That of all of its copies together.
    pub(super) fn item_lock_path(&self) -> PathBuf {
        self.home.dir.join("locks").join(format!("{}.copies", self.original()))
    }
}

impl Stored {
    /// Whether this version is what a change with that intent made, and has not been reported.
    pub(crate) async fn is_unreported(&self, intent: Digest) -> Result<bool, Error> {
        let Self { volume, .. } = self;
        let unreported = catalog::unreported(&mut volume.db().read().await?, volume.id()).await?;
        Ok(unreported == Some(outcome(intent, &self.around, &volume.record.manifest)))
    }

    /// If this version is damaged or lost, the number of the one that the server has.
    pub(crate) async fn unfit_to_build_on(&self) -> Result<Option<u64>, Error> {
        let Self { volume, .. } = self;
        if let Some(has) = self.check_not_lost().await? {
            return Ok(Some(has));
        }
        let standing = ledger::standing(&mut volume.db().read().await?, volume.id()).await?;
        Ok((standing.is_damaged() || volume.lost_version().await?.is_some())
            .then_some(self.number()))
    }

    /// If the server has lost this version, logs that, and gives the number of the one that it has.
    pub(super) async fn check_not_lost(&self) -> Result<Option<u64>, Error> {
        let has = self.gone_back_to().await?;
        if has.is_some() {
            self.volume.log_damage(&self.watched, &self.lost()).await;
        }
        Ok(has)
    }

    /// Sends the chunks that are new, and commits. If nothing changes, there is no new version.
    pub(crate) async fn splice(
        &self,
        turn: Turn,
        splice: Splice<'_>,
    ) -> Result<Option<Spliced>, Error> {
        let Splice { rows, source, mut manifest, folders, intent, replaces } = splice;
        let (volume, parent) = (&self.volume, replaces.is_none().then_some(&self.watched.version));
        let held = match turn.resuming || parent.is_none() {
            true => {
                volume.chunks_held(source.size().max(Some(manifest.size)), parent.is_some()).await?
            }
            false => HashSet::new(),
        };
        turn.mark(true);
        let params = parent.map(|parent| parent.commit().params.clone());
        let tagging = volume.tagging(&manifest.secret, None, params).await?;
        let kept = if parent.is_some() { self.table().rows() } else { &[] };
        let tagger = Tagger::skipping(kept.iter().map(|row| row.id), tagging.clone());
        let cuts = Cuts::Fresh(manifest.parity.as_ref().map(|parity| parity.share));
        let sealed = seal(source, self.codec(), tagger, cuts);
        let uploaded = volume.upload_to_all(sealed, &held, None).await?;
        source.check_complete(uploaded.size())?;

        let (mut new, offsets) = (self.table().rows().to_vec(), self.offsets());
        manifest.size = manifest.size - (offsets[rows.end] - offsets[rows.start]) + uploaded.size();
        if let Some(parity) = &mut manifest.parity {
            let stripes: Vec<[Range<usize>; 2]> = parity.rows().collect();
            let [first, end] = [rows.start, rows.end]
                .map(|row| stripes.partition_point(|[data, _]| data.start < row));
            new.splice(stripes[first][1].start..stripes[end - 1][1].end, uploaded.parity);
            parity.stripes.splice(first..end, uploaded.stripes);
        }
        new.splice(rows, uploaded.data);
        let table = Table::new(new).map_err(|_| Error::TooLarge)?;
        if table == *self.table() && parent.is_some() {
            turn.mark(false);
            return Ok(None);
        }
        let (mut setup, mut bytes_sent) =
            (blocking(move || tagging.finish()).await, uploaded.bytes_sent);
        if let Some(attachment) = setup.attachment.take().filter(|_| parent.is_none()) {
            bytes_sent += volume.attach(attachment, None).await?;
        }
        let (parent, around) = (parent.map(|_| self), volume.surround(folders).await?);
        let mut draft = volume.draft(&self.profile(), &manifest, &around, parent, &table, setup);
        draft.kept.replaces = replaces.unwrap_or_default();
        let outcome = intent.map(|intent| outcome(intent, &around, &draft.kept.manifest));
        catalog::set_unreported(volume.db(), volume.original(), outcome).await?;
        let spliced = self.commit_change(draft, bytes_sent).await?;
        turn.mark(false);
        Ok(Some(spliced))
    }

    /// Commits the same content with other attributes.
    pub(crate) async fn set_attributes(
        &self,
        _: Turn,
        manifest: &Manifest,
        folders: &[Folder],
    ) -> Result<Spliced, Error> {
        let (volume, parent) = (&self.volume, &self.watched.version);
        let params = Some(parent.commit().params.clone());
        let tagging = volume.tagging(&manifest.secret, None, params).await?;
        let setup = blocking(move || tagging.finish()).await;
        let around = volume.surround(folders).await?;
        let draft =
            volume.draft(&self.profile(), manifest, &around, Some(self), self.table(), setup);
        self.commit_change(draft, 0).await
    }

    pub(super) async fn commit_change(
        &self,
        draft: Draft,
        bytes_sent: u64,
    ) -> Result<Spliced, Error> {
        let Self { volume, .. } = self;
        if !catalog::save_draft(volume.db(), &volume.record, &draft.kept).await? {
            return Err(Error::LostRace);
        }
        let (manifest, table) = (draft.kept.manifest.clone(), Some(draft.table.clone()));
        let error = match volume.submit(draft, Some(self.table())).await? {
            Reply::Receipted(version) => {
                let volume = Volume { table, ..volume.at(version.commit().version, manifest) };
                let untold = volume.tell_auditor_if_delegated(Some(self.table())).await;
                return Ok(Spliced { volume, bytes_sent, untold });
            }
            Reply::Damaged(reason) => Error::Damaged(reason),
            Reply::Refused(reason) => match self.at_server().await {
                Err(Error::Superseded) => Error::LostRace,
                Err(error) => error,
                Ok(AtServer::Behind(_)) => Error::Damaged(self.lost()),
                Ok(_) => Error::CommitRefused(reason),
            },
        };
        // It will never be receipted.
        catalog::drop_draft(volume.db(), volume.id()).await?;
        if let Error::Damaged(reason) = &error {
            volume.log_damage(&self.watched, reason).await;
        }
        Err(error)
    }

    fn lost(&self) -> String {
        format!("the server has lost version {}", self.number())
    }
}

/// Stands for "this change led to this generation", or with no copies, to this sealed manifest.
fn outcome(intent: Digest, around: &Surroundings, manifest: &[u8]) -> Digest {
    let generation = around.replica.as_ref().and_then(|it| it.generation.as_ref());
    Digest::of(&[&intent.0[..], generation.map_or(manifest, |it| &it.id)].concat())
}
