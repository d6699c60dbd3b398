//! Getting the server's receipt for a commit.
//!
//! A commit is kept as a draft before it is sent, and sent again until it is receipted or refused.
//! So the owner never signs two roots for one version, between which a server could choose.

use futures::stream;
use holdproof_proto::v1::{self as pb, commit_version_request::Part};
use holdproof_records::{
    self as records, Commit, Deletion, Digest, GenerationId, Manifest, Secret, Signed,
    Surroundings, Table, TableBuilder, Token, Version, parity::Parity,
};
use holdproof_runtime::{db, within};
use holdproof_schemes::{Profile, Setup};
use holdproof_verifier::ledger::{
    self,
    batches::{self, HeldBatch},
    tokens::{self, Lot},
};
use prost::Message;
use tonic::Code;

use super::{Volume, splice::Spliced, stored::Stored};
use crate::{catalog, error::Error};

/// Content whose chunks the server has, and that is ready to be committed as a first version.
pub(super) struct Sent {
    pub(super) secret: Secret,
    pub(super) size: u64,
    pub(super) table: Table,
    pub(super) parity: Option<Parity>,
    pub(super) setup: Setup,
    pub(super) batches: Vec<HeldBatch>,
    pub(super) bytes: u64,
    /// Whether the chunks are those of an earlier owner.
    pub(super) linked: bool,
}

/// A signed commit that has yet to be sent.
pub(crate) struct Draft {
    pub(crate) commit: Signed<Commit>,
    pub(crate) table: Table,
    /// The table as it is sent.
    pages: Vec<pb::TablePage>,
    /// All that is needed to send it again.
    pub(crate) kept: pb::Draft,
}

/// What became of a commit.
pub(crate) enum Reply {
    Receipted(Box<Version>),
    /// For good, with the server's reason.
    Refused(String),
    /// For good too: something that it builds on has to be repaired first.
    Damaged(String),
}

impl Volume {
    /// Signs its next version.
    pub(crate) fn draft(
        &self,
        profile: &Profile,
        manifest: &Manifest,
        around: &Surroundings,
        parent: Option<&Stored>,
        table: &Table,
        setup: Setup,
    ) -> Draft {
        let owner = &self.home.identity;
        let manifest = manifest.seal_with(around, &owner.seed, self.id());
        let commit = Commit {
            file: self.id(),
            version: self.record.next_version(),
            root: table.root(),
            parent: parent.map(|it| it.watched.version.as_parent()),
            rows: table.rows().len() as u64,
            scheme: profile.name.into(),
            scheme_format: profile.format,
            params: setup.params,
            audit_key_digest: Digest::of(&setup.audit_key),
            manifest_digest: Digest::of(&manifest),
        };
        let generation = around.replica.iter().flat_map(|it| &it.generation);
        let generation = generation.flat_map(|it| GenerationId::parse(&it.id)).next();
        let commit =
            Signed::with_generation(commit, generation, self.is_in_place_with(around), &owner.key);
        let pages = table.to_wire(parent.map(Stored::table));
        let splices = pages.iter().filter(|_| parent.is_some());
        let kept = pb::Draft {
            commit: Some(commit.to_wire()),
            manifest,
            pages: if parent.is_none() { table.pages().collect() } else { Vec::new() },
            splices: splices.map(Message::encode_to_vec).collect(),
            audit_key: setup.audit_key.to_vec(),
            tokens: setup.tokens.iter().map(Token::to_wire).collect(),
            ..Default::default()
        };
        Draft { commit, table: table.clone(), pages, kept }
    }

    /// Sends the draft that an earlier attempt has left, if there is one.
    pub(crate) async fn submit_draft(&self) -> Result<Option<Reply>, Error> {
        let draft = catalog::draft(&mut self.db().read().await?, self.id()).await?;
        let Some(mut kept) = draft else { return Ok(None) };
        let commit = Signed::<Commit>::verify(kept.commit.take()).map_err(db::Error::from)?;
        let (table, parent) = if kept.splices.is_empty() {
            (Table::from_pages(&commit, std::mem::take(&mut kept.pages)), None)
        } else {
            // An audit may have taken the ledger on to this very version, or past it.
            let known = self.watched().await?;
            if known.version.commit().digest() == commit.digest() {
                (Ok(known.table), None)
            } else if commit.parent == Some(known.version.as_parent()) {
                (spliced(&commit, &kept.splices, &known.table), Some(known.table))
            } else {
                return Ok(Some(Reply::Refused("another version has taken its place".into())));
            }
        };
        let table = table.map_err(db::Error::from)?;
        let draft = Draft { commit, pages: table.to_wire(parent.as_ref()), table, kept };
        self.submit(draft, parent.as_ref()).await.map(Some)
    }

