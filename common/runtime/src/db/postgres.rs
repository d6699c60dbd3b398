//! Connecting to Postgres, and noticing when a connection has gone silent.
//!
//! After a failover, open connections may neither answer nor close. No fixed time limit can tell that
//! from a statement that is only long, so a new connection asks the server which of the two it is.

use std::{
    fmt,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Executor, Row};
use tokio::time::{sleep, timeout};
use url::Url;

use crate::Error;

/// For opening a connection, unless the URL says, and for getting one from the pool.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// A connection that was used this lately is not tested.
const FRESH: Duration = Duration::from_millis(200);
const PING: Duration = Duration::from_secs(2);
/// How often the server is asked about a statement that has not ended.
const ASK_EVERY: Duration = Duration::from_secs(4);
/// So long without the server being seen to work on a statement, and its connection counts as silent.
const SILENCE: Duration = Duration::from_secs(11);

/// Every statement is written to go by an index. The planner keeps a plan that it made while a table
/// was empty, and would go on reading all of it until its statistics caught up.
///
/// No transaction waits for a peer or a store. So one that stands idle has lost its client, and must
/// let go of its locks. So has a reply that cannot be sent.
const SET_UP: &str = "SET enable_seqscan = off; SET jit = off; \
                      SET idle_in_transaction_session_timeout = '20s'; SET tcp_user_timeout = '20s'";
/// Names a row of `pg_stat_activity`. After a failover, the process id alone may be another's.
const BACKEND: &str = "CONCAT(pid, ' ', EXTRACT(EPOCH FROM backend_start))";

const POOLING: &str = "PgBouncer needs `pool_mode = session`, since each connection keeps its own \
                       settings, prepared statements and locks";

pub(super) struct Postgres {
    url: Url,
    pub(super) patience: Duration,
    /// When an idle connection last failed its test, and when a busy one was last given up.
    failed_test: Latest,
    gave_up: Latest,
}

/// The server's end of one connection.
#[derive(Debug)]
pub(super) struct Backend {
    name: String,
    opened: Instant,
}

#[derive(Default)]
struct Latest(Mutex<Option<Instant>>);

impl Postgres {
    pub(super) fn new(url: Url, patience: Duration) -> Self {
        Self { url, patience, failed_test: Latest::default(), gave_up: Latest::default() }
    }

    #[cfg(test)]
    pub(super) fn url(&self) -> &Url {
        &self.url
    }

    /// Waits while the server is absent, starting or a standby. If it refuses us, waiting will not help.
    pub(super) async fn connect(&self) -> sqlx::Result<(AnyConnection, Backend)> {
        let mut pause = Duration::from_millis(50);
        loop {
            let attempt = timeout(self.patience, self.connect_once()).await;
            match attempt.unwrap_or_else(|_| Err(io_error("it does not answer"))) {
                Err(error) if passes_with_time(&error) => {
                    tracing::warn!(%error, "waiting for the database");
                    sleep(pause).await;
                    pause = (pause * 2).min(Duration::from_secs(2));
                }
                result => return result,
            }
        }
    }

    /// Waits for the server, and makes sure that a connection to it is a session of our own.
    pub(super) async fn check(&self) -> Result<(), Error> {
        let (mut first, _) = self.connect().await.map_err(refused)?;
        // With room for one connection alone, there is none to be mixed up with.
        let Ok(Ok((mut second, _))) = timeout(self.patience, self.connect_once()).await else {
            return Ok(());
        };
        let turns = async {
            // A pooler must now give `first` another backend than `second` has just taken.
            let before = backend_of(&mut first).await?;
            second.execute("BEGIN").await?;
            let (other, after) = (backend_of(&mut second).await?, backend_of(&mut first).await?);
            second.execute("ROLLBACK").await?;
            sqlx::Result::Ok(before == after && before != other)
        };
        let is_own = timeout(self.patience, turns).await;
        _ = timeout(PING, async { tokio::join!(first.close(), second.close()) }).await;
        match is_own {
            Ok(Ok(true)) => Ok(()),
            Ok(Err(error)) => Err(refused(error)),
            Ok(Ok(false)) | Err(_) => Err(Error::setting(
                "database",
                format!("its connections are shared between transactions; {POOLING}"),
            )),
        }
    }

    /// Whether a connection that has been idle since it was last `used` still works. When one does
    /// not, those that were idle beside it are not waited for.
    pub(super) async fn is_alive(
        &self,
        raw: &mut AnyConnection,
        backend: &Backend,
        used: Instant,
    ) -> bool {
        if self.failed_test.is_after(used) || self.gave_up.is_after(backend.opened) {
            return false;
        }
        let alive = used.elapsed() < FRESH || matches!(timeout(PING, raw.ping()).await, Ok(Ok(())));
        if !alive {
            self.failed_test.set_now();
        }
        alive
    }

