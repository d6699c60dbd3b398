//! Reading through damage, where another copy or parity covers it.

use std::{
    collections::{HashMap, HashSet},
    ops::Range,
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_records::{ChunkId, Row, chunk::ChunkCodec, parity};
use holdproof_runtime::{blocking, db};

use super::{
    download::{Fault, Fetched},
    stored::Stored,
};
use crate::{chunks::cut::Piece, error::Error};

/// The plaintext of a row.
pub(crate) enum Content {
    Read(Vec<u8>),
    /// Its chunk is damaged, and parity made up for that.
    Rebuilt(Vec<u8>),
    Lost(Fault),
}

/// The ciphertext of a stripe's damaged chunks, by id, each with one of its rows.
pub(super) type Rebuilt = HashMap<ChunkId, (usize, Vec<u8>)>;

impl Stored {
    /// The content of these data rows, in order. The first damage goes into the log.
    pub(crate) fn contents(
        &self,
        rows: impl Iterator<Item = usize>,
    ) -> impl Stream<Item = Result<(Row, Content), Error>> + Unpin {
        // The rows of the stripe that was last rebuilt, and what came of it; none before any damage.
        let last: Option<(Range<usize>, Rebuilt)> = None;
        Box::pin(stream::try_unfold(
            (self.opened(rows.collect()), last, false),
            move |(mut chunks, mut last, mut logged)| async move {
                let Some((index, opened)) = chunks.try_next().await? else { return Ok(None) };
                let row = self.table().rows()[index];
                let fault = match opened {
                    Ok(plaintext) => {
                        return Ok(Some(((row, Content::Read(plaintext)), (chunks, last, logged))));
                    }
                    Err(fault) => fault,
                };
                if let Fault::Damaged(reason) = &fault
                    && !std::mem::replace(&mut logged, true)
                    && self.peers().await?.is_empty()
                {
                    self.volume.log_damage(&self.watched, reason).await;
                }
                let (rows, rebuilt) = match last.take().filter(|(rows, _)| rows.contains(&index)) {
                    Some(last) => last,
                    None => match self.stripes().find(|[data, _]| data.contains(&index)) {
                        Some(stripe) => (stripe[0].clone(), self.rebuild(stripe).await?),
                        None => (0..usize::MAX, Rebuilt::new()),
                    },
                };
                let plaintext = rebuilt
                    .get(&row.id)
                    .and_then(|(_, chunk)| self.codec().open(chunk.clone()).ok());
                let content = plaintext.map_or(Content::Lost(fault), Content::Rebuilt);
                Ok(Some(((row, content), (chunks, Some((rows, rebuilt)), logged))))
            },
        ))
    }

    /// As [`Self::contents`], for a caller that needs all of it.
    pub(crate) fn plaintexts(
        &self,
        rows: Range<usize>,
    ) -> impl Stream<Item = Result<Vec<u8>, Error>> {
        self.contents(rows).map(|content| match content?.1 {
            Content::Read(plaintext) | Content::Rebuilt(plaintext) => Ok(plaintext),
            Content::Lost(fault) => Err(fault.into()),
        })
    }

    /// Fetches a stripe, and makes again those of its chunks that are damaged, if enough are whole.
    pub(super) async fn rebuild(
        &self,
        [data, parity]: [Range<usize>; 2],
    ) -> Result<Rebuilt, Error> {
        let (table, mut seen) = (self.table().rows(), HashSet::new());
        let distinct = data.filter(|index| seen.insert(table[*index].id));
        let rows: Vec<(usize, Row)> =
            distinct.chain(parity.clone()).map(|index| (index, table[index])).collect();
        self.volume.progress().grow(rows.iter().map(|(_, row)| row.plaintext_len() as u64).sum());
        let shards = self.opened(rows.iter().map(|(index, _)| *index).collect());
        let (shards, codec) =
            (shards.map_ok(|(_, shard)| shard.ok()).try_collect().await?, self.codec());
        Ok(blocking(move || recompute(&codec, &rows, shards, parity.len())).await)
    }

    fn opened(
        &self,
        rows: Vec<usize>,
    ) -> impl Stream<Item = Result<Fetched<Vec<u8>>, Error>> + Unpin {
        let codec = self.codec();
        // The chunk is the one that was stored, so a key that does not open it is our own trouble.
        self.fetch_anywhere(rows, move |_, _, chunk| {
            Ok(codec.open(chunk).map_err(db::Error::from)?)
        })
    }
}

/// `rows` and `shards` are a stripe's distinct data and then its `count` parity. Nothing is given
/// that does not come out as the very chunk in the table.
fn recompute(
    codec: &ChunkCodec,
    rows: &[(usize, Row)],
    mut shards: Vec<Option<Vec<u8>>>,
    count: usize,
) -> Rebuilt {
    let lost: Vec<usize> = (0..shards.len()).filter(|i| shards[*i].is_none()).collect();
    let parity = shards.split_off(rows.len() - count);
    if !parity::decode(&mut shards, &parity) {
        return Rebuilt::new();
    }
    let mut shards: Vec<Vec<u8>> = shards.into_iter().flatten().collect();
    shards.iter_mut().zip(rows).for_each(|(shard, (_, row))| shard.truncate(row.plaintext_len()));
    let first_parity = shards.len();
    if parity.iter().any(Option::is_none) {
        let parity = parity::encode(&shards, count, rows[first_parity].1.plaintext_len());
        shards.extend(parity.unwrap_or_default());
    }
    let seal = |i: usize| {
        let ((index, row), parity) =
            (rows[i], i.checked_sub(first_parity).map(|number| number as u32));
        let chunk =
            Piece { index: index as u64, parity, plaintext: std::mem::take(shards.get_mut(i)?) }
                .seal(codec);
        (Row::of(&chunk) == row).then_some((row.id, (index, chunk)))
    };
    lost.into_iter().filter_map(seal).collect()
}
