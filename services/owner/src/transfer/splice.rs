//! Changing a stored file. Every change is one splice of its record table, committed as the next
//! version.

use std::{
    collections::HashSet,
    fs::{File, TryLockError},
    ops::Range,
    path::PathBuf,
};

use holdproof_proto::v1 as pb;
use holdproof_records::{Digest, Manifest, Table, Version};
use holdproof_runtime::{blocking, files};

use super::{
    commit::{Reply, draft},
    seal::{Cuts, Tagger, seal},
    source::Source,
};
use crate::{
    catalog::{self, Entry},
    console::Report,
    error::Error,
    session::Session,
    stored::{AtServer, Stored},
};

/// The right to change one file from this home. The system drops it if the process dies.
pub(crate) struct Turn {
    /// One byte long while a change is under way, so the next holder knows if one was cut short.
    lock: File,
    resuming: bool,
}

/// New content for some rows of a file.
pub(crate) struct Splice<'a> {
    /// Data rows; whole stripes, if the file has parity.
    pub(crate) rows: Range<usize>,
    pub(crate) source: &'a Source,
    /// With the attributes that the file is to have.
    pub(crate) manifest: Manifest,
    /// Names the command, if doing it twice would not be the same as doing it once.
    pub(crate) intent: Option<Digest>,
    /// Set if the rows are all that the file has, and the new version is to build on none: the
    /// version that the server has now.
    pub(crate) replaces: Option<u64>,
}

impl Session<'_> {
    /// Takes the file's turn, finishes any commit that was left, and gives the current version.
    pub(crate) async fn begin_change(&self, entry: &Entry) -> Result<(Turn, Stored), Error> {
        let path = self.lock_path(entry);
        files::create_private_dir(files::parent(&path))?;
        let lock =
            File::options().create(true).append(true).open(&path).map_err(Error::at(&path))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::Conflict("another command is changing it"));
        }
        let resuming = lock.metadata().is_ok_and(|metadata| metadata.len() > 0);
        let draft = catalog::draft(&mut self.db().read().await?, entry.id).await?;
        if let Some(draft) = draft {
            match self.submit(draft, None).await? {
                Reply::Receipted(_) => self.empty_outbox().await?,
                Reply::Refused(_) | Reply::Damaged(_) => {
                    catalog::drop_draft(self.db(), entry.id).await?
                }
            }
        }
        Ok((Turn { lock, resuming }, self.load_latest(entry).await?))
    }

    pub(crate) fn lock_path(&self, entry: &Entry) -> PathBuf {
        self.home.join("locks").join(entry.id.to_string())
    }

    /// Sends the chunks that are new, and commits. If nothing changes, there is no new version.
    pub(crate) async fn splice(
        &self,
        turn: Turn,
        stored: &Stored,
        splice: Splice<'_>,
    ) -> Result<Report, Error> {
        let (Stored { entry, file, .. }, Splice { rows, source, mut manifest, intent, replaces }) =
            (stored, splice);
        let parent = replaces.is_none().then_some(&file.version);
        let held = match turn.resuming || parent.is_none() {
            true => {
                self.chunks_held(entry, source.size().max(Some(manifest.size)), parent.is_some())
                    .await?
            }
            false => HashSet::new(),
        };
        turn.mark(true);
        let params = parent.map(|parent| parent.commit().params.clone());
        let tagging = self.tagging_after(entry, &manifest.secret, None, params).await?;
        let kept = parent.into_iter().flat_map(|_| file.table.rows()).map(|row| row.id);
        let cuts = Cuts::Fresh(manifest.parity.as_ref().map(|parity| parity.share));
        let sealed = seal(source, stored.codec(), Tagger::skipping(kept, tagging.clone()), cuts);
        let uploaded = self.upload(entry, sealed, &held).await?;
        source.check_unchanged(uploaded.size())?;

        let (mut new, offsets) = (file.table.rows().to_vec(), stored.offsets());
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
        if table == file.table && parent.is_some() {
            turn.mark(false);
            return self.stored("unchanged", entry, 0);
        }
        let (mut setup, mut bytes_sent) =
            (blocking(move || tagging.finish()).await, uploaded.bytes_sent);
        if let Some(attachment) = setup.attachment.take().filter(|_| parent.is_none()) {
            bytes_sent += self.attach(entry, attachment, None).await?;
        }
        let (profile, parent) = (file.scheme.profile(), parent.map(Version::as_parent));
        let (_, mut draft) =
            draft(&self.identity, entry, &profile, &manifest, parent, &table, setup);
        draft.replaces = replaces.unwrap_or_default();
        let outcome = intent.map(|intent| outcome(intent, &draft.manifest));
        catalog::set_unreported(self.db(), entry.id, outcome).await?;
        let report = self.commit_change(stored, draft, bytes_sent).await?;
        turn.mark(false);
        Ok(report)
    }

    pub(crate) async fn commit_change(
        &self,
        stored: &Stored,
        draft: pb::Draft,
        bytes_sent: u64,
    ) -> Result<Report, Error> {
        const LOST_THE_RACE: Error = Error::Conflict("another change was committed first");
        let Stored { entry, file, .. } = stored;
        if !catalog::save_draft(self.db(), entry, &draft).await? {
            return Err(LOST_THE_RACE);
        }
        let manifest = draft.manifest.clone();
        let reply = self.submit(draft, Some(&file.table)).await?;
        let version = match reply {
            Reply::Receipted(version) => version.commit().version,
            Reply::Damaged(reason) => {
                return Err(self.refused(stored, Error::Damaged(reason)).await?);
            }
            Reply::Refused(reason) => {
                let error = match self.at_server(stored).await {
                    Err(Error::Superseded) => LOST_THE_RACE,
                    Err(error) => error,
                    Ok(AtServer::Behind(_)) => {
                        Error::Damaged(format!("the server has lost version {}", entry.version))
                    }
                    Ok(_) => Error::Refused(format!("{reason}; run the command again")),
                };
                return Err(self.refused(stored, error).await?);
            }
        };
        let mut report =
            self.stored("updated", &Entry { version, manifest, ..entry.clone() }, bytes_sent)?;
        if entry.delegation.is_open()
            && let Err(error) = self.tell_auditor(entry.id, Some(&file.table)).await
        {
            report
                .warnings
                .push(format!("your next command will tell the auditor of this version ({error})"));
        }
        Ok(report)
    }

    /// Drops a draft that will never be receipted.
    async fn refused(&self, stored: &Stored, error: Error) -> Result<Error, Error> {
        catalog::drop_draft(self.db(), stored.entry.id).await?;
        if let Error::Damaged(reason) = &error {
            self.note_damage(&stored.file, reason).await;
        }
        Ok(error)
    }
}

impl Turn {
    /// The mark only saves sending chunks twice, so failing to set it loses nothing.
    fn mark(&self, under_way: bool) {
        let _ = self.lock.set_len(under_way.into());
    }
}

/// Stands for "this command led to the version with this sealed manifest".
pub(crate) fn outcome(intent: Digest, manifest: &[u8]) -> Digest {
    Digest::of(&[&intent.0, manifest].concat())
}

/// The refusal for a scheme that has no updates.
pub(crate) fn cannot_change(entry: &Entry) -> Error {
    Error::Refused(format!(
        "a file under `{}` cannot change; `holdproof put` the new content under another --name, or \
         `holdproof rm` this one first",
        entry.scheme
    ))
}
