//! Commits, their receipts, and their record tables.

use holdproof_records::{Commit, FileId, PartyId, Signed, Table, Version};
use holdproof_runtime::{
    db::{Conn, Error, Pages, Value},
    pages, sql,
};

use super::{Holder, usage};

pub(crate) const TABLES: Pages = pages!("table_pages", "holder");

/// Stores a version, in place of the one before. Gives the change in what the file is charged.
pub(crate) async fn replace(
    tx: &mut Conn,
    version: &Version,
    manifest: &[u8],
    carry: &[u8],
) -> Result<i64, Error> {
    let old = sql!("DELETE FROM versions WHERE file = $1 RETURNING charged", version.commit().file);
    let refund: i64 = old.maybe(tx).await?.unwrap_or_default();
    sql!("INSERT INTO versions VALUES {}").rows([row(version, manifest, carry)]).run(tx).await?;
    Ok(usage::of_version(version.commit(), manifest) - refund)
}

/// Stores the first versions of some files, each with its manifest and its table of one page.
pub(crate) async fn add_first(
    tx: &mut Conn,
    files: &[(&Version, &[u8], &Table)],
) -> Result<(), Error> {
    let versions = files.iter().map(|(version, manifest, _)| row(version, manifest, &[]));
    sql!("INSERT INTO versions VALUES {}").rows(versions).run(tx).await?;
    let pages = files.iter().map(|(version, _, table)| {
        let (commit, page) = (version.commit(), table.pages().next());
        [commit.file.into(), 0u32.into(), page.into()]
    });
    sql!("INSERT INTO table_pages (holder, page, content) VALUES {}")
        .rows(pages)
        .run(tx)
        .await
        .map(drop)
}

fn row(version: &Version, manifest: &[u8], carry: &[u8]) -> [Value; 6] {
    let (commit, charged) = (version.commit(), usage::of_version(version.commit(), manifest));
    [
        commit.file.into(),
        commit.version.into(),
        version.into(),
        manifest.into(),
        carry.into(),
        charged.into(),
    ]
}

pub(crate) async fn find(
    conn: &mut Conn,
    file: FileId,
    number: u64,
) -> Result<Option<Version>, Error> {
    sql!("SELECT signed FROM versions WHERE file = $1 AND version = $2", file, number)
        .maybe(conn)
        .await
}

/// The current version, with its sealed manifest.
pub(crate) async fn current(
    conn: &mut Conn,
    file: FileId,
) -> Result<Option<(Version, Vec<u8>)>, Error> {
    sql!("SELECT signed, manifest FROM versions WHERE file = $1", file).maybe(conn).await
}

pub(crate) async fn is_current(conn: &mut Conn, commit: &Signed<Commit>) -> Result<bool, Error> {
    let version = find(conn, commit.file, commit.version).await?;
    Ok(version.is_some_and(|version| version.commit().digest() == commit.digest()))
}

pub(crate) async fn set_manifest(
    tx: &mut Conn,
    file: FileId,
    manifest: &[u8],
) -> Result<(), Error> {
    sql!("UPDATE versions SET manifest = $2 WHERE file = $1", file, manifest)
        .run(tx)
        .await
        .map(drop)
}

/// A page of the owner's current versions after the file id `after`, with their sealed manifests.
pub(crate) async fn of_owner(
    conn: &mut Conn,
    owner: PartyId,
    after: &[u8],
) -> Result<Vec<(Version, Vec<u8>)>, Error> {
    let select = "SELECT signed, manifest FROM files JOIN versions ON file = id
                  WHERE owner = $1 AND id > $2 ORDER BY id LIMIT 64";
    sql!(select, owner, after).all(conn).await
}

pub(crate) async fn remove_all(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("DELETE FROM versions WHERE file = $1", file).run(tx).await.map(drop)
}

/// The table of `commit`, checked against its root; `None` if it is not there whole.
pub(crate) async fn table(
    conn: &mut Conn,
    holder: &Holder,
    commit: &Commit,
) -> Result<Option<Table>, Error> {
    TABLES.table(conn, holder.into(), commit).await
}
