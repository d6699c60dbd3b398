//! Getting the server's receipt for a commit.
//!
//! A commit is kept as a draft before it is sent, and sent again until it is receipted or refused.
//! So the owner never signs two roots for one version, between which a server could choose.

use futures::stream;
use holdproof_proto::v1::{self as pb, commit_version_request::Part};
use holdproof_records::{
    Commit, Deletion, Digest, FileId, Manifest, Parent, Receipt, Signed, Table, Token, Version,
};
use holdproof_runtime::{Identity, db, within};
use holdproof_schemes::{Profile, Setup};
use holdproof_verifier::ledger::{
    self,
    batches::{self, HeldBatch},
    tokens::{self, Lot},
};
use tonic::Code;

use crate::{
    catalog::{self, Entry},
    error::Error,
    session::Session,
};

/// What became of a commit.
pub(crate) enum Reply {
    Receipted(Box<Version>),
    /// For good, with the server's reason.
    Refused(String),
    /// For good too: something that it builds on has to be repaired first.
    Damaged(String),
}

/// Signs the file's next version.
pub(crate) fn draft(
    owner: &Identity,
    entry: &Entry,
    profile: &Profile,
    manifest: &Manifest,
    parent: Option<Parent>,
    table: &Table,
    setup: Setup,
) -> (Signed<Commit>, pb::Draft) {
    let manifest = manifest.seal(&owner.seed, entry.id);
    let commit = Commit {
        file: entry.id,
        version: entry.next_version(),
        root: table.root(),
        parent,
        rows: table.rows().len() as u64,
        scheme: profile.name.into(),
        scheme_format: profile.format,
        params: setup.params,
        audit_key_digest: Digest::of(&setup.audit_key),
        manifest_digest: Digest::of(&manifest),
    };
    let commit = Signed::new(commit, &owner.key);
    let draft = pb::Draft {
        commit: Some(commit.to_wire()),
        manifest,
        pages: table.pages().collect(),
        audit_key: setup.audit_key.to_vec(),
        tokens: setup.tokens.iter().map(Token::to_wire).collect(),
        ..Default::default()
    };
    (commit, draft)
}

impl Session<'_> {
    /// Sends a draft and, if it is receipted, makes it the file's version.
    pub(crate) async fn submit(
        &self,
        draft: pb::Draft,
        parent: Option<&Table>,
    ) -> Result<Reply, Error> {
        let pb::Draft { commit, manifest, pages, audit_key, tokens, batches, replaces } = draft;
        let commit = Signed::<Commit>::verify(commit).map_err(db::Error::from)?;
        let table = Table::from_pages(&commit, pages).map_err(db::Error::from)?;
        let tokens = tokens.into_iter().map(Token::from_wire).collect::<Result<Vec<_>, _>>();
        let tokens = tokens.map_err(db::Error::from)?;
        let batches = batches.into_iter().map(HeldBatch::from_wire).collect::<Result<Vec<_>, _>>();
        let batches = batches.map_err(db::Error::from)?;
        let reply = self.send_commit(&commit, &manifest, replaces, &table, parent).await?;
        if let Reply::Receipted(version) = &reply {
            let mut tx = self.db().write().await?;
            if catalog::settle(&mut tx, version, &manifest).await? {
                ledger::watch(&mut tx, version, &table, &audit_key, None).await?;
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

    pub(crate) async fn send_commit(
        &self,
        commit: &Signed<Commit>,
        manifest: &[u8],
        replaces: u64,
        table: &Table,
        parent: Option<&Table>,
    ) -> Result<Reply, Error> {
        let header = pb::commit_version_request::Header {
            commit: Some(commit.to_wire()),
            manifest: manifest.to_vec(),
            replaces,
        };
        let pages =
            table.to_wire(parent.filter(|_| commit.parent.is_some())).into_iter().map(Part::Page);
        let parts: Vec<pb::CommitVersionRequest> = [Part::Header(header)]
            .into_iter()
            .chain(pages)
            .map(|part| pb::CommitVersionRequest { part: Some(part) })
            .collect();
        // Some schemes read the chunks that leave.
        let read = parent.unwrap_or(table);
        let (rows, bytes) =
            (read.rows().len() as u32, commit.parent.map_or(0, |_| read.plaintext_len()));
        let (link, deadline) =
            (&self.verifier.link, self.stall_limit() + self.verifier.time_to_read(rows, bytes));
        let reply =
            within(deadline, self.verifier.storage().commit_version(stream::iter(parts))).await;
        let receipt = match reply {
            Ok(reply) => self.receipt(reply.into_inner().receipt)?,
            Err(status) if status.code() == Code::FailedPrecondition => {
                return Ok(Reply::Refused(link.explain(&status)));
            }
            Err(status) if status.code() == Code::DataLoss => {
                return Ok(Reply::Damaged(link.explain(&status)));
            }
            Err(status) => return Err(Error::from_call(link)(status)),
        };
        Ok(Reply::Receipted(Version::new(commit.clone(), receipt).map_err(bad_receipt)?.into()))
    }

    /// Has the server delete a file, and gives the deletion for others to see.
    pub(crate) async fn delete(&self, file: FileId) -> Result<Signed<Deletion>, Error> {
        let deletion = Signed::new(Deletion { file }, &self.identity.key);
        let request = pb::DeleteRequest { deletion: Some(deletion.to_wire()) };
        let reply = self.ask_storage(self.verifier.storage().delete(request)).await?;
        if self.receipt(reply.receipt)?.statement != deletion.digest() {
            return Err(bad_receipt(holdproof_records::Error::Mismatch(
                "it is for something else",
            )));
        }
        Ok(deletion)
    }

    /// A receipt binds the server only if it is signed by the key in the server's certificate.
    fn receipt(&self, wire: Option<pb::Signed>) -> Result<Signed<Receipt>, Error> {
        let server =
            self.verifier.link.peer().ok_or(holdproof_records::Error::BadSignature("receipt"));
        server.and_then(|server| Signed::verify_from(wire, server)).map_err(bad_receipt)
    }
}

fn bad_receipt(error: holdproof_records::Error) -> Error {
    Error::Refused(format!("the storage server's receipt is not valid: {error}; tell its operator"))
}
