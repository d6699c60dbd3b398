//! A challenge, resolved against one version of a file.

use std::{ops::Range, sync::Arc};

use holdproof_records::{Challenge, FileId, Scope};

use crate::{Error, Layout, Profile, Proving, Run, Span, sample};

/// The blocks that a challenge asks for. Prover and verifier each work it out for themselves.
#[derive(Clone, Debug)]
pub struct Query {
    file: FileId,
    layout: Arc<Layout>,
    challenge: Challenge,
    /// In order, with neighbours joined.
    ranges: Vec<Range<u64>>,
    reads_whole_file: bool,
}

impl Query {
    pub(crate) fn new(
        profile: &Profile,
        file: FileId,
        layout: Arc<Layout>,
        challenge: Challenge,
    ) -> Result<Self, Error> {
        let total = layout.blocks();
        let scope = &challenge.scope;
        let reach = match scope {
            Scope::Sample(count) => *count,
            Scope::Range(range) => range.end,
        };
        if scope.blocks() == 0 || reach > total {
            return Err(Error::Unsupported(format!("the challenge does not fit {total} blocks")));
        }
        if !profile.fits(scope) {
            return Err(Error::Unsupported("the challenge is too large for one proof".into()));
        }
        let ranges = match scope {
            Scope::Sample(count) => sample::positions(&challenge.seed, *count, total)
                .chunk_by(|a, b| a + 1 == *b)
                .map(|run| run[0]..run[0] + run.len() as u64)
                .collect(),
            Scope::Range(range) => vec![range.clone()],
        };
        let reads_whole_file = profile.reads_whole_file && matches!(scope, Scope::Sample(_));
        Ok(Self { file, layout, challenge, ranges, reads_whole_file })
    }

    /// The file asked about.
    pub fn file(&self) -> FileId {
        self.file
    }

    /// The challenge.
    pub fn challenge(&self) -> &Challenge {
        &self.challenge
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
