//! Handing a connection from one statement to the next.
//!
//! `sqlx` opens connections, and tests each that comes back to it. That is a round trip for every
//! use, and a caller who asks meanwhile has another opened. So one whose last statement went well
//! is kept here, and only the others go back.

use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use holdproof_records::Timestamp;
use sqlx::{Any, AnyConnection, AnyPool, Connection, Executor, pool::PoolConnection};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Clock;

/// A connection that was used this lately is not tested.
const FRESH: Duration = Duration::from_millis(200);

type Spare = (Instant, PoolConnection<Any>);

#[derive(Debug)]
pub(super) struct Pool {
    source: AnyPool,
    /// As many as `source` has connections, so nobody waits there for one that is spare here.
    places: Arc<Semaphore>,
    spare: Mutex<Vec<Spare>>,
}

/// What queries run on: a connection from [`Db::read`](super::Db::read), or a transaction from
/// [`Db::write`](super::Db::write).
pub struct Conn {
    /// Absent only while it is dropped.
    inner: Option<PoolConnection<Any>>,
    /// False from the start of a statement until it has succeeded.
    settled: bool,
    in_transaction: bool,
    pool: Arc<Pool>,
    clock: Arc<dyn Clock>,
    _place: Arc<OwnedSemaphorePermit>,
}

impl Pool {
    pub(super) fn new(source: AnyPool) -> Arc<Self> {
        let places = Semaphore::new(source.options().get_max_connections() as usize).into();
        Arc::new(Self { source, places, spare: Mutex::default() })
    }

    pub(super) async fn take(self: &Arc<Self>, clock: &Arc<dyn Clock>) -> sqlx::Result<Conn> {
        let take = async {
            let place = self.places.clone().acquire_owned().await;
            let place = Arc::new(place.map_err(|_| sqlx::Error::PoolClosed)?);
            let lend = |inner| Conn {
                inner: Some(inner),
                settled: true,
                in_transaction: false,
                pool: self.clone(),
                clock: clock.clone(),
                _place: place.clone(),
            };
            loop {
                let Some((used, inner)) = self.spare().pop() else { break };
                let mut conn = lend(inner);
                if used.elapsed() < FRESH || conn.ping().await.is_ok() {
                    return Ok(conn);
                }
            }
            self.source.acquire().await.map(lend)
        };
        let patience = self.source.options().get_acquire_timeout();
        tokio::time::timeout(patience, take).await.unwrap_or(Err(sqlx::Error::PoolTimedOut))
    }

    pub(super) async fn close(&self) {
        let closed = self.source.close();
        self.spare().clear();
        closed.await;
    }

    fn spare(&self) -> MutexGuard<'_, Vec<Spare>> {
        self.spare.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Giving them back would take a runtime, and there may be none by now.
impl Drop for Pool {
    fn drop(&mut self) {
        self.spare().drain(..).for_each(|(_, inner)| drop(inner.detach()));
    }
}

impl Conn {
    /// The time on the party's [clock](super::Db::with_clock).
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The connection, for one statement. Pass its result to [`Self::settle`].
    pub(super) fn start(&mut self) -> &mut AnyConnection {
        self.settled = false;
        self.inner.as_mut().expect("it has not been dropped")
    }

    pub(super) fn settle<T, E>(&mut self, result: Result<T, E>) -> Result<T, E> {
        self.settled = result.is_ok();
        result
    }

    pub(super) async fn begin(&mut self, statement: &'static str) -> sqlx::Result<()> {
        self.in_transaction = true;
        self.execute(statement).await
    }

    /// Commits or rolls back.
    pub(super) async fn end(&mut self, statement: &'static str) -> sqlx::Result<()> {
        self.execute(statement).await.inspect(|()| self.in_transaction = false)
    }

    pub(super) fn is_sqlite(&self) -> bool {
        self.inner.as_ref().is_some_and(|inner| inner.backend_name() == "SQLite")
    }

    async fn execute(&mut self, statement: &'static str) -> sqlx::Result<()> {
        let result = self.start().execute(statement).await;
        self.settle(result).map(drop)
    }

    async fn ping(&mut self) -> sqlx::Result<()> {
        let result = self.start().ping().await;
        self.settle(result)
    }
}

impl Drop for Conn {
    fn drop(&mut self) {
        let (Some(mut inner), mut spare) = (self.inner.take(), self.pool.spare()) else { return };
        if self.in_transaction {
            // `sqlx` does not know of the transaction, and would let the next caller into it.
            inner.close_on_drop();
        } else if self.settled && !self.pool.source.is_closed() {
            spare.push((Instant::now(), inner));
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
        assert_eq!((rows(&db).await, db.pool.source.size()), (vec![1], 1));
        assert!(db.run(sql!("INSERT INTO t VALUES (1)")).await.is_err());
        assert!(
            db.pool.spare().is_empty(),
            "one that has failed is tested before it is used again"
        );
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
        assert_eq!(rows(&open(&folder).await).await, [3]);
    }
}
