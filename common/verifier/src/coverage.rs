//! What a logged pass covered, worked out from what the server signed.
//!
//! The numbers and words in an entry are its keeper's. Where the responses contradict them the log is
//! false, and where the responses cannot settle it the pass is marked as the keeper's word.

use std::{collections::HashMap, ops::Range, sync::Arc};

use holdproof_proto::v1 as pb;
use holdproof_records::{
    Checkpoint, ChunkId, Digest, Error, LogEntry, Mark, PartyId, Response, Scope, Share, Signed,
    Table, Timestamp, Verdict, Version,
};
use holdproof_schemes::{Layout, Plugin, Profile, plan};

use crate::{Chain, chain::recheck};

/// Of the entries that this release writes.
pub(crate) const FORMAT: u32 = 2;
/// The most that is held of the proofs of one audit.
const PROOF_BYTES: usize = 16 << 20;
const OVERSTATED: Error = Error::Mismatch("a pass claims more than the server was asked");
const ASTRAY: Error = Error::Malformed("part of a full audit");

/// One audit in a log that has been checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Logged {
    /// Its entry; the last one, if it has several.
    pub entry: Signed<LogEntry>,
    /// What it covered, if it passed.
    pub coverage: Option<Coverage>,
    /// The proofs that came with it, that of `entry` first.
    proofs: Vec<(Signed<Response>, Vec<u8>)>,
}

/// What a pass covered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coverage {
    /// The blocks that were proved.
    pub blocks_checked: u64,
    /// The blocks in the version.
    pub blocks_total: u64,
    /// What that shows, in words.
    pub guarantee: String,
    /// Whether those rest on the word of the log's keeper.
    pub on_word: bool,
    /// The earliest time that the server has signed in it.
    pub answered: Option<Timestamp>,
}

/// What came of checking the proofs of a pass again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rechecked {
    Wrong,
    /// The last is not there, is of another version, or took a token.
    Not,
    /// The last is right, and so are any others that are there.
    InPart,
    Wholly,
}

/// Gathers a log's records, newest first, into audits.
pub(crate) struct Reader {
    chain: Chain,
    version: Version,
    /// Absent for a scheme that is not known here.
    scheme: Option<(Profile, Arc<Layout>)>,
    /// A full audit whose parts are being read.
    sweep: Option<Swept>,
    /// Whether a pass has been read that only 0.1.0 would have logged.
    has_old_pass: bool,
    /// The highest format of any entry.
    pub(crate) format: u32,
}

/// What the ranges of a full audit have covered so far.
struct Swept {
    audit: Logged,
    coverage: Coverage,
    parts_left: u32,
    /// Blocks of the version that passed.
    ranges: Vec<Range<u64>>,
    /// Where its chunks are, once that is needed, if we have its table.
    places: Option<HashMap<ChunkId, usize>>,
    /// The blocks in ranges of earlier versions that we cannot place.
    unplaced: u64,
}

impl Coverage {
    /// Whether it was of every block.
    pub fn is_full(&self) -> bool {
        self.blocks_checked == self.blocks_total
    }
}

impl Logged {
    /// Of the keeper's time and the server's, the one that favours damage. So no one clock can make a
    /// pass seem later than a loss.
    pub(crate) fn mark(&self) -> Mark {
        let Mark { version, time } = self.entry.mark();
        let time = match &self.coverage {
            Some(coverage) => coverage.answered.map_or(time, |answered| answered.min(time)),
            None => self.entry.responses().map(|it| it.time).fold(time, Timestamp::max),
        };
        Mark { version, time }
    }

    pub(crate) fn is_full_pass(&self) -> bool {
        self.coverage.as_ref().is_some_and(Coverage::is_full)
    }

    pub(crate) fn has_proof(&self) -> bool {
        self.proofs.first().is_some_and(|(_, proof)| !proof.is_empty())
    }

    /// Checks its proofs again. They are used up.
    pub(crate) fn recheck(
        &mut self,
        scheme: &dyn Plugin,
        of: (&Version, &Arc<Layout>),
        audit_key: &[u8],
    ) -> Rechecked {
        let proofs = std::mem::take(&mut self.proofs);
        let results: Vec<Option<bool>> = proofs
            .iter()
            .map(|(response, proof)| recheck(scheme, of, audit_key, response, proof))
            .collect();
        let right = results.iter().flatten().count() as u64;
        match results.first() {
            _ if results.contains(&Some(false)) => Rechecked::Wrong,
            None | Some(None) => Rechecked::Not,
            _ if right <= u64::from(self.entry.audit.parts) => Rechecked::InPart,
            _ if self.coverage.as_ref().is_none_or(|it| it.on_word) => Rechecked::InPart,
            _ => Rechecked::Wholly,
        }
    }

