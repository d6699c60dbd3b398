//! `edit`, and `append`, which is an edit at the end.

use std::{ffi::OsString, ops::Range, path::PathBuf};

use futures::TryStreamExt;
use holdproof_records::{Digest, Manifest, Timestamp};
use holdproof_runtime::blocking;

use crate::{
    catalog::{self, Entry},
    console::Report,
    error::Error,
    session::Session,
    stored::Stored,
    transfer::{
        source::{Origin, Source},
        splice::{Splice, cannot_change, outcome},
    },
};

impl Session<'_> {
    /// With no `at`, the change is at the end.
    pub(super) async fn edit(
        &self,
        name: &OsString,
        at: Option<u64>,
        remove: u64,
        insert: Option<PathBuf>,
    ) -> Result<(), Error> {
        let entries = self.select_one(name).await?;
        for entry in &entries {
            let result = self.edit_one(entry, at, remove, insert.clone()).await;
            let done = result.is_ok();
            self.console.file(entry.name.bytes(), result);
            if done {
                catalog::set_unreported(self.db(), entry.id, None).await?;
            }
        }
        Ok(())
    }

    async fn edit_one(
        &self,
        entry: &Entry,
        at: Option<u64>,
        remove: u64,
        insert: Option<PathBuf>,
    ) -> Result<Report, Error> {
        if !self.verifier.registry.get(&entry.scheme)?.profile().updates {
            return Err(cannot_change(entry));
        }
        let home = self.home.clone();
        let (insert, intent) = blocking(move || {
            let source = insert.map_or(Ok(Source::nothing()), |path| {
                Source::open(&Origin::of(path))?.spooled(&home)
            })?;
            let mut hasher = blake3::Hasher::new_derive_key("holdproof v1 edit");
            hasher.update(&at.unwrap_or(u64::MAX).to_le_bytes()).update(&remove.to_le_bytes());
            hasher.update_reader(source.reader()).map_err(Error::at(&source.path))?;
            Ok::<_, Error>((source, Digest(hasher.finalize().into())))
        })
        .await?;
        let _room = self.room_for(None).await;
        let (turn, stored) = self.begin_change(entry).await?;
        let unreported = catalog::unreported(&mut self.db().read().await?, entry.id).await?;
        if unreported == Some(outcome(intent, &stored.entry.manifest)) {
            let mut report = self.stored("updated", &stored.entry, 0)?;
            report.warnings.push(
                "an interrupted run had made this very change, so it was not made again".into(),
            );
            return Ok(report);
        }
        let size = stored.manifest.size;
        let at = at.unwrap_or(size);
        if stored.manifest.folder {
            return Err(Error::Refused("it is a folder".into()));
        }
        let Some(end) = at.checked_add(remove).filter(|end| *end <= size) else {
            return Err(Error::Refused(format!("that reaches past its end, at {size} bytes")));
        };
        if remove == 0 && insert.size() == Some(0) {
            return self.stored("unchanged", &stored.entry, 0);
        }

        let (rows, bytes) = stored.rows_around(at..end);
        self.console.count_bytes(None);
        let (head, tail) =
            self.edges(&stored, rows.clone(), at - bytes.start, bytes.end - end).await?;
        let source = insert.between(head, tail, rows.len() < stored.data_rows().len());
        let manifest = Manifest { modified: Some(Timestamp::now()), ..stored.manifest.clone() };
        self.splice(
            turn,
            &stored,
            Splice { rows, source: &source, manifest, intent: Some(intent), replaces: None },
        )
        .await
    }

    /// The first `head` and the last `tail` bytes of these rows. Rows in between are not fetched.
    async fn edges(
        &self,
        stored: &Stored,
        rows: Range<usize>,
        head: u64,
        tail: u64,
    ) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let lengths =
            stored.file.table.rows()[rows.clone()].iter().map(|row| row.plaintext_len() as u64);
        let needed = |lengths: &mut dyn Iterator<Item = u64>, bytes: u64| {
            lengths
                .scan(0, |sum, len| Some(std::mem::replace(sum, *sum + len)))
                .take_while(|sum| *sum < bytes)
                .count()
        };
        let front = rows.start..rows.start + needed(&mut lengths.clone(), head);
        let back = (rows.end - needed(&mut lengths.rev(), tail)).max(front.end)..rows.end;
        let back = if tail == 0 { rows.end..rows.end } else { back };
        let mut bytes = self.plaintexts(stored, front).try_concat().await?;
        bytes.extend(self.plaintexts(stored, back).try_concat().await?);
        let tail = bytes[bytes.len() - tail as usize..].to_vec();
        bytes.truncate(head as usize);
        Ok((bytes, tail))
    }
}

impl Stored {
    /// The rows that a change of `bytes` touches, at least one, and the bytes that they hold.
    fn rows_around(&self, bytes: Range<u64>) -> (Range<usize>, Range<u64>) {
        let starts = self.offsets();
        let first = starts[..starts.len() - 1].partition_point(|start| *start <= bytes.start) - 1;
        let mut rows = first..starts.partition_point(|start| *start < bytes.end).max(first + 1);
        // Parity is computed again from whole stripes.
        for [data, _] in self.stripes() {
            if data.start < rows.end && rows.start < data.end {
                rows = rows.start.min(data.start)..rows.end.max(data.end);
            }
        }
        (rows.clone(), starts[rows.start]..starts[rows.end])
    }
}
