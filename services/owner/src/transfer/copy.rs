//! A local file that is supposed to be equal to a stored one.

use std::sync::Arc;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use holdproof_records::{Table, chunk::ChunkCodec};

use super::{
    seal::{Sealed, Tagger, seal},
    source::Source,
};
use crate::{error::Error, session::Session};

pub(crate) struct LocalCopy<'a> {
    pub(crate) source: &'a Source,
    pub(crate) table: &'a Table,
    pub(crate) codec: Arc<ChunkCodec>,
    /// The error if they differ.
    pub(crate) differs: fn() -> Error,
}

impl LocalCopy<'_> {
    /// The copy's chunks. The stream ends in an error before any that is not the stored file's.
    pub(crate) fn chunks(
        &self,
        tagger: Arc<Tagger>,
    ) -> Result<impl Stream<Item = Result<Sealed, Error>> + Unpin, Error> {
        if self.source.size() != Some(self.table.plaintext_len()) {
            return Err((self.differs)());
        }
        let sealed = seal(self.source, self.codec.clone(), tagger, Some(self.table))?;
        Ok(sealed.zip(stream::iter(self.table.rows())).map(|(sealed, row)| {
            sealed.and_then(
                |sealed| if sealed.row == *row { Ok(sealed) } else { Err((self.differs)()) },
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
            self.console.progress.inc(sealed.row.plaintext_len() as u64);
        }
        copy.source.check_unchanged(copy.table.plaintext_len())
    }
}
