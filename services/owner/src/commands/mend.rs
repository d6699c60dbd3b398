//! `put` of a name that is already stored. "Already stored" would be a claim about the server, so
//! every byte is audited before it is made, and what is damaged is sent again.

use std::{collections::HashSet, sync::Arc};

use futures::{Stream, StreamExt, TryStreamExt};
use holdproof_records::{ChunkId, Manifest, Share, Token, Verdict, chunk::ChunkCodec};
use holdproof_runtime::blocking;
use holdproof_schemes::{Tagging, plan::Strength};
use holdproof_verifier::Watched;

use crate::{
    catalog::Entry,
    cli::Tokens,
    console::Report,
    error::Error,
    session::Session,
    transfer::{
        seal::{Sealed, Tagger, seal},
        source::Source,
    },
};

/// A stored file, and a local one that is supposed to be the same.
pub(super) struct LocalCopy<'a> {
    pub(super) file: &'a Watched,
    pub(super) manifest: &'a Manifest,
    pub(super) source: &'a Source,
    /// What to say if they differ.
    pub(super) differs: &'static str,
}

impl LocalCopy<'_> {
    /// The copy's chunks. The stream ends in an error before any that is not the stored file's.
    fn chunks(
        &self,
        tagging: Option<Arc<dyn Tagging>>,
    ) -> Result<impl Stream<Item = Result<Sealed, Error>> + Unpin, Error> {
        let differs = || Error::Refused(self.differs.into());
        if (self.source.size(), self.source.is_folder())
            != (Some(self.manifest.size), self.manifest.folder)
        {
            return Err(differs());
        }
        let codec = ChunkCodec::new(&self.manifest.secret, self.file.scheme.profile().chunking());
        let sealed = seal(self.source, codec.into(), Tagger::new(tagging), Some(&self.file.table))?;
        Ok(sealed.zip(futures::stream::iter(self.file.table.rows())).map(move |(sealed, row)| {
            sealed.and_then(|sealed| if sealed.row == *row { Ok(sealed) } else { Err(differs()) })
        }))
    }
}

impl Session<'_> {
    pub(super) async fn put_again(&self, entry: &Entry, source: &Source) -> Result<Report, Error> {
        let (file, manifest) = (self.verifier.watched(entry.id).await?, self.manifest(entry)?);
        let differs =
            "other content is stored under this name; `holdproof rm` it first, or use --name";
        let copy = LocalCopy { file: &file, manifest: &manifest, source, differs };
        // Where audits are counted, the three below are made now, and use none of the file's own.
        let checks = Tokens { count: Some(3), confidence: Some(Share::ALL) };
        let mut tokens = self.read_copy(entry, &copy, checks).await?;
        if self.find_damage(entry, tokens.pop()).await?.is_none() {
            return self.stored("unchanged", entry, 0);
        }
        // The server's own list of whole chunks is a hint. If it lied, send everything.
        let (mut bytes_sent, mut damage) = (0, String::new());
        for held in [self.chunks_held(entry, true).await?, HashSet::new()] {
            bytes_sent += self.resend(entry, &copy, &held).await?;
            match self.find_damage(entry, tokens.pop()).await? {
                None => return self.stored("mended", entry, bytes_sent),
                Some(reason) => damage = reason,
            }
        }
        Err(Error::StillDamaged(damage))
    }

    /// Checks the copy against the record table, and makes tokens from it if the scheme has any.
    pub(super) async fn read_copy(
        &self,
        entry: &Entry,
        copy: &LocalCopy<'_>,
        tokens: Tokens,
    ) -> Result<Vec<Token>, Error> {
        let tagging = match tokens.order(&copy.file.scheme.profile(), copy.manifest.size) {
            None => None,
            order => Some(self.tagging(entry, &copy.manifest.secret, order).await?),
        };
        let mut chunks = copy.chunks(tagging.clone())?;
        while let Some(sealed) = chunks.try_next().await? {
            self.console.progress.inc(sealed.row.plaintext_len() as u64);
        }
        copy.source.check_unchanged(copy.manifest.size)?;
        Ok(blocking(move || tagging.map(|tagging| tagging.finish().tokens).unwrap_or_default())
            .await)
    }

    async fn resend(
        &self,
        entry: &Entry,
        copy: &LocalCopy<'_>,
        held: &HashSet<ChunkId>,
    ) -> Result<u64, Error> {
        let fewest = Tokens { count: Some(1), confidence: None };
        let order = fewest.order(&copy.file.scheme.profile(), copy.manifest.size);
        let tagging = self.tagging(entry, &copy.manifest.secret, order).await?;
        self.console.progress.inc_length(copy.manifest.size);
        let sent = self.upload(entry, copy.chunks(Some(tagging))?, held).await?.bytes_sent;
        // A server that has lost its index needs the commit again too. The audit will tell.
        self.send_commit(copy.file.version.commit(), &entry.manifest, &copy.file.table).await?;
        Ok(sent)
    }

    /// Audits every byte, and gives the reason if that fails.
    async fn find_damage(
        &self,
        entry: &Entry,
        token: Option<Token>,
    ) -> Result<Option<String>, Error> {
        let finding = match token {
            Some(token) => {
                self.note(entry, self.verifier.audit_with(entry.id, token).await?).await?
            }
            None => self.audit_now(entry, Strength::FULL).await?,
        };
        match finding.verdict {
            Verdict::Passed => Ok(None),
            Verdict::Failed => Ok(Some(finding.entry.reason)),
            Verdict::Unanswered => Err(Error::Unreachable(finding.entry.reason)),
            Verdict::Superseded => Err(Error::Refused(super::HALF_REMOVED.into())),
        }
    }
}
