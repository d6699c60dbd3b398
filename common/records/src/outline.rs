//! Finding the rows for some blocks without the rest of the record table.
//!
//! A database keeps a table in small pages. Its outline says how many blocks begin in each page, and has
//! a checksum of each. It is made from a table that has been checked against its commit, and is trusted
//! only against accidents: whoever finds anything wrong with it, or with a page, reads the whole table.

use std::ops::Range;

use holdproof_proto::v1 as pb;
use prost::Message;

use crate::{
    Digest, Root, Row, Table,
    checksum::{checked, with_checksum},
    table::{encode, firsts},
};

type Checksum = [u8; 16];

/// Which pages of a record table have which blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    root: Root,
    block_bits: u32,
    /// Page `i` has blocks `starts[i]..starts[i + 1]`.
    starts: Vec<u64>,
    checksums: Vec<Checksum>,
    /// As [`Table::repeats`].
    repeats: Vec<u32>,
}

/// Some distinct chunks of a version, in order, each after the number of its first block.
pub type Excerpt = Vec<(u64, Row)>;

impl Outline {
    /// The rows in a page.
    pub const PAGE_ROWS: usize = 128;

    /// That of `table`, for blocks of so many bits. It takes less work with an `earlier` table and its outline.
    pub fn of(table: &Table, block_bits: u32, earlier: Option<(&Table, &Self)>) -> Self {
        let (repeats, mut starts) = (table.repeats(), vec![0]);
        let earlier =
            earlier.filter(|(old, it)| (old.root(), block_bits) == (it.root, it.block_bits));
        let mut checksums = Vec::new();
        if let Some((old, outline)) = earlier {
            let same = table.common_start(old) / Self::PAGE_ROWS;
            (starts, checksums) =
                (outline.starts[..=same].into(), outline.checksums[..same].into());
        }
        for (page, rows) in table.rows().chunks(Self::PAGE_ROWS).enumerate().skip(checksums.len()) {
            let firsts = firsts(&repeats, page * Self::PAGE_ROWS, rows.iter().copied());
            starts.push(starts[page] + firsts.map(|row| row.blocks(block_bits)).sum::<u64>());
            checksums.push(checksum(&encode(rows)));
        }
        Self { root: table.root(), block_bits, starts, checksums, repeats }
    }

    /// The content of one page of `table`.
    pub fn page(table: &Table, number: usize) -> Vec<u8> {
        table.rows().chunks(Self::PAGE_ROWS).nth(number).map(encode).unwrap_or_default()
    }

    /// Whether it is that of the table with this root, for blocks of so many bits.
    pub fn is_of(&self, root: Root, block_bits: u32) -> bool {
        (self.root, self.block_bits) == (root, block_bits)
    }

    /// The size of the blocks that it counts.
    pub fn block_bits(&self) -> u32 {
        self.block_bits
    }

    /// The number of blocks in the table.
    pub fn blocks(&self) -> u64 {
        self.starts[self.checksums.len()]
    }

    /// Whether the other's table has the same page with this number.
    pub fn shares_page(&self, other: &Self, number: usize) -> bool {
        self.checksums.get(number).is_some_and(|ours| other.checksums.get(number) == Some(ours))
    }

    /// The pages for these blocks, which are in order. A page that has only repeated chunks goes with the
    /// block before it, so that a full audit reads every page.
    pub fn pages_of(&self, blocks: &[Range<u64>]) -> Vec<u32> {
        let (starts, ends) = (&self.starts[..self.checksums.len()], &self.starts[1..]);
        let pages = |blocks: &Range<u64>| {
            let begun = starts.partition_point(|start| *start < blocks.end);
            let ended = ends.partition_point(|end| *end <= blocks.end);
            ends.partition_point(|end| *end <= blocks.start) as u32..begun.max(ended) as u32
        };
        let mut pages = Vec::from_iter(blocks.iter().flat_map(pages));
        pages.dedup();
        pages
    }

    /// The chunks that have these blocks, from the pages for them. `None` if a page is wrong or absent.
    pub fn excerpt(&self, blocks: &[Range<u64>], pages: &[(u32, Vec<u8>)]) -> Option<Excerpt> {
        pages.iter().map(|(number, _)| *number).eq(self.pages_of(blocks)).then_some(())?;
        let (mut excerpt, mut wanted) = (Vec::new(), blocks.iter().peekable());
        for (number, content) in pages {
            let page = *number as usize;
            (checksum(content) == self.checksums[page]).then_some(())?;
            let mut end = self.starts[page];
            let rows = content.as_chunks().0.iter().map(Row::decode);
            for row in firsts(&self.repeats, page * Self::PAGE_ROWS, rows) {
                let start = end;
                end += row.blocks(self.block_bits);
                while wanted.next_if(|blocks| blocks.end <= start).is_some() {}
                if wanted.peek().is_some_and(|blocks| blocks.start < end) {
                    excerpt.push((start, row));
                }
            }
        }
        Some(excerpt)
    }

