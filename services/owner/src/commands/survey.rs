//! `verify` and `locate`: two ways to find exactly which chunks are damaged.

use std::{collections::HashSet, ffi::OsString, fmt, ops::Range};

use futures::TryStreamExt;
use holdproof_records::{Challenge, ChunkId, Digest, Scope, Timestamp};
use holdproof_runtime::text;
use holdproof_schemes::{Chunk, plan};
use holdproof_verifier::{Finding, ledger::batches};
use serde_json::{Value, json};

use crate::{
    catalog::Entry,
    console::Report,
    error::{Error, Exit},
    session::Session,
    stored::Stored,
    transfer::download::damage,
};

/// Ranges that are printed for one file. JSON has them all.
const SHOWN: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Method {
    Download,
    /// Where the scheme has small proofs of any range; otherwise a download.
    Proofs,
}

/// What a check of every byte found.
#[derive(Default)]
pub(super) struct Survey {
    /// Those whose bytes or tags are wrong or missing.
    pub(super) damaged: HashSet<ChunkId>,
    /// The first thing found wrong; `None` if all is well.
    pub(super) reason: Option<String>,
    bytes_received: u64,
}

/// The bytes of a file that some chunks hold, with neighbours joined.
pub(super) struct Ranges(Vec<Range<u64>>);

impl Session<'_> {
    pub(super) async fn survey_all(&self, names: &[OsString], method: Method) -> Result<(), Error> {
        let entries = self.select(names).await?;
        match method {
            Method::Download => self.count_bytes_of(&entries),
            Method::Proofs => self.console.count_bytes(None),
        }
        self.each(&entries, |entry| self.survey_one(entry, method)).await;
        Ok(())
    }

    async fn survey_one(&self, entry: &Entry, method: Method) -> Result<Report, Error> {
        let stored = self.load_latest(entry).await?;
        let _room = self.room_for(Some(stored.manifest.size)).await;
        let mut report = self.survey(&stored, method).await?.report(&stored, "passed");
        if report.exit == Exit::Damage && stored.manifest.parity.is_none() {
            report.next = Some("holdproof repair NAME --from ORIGINAL");
        }
        Ok(report)
    }

    /// Checks every chunk and tag, and logs the result. If all is well, that clears earlier damage.
    pub(super) async fn survey(&self, stored: &Stored, method: Method) -> Result<Survey, Error> {
        let (began, profile) = (Timestamp::now(), stored.file.scheme.profile());
        let lacks_attachment = !self.lost_attachments(stored).await?.is_empty();
        // With no attachment or no file every proof fails, and says nothing about any one chunk.
        let provable = !profile.counted() && !profile.reads_whole_file && !lacks_attachment;
        let mut survey = if method == Method::Proofs && provable && self.server_has(stored).await? {
            self.survey_by_proofs(stored).await?
        } else {
            self.survey_by_download(stored).await?
        };
        if lacks_attachment {
            survey
                .reason
                .get_or_insert("the server has lost something that its proofs need".into());
        }
        let finding = match &survey.reason {
            None => Finding::whole(&stored.file, began),
            Some(reason) => Finding::damage(&stored.file.version, reason.clone()),
        };
        self.note(finding, stored.entry.delegation.is_open()).await?;
        Ok(survey)
    }

    /// Whether the server has this version at all.
    pub(super) async fn server_has(&self, stored: &Stored) -> Result<bool, Error> {
        let theirs = self.servers_version(stored.entry.id).await?;
        Ok(theirs.is_some_and(|(version, _)| {
            version.commit().digest() == stored.file.version.commit().digest()
        }))
    }

    /// The attachments that the file's proofs need, and that the server says it does not have.
    pub(super) async fn lost_attachments(&self, stored: &Stored) -> Result<Vec<Digest>, Error> {
        let (file, mut lost) = (&stored.file, Vec::new());
        let shared = file
            .scheme
            .attachment(&file.version.commit().params, &Challenge::fresh(Scope::Sample(1)))?;
        let batches = batches::all(&mut *self.db().read().await?, file.id()).await?;
        for digest in shared.into_iter().chain(batches.into_iter().map(|held| held.batch.digest)) {
            if !self.is_attached(&stored.entry, digest).await? {
                lost.push(digest);
            }
        }
        Ok(lost)
    }

    /// Tags are deterministic, so they are checked by making them again.
    async fn survey_by_download(&self, stored: &Stored) -> Result<Survey, Error> {
        let (file, mut survey) = (&stored.file, Survey::default());
        let tagging = match file.scheme.profile().geometry.tag_len {
            0 => None,
            _ => Some(self.retagging(stored).await?),
        };
        let mut chunks =
            self.fetch(file, stored.distinct_rows(|_| true), true, move |row, of, chunk| {
                let tags = tagging
                    .as_ref()
                    .map(|tagging| tagging.tag(Chunk { id: of.id, row, data: &chunk.data }));
                Ok((
                    tags.unwrap_or_default() == chunk.tags,
                    (chunk.data.len() + chunk.tags.len()) as u64,
                ))
            });
        while let Some((index, fetched)) = chunks.try_next().await? {
            let id = file.table.rows()[index].id;
            survey.bytes_received += fetched.as_ref().map_or(0, |(_, bytes)| *bytes);
            match fetched {
                Ok((true, _)) => {}
                Ok((false, _)) => {
                    survey.add(id, format!("the tags of chunk {id} are not what was stored"))
                }
                Err(reason) => survey.add(id, reason),
            }
        }
        Ok(survey)
    }

    /// The server's own list says where to cut. Every part is then proved or halved, so a server that
    /// lies in either direction costs more proofs, and changes nothing in the result.
    async fn survey_by_proofs(&self, stored: &Stored) -> Result<Survey, Error> {
        let (layout, profile) = (&stored.file.layout, stored.file.scheme.profile());
        let (whole, chunks) = (self.chunks_held(&stored.entry, false).await?, layout.chunks());
        let mut survey = Survey {
            bytes_received: whole.len() as u64 * size_of::<ChunkId>() as u64,
            ..Survey::default()
        };
        let runs = chunks.chunk_by(|a, b| whole.contains(&a.id) && whole.contains(&b.id));
        let mut parts: Vec<Range<usize>> =
            runs.scan(0, |end, run| Some(std::mem::replace(end, *end + run.len())..*end)).collect();
        while let Some(part) = parts.pop() {
            let blocks = layout.blocks_of(part.clone());
            if plan::next_range(&profile, layout, blocks.start).end >= blocks.end {
                let answer = self.verifier.probe(&stored.file, blocks).await?;
                let (bytes, refusal) = answer
                    .map_err(|status| Error::Unreachable(self.verifier.link.explain(&status)))?;
                survey.bytes_received += bytes;
                self.console.progress.inc(bytes);
                let Some(reason) = refusal.map(damage).transpose()? else { continue };
                if part.len() == 1 {
                    survey.add(chunks[part.start].id, reason);
                    continue;
                }
            }
            let middle = part.start.midpoint(part.end);
            parts.extend([part.start..middle, middle..part.end]);
        }
        Ok(survey)
    }
}

