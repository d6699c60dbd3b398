//! What a verifier remembers of each file: the version to hold the server to, the key, the open
//! challenge and debts, the tokens and the log.
//!
//! Whatever could make an honest proof fail is checked as it is read, against the commit or a
//! checksum. Damage to the ledger is then the verifier's own error, and never a verdict.

pub mod batches;
mod fold;
mod log;
pub(crate) mod open;
pub(crate) mod parts;
pub(crate) mod subject;
pub mod tokens;

use std::sync::Arc;

use holdproof_proto::v1 as pb;
use holdproof_records::{FileId, Grant, Signed, Table, Version};
use holdproof_runtime::{
    db::{self, Conn, Pages},
    pages, sql,
};
use holdproof_schemes::{Layout, Plugin};
use zeroize::Zeroizing;

pub(crate) use self::subject::{Subject, load, load_with};
pub use self::{
    fold::{fold, is_folded_across},
    log::{clear, history, newest, record, standing, vouch},
    open::{Silence, bequest, hand_back, inherit, owe, silence},
};

/// Creates the ledger's tables. It is the first migration of the owner and of the auditor.
pub const MIGRATION_1: &str = include_str!("../../migrations/0001_ledger.sql");
/// Adds debts, and the parts of full audits. It is their third.
pub const MIGRATION_3: &str = include_str!("../../migrations/0003_debts.sql");
/// Adds the outlines of record tables. It is the owner's eighth, and the auditor's tenth.
pub const MIGRATION_OUTLINES: &str = include_str!("../../migrations/outlines.sql");

const TABLES: Pages = pages!("watched_pages", "file");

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

    /// Whether our grant lets us heal the file.
    pub fn may_heal(&self) -> bool {
        self.grant.as_ref().is_some_and(Signed::heals)
    }

    /// Our right to ask about a version of the file.
    pub fn access(&self, version: &Version) -> pb::Access {
        access(version, self.grant.as_ref())
    }
}

fn access(version: &Version, grant: Option<&Signed<Grant>>) -> pb::Access {
    pb::Access { receipt: Some(version.receipt().to_wire()), grant: grant.map(Signed::to_wire) }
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
        TABLES.put(tx, file.into(), table, None, None).await?;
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
    sql!("INSERT INTO watched_pages (file, page, content) VALUES {}")
        .rows(pages)
        .run(tx)
        .await
        .map(drop)
}

/// Erases what it takes to audit the file, and keeps its log. What is open stays open, for a later
/// delegation to ask. If that took a token, the server has seen it.
pub async fn unwatch(tx: &mut Conn, file: FileId) -> Result<(), db::Error> {
    sql!("UPDATE watched SET access_grant = NULL, audit_key = NULL WHERE file = $1", file)
        .run(tx)
        .await?;
    batches::erase(tx, file).await?;
    tokens::erase(tx, file).await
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
        "DELETE FROM audit_parts WHERE file = $1",
    ] {
        sql!(statement, file).run(tx).await?;
    }
    Ok(())
}

/// Moves on to `version`, if it follows the one watched. What was asked of that one stays owed.
pub async fn adopt(tx: &mut Conn, version: &Version, table: &Table) -> Result<(), db::Error> {
    advance(tx, version, table, None).await
}

/// As [`adopt`]. With the `parent` that has just been read from the ledger, only what differs is written.
pub async fn advance(
    tx: &mut Conn,
    version: &Version,
    table: &Table,
    parent: Option<&Table>,
) -> Result<(), db::Error> {
    let file = version.commit().file;
    let known =
        sql!("SELECT version FROM watched WHERE file = $1 FOR UPDATE", file).maybe(tx).await?;
    if let Some(known) = known.filter(|known| version.follows(known)) {
        open::carry_over(tx, &known).await?;
        sql!("UPDATE watched SET version = $2 WHERE file = $1", file, version).run(tx).await?;
        TABLES.put(tx, file.into(), table, None, parent).await?;
    }
    Ok(())
}

/// The version that the server is held to.
pub async fn version(conn: &mut Conn, file: FileId) -> Result<Option<Version>, db::Error> {
    sql!("SELECT version FROM watched WHERE file = $1", file).maybe(conn).await
}

/// The record table of the version that is watched, unless it is damaged.
async fn table(conn: &mut Conn, version: &Version) -> Result<Option<Table>, db::Error> {
    TABLES.table(conn, version.commit().file.into(), version.commit()).await
}