    /// As it is stored.
    pub fn encode(&self) -> Vec<u8> {
        let wire = pb::Outline {
            root: self.root.to_vec(),
            block_bits: self.block_bits,
            blocks: self.starts.windows(2).map(|pair| pair[1] - pair[0]).collect(),
            digests: self.checksums.as_flattened().into(),
            repeats: self.repeats.clone(),
        };
        with_checksum(wire.encode_to_vec())
    }

    /// `None` if it is damaged.
    pub fn decode(stored: &[u8]) -> Option<Self> {
        let wire = pb::Outline::decode(checked(stored)?).ok()?;
        let pb::Outline { root, block_bits, blocks, digests, repeats } = wire;
        let (checksums, []) = digests.as_chunks() else { return None };
        let ends = blocks.iter().scan(0u64, |end, blocks| {
            *end = end.checked_add(*blocks).filter(|end| *end < 1 << 62)?;
            Some(*end)
        });
        let starts = Vec::from_iter(std::iter::once(0).chain(ends));
        let is_sound = block_bits > 0
            && blocks.first().is_some_and(|blocks| *blocks > 0)
            && [blocks.len(), checksums.len()] == [starts.len() - 1; 2];
        let (root, checksums) = (Root::parse(&root).ok()?, checksums.into());
        is_sound.then_some(Self { root, block_bits, starts, checksums, repeats })
    }
}

fn checksum(page: &[u8]) -> Checksum {
    let digest = Digest::of(page);
    std::array::from_fn(|i| digest.0[i])
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    const BITS: u32 = 80;

    fn table(ids: impl IntoIterator<Item = u32>) -> Table {
        let row = |n: u32| Row { len: n % 37 + 1, ..Row::of(&n.to_le_bytes()) };
        Table::new(ids.into_iter().map(row).collect()).unwrap()
    }

    fn pages(table: &Table, numbers: Vec<u32>) -> Vec<(u32, Vec<u8>)> {
        numbers.into_iter().map(|number| (number, Outline::page(table, number as usize))).collect()
    }

    proptest! {
        #[test]
        fn an_excerpt_is_what_the_whole_table_says(ids in vec(0u32..300, 1..900), edges in vec(0u64..900, 0..12)) {
            let table = table(ids);
            let outline = Outline::decode(&Outline::of(&table, BITS, None).encode()).unwrap();
            let mut edges = Vec::from_iter(edges.into_iter().map(|it| it % (outline.blocks() + 1)));
            edges.sort();
            edges.dedup();
            let blocks = Vec::from_iter(edges.as_chunks().0.iter().map(|[from, to]| *from..*to));
            let (mut expected, mut end) = (Vec::new(), 0);
            for row in table.distinct() {
                let start = end;
                end += row.blocks(BITS);
                if blocks.iter().any(|it| it.start < end && start < it.end) {
                    expected.push((start, row));
                }
            }
            prop_assert_eq!(outline.blocks(), end);
            prop_assert_eq!(outline.excerpt(&blocks, &pages(&table, outline.pages_of(&blocks))), Some(expected));
        }

        #[test]
        fn an_earlier_outline_changes_nothing(start in vec(0u32..900, 0..600), ends in vec(vec(0u32..900, 1..300), 2)) {
            let [old, new] = [0, 1].map(|at| table([&start[..], &ends[at]].concat()));
            for earlier in [Outline::of(&old, BITS, None), Outline::of(&old, 8, None), Outline::of(&table([1]), BITS, None)] {
                prop_assert_eq!(Outline::of(&new, BITS, Some((&old, &earlier))), Outline::of(&new, BITS, None));
            }
        }
    }

    #[test]
    fn ranges_that_have_every_block_read_every_page() {
        let table = table((0..128).chain([5; 256]).chain(128..200).chain([7; 300]));
        let outline = Outline::of(&table, BITS, None);
        for cut in 1..outline.blocks() {
            let halves = [0..cut, cut..outline.blocks()];
            let mut read = halves.map(|blocks| outline.pages_of(&[blocks])).concat();
            read.dedup();
            assert_eq!(read, [0, 1, 2, 3, 4, 5], "cut at {cut}");
        }
    }

    #[test]
    fn damage_to_a_page_or_to_the_outline_gives_no_excerpt() {
        let table = table(0..300);
        let outline = Outline::of(&table, BITS, None);
        let (blocks, stored) = (0..outline.blocks(), outline.encode());
        let (blocks, whole) = (std::slice::from_ref(&blocks), pages(&table, vec![0, 1, 2]));
        assert_eq!(outline.excerpt(blocks, &whole).unwrap().len(), 300);
        assert_eq!(outline.excerpt(blocks, &whole[..2]), None);
        let mut changed = whole.clone();
        changed[1].1[40] ^= 1;
        assert_eq!(outline.excerpt(blocks, &changed), None);
        for at in 0..stored.len() {
            let mut changed = stored.clone();
            changed[at] ^= 1;
            assert_eq!(Outline::decode(&changed), None);
        }
    }
}
