//! `put` of a name that is already stored. "Already stored" would be a claim about the server, so
//! every byte is audited before it is made, and what is damaged is sent again.

use std::collections::HashSet;

use holdproof_records::{ChunkId, Manifest, Share, Token, Verdict};
use holdproof_runtime::blocking;
use holdproof_schemes::{TokenOrder, plan::Strength};
use holdproof_verifier::{Watched, ledger::batches};

use crate::{
    catalog::Entry,
    cli::Tokens,
    console::Report,
    error::Error,
    session::Session,
    stored::Stored,
    transfer::{copy::LocalCopy, seal::Tagger, source::Source},
};

/// A stored file with its local copy.
pub(super) struct Pair<'a> {
    pub(super) entry: &'a Entry,
    pub(super) file: &'a Watched,
    pub(super) manifest: &'a Manifest,
    pub(super) copy: LocalCopy<'a>,
}

impl<'a> Pair<'a> {
    pub(super) fn new(
        stored: &'a Stored,
        source: &'a Source,
        differs: fn() -> Error,
    ) -> Result<Self, Error> {
        let Stored { entry, file, manifest } = stored;
        if source.is_folder() != manifest.folder {
            return Err(differs());
        }
        Ok(Self {
            entry,
            file,
            manifest,
            copy: LocalCopy { source, table: &file.table, codec: stored.codec(), differs },
        })
    }
}

impl Session<'_> {
    pub(super) async fn put_again(&self, entry: &Entry, source: &Source) -> Result<Report, Error> {
        let stored = self.load_latest(entry).await?;
        let entry = &stored.entry;
        let differs = || {
            Error::Refused(
                "other content is stored under this name; use `holdproof update` to change it, or --name"
                    .into(),
            )
        };
        let pair = Pair::new(&stored, source, differs)?;
        let mut tokens = self.compare(&pair).await?;
        if self.find_damage(entry, tokens.pop()).await?.is_none() {
            let bytes_sent = self.restore_batches(&pair).await?;
            return self.stored(
                if bytes_sent == 0 { "unchanged" } else { "mended" },
                entry,
                bytes_sent,
            );
        }
        // The server's own list of whole chunks is a hint. If it lied, send everything.
        let (mut bytes_sent, mut damage) = (0, String::new());
        for held in [self.chunks_held(entry, false).await?, HashSet::new()] {
            bytes_sent += self.resend(&pair, &held).await?;
            match self.find_damage(entry, tokens.pop()).await? {
                None => {
                    return self.stored(
                        "mended",
                        entry,
                        bytes_sent + self.restore_batches(&pair).await?,
                    );
                }
                Some(reason) => damage = reason,
            }
        }
        Err(Error::StillDamaged(damage))
    }

    /// Checks the copy against the record table. Where audits are counted, this also makes a token
    /// for each audit that mending may take, so that none of the file's own is used.
    async fn compare(&self, pair: &Pair<'_>) -> Result<Vec<Token>, Error> {
        let checks = Tokens { count: Some(3), confidence: Some(Share::ALL) };
        let Some(order) = checks.order(&pair.file.scheme.profile(), pair.manifest.size) else {
            return self.read_copy(&pair.copy, Tagger::new(Vec::new())).await.map(|()| Vec::new());
        };
        Ok(self.tokens_from_copy(pair, order).await?.tokens)
    }

    async fn resend(&self, pair: &Pair<'_>, held: &HashSet<ChunkId>) -> Result<u64, Error> {
        let Pair { entry, file, manifest, copy } = pair;
        let fewest = Tokens { count: Some(1), confidence: Some(Share::ALL) };
        let tagging = self
            .tagging(entry, &manifest.secret, fewest.order(&file.scheme.profile(), manifest.size))
            .await?;
        self.console.progress.inc_length(manifest.size);
        let mut sent = self
            .upload(entry, copy.chunks(Tagger::new(vec![tagging.clone()]))?, held)
            .await?
            .bytes_sent;
        if let Some(attachment) = blocking(move || tagging.finish()).await.attachment {
            sent += self.attach(entry, attachment, None).await?;
        }
        // A server that has lost its index needs the commit again too. The audit will tell.
        self.send_commit(file.version.commit(), &entry.manifest, &file.table, None).await?;
        Ok(sent)
    }

    /// Makes again any batch of sealed tokens that the server has lost.
    async fn restore_batches(&self, pair: &Pair<'_>) -> Result<u64, Error> {
        let (known, mut sent) =
            (batches::all(&mut *self.db().read().await?, pair.entry.id).await?, 0);
        for batch in known.into_iter().map(|held| held.batch) {
            if !self.is_attached(pair.entry, batch.digest).await? {
                let made = self
                    .tokens_from_copy(pair, TokenOrder::of(&batch, pair.file.layout.blocks()))
                    .await?;
                sent += self
                    .attach(pair.entry, made.attachment.unwrap_or_default(), Some(batch))
                    .await?;
            }
        }
        Ok(sent)
    }

    /// Audits every byte, and gives the reason if that fails.
    async fn find_damage(
        &self,
        entry: &Entry,
        token: Option<Token>,
    ) -> Result<Option<String>, Error> {
        let delegated = entry.delegation.is_open();
        let finding = match token {
            Some(token) => {
                self.note(self.verifier.audit_with(entry.id, token).await?, delegated).await?
            }
            None => self.audit_now(entry.id, delegated, Strength::FULL).await?,
        };
        match finding.verdict {
            Verdict::Passed => Ok(None),
            Verdict::Failed => Ok(Some(finding.entry.reason)),
            Verdict::Unanswered => Err(Error::Unreachable(finding.entry.reason)),
            Verdict::Superseded => Err(Error::Refused(super::HALF_REMOVED.into())),
        }
    }
}
