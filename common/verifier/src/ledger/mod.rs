//! What a verifier remembers of each file: the version to hold the server to, the key, the open
//! challenge, the tokens and the log.
//!
//! Whatever could make an honest proof fail is checked as it is read, against the commit or a
//! checksum. Damage to the ledger is then the verifier's own error, and never a verdict.

pub mod batches;
mod log;
pub mod tokens;

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, FileId, Grant, Signed, Table, Version};
use holdproof_runtime::{
    blocking,
    db::{self, Conn, Db},
    sql,
};
use holdproof_schemes::{Layout, Plugin, Registry};
use zeroize::Zeroizing;

pub use self::log::{clear, history, record, standing};
use crate::{Error, pending::Pending};

/// Creates the ledger's tables. It is the first migration of the owner and of the auditor.
pub const MIGRATION_1: &str = include_str!("../../migrations/0001_ledger.sql");

/// A file, ready to be audited.
pub struct Watched {
    /// What the server is held to.
    pub version: Version,
    /// That version's record table.
    pub table: Table,
    /// Its blocks.
    pub layout: Arc<Layout>,
    /// Its scheme.
    pub scheme: Arc<dyn Plugin>,
    /// The scheme's secret.
    pub audit_key: Zeroizing<Vec<u8>>,
    grant: Option<Signed<Grant>>,
}

impl Watched {
    /// The file's id.
    pub fn id(&self) -> FileId {
        self.version.commit().file
    }

    /// Our right to ask about a version of the file.
    pub fn access(&self, version: &Version) -> pb::Access {
        let grant = self.grant.as_ref().map(Signed::to_wire);
        pb::Access { receipt: Some(version.receipt().to_wire()), grant }
    }
}

/// Starts watching a file, or takes a new grant for it. An older version than the one watched is
/// ignored, and so is another owner's file of the same id: the result says if the owner matched.
pub async fn watch(
    tx: &mut Conn,
    version: &Version,
    table: &Table,
    audit_key: &[u8],
    grant: Option<&Signed<Grant>>,
) -> Result<bool, db::Error> {
    let (file, owner) = (version.commit().file, version.commit().signer());
    let upsert = sql!(
        "INSERT INTO watched (file, owner, version, access_grant, audit_key)
         VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (file) DO UPDATE SET access_grant = $4, audit_key = $5 WHERE watched.owner = $2
         RETURNING version",
        file,
        owner,
        version,
        grant.map(Signed::encode),
        audit_key,
    );
    let Some(known) = upsert.maybe::<Version>(tx).await? else { return Ok(false) };
    if version.commit().digest() == known.commit().digest() {
        put_pages(tx, file, table).await?;
    } else {
        adopt(tx, version, table).await?;
    }
    Ok(true)
}

/// As [`watch`], for up to [`db::BATCH`] new files of the verifier's own, each with a table of one page.
pub async fn watch_small(
    tx: &mut Conn,
    files: &[(&Version, &Table, &[u8])],
) -> Result<(), db::Error> {
    let rows = files.iter().map(|&(version, _, audit_key)| {
        let commit = version.commit();
        [commit.file.into(), commit.signer().into(), version.into(), audit_key.into()]
    });
    sql!("INSERT INTO watched (file, owner, version, audit_key) VALUES {}")
        .rows(rows)
        .run(tx)
        .await?;
    let pages = files.iter().map(|(version, table, _)| {
        [version.commit().file.into(), 0u32.into(), table.pages().next().into()]
    });
    sql!("INSERT INTO watched_pages VALUES {}").rows(pages).run(tx).await.map(drop)
}

/// Erases what it takes to audit the file, and keeps its log. An open challenge that needs no
/// secret stays open, for a later delegation to ask.
pub async fn unwatch(tx: &mut Conn, file: FileId) -> Result<(), db::Error> {
    sql!("UPDATE watched SET access_grant = NULL, audit_key = NULL WHERE file = $1", file)
        .run(tx)
        .await?;
    batches::erase(tx, file).await?;
    if tokens::erase(tx, file).await? {
        sql!("UPDATE watched SET pending_id = NULL, pending = NULL WHERE file = $1", file)
            .run(tx)
            .await?;
    }
    Ok(())
}

/// Erases everything about the file.
pub async fn forget(tx: &mut Conn, file: FileId) -> Result<(), db::Error> {
    for statement in [
        "DELETE FROM watched WHERE file = $1",
        "DELETE FROM watched_pages WHERE file = $1",
        "DELETE FROM token_lots WHERE file = $1",
        "DELETE FROM token_batches WHERE file = $1",
        "DELETE FROM audit_log WHERE file = $1",
        "DELETE FROM proofs WHERE file = $1",
    ] {
        sql!(statement, file).run(tx).await?;
    }
    Ok(())
}

