//! A connection on loan from the pool.
//!
//! The pool is `deadpool`'s. That of `sqlx` pings each connection that comes back, which costs a round
//! trip for every use, and has no time limit.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use deadpool::managed::{self, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult};
use futures::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use holdproof_records::Timestamp;
use sqlx::{AnyConnection, Connection, Executor};
use tokio::time::timeout;

use super::{
    postgres::{self, Backend, Postgres},
    sqlite::{self, Sqlite},
};
use crate::Clock;

const CLOSING: Duration = Duration::from_secs(30);

pub(super) type Pool = managed::Pool<Engine>;

#[derive(Debug)]
pub(super) enum Engine {
    Sqlite(Sqlite),
    Postgres(Postgres),
}

#[derive(Debug)]
pub(super) struct Session {
    raw: AnyConnection,
    backend: Option<Backend>,
    /// When it last answered.
    used: Instant,
}

/// What queries run on: a connection from [`Db::read`](super::Db::read), or a transaction from
/// [`Db::write`](super::Db::write).
pub struct Conn {
    /// Absent once it has been found silent, and while it is dropped.
    session: Option<Object<Engine>>,
    /// False from the start of a statement until it has succeeded.
    settled: bool,
    in_transaction: bool,
    pool: Pool,
    clock: Arc<dyn Clock>,
}

pub(super) fn pool(engine: Engine) -> Pool {
    let size = if matches!(engine, Engine::Sqlite(_)) { 4 } else { 12 };
    let pool = Pool::builder(engine).max_size(size).queue_mode(QueueMode::Lifo).build();
    pool.expect("only a time limit needs a runtime")
}

/// Ends the idle connections in good order. Any on loan are dropped when they come back.
pub(super) async fn close(pool: &Pool) {
    let idle = pool.retain(|_, _| false).removed;
    pool.close();
    _ = timeout(CLOSING, join_all(idle.into_iter().map(|session| session.raw.close()))).await;
}

impl managed::Manager for Engine {
    type Type = Session;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<Session> {
        let (raw, backend) = match self {
            Self::Sqlite(sqlite) => (sqlite.connect().await?, None),
            Self::Postgres(postgres) => postgres.connect().await.map(|(a, b)| (a, Some(b)))?,
        };
        Ok(Session { raw, backend, used: Instant::now() })
    }

    async fn recycle(&self, session: &mut Session, _: &Metrics) -> RecycleResult<sqlx::Error> {
        let (Self::Postgres(postgres), Some(backend)) = (self, &session.backend) else {
            return Ok(());
        };
        let alive = postgres.is_alive(&mut session.raw, backend, session.used).await;
        alive.then_some(()).ok_or(RecycleError::message("it does not answer"))
    }
}

impl Conn {
    pub(super) async fn take(pool: &Pool, clock: Arc<dyn Clock>) -> sqlx::Result<Self> {
        let patience = match pool.manager() {
            Engine::Sqlite(_) => sqlite::PATIENCE,
            Engine::Postgres(it) => postgres::PATIENCE.max(it.patience),
        };
        // Boxed, or every future that reads would have room for making a connection.
        let session = match timeout(patience, pool.get().boxed()).await {
            Ok(Ok(session)) => Some(session),
            Ok(Err(PoolError::Backend(error))) => return Err(error),
            Ok(Err(_)) => return Err(sqlx::Error::PoolClosed),
            Err(_) => return Err(sqlx::Error::PoolTimedOut),
        };
        Ok(Self { session, settled: true, in_transaction: false, pool: pool.clone(), clock })
    }

    /// The time on the party's [clock](super::Db::with_clock).
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// Runs a statement, for as long as the server works on it.
    pub(super) async fn run<T, E: From<sqlx::Error>>(
        &mut self,
        statement: impl FnOnce(&mut AnyConnection) -> BoxFuture<'_, Result<T, E>>,
    ) -> Result<T, E> {
        self.settled = false;
        let Session { raw, backend, used } =
            self.session.as_deref_mut().ok_or(sqlx::Error::PoolClosed)?;
        let result = match (self.pool.manager(), backend) {
            (Engine::Postgres(postgres), Some(backend)) => tokio::select! {
                biased;
                result = statement(raw) => Ok(result),
                silent = postgres.until_silent(backend).boxed() => Err(silent),
            },
            _ => Ok(statement(raw).await),
        };
        *used = Instant::now();
        let result = result.inspect_err(|_| self.discard())?;
        self.settled = result.is_ok();
        result
    }

    pub(super) async fn begin(&mut self, statement: &'static str) -> sqlx::Result<()> {
        self.in_transaction = true;
        self.run(|raw| raw.execute(statement)).await.map(drop)
    }

    /// Commits or rolls back.
    pub(super) async fn end(&mut self, statement: &'static str) -> sqlx::Result<()> {
        self.run(|raw| raw.execute(statement)).await.map(|_| self.in_transaction = false)
    }

    pub(super) fn is_sqlite(&self) -> bool {
        matches!(self.pool.manager(), Engine::Sqlite(_))
    }

    fn discard(&mut self) {
        drop(self.session.take().map(Object::take));
    }
}

/// Nobody inherits a transaction, or a socket in doubt. SQLite has no socket, and on a full disk its
/// file might not open again.
impl Drop for Conn {
    fn drop(&mut self) {
        if self.in_transaction || !(self.settled || self.is_sqlite()) {
            self.discard();
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::{
        db::{Db, Schema},
        sql,
    };

    async fn open(folder: &tempfile::TempDir) -> Db {
        let schema =
            Schema { name: "test", migrations: &["CREATE TABLE t (n BIGINT PRIMARY KEY)"] };
        Db::sqlite(&folder.path().join("db"), &schema).await.unwrap()
    }

    async fn rows(db: &Db) -> Vec<u64> {
        sql!("SELECT n FROM t").all(&mut db.read().await.unwrap()).await.unwrap()
    }

    #[tokio::test]
    async fn one_statement_after_another_takes_one_connection() {
        let folder = tempfile::tempdir().unwrap();
        let db = open(&folder).await;
        db.run(sql!("INSERT INTO t VALUES (1)")).await.unwrap();
        db.write().await.unwrap().commit().await.unwrap();
        assert!(db.run(sql!("INSERT INTO t VALUES (1)")).await.is_err());
        assert_eq!((db.pool.status().size, rows(&db).await), (1, vec![1]));
    }

    #[tokio::test]
    async fn nobody_inherits_a_transaction_that_was_left_open() {
        let folder = tempfile::tempdir().unwrap();
        let db = open(&folder).await;
        let mut conn = db.read().await.unwrap();
        conn.begin("BEGIN").await.unwrap();
        sql!("INSERT INTO t VALUES (1)").run(&mut conn).await.unwrap();
        drop(conn);
        let mut tx = db.write().await.unwrap();
        sql!("INSERT INTO t VALUES (2)").run(&mut tx).await.unwrap();
        drop(tx);
        db.run(sql!("INSERT INTO t VALUES (3)")).await.unwrap();
        db.close().await;
        assert!(!folder.path().join("db-wal").exists());
        assert_eq!(rows(&open(&folder).await).await, [3]);
    }
}
