//! The order of a full audit: range after range, until no chunk of the current version is left.

use std::{
    collections::{HashSet, VecDeque},
    ops::Range,
};

use holdproof_records::ChunkId;
use holdproof_schemes::plan;

use crate::Subject;

/// In a range that is not the whole file. Their ids may have to fit into a log entry.
const MOST_CHUNKS: usize = 1024;

/// The blocks that are left, in order. There are always some.
pub(crate) struct Sweep(VecDeque<Range<u64>>);

impl Sweep {
    /// Over the chunks of `file` that have not been `proved`, in this version or an earlier one.
    pub(crate) fn new(file: &Subject, proved: &HashSet<ChunkId>) -> Self {
        let (layout, mut end) = (&file.layout, 0);
        let runs =
            layout.chunks().chunk_by(|a, b| proved.contains(&a.id) == proved.contains(&b.id));
        let left = runs.filter_map(|run| {
            end += run.len();
            (!proved.contains(&run[0].id)).then(|| layout.blocks_of(end - run.len()..end))
        });
        let mut left: VecDeque<Range<u64>> = left.collect();
        if left.is_empty() {
            // An update has only removed chunks. A pass still needs an answer about its own version.
            left.push_back(layout.blocks_of(0..1));
        }
        Self(left)
    }

    /// The range to ask for now.
    pub(crate) fn range(&self, file: &Subject) -> Range<u64> {
        let (layout, run) = (&file.layout, &self.0[0]);
        let range =
            run.start..run.end.min(plan::next_range(&file.scheme.profile(), layout, run.start).end);
        match layout.spans(range.clone()).nth(MOST_CHUNKS) {
            Some(beyond) if range != (0..layout.blocks()) => range.start..beyond.position,
            _ => range,
        }
    }

    /// What is left once that range has been proved, if anything.
    pub(crate) fn after(mut self, proved: &Range<u64>) -> Option<Self> {
        self.0[0].start = proved.end;
        self.0.pop_front_if(|run| run.is_empty());
        (!self.0.is_empty()).then_some(self)
    }
}
