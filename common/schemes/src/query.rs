//! A challenge, resolved against one version of a file.

use std::{ops::Range, sync::Arc};

use holdproof_records::{Asked, Challenge, Digest, Extent, FileId, Row, Scope};

use crate::{Error, Layout, Plugin, Profile, Proving, Run, Span};

/// The blocks that a challenge asks for. Prover and verifier each work it out for themselves.
#[derive(Clone, Debug)]
pub struct Query {
    file: FileId,
    layout: Arc<Layout>,
    challenge: Challenge,
    /// In order.
    ranges: Vec<Range<u64>>,
    reads_whole_file: bool,
}

impl Query {
    /// Resolves either kind of challenge against a version, or says why it does not fit.
    pub fn of(
        asked: &Asked,
        scheme: &dyn Plugin,
        file: FileId,
        layout: Arc<Layout>,
    ) -> Result<Self, Error> {
        let Asked::Listed(listing) = asked else {
            return scheme.query(file, layout, asked.challenge());
        };
        if scheme.profile().counted() {
            return Err(Error::Unsupported("this scheme answers only tokens".into()));
        }
        let ranges = || {
            let mut ranges: Vec<Range<u64>> =
                layout.place(&listing.runs).into_iter().collect::<Option<_>>()?;
            ranges.sort_by_key(|range| range.start);
            let apart = ranges.windows(2).all(|pair| pair[0].end <= pair[1].start);
            (apart && !ranges.is_empty()).then_some(ranges)
        };
        Self::over(&scheme.profile(), file, &layout, &asked.challenge(), ranges)
    }

    pub(crate) fn new(
        profile: &Profile,
        file: FileId,
        layout: Arc<Layout>,
        challenge: Challenge,
    ) -> Result<Self, Error> {
        let ranges = || layout.ranges_of(&challenge);
        Self::over(profile, file, &layout, &challenge, ranges)
    }

    /// `ranges` is called only for a challenge of a size that one proof can have.
    fn over(
        profile: &Profile,
        file: FileId,
        layout: &Arc<Layout>,
        challenge: &Challenge,
        ranges: impl FnOnce() -> Option<Vec<Range<u64>>>,
    ) -> Result<Self, Error> {
        if !profile.fits(&challenge.scope) {
            return Err(Error::Unsupported("the challenge is too large for one proof".into()));
        }
        let ranges = ranges().ok_or_else(|| {
            Error::Unsupported(format!("the challenge does not fit {} blocks", layout.blocks()))
        })?;
        let reads_whole_file =
            profile.reads_whole_file && matches!(challenge.scope, Scope::Sample(_));
        Ok(Self {
            file,
            layout: layout.clone(),
            challenge: challenge.clone(),
            ranges,
            reads_whole_file,
        })
    }

    /// The file asked about.
    pub fn file(&self) -> FileId {
        self.file
    }

    /// The challenge.
    pub fn challenge(&self) -> &Challenge {
        &self.challenge
    }

    /// What a server signs of this beside its proof.
    pub fn extent(&self) -> Extent {
        let chunks = match &self.challenge.scope {
            Scope::Range(blocks) => self.layout.whole_chunks(blocks),
            Scope::Sample(_) => None,
        };
        let chunks = chunks.map(|rows| Digest::of(&Row::ids(rows)));
        Extent { blocks_total: Some(self.layout.blocks()), chunks, listed: None }
    }

    /// The numbers of the challenged blocks, in order.
    pub fn positions(&self) -> impl Iterator<Item = u64> + '_ {
        self.ranges.iter().cloned().flatten()
    }

    /// The challenged blocks, in order.
    pub fn spans(&self) -> impl Iterator<Item = Span> + '_ {
        self.ranges.iter().flat_map(|range| self.layout.spans(range.clone()))
    }

    /// Feeds `prover` the challenged blocks of distinct chunk number `chunk`, whose bytes are `data`.
    /// This is for a scheme with no tags, and a prover that has whole chunks at hand.
    pub fn feed(&self, prover: &dyn Proving, chunk: usize, data: &[u8]) {
        let blocks = self.layout.blocks_of(chunk..chunk + 1);
        let first = self.ranges.partition_point(|range| range.end <= blocks.start);
        let ranges = self.ranges[first..].iter().take_while(|range| range.start < blocks.end);
        let spans = ranges
            .flat_map(|it| self.layout.spans(it.start.max(blocks.start)..it.end.min(blocks.end)));
        for Span { position, index, count, data: bytes, .. } in spans {
            let data = data.get(bytes.start as usize..bytes.end as usize).unwrap_or_default();
            prover.absorb(Run { position, index, count, data, tags: &[] });
        }
    }

    /// The blocks that the server must read for the proof, in order.
    pub fn reads(&self) -> Box<dyn Iterator<Item = Span> + Send + '_> {
        if self.reads_whole_file {
            Box::new(self.layout.spans(0..self.layout.blocks()))
        } else {
            Box::new(self.spans())
        }
    }
}
