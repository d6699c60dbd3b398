//! Where each block of a version lies.

use std::{collections::HashMap, ops::Range, sync::Arc};

use holdproof_records::{
    BlockRun, Challenge, ChunkId, Excerpt, Row, Share, Table,
    chunk::{self, FIXED_PLAINTEXT, OVERHEAD},
    parity::fixed_parity,
};

use crate::sample;

/// How a scheme cuts a chunk into blocks. A chunk's stored object is its bytes, then its tags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The size of a block. It is in bits because a scheme may sample single ones.
    pub block_bits: u32,
    /// The bytes of tag stored for each block.
    pub tag_len: u32,
}

impl Geometry {
    /// The blocks in a chunk of `len` bytes.
    pub fn blocks_in(&self, len: u32) -> u64 {
        chunk::blocks(len, self.block_bits)
    }

    /// The bytes of tags for a chunk of `len` bytes.
    pub fn tags_len(&self, len: u32) -> u64 {
        self.blocks_in(len) * u64::from(self.tag_len)
    }

    /// The layout of a file of `size` bytes in fixed chunks, with this share of parity.
    pub fn fixed(&self, size: u64, parity: Option<Share>) -> FixedLayout {
        let blocks_for = |plaintext: usize| self.blocks_in((plaintext + OVERHEAD) as u32);
        let last_row = size.saturating_sub(1) / FIXED_PLAINTEXT as u64;
        let (row_blocks, last_len) =
            (blocks_for(FIXED_PLAINTEXT), size - last_row * FIXED_PLAINTEXT as u64);
        let (parity_rows, shard_len) = parity.map_or((0, 0), |share| fixed_parity(size, share));
        FixedLayout {
            data_rows: last_row + 1,
            row_blocks,
            data_blocks: last_row * row_blocks + blocks_for(last_len as usize),
            parity_rows,
            parity_blocks: blocks_for(shard_len),
        }
    }
}

/// Where the blocks of a file with fixed chunks will be, known before it is read.
#[derive(Clone, Copy, Debug)]
pub struct FixedLayout {
    data_rows: u64,
    /// In each data row but the last.
    row_blocks: u64,
    data_blocks: u64,
    parity_rows: u64,
    /// In each parity row.
    parity_blocks: u64,
}

impl FixedLayout {
    /// The number of blocks.
    pub fn blocks(&self) -> u64 {
        self.position(self.data_rows + self.parity_rows)
    }

    /// The number of the first block in row `row`.
    pub fn position(&self, row: u64) -> u64 {
        match row.checked_sub(self.data_rows) {
            None => row * self.row_blocks,
            Some(parity_row) => self.data_blocks + parity_row * self.parity_blocks,
        }
    }
}

/// A version's blocks, numbered through its distinct chunks in order of first appearance.
///
/// Counting repeats would let a mostly empty disk image dilute a sample.
///
/// For a sample, it may know only the chunks that are sampled. No [`Query`](crate::Query) can be made of it
/// for a block of any other.
#[derive(Debug)]
pub struct Layout {
    geometry: Geometry,
    blocks: u64,
    chunks: Arc<Vec<Row>>,
    /// The number of each one's first block.
    starts: Vec<u64>,
}

/// Consecutive blocks within one chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    /// The chunk.
    pub chunk: Row,
    /// The first block's number in the version.
    pub position: u64,
    /// Its number in the chunk.
    pub index: u32,
    /// How many blocks.
    pub count: u32,
    /// Where their bytes are in the chunk's object.
    pub data: Range<u64>,
    /// Where their tags are in it.
    pub tags: Range<u64>,
}

impl Span {
    /// The same blocks, in spans of about `bytes` each. Blocks that are single bits stay together.
    pub fn pieces(&self, geometry: Geometry, bytes: u64) -> impl Iterator<Item = Self> + '_ {
        let step = match geometry.block_bits {
            bits if bits.is_multiple_of(8) => (bytes * 8).div_ceil(bits.into()) as u32,
            _ => self.count,
        };
        let (start, end) = (self.position - u64::from(self.index), self.index + self.count);
        (self.index..end).step_by(step as usize).map(move |first| {
            Self::new(geometry, self.chunk, start, first.into()..end.min(first + step).into())
        })
    }

    /// These blocks of a chunk whose first is block `start` of the version.
    fn new(geometry: Geometry, chunk: Row, start: u64, blocks: Range<u64>) -> Self {
        let len = u64::from(chunk.len);
        let (bits, tag) = (u64::from(geometry.block_bits), u64::from(geometry.tag_len));
        Self {
            chunk,
            position: start + blocks.start,
            index: blocks.start as u32,
            count: (blocks.end - blocks.start) as u32,
            data: blocks.start * bits / 8..(blocks.end * bits).div_ceil(8).min(len),
            tags: len + blocks.start * tag..len + blocks.end * tag,
        }
    }
}

impl Layout {
    /// Numbers the blocks of `table`.
    pub fn new(geometry: Geometry, table: &Table) -> Self {
        let (chunks, mut blocks) = (table.distinct_rows(), 0);
        let start = |chunk: &Row| {
            let end = blocks + geometry.blocks_in(chunk.len);
            std::mem::replace(&mut blocks, end)
        };
        let starts = chunks.iter().map(start).collect();
        Self { geometry, blocks, chunks, starts }
    }

