//! Commits, their receipts, and their record tables.

use holdproof_records::{Commit, FileId, Table, Version};
use holdproof_runtime::{
    db::{Conn, Error},
    sql,
};

pub(crate) async fn insert(
    tx: &mut Conn,
    version: &Version,
    manifest: &[u8],
    table: &Table,
) -> Result<(), Error> {
    let (file, number) = (version.commit().file, version.commit().version);
    sql!("INSERT INTO versions VALUES ($1, $2, $3, $4)", file, number, version, manifest)
        .run(tx)
        .await?;
    for (page, rows) in (0u64..).zip(table.pages()) {
        sql!("INSERT INTO table_pages VALUES ($1, $2, $3, $4)", file, number, page, rows)
            .run(tx)
            .await?;
    }
    Ok(())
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

/// The table of `commit`, checked against its root; `None` if the version has just been removed.
pub(crate) async fn table(conn: &mut Conn, commit: &Commit) -> Result<Option<Table>, Error> {
    let pages = sql!(
        "SELECT content FROM table_pages WHERE file = $1 AND version = $2 ORDER BY page",
        commit.file,
        commit.version,
    );
    let pages: Vec<Vec<u8>> = pages.all(conn).await?;
    if pages.is_empty() {
        return Ok(None);
    }
    Ok(Some(Table::from_pages(commit, pages)?))
}

pub(crate) async fn remove_all(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    sql!("DELETE FROM versions WHERE file = $1", file).run(tx).await?;
    sql!("DELETE FROM table_pages WHERE file = $1", file).run(tx).await.map(drop)
}