/// Moves on to `version`, if it follows the one watched.
pub async fn adopt(tx: &mut Conn, version: &Version, table: &Table) -> Result<(), db::Error> {
    let file = version.commit().file;
    let known =
        sql!("SELECT version FROM watched WHERE file = $1 FOR UPDATE", file).maybe(tx).await?;
    if known.is_some_and(|known| version.follows(&known)) {
        sql!("UPDATE watched SET version = $2 WHERE file = $1", file, version).run(tx).await?;
        put_pages(tx, file, table).await?;
    }
    Ok(())
}

/// The version that the server is held to.
pub async fn version(conn: &mut Conn, file: FileId) -> Result<Option<Version>, db::Error> {
    sql!("SELECT version FROM watched WHERE file = $1", file).maybe(conn).await
}

async fn put_pages(tx: &mut Conn, file: FileId, table: &Table) -> Result<(), db::Error> {
    sql!("DELETE FROM watched_pages WHERE file = $1", file).run(tx).await?;
    for (page, rows) in (0u64..).zip(table.pages()) {
        sql!("INSERT INTO watched_pages VALUES ($1, $2, $3)", file, page, rows).run(tx).await?;
    }
    Ok(())
}

pub(crate) async fn load(db: &Db, registry: &Registry, file: FileId) -> Result<Watched, Error> {
    type Row = (Option<Version>, Option<Signed<Grant>>, Option<Zeroizing<Vec<u8>>>, Vec<u8>);
    // One statement, so that the pages are those of the version.
    let rows = sql!(
        "SELECT CASE WHEN page = 0 THEN version END, CASE WHEN page = 0 THEN access_grant END,
                audit_key, content
         FROM watched JOIN watched_pages USING (file) WHERE file = $1 ORDER BY page",
        file,
    );
    let mut rows = rows.all::<Row>(&mut db.read().await?).await?.into_iter();
    let Some((Some(version), grant, Some(audit_key), first)) = rows.next() else {
        return Err(Error::NotWatched);
    };
    let scheme = registry.for_commit(version.commit())?;
    let checked = blocking(move || {
        if Digest::of(&audit_key) != version.commit().audit_key_digest {
            return Err(records::Error::Mismatch("the audit key is not the one committed to"));
        }
        let pages = std::iter::once(first).chain(rows.map(|row| row.3)).collect();
        let table = Table::from_pages(version.commit(), pages)?;
        let layout = Layout::new(scheme.profile().geometry, &table).into();
        Ok(Watched { version, table, layout, scheme, audit_key, grant })
    });
    Ok(checked.await.map_err(db::Error::from)?)
}

/// Locks the file's row. Gives its open audit, and how many have been opened since one was decided.
/// `version` must still be the one watched.
pub(crate) async fn lock_pending(
    tx: &mut Conn,
    version: &Version,
) -> Result<(Option<Pending>, u64), Error> {
    let row = sql!(
        "SELECT pending, undecided FROM watched
         WHERE file = $1 AND version = $2 AND audit_key IS NOT NULL FOR UPDATE",
        version.commit().file,
        version,
    );
    let (pending, undecided): (Option<Vec<u8>>, u64) =
        row.maybe(tx).await?.ok_or(Error::NotWatched)?;
    let pending =
        pending.map(|bytes| Pending::decode(&bytes)).transpose().map_err(db::Error::from)?;
    // A challenge about an earlier version no longer has an answer.
    Ok((pending.filter(|pending| pending.version == version.commit().version), undecided))
}

pub(crate) async fn set_pending(
    tx: &mut Conn,
    file: FileId,
    open: &Pending,
) -> Result<(), db::Error> {
    let update = "UPDATE watched SET pending_id = $2, pending = $3, undecided = undecided + 1 WHERE file = $1";
    sql!(update, file, open.id, open.encode()).run(tx).await.map(drop)
}

/// The usual case, in one statement: the last audit has had its verdict, and `version` is still watched.
pub(crate) async fn set_pending_if_idle(
    db: &Db,
    version: &Version,
    open: &Pending,
) -> Result<bool, db::Error> {
    let update = sql!(
        "UPDATE watched SET pending_id = $3, pending = $4, undecided = 1
         WHERE file = $1 AND version = $2 AND audit_key IS NOT NULL AND pending IS NULL AND undecided = 0",
        version.commit().file,
        version,
        open.id,
        open.encode(),
    );
    Ok(db.run(update).await? == 1)
}

/// Notes the progress of a full audit, unless someone else has closed it.
pub(crate) async fn advance_pending(
    db: &Db,
    file: FileId,
    open: &Pending,
) -> Result<(), db::Error> {
    let update = "UPDATE watched SET pending = $3 WHERE file = $1 AND pending_id = $2";
    db.run(sql!(update, file, open.id, open.encode())).await.map(drop)
}
