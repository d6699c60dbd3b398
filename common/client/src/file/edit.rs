//! Changing some bytes of a file, with no local copy of the rest.

use std::ops::Range;

use futures::TryStreamExt;
use holdproof_records::{Digest, Manifest};
use holdproof_runtime::blocking;

use super::{
    File,
    written::{Outcome, Warning, Written},
};
use crate::{
    collection::spread::change,
    disk::source::{Input, Source},
    error::Error,
    volume::{Volume, splice::Splice, stored::Stored},
};

/// A change of some bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Edit {
    /// Where it begins; `None` is the end of the file.
    pub at: Option<u64>,
    /// How many bytes to delete there.
    pub remove: u64,
    /// What to put there.
    pub insert: Option<Input>,
}

impl File {
    /// Makes an edit, as the next version.
    ///
    /// Making one twice is not the same as making it once. So if the process dies before `report`
    /// has returned, the same edit again only says that it was [made](Warning::AlreadyMade).
    pub async fn edit(&self, edit: Edit, report: impl FnOnce(&Written)) -> Result<Written, Error> {
        let written = self.edit_once(edit).await?;
        report(&written);
        self.volume.set_reported().await?;
        Ok(written)
    }

    async fn edit_once(&self, Edit { at, remove, insert }: Edit) -> Result<Written, Error> {
        let (home, profile) = (&self.volume.home, self.volume.profile()?);
        self.volume.check_is_file()?;
        if !profile.updates {
            return Err(Error::Immutable(profile.name));
        }
        let (dir, fence, has_input) = (home.dir.clone(), home.fence.clone(), insert.is_some());
        let (insert, intent) = blocking(move || {
            let source = match insert {
                Some(input) => Source::open(&input.origin(&fence)?)?.spooled(&dir)?,
                None => Source::nothing(),
            };
            let mut hasher = blake3::Hasher::new_derive_key("holdproof v1 edit");
            hasher.update(&at.unwrap_or(u64::MAX).to_le_bytes()).update(&remove.to_le_bytes());
            hasher.update_reader(source.reader()).map_err(Error::at(&source.path))?;
            Ok::<_, Error>((source, Digest(hasher.finalize().into())))
        })
        .await?;
        let _room = home.room_for(None).await;
        let work = |lead| self.edit_at(lead, (at, remove), insert.clone(), intent, has_input);
        change(&self.volume, true, work).await.map(Written::spread)
    }

    async fn edit_at(
        &self,
        volume: Volume,
        (at, remove): (Option<u64>, u64),
        insert: Source,
        intent: Digest,
        has_input: bool,
    ) -> Result<Written, Error> {
        let (name, home, (turn, stored)) = (&self.name, &volume.home, volume.begin_change().await?);
        if stored.is_unreported(intent).await? {
            let written = Written::new(name, &stored.volume, Outcome::Updated, 0)?;
            return Ok(written.warning(Some(Warning::AlreadyMade)));
        }
        let size = stored.manifest.size;
        let at = at.unwrap_or(size);
        if stored.manifest.folder {
            return Err(Error::IsFolder);
        }
        let end = at.checked_add(remove).filter(|end| *end <= size).ok_or(Error::PastEnd(size))?;
        let is_empty = insert.size() == Some(0);
        let warning = (has_input && is_empty).then_some(Warning::EmptyInput { replaced: remove });
        if remove == 0 && is_empty {
            return Ok(Written::new(name, &stored.volume, Outcome::Unchanged, 0)?.warning(warning));
        }

        let (rows, bytes) = rows_around(&stored, at..end);
        home.progress.begin(None);
        let (head, tail) = edges(&stored, rows.clone(), at - bytes.start, bytes.end - end).await?;
        let source = insert.between(head, tail, rows.len() < stored.data_rows().len());
        let manifest = Manifest { modified: Some(home.db.now()), ..stored.manifest.clone() };
        let (folders, intent) = (&stored.around.folders, Some(intent));
        let splice = Splice { rows, source: &source, manifest, folders, intent, replaces: None };
        Ok(Written::spliced(name, &stored.volume, stored.splice(turn, splice).await?)?
            .warning(warning))
    }
}

/// The rows that a change of `bytes` touches, at least one, and the bytes that they hold.
fn rows_around(stored: &Stored, bytes: Range<u64>) -> (Range<usize>, Range<u64>) {
    let starts = stored.offsets();
    let first = starts[..starts.len() - 1].partition_point(|start| *start <= bytes.start) - 1;
    let mut rows = first..starts.partition_point(|start| *start < bytes.end).max(first + 1);
    // Parity is computed again from whole stripes.
    for [data, _] in stored.stripes() {
        if data.start < rows.end && rows.start < data.end {
            rows = rows.start.min(data.start)..rows.end.max(data.end);
        }
    }
    (rows.clone(), starts[rows.start]..starts[rows.end])
}

/// The first `head` and the last `tail` bytes of these rows. Rows in between are not fetched.
async fn edges(
    stored: &Stored,
    rows: Range<usize>,
    head: u64,
    tail: u64,
) -> Result<(Vec<u8>, Vec<u8>), Error> {
    let lengths: Vec<u64> =
        stored.table().rows()[rows.clone()].iter().map(|row| row.plaintext_len() as u64).collect();
    let front = rows.start..rows.start + rows_holding(head, lengths.iter());
    let back = (rows.end - rows_holding(tail, lengths.iter().rev())).max(front.end)..rows.end;
    let mut bytes = stored.plaintexts(front).try_concat().await?;
    bytes.extend(stored.plaintexts(back).try_concat().await?);
    let tail = bytes[bytes.len() - tail as usize..].to_vec();
    bytes.truncate(head as usize);
    Ok((bytes, tail))
}

/// How many of the first of these `lengths` it takes to reach `bytes`.
fn rows_holding<'a>(bytes: u64, lengths: impl Iterator<Item = &'a u64>) -> usize {
    let starts = lengths.scan(0, |sum, len| Some(std::mem::replace(sum, *sum + len)));
    starts.take_while(|start| *start < bytes).count()
}
