//! A challenge, resolved against one version of a file.

use std::{ops::Range, sync::Arc};

use holdproof_records::{Asked, Challenge, Digest, Extent, FileId, Row, Scope};

use crate::{Error, Layout, Plugin, Profile, Proving, Run, Span, sample};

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

    /// The blocks whose chunks a [`Layout`] must know for this challenge, in a version that has so many.
    /// `None` if that takes them all, or if it does not fit.
    #[doc(hidden)]
    pub fn needs(profile: &Profile, asked: &Asked, blocks: u64) -> Option<Vec<Range<u64>>> {
        let Asked::Drawn(challenge) = asked else { return None };
        let is_partial = profile.fits(&challenge.scope) && !reads_whole_file(profile, challenge);
        is_partial.then(|| sample::ranges(challenge, blocks))?
    }

    pub(crate) fn new(
        profile: &Profile,
        file: FileId,
        layout: Arc<Layout>,
        challenge: Challenge,
    ) -> Result<Self, Error> {
        let ranges = || sample::ranges(&challenge, layout.blocks());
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
        // A block that was left out here would be proved by nobody.
        let reads_whole_file = reads_whole_file(profile, challenge);
        if !ranges
            .iter()
            .chain(reads_whole_file.then_some(&(0..layout.blocks())))
            .all(|it| layout.has(it))
        {
            return Err(Error::Unsupported(
                "the challenge is for rows that have not been read".into(),
            ));
        }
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

fn reads_whole_file(profile: &Profile, challenge: &Challenge) -> bool {
    profile.reads_whole_file && matches!(challenge.scope, Scope::Sample(_))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Scheme, algebraic::Algebraic};

    #[test]
    fn an_excerpt_gives_no_query_for_a_block_that_it_lacks() {
        let (profile, row) = (Algebraic::PROFILE, |byte| Row::of(&[byte; 8192]));
        let known = vec![(2, row(1)), (4, row(2)), (8, row(3))];
        let layout = Arc::new(Layout::excerpt(profile.geometry, 12, known));
        let query =
            |scope| Query::new(&profile, FileId::random(), layout.clone(), Challenge::fresh(scope));
        for blocks in [2..6, 3..5, 9..10] {
            assert!(query(Scope::Range(blocks.clone())).unwrap().positions().eq(blocks));
        }
        assert!(query(Scope::Range(2..6)).unwrap().extent().chunks.is_some());
        for blocks in [0..1, 1..3, 5..7, 2..10, 6..10, 9..11, 11..12] {
            assert!(query(Scope::Range(blocks.clone())).is_err(), "{blocks:?}");
        }
        assert!(query(Scope::Sample(7)).is_err());
    }
}
