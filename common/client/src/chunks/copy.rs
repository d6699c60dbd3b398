//! A local file that is supposed to be equal to a stored one.

use std::{
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    sync::Arc,
};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_records::{Row, Table, chunk::ChunkCodec, parity::Parity};

use super::{
    cut::Cuts,
    seal::{Sealed, Tagger, seal},
};
use crate::{disk::source::Source, error::Error, progress::Progress};

pub(crate) struct LocalCopy<'a> {
    pub(crate) source: &'a Source,
    pub(crate) table: &'a Table,
    pub(crate) parity: Option<&'a Parity>,
    pub(crate) codec: Arc<ChunkCodec>,
}

impl LocalCopy<'_> {
    /// The copy's chunks. The stream ends in [`Error::Differs`] before any that is not the stored file's.
    pub(crate) fn chunks(
        &self,
        tagger: Arc<Tagger>,
    ) -> Result<impl Stream<Item = Result<Sealed, Error>> + Unpin, Error> {
        let rows = self.table.rows();
        let data = &rows[..self.parity.map_or(rows.len(), Parity::data_rows)];
        if self.source.size() != Some(data.iter().map(|row| row.plaintext_len() as u64).sum()) {
            return Err(Error::Differs);
        }
        let expected: Vec<Row> = match self.parity {
            Some(parity) => parity.rows().flatten().flatten().map(|index| rows[index]).collect(),
            None => rows.to_vec(),
        };
        let sealed =
            seal(self.source, self.codec.clone(), tagger, Cuts::Like(self.table, self.parity));
        Ok(sealed.zip(stream::iter(expected)).map(|(sealed, row)| {
            sealed
                .and_then(|sealed| if sealed.row == row { Ok(sealed) } else { Err(Error::Differs) })
        }))
    }

    /// Checks the whole copy, and shows it to `tagger` on the way.
    pub(crate) async fn read(
        &self,
        tagger: Arc<Tagger>,
        progress: &dyn Progress,
    ) -> Result<(), Error> {
        let mut chunks = self.chunks(tagger)?;
        while let Some(sealed) = chunks.try_next().await? {
            progress.advance(sealed.file_bytes());
        }
        self.source.check_complete(self.source.size().unwrap_or_default())
    }
}

/// Cuts `file` off at the first of `rows` that it does not have, ready to be written on from there.
/// Gives the number of those before. This blocks.
pub(crate) fn keep_matching(
    mut file: &File,
    rows: &[Row],
    codec: &ChunkCodec,
    progress: &dyn Progress,
) -> io::Result<usize> {
    let (size, mut count, mut end) = (file.metadata()?.len(), 0, 0);
    for row in rows {
        let (mut plaintext, len) =
            (Vec::with_capacity(row.len as usize), row.plaintext_len() as u64);
        file.take(len).read_to_end(&mut plaintext)?;
        if Row::of(&codec.seal(count as u64, plaintext)) != *row {
            break;
        }
        progress.advance(len);
        (count, end) = (count + 1, end + len);
    }
    if end < size {
        file.set_len(end)?;
    }
    file.seek(SeekFrom::Start(end)).map(|_| count)
}