    pub(crate) fn without_proofs(&self) -> Self {
        Self { entry: self.entry.clone(), coverage: self.coverage.clone(), proofs: Vec::new() }
    }
}

impl Reader {
    /// `scheme` has the layout of `version`.
    pub(crate) fn new(
        version: &Version,
        scheme: Option<(Profile, Arc<Layout>)>,
        keeper: PartyId,
    ) -> Self {
        let (chain, version) = (Chain::new(version, keeper), version.clone());
        Self { chain, version, scheme, sweep: None, has_old_pass: false, format: 0 }
    }

    /// Checks the next older record. Gives its entry, and the audit that it completes, if any.
    pub(crate) fn older(
        &mut self,
        record: &pb::LogRecord,
    ) -> Result<(Signed<LogEntry>, Option<Logged>), Error> {
        let entry = self.chain.older(record)?;
        if entry.audit.format > FORMAT {
            return Err(Error::NewerFormat("log"));
        }
        self.after_format(entry.audit.format)?;
        let proof = entry.response.clone().map(|response| (response, record.proof.clone()));
        let audit = Logged { entry: entry.clone(), coverage: None, proofs: Vec::from_iter(proof) };
        let audit = match (self.sweep.take(), entry.audit.is_part, entry.verdict) {
            (Some(sweep), true, Verdict::Passed) => self.add_part(sweep, audit)?,
            (None, false, Verdict::Passed) => self.pass(audit)?,
            (None, false, _) => Some(Logged { proofs: Vec::new(), ..audit }),
            _ => return Err(ASTRAY),
        };
        Ok((entry, audit))
    }

    /// The same, where that record is a checkpoint.
    pub(crate) fn folded(&mut self, checkpoint: &pb::Signed) -> Result<Checkpoint, Error> {
        if self.is_within_an_audit() { Err(ASTRAY) } else { self.chain.folded(checkpoint) }
    }

    /// Notes that all which has been read came after an entry of this format.
    pub(crate) fn after_format(&mut self, format: u32) -> Result<(), Error> {
        self.format = self.format.max(format);
        if self.has_old_pass && format > 0 { Err(OVERSTATED) } else { Ok(()) }
    }

    /// Whether the last record has left an audit incomplete.
    pub(crate) fn is_within_an_audit(&self) -> bool {
        self.sweep.is_some()
    }

    /// The audit that the log was cut off in, if it was.
    pub(crate) fn cut_off(&mut self) -> Option<Logged> {
        let Swept { audit, coverage, .. } = self.sweep.take()?;
        Some(Logged { coverage: Some(Coverage { on_word: true, ..coverage }), ..audit })
    }

    fn pass(&mut self, audit: Logged) -> Result<Option<Logged>, Error> {
        let (entry, said) = (&audit.entry, &audit.entry.audit);
        let layout = self.layout_for(entry);
        let total =
            layout.map(Layout::blocks).or_else(|| entry.response.as_ref()?.extent().blocks_total);
        let mut coverage = Coverage {
            blocks_checked: said.blocks_checked,
            blocks_total: said.blocks_total,
            guarantee: self.guarantee(said)?,
            on_word: total.is_none(),
            answered: entry.responses().map(|it| it.time).min(),
        };
        if total.is_some_and(|total| total != said.blocks_total) {
            return Err(OVERSTATED);
        }
        match (
            entry.response.as_ref().and_then(|it| it.challenge.as_ref()).map(|it| &it.scope),
            said.parts,
        ) {
            // The owner has checked the bytes themselves.
            (None, 0) => coverage.on_word = true,
            (Some(Scope::Sample(count)), 0) if *count == said.blocks_checked => {}
            (Some(Scope::Range(range)), 0)
                if said.format == 0 && range.start > 0 && coverage.is_full() =>
            {
                // Of a full audit, 0.1.0 logged only the last range.
                let last = self
                    .scheme
                    .as_ref()
                    .zip(layout)
                    .map(|((profile, _), layout)| last_range(profile, layout));
                if range.end != said.blocks_total || last.is_some_and(|last| last != *range) {
                    return Err(OVERSTATED);
                }
                (coverage.on_word, self.has_old_pass) = (true, true);
            }
            (Some(Scope::Range(range)), parts_left)
                if coverage.is_full() && u64::from(parts_left) <= 2 * Table::MAX_ROWS =>
            {
                let ranges = vec![range.clone()];
                return self.go_on(Swept {
                    audit,
                    coverage,
                    parts_left,
                    ranges,
                    places: None,
                    unplaced: 0,
                });
            }
            _ => return Err(OVERSTATED),
        }
        Ok(Some(Logged { coverage: Some(coverage), ..audit }))
    }

