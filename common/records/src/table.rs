//! The record table: the ordered chunks of one version.

use std::sync::Arc;

use foldhash::{HashMap, HashMapExt, HashSet, HashSetExt};
use holdproof_proto::v1 as pb;

use crate::{ChunkId, Commit, Error, Root, chunk};

const ROW_LEN: usize = 36;
/// In a message or a file. A database has smaller ones.
const PAGE_ROWS: usize = 16_384;

/// One chunk of a version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Row {
    /// The hash of its ciphertext.
    pub id: ChunkId,
    /// The length of its ciphertext.
    pub len: u32,
}

impl Row {
    /// The bytes of a row, as it is stored and sent.
    pub const LEN: u64 = ROW_LEN as u64;

    /// The row for this ciphertext, which is no longer than [`chunk::MAX_LEN`].
    pub fn of(ciphertext: &[u8]) -> Self {
        Self { id: ChunkId::of(ciphertext), len: ciphertext.len() as u32 }
    }

    /// The ids of these rows, joined.
    pub fn ids(rows: &[Self]) -> Vec<u8> {
        rows.iter().flat_map(|row| row.id.0).collect()
    }

    /// How many bytes of the file the chunk holds.
    pub fn plaintext_len(&self) -> usize {
        (self.len as usize).saturating_sub(chunk::OVERHEAD)
    }

    /// How many blocks of so many bits the chunk has.
    pub fn blocks(&self, block_bits: u32) -> u64 {
        chunk::blocks(self.len, block_bits)
    }

    fn encode(&self) -> [u8; ROW_LEN] {
        let mut bytes = [0; ROW_LEN];
        bytes[..32].copy_from_slice(&self.id.0);
        bytes[32..].copy_from_slice(&self.len.to_le_bytes());
        bytes
    }

    pub(crate) fn decode(bytes: &[u8; ROW_LEN]) -> Self {
        let [id @ .., a, b, c, d] = *bytes;
        Self { id: ChunkId(id), len: u32::from_le_bytes([a, b, c, d]) }
    }
}

/// The rows of one version, at least one and at most [`Table::MAX_ROWS`]. A clone shares them.
#[derive(Clone, Debug)]
pub struct Table {
    rows: Arc<Vec<Row>>,
    root: Root,
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.root == other.root
    }
}

impl Eq for Table {}

impl Table {
    /// The most rows in a table, which makes the largest file about 2 TiB.
    pub const MAX_ROWS: u64 = 1 << 21;

    /// Checks the number of rows, and the length of each.
    pub fn new(rows: Vec<Row>) -> Result<Self, Error> {
        let valid = |row: &Row| (1..=chunk::MAX_LEN).contains(&(row.len as usize));
        if rows.is_empty() || rows.len() as u64 > Self::MAX_ROWS || !rows.iter().all(valid) {
            return Err(Error::Malformed("record table"));
        }
        let mut hasher = blake3::Hasher::new_derive_key("holdproof v1 record table");
        rows.chunks(PAGE_ROWS).for_each(|page| _ = hasher.update(&encode(page)));
        Ok(Self { rows: rows.into(), root: Root(hasher.finalize().into()) })
    }

    /// The table that `commit` names, from its stored pages.
    pub fn from_pages(commit: &Commit, pages: Vec<Vec<u8>>) -> Result<Self, Error> {
        let mut builder = TableBuilder::new(commit);
        pages.into_iter().for_each(|page| builder.push_stored(page));
        builder.finish()
    }

    /// The rows, in the order of the file.
    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// The bytes of plaintext in all rows.
    pub fn plaintext_len(&self) -> u64 {
        self.rows.iter().map(|row| row.plaintext_len() as u64).sum()
    }

    /// The distinct rows that `other` does not have.
    pub fn without(&self, other: &Self) -> Vec<Row> {
        let changed = &self.rows[self.common_start(other)..];
        let mut only: HashSet<&Row> = changed.iter().collect();
        let sieve = Sieve::of(changed);
        other.rows.iter().filter(|row| sieve.may_have(row)).for_each(|row| _ = only.remove(row));
        changed.iter().filter(|row| only.remove(row)).copied().collect()
    }

