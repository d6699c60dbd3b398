//! Reading content as chunks, and adding each stripe's parity.

use std::{
    collections::VecDeque,
    io::{self, Read},
    path::PathBuf,
    sync::Arc,
};

use holdproof_records::{
    Row, Share, Table,
    chunk::{ChunkCodec, Chunking, FIXED_PLAINTEXT, OVERHEAD},
    parity::{self, Parity},
};

use crate::{disk::source::Source, error::Error};

/// Where chunks and stripes end.
#[derive(Clone, Copy)]
pub(crate) enum Cuts<'a> {
    /// Wherever the codec says, with this share of parity.
    Fresh(Option<Share>),
    /// Where those of a stored file do.
    Like(&'a Table, Option<&'a Parity>),
}

/// The plaintext of one row.
pub(crate) struct Piece {
    /// Its place in the table. For parity that is known only with fixed chunks, which alone need it.
    pub(crate) index: u64,
    /// Its number among its stripe's parity.
    pub(crate) parity: Option<u32>,
    pub(crate) plaintext: Vec<u8>,
}

pub(super) struct Cutter {
    path: PathBuf,
    reader: Box<dyn Read + Send>,
    codec: Arc<ChunkCodec>,
    /// Given in advance, when following a table.
    lengths: Option<std::vec::IntoIter<usize>>,
    /// The bytes expected beyond `ahead`, which spares a small file a large buffer.
    left: u64,
    ahead: Vec<u8>,
    /// Whether no bytes at all would still make a chunk.
    owes_a_chunk: bool,
    rows: u64,
    striper: Option<Striper>,
    ready: VecDeque<Piece>,
}

struct Striper {
    share: Share,
    /// The data rows of each stripe, when following a table.
    sizes: Option<VecDeque<u32>>,
    /// The length of every shard, with fixed chunks.
    fixed_len: Option<usize>,
    next_index: u64,
    rows: u32,
    /// A chunk that a stripe has twice is stored once, and lost once.
    distinct: Vec<Vec<u8>>,
}

impl Piece {
    pub(crate) fn seal(self, codec: &ChunkCodec) -> Vec<u8> {
        match self.parity {
            None => codec.seal(self.index, self.plaintext),
            Some(number) => codec.seal_parity(self.index, number, self.plaintext),
        }
    }
}

impl Cutter {
    pub(super) fn new(source: &Source, codec: Arc<ChunkCodec>, cuts: Cuts<'_>) -> Self {
        let (share, like) = match cuts {
            Cuts::Fresh(share) => (share, None),
            Cuts::Like(table, parity) => (parity.map(|parity| parity.share), Some((table, parity))),
        };
        let lengths = like.map(|(table, parity)| {
            let rows = table.rows().iter().take(parity.map_or(usize::MAX, Parity::data_rows));
            rows.map(Row::plaintext_len).collect::<Vec<_>>().into_iter()
        });
        let size = source.size().unwrap_or(u64::MAX);
        let striper = share.map(|share| Striper {
            share,
            sizes: like
                .and_then(|(_, parity)| parity)
                .map(|it| it.stripes.iter().map(|it| it.data).collect()),
            fixed_len: (codec.chunking() == Chunking::Fixed)
                .then(|| parity::fixed_parity(size, share).1),
            next_index: size.div_ceil(FIXED_PLAINTEXT as u64).max(1),
            rows: 0,
            distinct: Vec::new(),
        });
        Self {
            path: source.path.clone(),
            reader: Box::new(source.reader()),
            codec,
            lengths,
            left: size,
            ahead: Vec::new(),
            owes_a_chunk: !source.may_be_nothing,
            rows: 0,
            striper,
            ready: VecDeque::new(),
        }
    }

    pub(super) fn next(&mut self) -> Result<Option<Piece>, Error> {
        if self.ready.is_empty() {
            let chunk = self.read_chunk().map_err(Error::at(&self.path))?;
            let parity = match &mut self.striper {
                Some(striper) => striper.push(chunk.as_deref(), &self.codec)?,
                None => Vec::new(),
            };
            self.ready.extend(chunk.map(|plaintext| Piece {
                index: self.rows,
                parity: None,
                plaintext,
            }));
            self.ready.extend(parity);
            self.rows += 1;
        }
        match self.ready.pop_front() {
            Some(_) if self.rows > Table::MAX_ROWS => Err(Error::TooLarge),
            piece => Ok(piece),
        }
    }

    fn read_chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let given = match self.lengths.as_mut().map(Iterator::next) {
            Some(None) => return Ok(None),
            given => given.flatten(),
        };
        let wanted = (given.unwrap_or(self.codec.window()) - self.ahead.len()) as u64;
        self.ahead.reserve_exact(wanted.min(self.left) as usize + OVERHEAD);
        let read = self.reader.by_ref().take(wanted).read_to_end(&mut self.ahead)?;
        self.left = self.left.saturating_sub(read as u64);
        if !std::mem::take(&mut self.owes_a_chunk) && self.ahead.is_empty() && given.is_none() {
            return Ok(None);
        }
        let cut = if given.is_some() { self.ahead.len() } else { self.codec.cut(&self.ahead) };
        let mut rest = Vec::new();
        if cut < self.ahead.len() {
            rest.reserve_exact(self.codec.window() + OVERHEAD);
            rest.extend_from_slice(&self.ahead[cut..]);
            self.ahead.truncate(cut);
        }
        Ok(Some(std::mem::replace(&mut self.ahead, rest)))
    }
}

impl Striper {
    /// Takes the next chunk, or the end of the file, and gives the parity of a stripe that ends here.
    fn push(&mut self, chunk: Option<&[u8]>, codec: &ChunkCodec) -> Result<Vec<Piece>, Error> {
        if let Some(chunk) = chunk {
            self.rows += 1;
            if self.fixed_len.is_some() || self.distinct.iter().all(|other| other != chunk) {
                self.distinct.push(chunk.to_vec());
            }
            let ends = match &mut self.sizes {
                Some(sizes) => sizes.pop_front_if(|size| *size == self.rows).is_some(),
                None => codec.ends_stripe(self.rows as usize, chunk),
            };
            if !ends {
                return Ok(Vec::new());
            }
        }
        let data = std::mem::take(&mut self.distinct);
        let Some(longest) = data.iter().map(Vec::len).max() else { return Ok(Vec::new()) };
        let (count, len) = (
            self.share.of(data.len() as u64),
            self.fixed_len.unwrap_or(parity::shard_len(longest)),
        );
        let shards = parity::encode(&data, count as usize, len)
            .map_err(holdproof_runtime::db::Error::from)?;
        let first = self.next_index;
        (self.rows, self.next_index) = (0, first + count);
        let piece = |(number, plaintext)| Piece {
            index: first + u64::from(number),
            parity: Some(number),
            plaintext,
        };
        Ok((0..).zip(shards).map(piece).collect())
    }
}
