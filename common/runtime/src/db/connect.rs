//! Opening a database, waiting for it, and bringing its tables up to date.

use std::{fs::OpenOptions, os::unix::fs::OpenOptionsExt, path::Path, sync::Arc, time::Duration};

use sqlx::{
    AnyConnection, AssertSqlSafe, Connection, Executor, SqlSafeStr,
    any::AnyPoolOptions,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
};
use tokio::sync::mpsc;
use url::Url;

use super::{Db, Pool};
use crate::{Error, SystemClock};

const PATIENCE: Duration = Duration::from_secs(10);
/// `secure_delete` overwrites what is deleted, such as an audit key after a revocation.
const SQLITE_SETUP: &str = "PRAGMA busy_timeout = 30000; PRAGMA journal_mode = WAL; \
                            PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";
/// Every statement is written to go by an index. The planner keeps a plan that it made while a table
/// was empty, and would go on reading all of it until its statistics caught up.
const POSTGRES_SETUP: &str = "SET enable_seqscan = off; SET jit = off";

/// A party's tables.
#[derive(Clone, Copy, Debug)]
pub struct Schema {
    /// Names the table that records which migrations have run.
    pub name: &'static str,
    /// In order. Once released, a migration never changes: its checksum is on record.
    pub migrations: &'static [&'static str],
}

impl Db {
    /// Opens the database at `url`. One that is not there yet is waited for.
    pub async fn open(url: &str, password: Option<&str>, schema: &Schema) -> Result<Self, Error> {
        if let Some(path) = url.strip_prefix("sqlite:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            return Self::sqlite(Path::new(path.split('?').next().unwrap_or(path)), schema).await;
        }
        let mut url = Url::parse(url)
            .ok()
            .filter(|url| matches!(url.scheme(), "postgres" | "postgresql"))
            .ok_or_else(|| {
                Error::setting("database", "write postgres://user@host/database or sqlite://PATH")
            })?;
        if let Some(password) = password {
            url.query_pairs_mut().append_pair("password", password);
        }
        sqlx::any::install_default_drivers();
        wait_for(url.as_str()).await?;
        let options =
            AnyPoolOptions::new().max_connections(12).acquire_timeout(PATIENCE).after_connect(
                |conn, _| Box::pin(async { conn.execute(POSTGRES_SETUP).await.map(drop) }),
            );
        let pool = Pool::new(options.connect(url.as_str()).await.map_err(super::Error::from)?);
        migrated(Self { pool, writer: None, file: None, clock: Arc::new(SystemClock) }, schema)
            .await
    }

    /// Opens or creates an SQLite database that only this user can read.
    pub async fn sqlite(path: &Path, schema: &Schema) -> Result<Self, Error> {
        // Closing a handle drops every lock that this process has on the file, so a database that
        // exists is left to SQLite.
        if !path.exists() {
            let mut options = OpenOptions::new();
            options.append(true).create(true).mode(0o600).open(path).map_err(Error::at(path))?;
        }
        let path = path.canonicalize().map_err(Error::at(path))?;
        let file = Url::from_file_path(&path).ok().filter(|_| path.to_str().is_some());
        let file =
            file.ok_or_else(|| Error::Invalid(format!("{} is not UTF-8", path.display())))?;
        sqlx::any::install_default_drivers();
        // The pool would retry a file that is no database until its time ran out, and not say why.
        let (complain, mut complaints) = mpsc::channel(1);
        let pool = AnyPoolOptions::new()
            .max_connections(4)
            .test_before_acquire(false)
            .acquire_timeout(Duration::from_secs(60))
            .after_connect(move |conn, _| {
                let complain = complain.clone();
                Box::pin(async move {
                    let set_up = conn.execute(SQLITE_SETUP).await.map(drop);
                    set_up.inspect_err(|error| _ = complain.try_send(error.to_string()))
                })
            });
        let url = format!("sqlite://{}", file.path());
        let pool = tokio::select! {
            pool = pool.connect(&url) => pool.map_err(|error| error.to_string()),
            Some(complaint) = complaints.recv() => Err(complaint),
        };
        let pool = pool
            .map(Pool::new)
            .map_err(|why| Error::Invalid(format!("{}: {why}", path.display())))?;
        let (writer, file) = (Some(Arc::default()), Some(path.into()));
        migrated(Self { pool, writer, file, clock: Arc::new(SystemClock) }, schema).await
    }
}

/// Waits while Postgres is absent or starting. If it refuses us, waiting will not help.
async fn wait_for(url: &str) -> Result<(), Error> {
    let mut pause = Duration::from_millis(250);
    loop {
        let attempt = tokio::time::timeout(PATIENCE, AnyConnection::connect(url)).await;
        match attempt.unwrap_or(Err(sqlx::Error::PoolTimedOut)) {
            Ok(conn) => return Ok(conn.close().await.map_err(super::Error::from)?),
            Err(error) if passes_with_time(&error) => {
                tracing::warn!(%error, "waiting for the database");
                tokio::time::sleep(pause).await;
                pause = (pause * 2).min(Duration::from_secs(3));
            }
            Err(error) => {
                let problem =
                    format!("{error}; check the role, its password and the database name");
                return Err(Error::setting("database", problem));
            }
        }
    }
}

fn passes_with_time(error: &sqlx::Error) -> bool {
    match error {
        // Class 57 is starting up or shutting down, and 53 is out of connections or space.
        sqlx::Error::Database(error) => {
            error.code().is_some_and(|code| code.starts_with("57") || code.starts_with("53"))
        }
        error => matches!(
            error,
            sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut | sqlx::Error::Protocol(_)
        ),
    }
}

async fn migrated(db: Db, schema: &Schema) -> Result<Db, Error> {
    let mut conn = db.read().await?;
    let bytes = if conn.is_sqlite() { "BLOB" } else { "BYTEA" };
    let migrations = (1..).zip(schema.migrations).map(|(version, text)| {
        let text = AssertSqlSafe(text.replace("BYTEA", bytes)).into_sql_str();
        Migration::new(version, schema.name.into(), MigrationType::Simple, text, false)
    });
    let mut migrator = Migrator::with_migrations(migrations.collect());
    migrator.dangerous_set_table_name(format!("{}_migrations", schema.name));
    let result = migrator.run_direct(None, conn.start(), false).await;
    conn.settle(result).map(|()| db).map_err(|error| match error {
        MigrateError::VersionMissing(_) => {
            Error::Invalid("the database was written by a newer release; upgrade Holdproof".into())
        }
        error => Error::Invalid(format!("cannot bring the database up to date: {error}")),
    })
}
