//! One set of queries for Postgres and SQLite.
//!
//! Queries and migrations are written for Postgres, with `$1` placeholders. For SQLite, `BYTEA`
//! becomes `BLOB`, and `FOR UPDATE` is dropped: there, a write transaction excludes every other.

mod address;
mod conn;
mod open;
mod pages;
mod postgres;
mod sqlite;
mod value;

use std::{
    borrow::Cow,
    ops::{Deref, DerefMut},
    path::Path,
    sync::Arc,
};

use futures::{FutureExt, TryStreamExt};
use holdproof_records::Timestamp;
use sqlx::{Any, AssertSqlSafe, any::AnyArguments, query::Query};
use tokio::sync::{Mutex, OwnedMutexGuard};

use self::conn::Pool;
pub use self::{
    conn::Conn,
    open::Schema,
    pages::{Known, Pages},
    value::{Column, Columns, Value},
};
use crate::Clock;

/// Rows in one statement. Both engines allow more, but SQLite binds them in quadratic time.
pub const BATCH: usize = 128;

/// Why a query failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The engine said no, or was not there.
    #[error("database: {0}")]
    Engine(#[from] sqlx::Error),
    /// A stored value is not what was written.
    #[error("the database is damaged: {0}")]
    Damaged(#[from] holdproof_records::Error),
}

impl Error {
    /// Whether it is SQLite's `SQLITE_FULL`, or Postgres's `disk_full`.
    pub(crate) fn is_full(&self) -> bool {
        let Self::Engine(sqlx::Error::Database(error)) = self else { return false };
        matches!(error.code().as_deref(), Some("13" | "53100"))
    }
}

/// A pool of connections to a migrated database.
#[derive(Clone, Debug)]
pub struct Db {
    pool: Pool,
    /// For SQLite. Writers queue here, since the engine's own wait is a sleep and a retry.
    writer: Option<Arc<Mutex<()>>>,
    file: Option<Arc<Path>>,
    clock: Arc<dyn Clock>,
}

/// A write transaction. Dropping it rolls it back.
pub struct Tx {
    /// Absent only while it ends.
    conn: Option<Conn>,
    turn: Option<OwnedMutexGuard<()>>,
}

/// A statement and its values. [`sql!`](crate::sql) makes one.
#[must_use]
pub struct Sql {
    text: Cow<'static, str>,
    values: Vec<Value>,
}

/// A statement with values for `$1`, `$2` and so on.
#[macro_export]
macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::db::Sql::new($text, vec![$($crate::db::Value::from($value)),*])
    };
}

impl Db {
    /// The same database, for a party that goes by this clock and not the machine's.
    pub fn with_clock(self, clock: Arc<dyn Clock>) -> Self {
        Self { clock, ..self }
    }

    /// The party's clock.
    pub fn clock(&self) -> &dyn Clock {
        &*self.clock
    }

    /// The time on that clock.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// A connection for reading.
    pub async fn read(&self) -> Result<Conn, Error> {
        Ok(Conn::take(&self.pool, self.clock.clone()).await?)
    }

    /// Begins a write transaction.
    pub async fn write(&self) -> Result<Tx, Error> {
        let turn = self.turn().await;
        let begin = if turn.is_some() { "BEGIN IMMEDIATE" } else { "BEGIN" };
        let mut tx = Tx { conn: Some(self.read().await?), turn };
        tx.begin(begin).await?;
        Ok(tx)
    }

    /// Runs one writing statement as a transaction of its own, and counts the rows it changed.
    pub async fn run(&self, statement: Sql) -> Result<u64, Error> {
        let _turn = self.turn().await;
        statement.run(&mut self.read().await?).await
    }

    /// The same, for a statement that returns rows.
    pub async fn run_returning<T: Columns>(&self, statement: Sql) -> Result<Vec<T>, Error> {
        let _turn = self.turn().await;
        statement.all(&mut self.read().await?).await
    }

    /// The database's file, if it is SQLite.
    pub fn file(&self) -> Option<&Path> {
        self.file.as_deref()
    }

    async fn turn(&self) -> Option<OwnedMutexGuard<()>> {
        Some(self.writer.clone()?.lock_owned().await)
    }

    /// Ends every connection, which lets SQLite fold its log into the database file.
    pub async fn close(&self) {
        let _turn = self.turn().await;
        conn::close(&self.pool).await;
    }
}