    fn add_part(&mut self, mut sweep: Swept, part: Logged) -> Result<Option<Logged>, Error> {
        let (whole, said) = (&sweep.audit.entry, &part.entry.audit);
        let (response, proof) = part.proofs.into_iter().next().ok_or(ASTRAY)?;
        let Some(Scope::Range(range)) = response.challenge.as_ref().map(|it| it.scope.clone())
        else {
            return Err(ASTRAY);
        };
        let signed = response.extent().chunks;
        if whole.response.as_ref().is_some_and(|it| it.receipt == response.receipt) {
            sweep.ranges.push(range);
        } else if signed.is_some_and(|signed| signed != Digest::of(&said.chunks)) {
            return Err(OVERSTATED);
        } else if let Some(layout) = self.layout_for(whole).filter(|_| signed.is_some()) {
            let numbered =
                || layout.chunks().iter().enumerate().map(|(i, row)| (row.id, i)).collect();
            let places = sweep.places.get_or_insert_with(numbered);
            let surviving =
                said.chunks.as_chunks().0.iter().filter_map(|id| places.remove(&ChunkId(*id)));
            sweep.ranges.extend(surviving.map(|i| layout.blocks_of(i..i + 1)));
        } else {
            sweep.unplaced = sweep.unplaced.saturating_add(range.end - range.start);
        }
        sweep.coverage.answered = sweep.coverage.answered.min(Some(response.time));
        let held = &mut sweep.audit.proofs;
        if !proof.is_empty() && (held.len() + 1) * proof.len().max(4096) <= PROOF_BYTES {
            held.push((response, proof));
        }
        sweep.parts_left -= 1;
        self.go_on(sweep)
    }

    /// Ends the sweep if it has all its parts.
    fn go_on(&mut self, mut sweep: Swept) -> Result<Option<Logged>, Error> {
        if sweep.parts_left > 0 {
            self.sweep = Some(sweep);
            return Ok(None);
        }
        let (total, mut covered, mut end) = (sweep.coverage.blocks_total, 0, 0);
        sweep.ranges.sort_by_key(|range| range.start);
        for range in sweep.ranges {
            covered += range.end.saturating_sub(range.start.max(end));
            end = end.max(range.end);
        }
        if end > total || total - covered > sweep.unplaced {
            return Err(OVERSTATED);
        }
        sweep.coverage.on_word |= covered < total;
        Ok(Some(Logged { coverage: Some(sweep.coverage), ..sweep.audit }))
    }

    /// The layout of the version that an entry is about, if that is the one that we have.
    fn layout_for(&self, entry: &LogEntry) -> Option<&Layout> {
        let ours =
            entry.response.as_ref().is_some_and(|it| it.receipt == self.version.receipt().digest());
        self.scheme.as_ref().filter(|_| ours).map(|(_, layout)| &**layout)
    }

    /// What a pass of so many blocks shows about the loss that its entry speaks of.
    fn guarantee(&self, said: &pb::AuditEntry) -> Result<String, Error> {
        let (checked, total) = (said.blocks_checked, said.blocks_total);
        if !(1..=total).contains(&checked)
            || (checked < total && checked > Profile::MAX_SAMPLE)
            || total > plan::MAX_BLOCKS
        {
            return Err(OVERSTATED);
        }
        let Some((profile, _)) = &self.scheme else { return Ok(String::new()) };
        let mut shares =
            said.guarantee.split(' ').filter(|it| it.ends_with('%')).flat_map(str::parse::<Share>);
        let (damage, claimed) = (shares.next().unwrap_or(plan::DEFAULT_DAMAGE), shares.next());
        let derived = profile.guarantee_of(checked, total, damage);
        let surely = |claimed: Share| {
            claimed.fraction() > profile.detection(total, damage, checked, 1) + 1e-9
        };
        let overstated = said.guarantee == profile.guarantee_of(total, total, damage)
            || claimed.is_some_and(surely);
        if checked < total && said.guarantee != derived && overstated {
            Err(OVERSTATED)
        } else {
            Ok(derived)
        }
    }
}

/// The range that a full audit of 0.1.0 ended with.
fn last_range(profile: &Profile, layout: &Layout) -> Range<u64> {
    let next = |range: &Range<u64>| {
        (range.end < layout.blocks()).then(|| plan::next_range(profile, layout, range.end))
    };
    std::iter::successors(Some(0..0), next).last().unwrap_or_default()
}