impl Stored {
    /// The first row of each distinct chunk that is `wanted`.
    pub(super) fn distinct_rows(&self, wanted: impl Fn(&ChunkId) -> bool) -> Vec<usize> {
        let (rows, mut seen) = (self.file.table.rows(), HashSet::new());
        (0..rows.len())
            .filter(|index| wanted(&rows[*index].id) && seen.insert(rows[*index].id))
            .collect()
    }
}

impl Survey {
    pub(super) fn of(damaged: HashSet<ChunkId>, reason: Option<String>) -> Self {
        Self { damaged, reason, bytes_received: 0 }
    }

    fn add(&mut self, chunk: ChunkId, reason: String) {
        self.damaged.insert(chunk);
        self.reason.get_or_insert(reason);
    }

    /// `if_whole` is the first word when nothing is damaged.
    pub(super) fn report(&self, stored: &Stored, if_whole: &str) -> Report {
        let (name, ranges) = (&stored.entry.name, Ranges::of(stored, &self.damaged));
        let parity = &stored.file.table.rows()[stored.data_rows().len()..];
        let parity = parity
            .iter()
            .map(|row| row.id)
            .filter(|id| self.damaged.contains(id))
            .collect::<HashSet<_>>()
            .len();
        let (verdict, exit, text) = match &self.reason {
            None => ("passed", Exit::Done, format!("{if_whole:<10}  {name}  every byte is there")),
            Some(reason) if self.damaged.is_empty() => {
                ("failed", Exit::Damage, format!("failed      {name}  {reason}"))
            }
            Some(_) => {
                let chunks = text::count(self.damaged.len() as u64, "damaged chunk");
                let of_parity =
                    if parity > 0 { format!(", {parity} of them parity") } else { String::new() };
                ("failed", Exit::Damage, format!("failed      {name}  {chunks}{of_parity}{ranges}"))
            }
        };
        let fields = json!({
            "verdict": verdict,
            "reason": self.reason,
            "damaged": ranges.to_json(),
            "damaged_chunks": self.damaged.len(),
            "damaged_parity_chunks": parity,
            "bytes_received": self.bytes_received,
        });
        Report { exit, ..Report::new(text, fields) }
    }
}

impl Ranges {
    pub(super) fn of(stored: &Stored, chunks: &HashSet<ChunkId>) -> Self {
        let offsets = stored.offsets();
        let rows = stored
            .data_rows()
            .iter()
            .zip(offsets.windows(2))
            .filter(|(row, _)| chunks.contains(&row.id));
        let mut ranges: Vec<Range<u64>> = rows.map(|(_, ends)| ends[0]..ends[1]).collect();
        ranges.dedup_by(|next, last| {
            last.end == next.start && std::mem::replace(&mut last.end, next.end) == next.start
        });
        Self(ranges)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn to_json(&self) -> Value {
        self.0
            .iter()
            .map(|range| json!({ "offset": range.start, "length": range.end - range.start }))
            .collect()
    }
}

/// One line for each, after the line that it is added to.
impl fmt::Display for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for range in self.0.iter().take(SHOWN) {
            write!(f, "\n  {} bytes at offset {}", range.end - range.start, range.start)?;
        }
        match self.0.len().saturating_sub(SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more ranges; --json lists them all"),
        }
    }
}