    /// Some chunks of a version that has so many blocks.
    #[doc(hidden)]
    pub fn excerpt(geometry: Geometry, blocks: u64, chunks: Excerpt) -> Self {
        let (starts, chunks) = chunks.into_iter().unzip();
        Self { geometry, blocks, chunks: Arc::new(chunks), starts }
    }

    /// The number of blocks; never zero.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    /// The distinct chunks.
    pub fn chunks(&self) -> &[Row] {
        &self.chunks
    }

    /// The blocks of these distinct chunks.
    pub fn blocks_of(&self, chunks: Range<usize>) -> Range<u64> {
        let start = self.starts.get(chunks.start).copied().unwrap_or(self.blocks);
        let end =
            |last: usize| self.starts[last] + self.geometry.blocks_in(self.chunks()[last].len);
        start..chunks.last().map_or(start, end)
    }

    /// The distinct chunks that `blocks` covers, if it starts and ends where chunks do.
    pub fn whole_chunks(&self, blocks: &Range<u64>) -> Option<&[Row]> {
        let [first, end] =
            [blocks.start, blocks.end].map(|edge| self.starts.partition_point(|it| *it < edge));
        self.chunks().get(first..end).filter(|_| self.blocks_of(first..end) == *blocks)
    }

    /// Whether it knows the chunk of each of these blocks.
    pub(crate) fn has(&self, blocks: &Range<u64>) -> bool {
        let known: u64 = self.spans(blocks.clone()).map(|span| u64::from(span.count)).sum();
        known == blocks.end - blocks.start
    }

    /// The same blocks, named by their chunks.
    pub fn runs_of(&self, challenge: &Challenge) -> Option<Vec<BlockRun>> {
        let spans =
            sample::ranges(challenge, self.blocks)?.into_iter().flat_map(|it| self.spans(it));
        Some(
            spans
                .map(|it| BlockRun { chunk: it.chunk.id, first: it.index, count: it.count })
                .collect(),
        )
    }

    /// Where each of these runs is in this version; `None` for one that is not in it.
    pub fn place(&self, runs: &[BlockRun]) -> Vec<Option<Range<u64>>> {
        let mut found: HashMap<ChunkId, Range<u64>> =
            runs.iter().map(|run| (run.chunk, 0..0)).collect();
        for (i, chunk) in self.chunks().iter().enumerate() {
            found.entry(chunk.id).and_modify(|blocks| *blocks = self.blocks_of(i..i + 1));
        }
        let place = |run: &BlockRun| {
            let chunk = &found[&run.chunk];
            let start = chunk.start + u64::from(run.first);
            Some(start..start + u64::from(run.count))
                .filter(|it| !it.is_empty() && it.end <= chunk.end)
        };
        runs.iter().map(place).collect()
    }

    /// Cuts `blocks` at the chunk boundaries. Blocks past the end are left out.
    pub fn spans(&self, blocks: Range<u64>) -> impl Iterator<Item = Span> + '_ {
        let first = self.starts.partition_point(|start| *start <= blocks.start).saturating_sub(1);
        (first..self.starts.len()).map_while(move |i| {
            let Range { start, end } = self.blocks_of(i..i + 1);
            let within = blocks.start.max(start)..blocks.end.min(end);
            (!within.is_empty()).then(|| {
                Span::new(
                    self.geometry,
                    self.chunks()[i],
                    start,
                    within.start - start..within.end - start,
                )
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use holdproof_records::Scope;

    use super::*;

    const GEOMETRY: Geometry = Geometry { block_bits: 80, tag_len: 2 };

    #[test]
    fn spans_skip_repeats_and_stop_at_a_short_last_block() {
        let (a, b) = (Row::of(&[1; 25]), Row::of(&[2; 10]));
        let layout = Layout::new(GEOMETRY, &Table::new(vec![a, a, b, a]).unwrap());
        assert_eq!(layout.blocks(), 4);
        let spans: Vec<Span> = layout.spans(1..9).collect();
        let tail = Span { chunk: a, position: 1, index: 1, count: 2, data: 10..25, tags: 27..31 };
        let next = Span { chunk: b, position: 3, index: 0, count: 1, data: 0..10, tags: 10..12 };
        assert_eq!(spans, [tail, next]);
        assert_eq!(layout.spans(4..9).count(), 0);
    }

    #[test]
    fn a_run_keeps_its_blocks_while_its_chunk_moves_and_has_none_once_that_has_left() {
        let [a, b, c] = [1, 2, 3].map(|byte| Row::of(&[byte; 30]));
        let layout = |rows: &[Row]| Layout::new(GEOMETRY, &Table::new(rows.into()).unwrap());
        let mut runs = layout(&[a, b]).runs_of(&Challenge::fresh(Scope::Range(2..5))).unwrap();
        runs.push(BlockRun { chunk: b.id, first: 2, count: 2 });
        assert_eq!(layout(&[c, c, b, a]).place(&runs), [Some(8..9), Some(3..5), None]);
        assert_eq!(layout(&[b]).place(&runs), [None, Some(0..2), None]);
    }

    #[test]
    fn the_fixed_layout_follows_from_the_size() {
        let whole = GEOMETRY.blocks_in((FIXED_PLAINTEXT + OVERHEAD) as u32);
        let blocks = |size| GEOMETRY.fixed(size, None).blocks();
        assert_eq!(blocks(0), 3);
        assert_eq!(blocks(FIXED_PLAINTEXT as u64), whole);
        assert_eq!(blocks(FIXED_PLAINTEXT as u64 + 1), whole + 3);
    }
}