    /// Sends a draft and, if it is receipted, makes it the volume's version. `parent` is the ledger's table.
    pub(super) async fn submit(
        &self,
        draft: Draft,
        parent: Option<&Table>,
    ) -> Result<Reply, Error> {
        let Draft { commit, table, pages, kept } = draft;
        let pb::Draft { manifest, audit_key, tokens, batches, replaces, .. } = kept;
        let tokens = tokens.into_iter().map(Token::from_wire).collect::<Result<Vec<_>, _>>();
        let tokens = tokens.map_err(db::Error::from)?;
        let batches = batches.into_iter().map(HeldBatch::from_wire).collect::<Result<Vec<_>, _>>();
        let batches = batches.map_err(db::Error::from)?;
        let reply =
            self.send_commit(&commit, &manifest, replaces, pages, parent.unwrap_or(&table)).await?;
        if let Reply::Receipted(version) = &reply {
            let mut tx = self.db().write().await?;
            if catalog::settle(&mut tx, version, &manifest).await? {
                match parent.filter(|_| commit.parent.is_some()) {
                    None => _ = ledger::watch(&mut tx, version, &table, &audit_key, None).await?,
                    parent => ledger::advance(&mut tx, version, &table, parent).await?,
                }
                for lot in Lot::pack(&tokens) {
                    tokens::add(&mut tx, commit.file, &lot).await?;
                }
                for batch in &batches {
                    batches::add(&mut tx, commit.file, batch).await?;
                }
            }
            tx.commit().await?;
        }
        Ok(reply)
    }

    /// The server may have to `read` the chunks of some table first, as some schemes do with those that leave.
    pub(super) async fn send_commit(
        &self,
        commit: &Signed<Commit>,
        manifest: &[u8],
        replaces: u64,
        pages: Vec<pb::TablePage>,
        read: &Table,
    ) -> Result<Reply, Error> {
        let header = pb::commit_version_request::Header {
            commit: Some(commit.to_wire()),
            manifest: manifest.to_vec(),
            replaces,
        };
        let parts: Vec<pb::CommitVersionRequest> = [Part::Header(header)]
            .into_iter()
            .chain(pages.into_iter().map(Part::Page))
            .map(|part| pb::CommitVersionRequest { part: Some(part) })
            .collect();
        let (rows, bytes) =
            (read.rows().len() as u32, commit.parent.map_or(0, |_| read.plaintext_len()));
        let provider = &self.provider;
        let deadline = provider.stall_limit() + self.verifier().time_to_read(rows, bytes);
        let send = || {
            let (mut client, parts) = (provider.client(), stream::iter(parts.clone()));
            within(deadline, async move { client.commit_version(parts).await })
        };
        let reply = match send().await {
            // Another commit got between the server's steps. The next answer is final.
            Err(status) if status.code() == Code::Aborted => send().await,
            reply => reply,
        };
        let receipt = match reply {
            Ok(reply) => provider.receipt(reply.into_inner().receipt)?,
            Err(status) if status.code() == Code::FailedPrecondition => {
                return Ok(Reply::Refused(provider.explain(&status)));
            }
            Err(status) if status.code() == Code::DataLoss => {
                return Ok(Reply::Damaged(provider.explain(&status)));
            }
            Err(status) => return Err(provider.failure(&status)),
        };
        Ok(Reply::Receipted(
            Version::new(commit.clone(), receipt).map_err(Error::BadReceipt)?.into(),
        ))
    }

    /// Has the server delete it, and gives the deletion for others to see.
    pub(crate) async fn delete(&self) -> Result<Signed<Deletion>, Error> {
        let deletion = self.home.deletion(self.id());
        self.provider.delete(&deletion).await.map(|()| deletion)
    }

    /// Commits a first version. Its id is not given up if that is refused: another home may have it too.
    pub(super) async fn commit_first(
        &self,
        draft: Draft,
        bytes_sent: u64,
    ) -> Result<Spliced, Error> {
        if self.record.version > 0
            || !catalog::save_draft(self.db(), &self.record, &draft.kept).await?
        {
            return Err(Error::LostRace);
        }
        let manifest = draft.kept.manifest.clone();
        match self.submit(draft, None).await? {
            Reply::Receipted(version) => {
                let volume = self.at(version.commit().version, manifest);
                let untold = volume.tell_auditor_if_delegated(None).await;
                Ok(Spliced { volume, bytes_sent, untold })
            }
            Reply::Refused(reason) | Reply::Damaged(reason) => {
                catalog::drop_draft(self.db(), self.id()).await?;
                Err(Error::CommitRefused(reason))
            }
        }
    }
}

fn spliced(commit: &Commit, splices: &[Vec<u8>], parent: &Table) -> Result<Table, records::Error> {
    let mut table = TableBuilder::new(commit);
    for splice in splices {
        let page =
            pb::TablePage::decode(&splice[..]).or(Err(records::Error::Malformed("draft")))?;
        table.push(&page, Some(parent))?;
    }
    table.finish()
}