    /// Each chunk once, in order of first appearance.
    pub fn distinct(&self) -> impl Iterator<Item = Row> + '_ {
        let rows = self.distinct_rows();
        (0..rows.len()).map(move |at| rows[at])
    }

    /// The same, which are not copied if no chunk is repeated.
    #[doc(hidden)]
    pub fn distinct_rows(&self) -> Arc<Vec<Row>> {
        match &self.repeats()[..] {
            [] => self.rows.clone(),
            repeats => Arc::new(firsts(repeats, 0, self.rows.iter().copied()).collect()),
        }
    }

    /// The numbers of the rows whose chunk an earlier row has, in order.
    pub(crate) fn repeats(&self) -> Vec<u32> {
        let mut once = Sieve::new(self.rows.len());
        let twice =
            Sieve::of(&Vec::from_iter(self.rows.iter().filter(|row| once.add(row)).copied()));
        let mut seen = HashSet::new();
        let is_repeat = |(_, row): &(u32, &Row)| twice.may_have(row) && !seen.insert(row.id);
        (0..).zip(self.rows()).filter(is_repeat).map(|(at, _)| at).collect()
    }

    /// The table as it is written to a file.
    pub fn pages(&self) -> impl Iterator<Item = Vec<u8>> + '_ {
        self.rows.chunks(PAGE_ROWS).map(encode)
    }

    /// The table as it is sent: for a receiver that has `parent`, as splices of that.
    pub fn to_wire(&self, parent: Option<&Self>) -> Vec<pb::TablePage> {
        let old = parent.map_or(&[][..], Self::rows);
        // Most changes are near the end, and the rows before them need no search.
        let same = parent.map_or(0, |parent| self.common_start(parent));
        let mut places = HashMap::with_capacity(old.len() - same + 1);
        for place in (same..old.len()).rev().chain((same > 0).then_some(0)) {
            places.insert(old[place].id, place);
        }
        let (mut pages, mut rest) = (Vec::new(), self.rows());
        while let Some(first) = rest.first() {
            let from = places.get(&first.id).copied().unwrap_or(old.len());
            let kept = rest.iter().zip(&old[from..]).take_while(|(new, old)| new == old).count();
            let is_new =
                |(i, row): &(usize, &Row)| (kept, *i) == (0, 0) || !places.contains_key(&row.id);
            let new = rest[kept..].iter().enumerate().take(PAGE_ROWS).take_while(is_new).count();
            let rows = encode(&rest[kept..kept + new]);
            pages.push(pb::TablePage { rows, kept_from: from as u64, kept: kept as u64 });
            rest = &rest[kept + new..];
        }
        pages
    }

    /// The hash of all rows, however they are paged.
    pub fn root(&self) -> Root {
        self.root
    }

    /// How many rows the two have in common at their start.
    pub(crate) fn common_start(&self, other: &Self) -> usize {
        self.rows.iter().zip(other.rows()).take_while(|(ours, theirs)| ours == theirs).count()
    }
}

pub(crate) fn encode(rows: &[Row]) -> Vec<u8> {
    rows.iter().map(Row::encode).collect::<Vec<_>>().into_flattened()
}

/// Those of some consecutive rows in which a chunk first appears. `start` is the number of the first.
pub(crate) fn firsts(
    repeats: &[u32],
    start: usize,
    rows: impl Iterator<Item = Row>,
) -> impl Iterator<Item = Row> {
    let start = start as u32;
    let mut repeats = repeats[repeats.partition_point(|at| *at < start)..].iter().peekable();
    (start..).zip(rows).filter(move |(at, _)| repeats.next_if_eq(&at).is_none()).map(|(_, row)| row)
}

/// Three bits for each of some chunks, which spares most others the search in a set. It is small enough for
/// the processor's cache. Ids that are chosen to share bits cost only that search.
struct Sieve(Vec<u64>);

impl Sieve {
    fn new(rows: usize) -> Self {
        Self(vec![0; (rows / 4).max(64).next_power_of_two()])
    }

    fn of(rows: &[Row]) -> Self {
        let mut sieve = Self::new(rows.len());
        rows.iter().for_each(|row| _ = sieve.add(row));
        sieve
    }

    /// Says if it may have had the chunk already.
    fn add(&mut self, row: &Row) -> bool {
        let (had, (word, bits)) = (self.may_have(row), self.place(row));
        self.0[word] |= bits;
        had
    }

    fn may_have(&self, row: &Row) -> bool {
        let (word, bits) = self.place(row);
        self.0[word] & bits == bits
    }

    fn place(&self, row: &Row) -> (usize, u64) {
        let [a, b, c, d, e, f, ..] = row.id.0;
        let word = u32::from_le_bytes([a, b, c, 0]) as usize & (self.0.len() - 1);
        (word, 1 << (d % 64) | 1 << (e % 64) | 1 << (f % 64))
    }
}

/// Collects the pages of the table that a commit names, and accepts no other table.
#[derive(Debug)]
pub struct TableBuilder {
    rows: Vec<Row>,
    expected_rows: u64,
    expected_root: Root,
}

impl TableBuilder {
    /// Starts on the table of `commit`.
    pub fn new(commit: &Commit) -> Self {
        Self { rows: Vec::new(), expected_rows: commit.rows, expected_root: commit.root }
    }

    /// The same, with room for all of its rows. That is for one's own store, and not for a peer's word.
    pub fn of_stored(commit: &Commit) -> Self {
        Self {
            rows: Vec::with_capacity(commit.rows.min(Table::MAX_ROWS) as usize),
            ..Self::new(commit)
        }
    }

    /// Adds the next stored page. After one that is malformed, [`Self::finish`] fails.
    pub fn push_stored(&mut self, rows: Vec<u8>) {
        if self.push(&pb::TablePage { rows, ..Default::default() }, None).is_err() {
            self.expected_rows = 0;
        }
    }

