//! `verify` and `locate`: two ways to find exactly which chunks are damaged.

use std::{collections::HashSet, ffi::OsString, fmt, ops::Range};

use futures::TryStreamExt;
use holdproof_records::{Challenge, ChunkId, Digest, Scope, Timestamp};
use holdproof_runtime::text;
use holdproof_schemes::{Chunk, plan};
use holdproof_verifier::{Finding, ledger::batches};
use serde_json::{Value, json};
use tonic::Code;

use crate::{
    catalog::Entry,
    console::Report,
    error::{Error, Exit},
    session::Session,
    stored::{AtServer, Stored},
    transfer::download::{Fault, damage},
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
    /// Those whose bytes or tags are wrong, missing or unreadable.
    pub(super) damaged: HashSet<ChunkId>,
    /// The first thing found that is the server's fault. A chunk that it cannot read is not.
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
        let survey = self.survey(&stored, method).await?;
        let mut report = survey.report(&stored, "passed");
        if !survey.damaged.is_empty() {
            let parity = stored.file.table.rows().len() - stored.data_rows().len();
            report.next = Some(match survey.damaged.len() <= parity {
                true => "holdproof repair NAME",
                false => "holdproof repair NAME --from ORIGINAL",
            });
        }
        Ok(report)
    }

    /// Checks every chunk and tag, and logs the result. If all is well, that clears earlier damage.
    pub(super) async fn survey(&self, stored: &Stored, method: Method) -> Result<Survey, Error> {
        let (began, profile) = (Timestamp::now(), stored.file.scheme.profile());
        let lacking = self.lacking_beside_chunks(stored).await?;
        let stamp = self.verifier.stamp(&stored.file).await;
        // With no attachment or no file every proof fails, and says nothing about any one chunk.
        let provable = !profile.counted() && !profile.reads_whole_file && lacking.is_none();
        let by_proofs = method == Method::Proofs && provable;
        let mut survey = match by_proofs {
            true => self.survey_by_proofs(stored).await?,
            false => self.survey_by_download(stored).await?,
        };
        survey.reason = survey.reason.or(lacking);
        // Whole chunks do not yet show that audits pass: a proof may need what earlier versions left.
        if survey.is_whole() && !by_proofs && !profile.counted() {
            let answer = self.verifier.probe(&stored.file, Scope::Sample(1)).await?;
            let (_, refusal) = answer.map_err(Error::from_call(&self.verifier.link))?;
            survey.reason = refusal.map(damage).transpose()?;
        }
        let finding = match &survey.reason {
            Some(reason) => Finding::damage(&stored.file.version, reason.clone()),
            None if survey.is_whole() => Finding::whole(&stored.file, began, stamp),
            None => return Ok(survey),
        };
        self.note(finding, stored.entry.delegation.is_open()).await?;
        Ok(survey)
    }

    /// What the server has lost of the things that audits or a recovery need, if anything.
    pub(super) async fn lacking_beside_chunks(
        &self,
        stored: &Stored,
    ) -> Result<Option<String>, Error> {
        let file = &stored.file;
        self.check_not_rolled_back(&stored.entry).await?;
        let what = match self.at_server(stored).await? {
            AtServer::Behind(_) => "this version",
            AtServer::BadManifest => "its manifest",
            AtServer::Current => {
                match self.verifier.fetch_table(file.access(&file.version), &file.version).await {
                    Err(status) if status.code() == Code::DataLoss => "its record table",
                    Err(status) => return Err(Error::from_call(&self.verifier.link)(status)),
                    Ok(_) if self.lost_attachments(stored).await?.is_empty() => return Ok(None),
                    Ok(_) => "something that its proofs need",
                }
            }
        };
        Ok(Some(format!("the server has lost {what}")))
    }

    /// The attachments that the file's proofs need, and that the server says it does not have.
    pub(super) async fn lost_attachments(&self, stored: &Stored) -> Result<Vec<Digest>, Error> {
        let (file, mut lost) = (&stored.file, Vec::new());
        let shared = file
            .scheme
            .attachment(&file.version.commit().params, &Challenge::fresh(Scope::Sample(1)))?;
        let batches = batches::all(&mut self.db().read().await?, file.id()).await?;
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
                Ok((false, _)) => survey.add(
                    id,
                    Fault::Damaged(format!("the tags of chunk {id} are not what was stored")),
                ),
                Err(fault) => survey.add(id, fault),
            }
        }
        Ok(survey)
    }

    /// The server's own list says where to cut. Every part is then proved or halved, so a server that
    /// lies in either direction costs more proofs, and changes nothing in the result.
    async fn survey_by_proofs(&self, stored: &Stored) -> Result<Survey, Error> {
        let (layout, profile) = (&stored.file.layout, stored.file.scheme.profile());
        let (whole, chunks) =
            (self.chunks_held_of(&stored.entry, &stored.file.table).await?, layout.chunks());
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
                let fault = match self.verifier.probe(&stored.file, Scope::Range(blocks)).await? {
                    Ok((bytes, refusal)) => {
                        survey.bytes_received += bytes;
                        self.console.progress.inc(bytes);
                        let Some(refusal) = refusal else { continue };
                        Fault::Damaged(damage(refusal)?)
                    }
                    Err(status) if whole.contains(&chunks[part.start].id) => {
                        return Err(Error::Unreachable(self.verifier.link.explain(&status)));
                    }
                    Err(status) => Fault::Unreadable(self.verifier.link.explain(&status)),
                };
                if part.len() == 1 {
                    survey.add(chunks[part.start].id, fault);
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

    pub(super) fn is_whole(&self) -> bool {
        self.reason.is_none() && self.damaged.is_empty()
    }

    fn add(&mut self, chunk: ChunkId, fault: Fault) {
        self.damaged.insert(chunk);
        if let Fault::Damaged(reason) = fault {
            self.reason.get_or_insert(reason);
        }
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
            None if !self.is_whole() => {
                let chunks = text::count(self.damaged.len() as u64, "chunk");
                (
                    "unanswered",
                    Exit::CouldNotCheck,
                    format!("unanswered  {name}  the server cannot read {chunks}{ranges}"),
                )
            }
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