impl Tx {
    /// Makes the transaction's changes durable.
    pub async fn commit(mut self) -> Result<(), Error> {
        self.end("COMMIT").await?;
        self.conn = None;
        Ok(())
    }
}

impl Drop for Tx {
    fn drop(&mut self) {
        let (Some(mut conn), turn) = (self.conn.take(), self.turn.take()) else { return };
        // If this fails, or is never run, the connection is closed, to the same effect.
        tokio::spawn(async move {
            let _turn = turn;
            let _ = conn.end("ROLLBACK").await;
        });
    }
}

impl Deref for Tx {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        self.conn.as_ref().expect("it has not ended")
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut Conn {
        self.conn.as_mut().expect("it has not ended")
    }
}

impl Sql {
    /// The text is a literal, so that no value can find its way into it.
    pub fn new(text: &'static str, values: Vec<Value>) -> Self {
        Self { text: text.into(), values }
    }

    /// Fills the `{}` of `IN ({})`. There must be from one to [`BATCH`] items.
    pub fn list<T: Into<Value>>(self, items: impl IntoIterator<Item = T>) -> Self {
        let mut items: Vec<Value> = items.into_iter().map(Into::into).collect();
        // Repeating an item changes nothing, and keeps the number of prepared statements small.
        if let Some(last) = items.last().cloned() {
            items.resize(items.len().next_power_of_two(), last);
        }
        self.fill(items.into_iter().map(|item| [item]), "", "")
    }

    /// Fills the `{}` with the text for the engine of `conn`.
    pub fn either(self, conn: &Conn, sqlite: &'static str, postgres: &'static str) -> Self {
        let part = if conn.is_sqlite() { sqlite } else { postgres };
        Self { text: self.text.replace("{}", part).into(), ..self }
    }

    /// Fills the `{}` of `VALUES {}`. There must be from one to [`BATCH`] rows.
    pub fn rows<const N: usize>(self, rows: impl IntoIterator<Item = [Value; N]>) -> Self {
        self.fill(rows, "(", ")")
    }

    /// Runs the statement, and counts the rows it changed.
    pub async fn run(self, conn: &mut Conn) -> Result<u64, Error> {
        let query = self.query(conn);
        Ok(conn.run(|raw| query.execute(raw).boxed()).await?.rows_affected())
    }

    /// Every row.
    pub async fn all<T: Columns>(self, conn: &mut Conn) -> Result<Vec<T>, Error> {
        let query = self.query(conn);
        conn.run(|raw| query.fetch_all(raw).boxed()).await?.iter().map(T::read).collect()
    }

    /// Adds one row at a time to `sum`, so that they need not all be in memory.
    pub async fn fold<T: Columns + 'static, Sum: Send + 'static>(
        self,
        conn: &mut Conn,
        mut sum: Sum,
        add: fn(&mut Sum, T),
    ) -> Result<Sum, Error> {
        let query = self.query(conn);
        conn.run(|raw| {
            Box::pin(async move {
                let mut rows = query.fetch(raw);
                while let Some(row) = rows.try_next().await? {
                    add(&mut sum, T::read(&row)?);
                }
                Ok(sum)
            })
        })
        .await
    }

    /// The row, if there is one.
    pub async fn maybe<T: Columns>(self, conn: &mut Conn) -> Result<Option<T>, Error> {
        Ok(self.all(conn).await?.pop())
    }

    /// The row that there must be.
    pub async fn one<T: Columns>(self, conn: &mut Conn) -> Result<T, Error> {
        Ok(self.maybe(conn).await?.ok_or(sqlx::Error::RowNotFound)?)
    }

    fn fill<const N: usize>(
        mut self,
        groups: impl IntoIterator<Item = [Value; N]>,
        open: &str,
        close: &str,
    ) -> Self {
        let mut places = Vec::new();
        for group in groups {
            let group = group.map(|value| {
                self.values.push(value);
                format!("${}", self.values.len())
            });
            places.push(format!("{open}{}{close}", group.join(",")));
        }
        self.text = self.text.replace("{}", &places.join(",")).into();
        self
    }

    fn query(self, conn: &Conn) -> Query<'static, Any, AnyArguments> {
        let text = match conn.is_sqlite() {
            true => self.text.replace("FOR UPDATE", "").replace("SKIP LOCKED", ""),
            false => self.text.into_owned(),
        };
        self.values.into_iter().fold(sqlx::query(AssertSqlSafe(text)), |query, value| match value {
            Value::Integer(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
        })
    }
}