    /// Adds the next page, which may keep rows of `parent`.
    pub fn push(&mut self, page: &pb::TablePage, parent: Option<&Table>) -> Result<(), Error> {
        const MALFORMED: Error = Error::Malformed("record table page");
        let (rows, []) = page.rows.as_chunks() else { return Err(MALFORMED) };
        let kept = match page.kept as usize {
            0 => Some(&[][..]).filter(|_| !rows.is_empty()),
            kept => {
                parent.and_then(|parent| parent.rows.get(page.kept_from as usize..)?.get(..kept))
            }
        };
        let kept = kept.ok_or(MALFORMED)?;
        if (self.rows.len() + kept.len() + rows.len()) as u64
            > self.expected_rows.min(Table::MAX_ROWS)
        {
            return Err(Error::Mismatch("the record table has more rows than its commit"));
        }
        if !kept.is_empty() {
            // The parent is in memory already, so this is no more than the peer has paid for.
            let room = parent.map_or(0, |parent| parent.rows.len() + PAGE_ROWS);
            self.rows.reserve(room.saturating_sub(self.rows.len()));
        }
        self.rows.extend_from_slice(kept);
        self.rows.extend(rows.iter().map(Row::decode));
        Ok(())
    }

    /// The table, if it is the one committed to.
    pub fn finish(self) -> Result<Table, Error> {
        let table = Table::new(self.rows)?;
        if table.rows.len() as u64 != self.expected_rows || table.root() != self.expected_root {
            return Err(Error::Mismatch("the record table is not the one that its commit names"));
        }
        Ok(table)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(ids: impl IntoIterator<Item = u32>) -> Table {
        Table::new(ids.into_iter().map(|n| Row::of(&n.to_le_bytes())).collect()).unwrap()
    }

    fn rebuild(of: &Table, pages: impl IntoIterator<Item = Vec<u8>>) -> Result<Table, Error> {
        let (expected_rows, expected_root) = (of.rows.len() as u64, of.root());
        let mut builder = TableBuilder { rows: Vec::new(), expected_rows, expected_root };
        for rows in pages {
            builder.push(&pb::TablePage { rows, ..Default::default() }, None)?;
        }
        builder.finish()
    }

    #[test]
    fn pages_round_trip_at_the_page_boundary() {
        for (rows, pages) in [(1, 1), (16_383, 1), (16_384, 1), (16_385, 2)] {
            let table = table(0..rows);
            assert_eq!(table.pages().count(), pages);
            assert_eq!(rebuild(&table, table.pages()).unwrap(), table);
        }
    }

    #[test]
    fn only_the_committed_table_is_accepted() {
        let committed = table([1, 2, 3]);
        for other in [table([1, 2]), table([1, 3, 2]), table([1, 2, 3, 4])] {
            assert!(rebuild(&committed, other.pages()).is_err());
        }
        let trailing = committed.pages().map(|page| [page, vec![0]].concat());
        assert!(rebuild(&committed, trailing).is_err());
    }

    #[test]
    fn an_endless_stream_of_pages_is_cut_off() {
        let committed = table([1]);
        let page = committed.pages().next().unwrap();
        assert!(rebuild(&committed, std::iter::repeat(page)).is_err());
        assert!(rebuild(&committed, std::iter::repeat(Vec::new())).is_err());
    }

    proptest::proptest! {
        #[test]
        fn the_short_cuts_agree_with_a_plain_search(
            start in proptest::collection::vec(0u32..3000, 0..2000),
            old in proptest::collection::vec(0u32..3000, 1..400),
            new in proptest::collection::vec(0u32..3000, 1..400),
        ) {
            let [old, new] = [old, new].map(|end| table([&start[..], &end].concat()));
            let mut seen = HashSet::new();
            let distinct = Vec::from_iter(new.rows().iter().copied().filter(|it| seen.insert(*it)));
            assert_eq!(Vec::from_iter(new.distinct()), distinct);
            let theirs = HashSet::from_iter(old.rows());
            let only = Vec::from_iter(distinct.into_iter().filter(|row| !theirs.contains(row)));
            assert_eq!(new.without(&old), only);
        }

        #[test]
        fn splices_of_any_parent_rebuild_the_table(
            old in proptest::collection::vec(0u32..12, 1..40),
            new in proptest::collection::vec(0u32..16, 1..40),
        ) {
            let (old, new) = (table(old), table(new));
            let mut builder = TableBuilder { rows: Vec::new(), expected_rows: new.rows.len() as u64, expected_root: new.root() };
            new.to_wire(Some(&old)).iter().for_each(|page| builder.push(page, Some(&old)).unwrap());
            assert_eq!(builder.finish().unwrap(), new);
        }
    }

    #[test]
    fn one_changed_row_is_all_that_is_sent() {
        let pages = table((0..500).chain([9999]).chain(501..1000)).to_wire(Some(&table(0..1000)));
        assert_eq!((pages.len(), pages.iter().map(|page| page.rows.len()).sum()), (2, ROW_LEN));
    }

    #[test]
    fn repeated_chunks_count_once_in_order_of_first_appearance() {
        let distinct: Vec<Row> = table([2, 1, 2, 3, 1]).distinct().collect();
        assert_eq!(distinct, table([2, 1, 3]).rows());
    }
}