    /// Ends only if the statement that has just been sent to `backend` will never be answered.
    pub(super) async fn until_silent(&self, backend: &Backend) -> sqlx::Error {
        let mut seen_working = Instant::now();
        loop {
            sleep(ASK_EVERY).await;
            // Silent connections may queue for each other's locks, and so be found only one by one.
            if self.gave_up.is_after(backend.opened) {
                break;
            }
            match self.ask_about(backend, "wait_event IS DISTINCT FROM 'ClientRead'").await {
                // A server with no room for the question is alive, at least.
                Ok(true) | Err(sqlx::Error::Database(_)) => seen_working = Instant::now(),
                _ if seen_working.elapsed() >= SILENCE => break self.gave_up.set_now(),
                _ => {}
            }
        }
        _ = self.ask_about(backend, "pg_terminate_backend(pid)").await;
        io_error("the connection has gone silent")
    }

    async fn connect_once(&self) -> sqlx::Result<(AnyConnection, Backend)> {
        let (opened, mut raw) = (Instant::now(), AnyConnection::connect(self.url.as_str()).await?);
        // A standby may be behind, and what it lacks would be taken for lost.
        if raw.fetch_one("SELECT pg_is_in_recovery()").await?.try_get(0)? {
            return Err(io_error("it is a standby"));
        }
        raw.execute(SET_UP).await?;
        let name = backend_of(&mut raw).await?;
        Ok((raw, Backend { name, opened }))
    }

    /// Whether the server has `backend`, and `condition` holds for it.
    async fn ask_about(&self, backend: &Backend, condition: &'static str) -> sqlx::Result<bool> {
        let ask = async {
            let mut raw = AnyConnection::connect(self.url.as_str()).await?;
            raw.execute("SET ROLE NONE").await?;
            let text = format!("SELECT {condition} FROM pg_stat_activity WHERE {BACKEND} = $1");
            let holds = sqlx::query_scalar(AssertSqlSafe(text)).bind(backend.name.clone());
            let holds = holds.fetch_optional(&mut raw).await?;
            raw.close().await.map(|()| holds == Some(true))
        };
        timeout(ASK_EVERY, ask).await.unwrap_or_else(|_| Err(io_error("it does not answer")))
    }
}

/// The URL may have a password in it.
impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Postgres")
    }
}

impl Latest {
    fn set_now(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    fn is_after(&self, time: Instant) -> bool {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) > Some(time)
    }
}

/// Prepares no statement, so it works through any pooler. Only the role that logged in can see its
/// own backends, whichever it has been set to act as.
async fn backend_of(raw: &mut AnyConnection) -> sqlx::Result<String> {
    let text = format!(
        "SET LOCAL ROLE NONE; SELECT {BACKEND} FROM pg_stat_activity WHERE pid = pg_backend_pid()"
    );
    raw.fetch_all(AssertSqlSafe(text)).await?.pop().ok_or(sqlx::Error::RowNotFound)?.try_get(0)
}

fn io_error(words: &'static str) -> sqlx::Error {
    std::io::Error::other(words).into()
}

fn passes_with_time(error: &sqlx::Error) -> bool {
    match error {
        // Class 57 is starting up or shutting down, and 53 is out of connections or space. PgBouncer
        // has one code for all that goes wrong.
        sqlx::Error::Database(error) => {
            let transient =
                ["server login has been failing", "cannot connect", "no more connections"];
            error.code().is_some_and(|code| code.starts_with("57") || code.starts_with("53"))
                || transient.iter().any(|words| error.message().contains(words))
        }
        error => matches!(error, sqlx::Error::Io(_) | sqlx::Error::Protocol(_)),
    }
}

/// Says what the server has against us, and what to do about it.
pub(super) fn refused(error: sqlx::Error) -> Error {
    let (words, code) = match error.as_database_error() {
        Some(error) => (error.message().to_owned(), error.code().unwrap_or_default().into_owned()),
        None => (error.to_string(), String::new()),
    };
    let fix = match &*code {
        _ if matches!(error, sqlx::Error::Tls(_)) => {
            "turn TLS on at the server, or correct `sslmode` and `sslrootcert`"
        }
        "08P01" if words.contains("startup parameter") => &format!(
            "add it to PgBouncer's `ignore_startup_parameters`, as the driver always sends \
             `extra_float_digits`; {POOLING}"
        ),
        "08P01" if words.contains("pooling") => POOLING,
        "08P01" | "3D000" if words.contains("database") => "check the database name, or create it",
        "08P01" | "28P01" => "check the role and its password",
        "28000" => "check the role, and that pg_hba.conf lets it in from here, with or without TLS",
        "42501" | "3F000" => {
            "the role must be able to connect, and own the tables that it creates. Make it the \
             database's owner, or run `GRANT CONNECT ON DATABASE name TO role` and, in that \
             database, `GRANT USAGE, CREATE ON SCHEMA public TO role`"
        }
        _ => return Error::setting("database", words),
    };
    Error::setting("database", format!("{words}; {fix}"))
}
