//! A local file that is supposed to be equal to a stored one.

use std::{ffi::OsString, path::Path, sync::Arc};

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_records::{Row, Table, chunk::ChunkCodec, parity::Parity};
use holdproof_runtime::blocking;

use super::{
    seal::{Cuts, Sealed, Tagger, seal},
    source::{Origin, Source},
};
use crate::{error::Error, session::Session, stored::Stored};

pub(crate) struct LocalCopy<'a> {
    pub(crate) source: &'a Source,
    pub(crate) table: &'a Table,
    pub(crate) parity: Option<&'a Parity>,
    pub(crate) codec: Arc<ChunkCodec>,
    /// The error if they differ.
    pub(crate) differs: fn() -> Error,
}

impl<'a> LocalCopy<'a> {
    pub(crate) fn of(stored: &'a Stored, source: &'a Source, differs: fn() -> Error) -> Self {
        let (table, parity) = (&stored.file.table, stored.manifest.parity.as_ref());
        Self { source, table, parity, codec: stored.codec(), differs }
    }

    /// The copy's chunks. The stream ends in an error before any that is not the stored file's.
    pub(crate) fn chunks(
        &self,
        tagger: Arc<Tagger>,
    ) -> Result<impl Stream<Item = Result<Sealed, Error>> + Unpin, Error> {
        let rows = self.table.rows();
        let data = &rows[..self.parity.map_or(rows.len(), Parity::data_rows)];
        if self.source.size() != Some(data.iter().map(|row| row.plaintext_len() as u64).sum()) {
            return Err((self.differs)());
        }
        let expected: Vec<Row> = match self.parity {
            Some(parity) => parity.rows().flatten().flatten().map(|index| rows[index]).collect(),
            None => rows.to_vec(),
        };
        let sealed =
            seal(self.source, self.codec.clone(), tagger, Cuts::Like(self.table, self.parity));
        Ok(sealed.zip(stream::iter(expected)).map(|(sealed, row)| {
            sealed.and_then(
                |sealed| if sealed.row == row { Ok(sealed) } else { Err((self.differs)()) },
            )
        }))
    }
}

impl Session<'_> {
    /// Checks the whole copy, and shows it to `tagger` on the way.
    pub(crate) async fn read_copy(
        &self,
        copy: &LocalCopy<'_>,
        tagger: Arc<Tagger>,
    ) -> Result<(), Error> {
        let mut chunks = copy.chunks(tagger)?;
        while let Some(sealed) = chunks.try_next().await? {
            self.console.progress.inc(if sealed.is_parity {
                0
            } else {
                sealed.row.plaintext_len() as u64
            });
        }
        copy.source.check_unchanged(copy.source.size().unwrap_or_default())
    }
}

/// Opens a file's `--from`. That is the copy of the one name `asked` for; for several, it is the
/// folder that holds them.
pub(crate) async fn open_from(
    stored: &Stored,
    from: Option<&Path>,
    asked: &[OsString],
) -> Result<Option<Source>, Error> {
    let Some(from) = from else { return Ok(None) };
    if stored.manifest.folder {
        return Ok(Some(Source::nothing()));
    }
    let path = from.iter().chain(&stored.entry.name.below(asked, false)).collect();
    blocking(move || Source::open(&Origin::File(path)).map(Some)).await
}

pub(crate) fn wrong_from() -> Error {
    Error::Refused("the --from file is not the stored one; nothing was changed".into())
}
