//! A service's database, seen from outside.

use std::path::PathBuf;

use sqlx::{AnyConnection, AssertSqlSafe, Connection, Row};

use super::{block_on, provided, unique};

#[derive(Clone)]
pub(crate) struct Database {
    pub(crate) url: String,
}

impl Database {
    pub(crate) fn new(sqlite: PathBuf, postgres: bool) -> Self {
        if !postgres {
            return Self { url: format!("sqlite://{}", sqlite.display()) };
        }
        Self::on(&provided("TEST_POSTGRES"))
    }

    /// A new one, on this Postgres server.
    pub(crate) fn on(server: &str) -> Self {
        let name = unique();
        Self { url: format!("{server}/postgres") }.run(&format!("CREATE DATABASE {name}"));
        Self { url: format!("{server}/{name}") }
    }

    pub(crate) fn run(&self, statement: &str) {
        self.rows(statement);
    }

    /// Runs `first` in a transaction, then `meanwhile`, then the statement that it gives.
    pub(crate) fn holding(&self, first: &str, meanwhile: impl FnOnce() -> String) {
        let mut conn = self.connect();
        let mut run = |text: &str| {
            block_on(sqlx::query(AssertSqlSafe(text)).execute(&mut conn)).map(drop).unwrap()
        };
        ["BEGIN", first].into_iter().for_each(&mut run);
        [&meanwhile(), "COMMIT"].into_iter().for_each(run);
    }

    pub(crate) fn number(&self, query: &str) -> i64 {
        self.numbers(query)[0]
    }

    pub(crate) fn numbers(&self, query: &str) -> Vec<i64> {
        self.rows(query).iter().map(|row| row.get(0)).collect()
    }

    pub(crate) fn blobs(&self, query: &str) -> Vec<Vec<u8>> {
        self.rows(query).iter().map(|row| row.get(0)).collect()
    }

    pub(crate) fn pairs(&self, query: &str) -> Vec<(Vec<u8>, Vec<u8>)> {
        self.rows(query).iter().map(|row| (row.get(0), row.get(1))).collect()
    }

    /// Every text and blob in every table.
    pub(crate) fn dump(&self) -> Vec<u8> {
        let tables = if self.url.starts_with("sqlite") {
            "SELECT name FROM sqlite_master WHERE type = 'table'"
        } else {
            "SELECT CAST(tablename AS TEXT) FROM pg_tables WHERE schemaname = 'public'"
        };
        let mut dump = Vec::new();
        let tables = self.rows(tables).into_iter().map(|row| row.get::<String, _>(0));
        for table in tables.filter(|table| !table.ends_with("_migrations")) {
            for row in self.rows(&format!("SELECT * FROM {table}")) {
                for column in 0..row.len() {
                    dump.extend(row.try_get::<Vec<u8>, _>(column).unwrap_or_default());
                    dump.extend(row.try_get::<String, _>(column).unwrap_or_default().bytes());
                }
            }
        }
        dump
    }

    fn connect(&self) -> AnyConnection {
        sqlx::any::install_default_drivers();
        block_on(AnyConnection::connect(&self.url)).unwrap()
    }

    fn rows(&self, query: &str) -> Vec<sqlx::any::AnyRow> {
        let mut conn = self.connect();
        block_on(async {
            let rows = sqlx::query(AssertSqlSafe(query)).fetch_all(&mut conn).await.unwrap();
            conn.close().await.unwrap();
            rows
        })
    }
}
