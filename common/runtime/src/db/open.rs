//! Opening a database, and bringing its tables up to date.

use std::{path::Path, sync::Arc};

use futures::FutureExt;
use sqlx::{
    AssertSqlSafe, SqlSafeStr,
    migrate::{MigrateError, Migration, MigrationType, Migrator},
};

use super::{
    Db,
    address::Address,
    conn::{self, Engine},
    postgres,
    sqlite::Sqlite,
};
use crate::{Error, SystemClock};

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
        let postgres = match Address::parse(url, password, |name| std::env::var(name).ok())? {
            Address::Sqlite(path) => return Self::sqlite(&path, schema).await,
            Address::Postgres(postgres) => postgres,
        };
        sqlx::any::install_default_drivers();
        postgres.check().await?;
        let pool = conn::pool(Engine::Postgres(postgres));
        Self { pool, writer: None, file: None, clock: Arc::new(SystemClock) }.migrated(schema).await
    }

    /// Opens or creates an SQLite database that only this user can read.
    pub async fn sqlite(path: &Path, schema: &Schema) -> Result<Self, Error> {
        sqlx::any::install_default_drivers();
        let sqlite = Sqlite::at(path)?;
        let (writer, file) = (Some(Arc::default()), Some(sqlite.path.as_path().into()));
        let pool = conn::pool(Engine::Sqlite(sqlite));
        Self { pool, writer, file, clock: Arc::new(SystemClock) }.migrated(schema).await
    }

    async fn migrated(self, schema: &Schema) -> Result<Self, Error> {
        let mut conn = self.read().await.map_err(|error| match (error, self.file()) {
            (super::Error::Engine(why), Some(path)) => {
                Error::Invalid(format!("{}: {why}", path.display()))
            }
            (error, _) => error.into(),
        })?;
        let bytes = if conn.is_sqlite() { "BLOB" } else { "BYTEA" };
        let migrations = (1..).zip(schema.migrations).map(|(version, text)| {
            let text = AssertSqlSafe(text.replace("BYTEA", bytes)).into_sql_str();
            Migration::new(version, schema.name.into(), MigrationType::Simple, text, false)
        });
        let mut migrator = Migrator::with_migrations(migrations.collect());
        migrator.dangerous_set_table_name(format!("{}_migrations", schema.name));
        match conn
            .run(|raw| async move { migrator.run_direct(None, raw, false).await }.boxed())
            .await
        {
            Ok(()) => Ok(self),
            Err(MigrateError::VersionMissing(_)) => Err(Error::Invalid(
                "the database was written by a newer release; upgrade Holdproof".into(),
            )),
            Err(MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _))
                if !conn.is_sqlite() =>
            {
                Err(postgres::refused(error))
            }
            Err(error) => {
                Err(Error::Invalid(format!("cannot bring the database up to date: {error}")))
            }
        }
    }
}
