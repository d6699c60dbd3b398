//! The home's copy of a collection's indexes and listings, in a form that is quick to search.
//!
//! Each row is a fact about a stripe, and stays true whether or not a head has that stripe. So
//! processes with different heads share the file, and each sees only what its own head has. Nothing
//! is only here: a file that is damaged or missing is made again.

use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
    time::Duration,
};

use holdproof_proto::v1 as pb;
use holdproof_records::{Digest, FileId};
use holdproof_runtime::files;
use prost::Message;
use rusqlite::{
    Connection, OptionalExtension, Transaction, TransactionBehavior, config::DbConfig, params,
};

use super::{pack::pieces_of, piece::PieceId};
use crate::{error::Error, volume::stripes::StripeId};

/// Another process holds the lock for as long as it takes to add one index, or to prune.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// The file's name has the version of this layout. `user_version` counts the times it was pruned.
const SCHEMA: &str = "
    PRAGMA cache_size = -24000;
    CREATE TABLE IF NOT EXISTS indexes (first BLOB PRIMARY KEY) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS listed (
        index_first BLOB, stripe INTEGER, PRIMARY KEY (index_first, stripe)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS stripes (
        number INTEGER PRIMARY KEY AUTOINCREMENT, first BLOB UNIQUE, volume INTEGER,
        written INTEGER, wire BLOB
    );
    CREATE TABLE IF NOT EXISTS pieces (
        id BLOB, stripe INTEGER, frame_start INTEGER, frame_len INTEGER, frame_size INTEGER,
        start INTEGER, len INTEGER, PRIMARY KEY (id, stripe)
    ) WITHOUT ROWID;
    CREATE TABLE IF NOT EXISTS packs (
        first BLOB, number INTEGER, digest BLOB, content BLOB, UNIQUE (first, number)
    );
    CREATE TABLE IF NOT EXISTS found_whole (copy BLOB PRIMARY KEY, versions BLOB);
    CREATE TEMP TABLE live (stripe INTEGER PRIMARY KEY, volume INTEGER);
    CREATE INDEX temp.live_by_volume ON live (volume);
    CREATE TEMP TABLE live_indexes (first BLOB PRIMARY KEY);";

pub(super) struct Cache {
    db: Connection,
    /// Absent if it is this process's own.
    path: Option<PathBuf>,
    /// How often it had been pruned when a head was last adopted.
    pruned: i64,
}

/// Where a copy of a piece is.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Place {
    pub(super) stripe: pb::Stripe,
    /// Its frame, in the stripe's content.
    pub(super) frame: Range<u64>,
    /// The size of that when expanded, if it is compressed.
    pub(super) size: Option<u32>,
    /// The piece, in the frame.
    pub(super) piece: Range<usize>,
}

/// A set of ids that may outgrow memory, in a temporary file.
pub(super) struct Marks(Connection);

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Cache(error.to_string())
    }
}

impl Cache {
    pub(super) fn open(home: &Path, collection: FileId) -> Result<Self, Error> {
        let path = Self::path(home, collection);
        let open = || {
            files::create_private_dir(files::parent(&path))?;
            Self::at(Some(path.clone()))
        };
        open().or_else(|_| {
            Self::remove(home, collection);
            open().or_else(|_| Self::at(None))
        })
    }

    pub(super) fn remove(home: &Path, collection: FileId) {
        _ = fs::remove_file(Self::path(home, collection));
    }

    /// Throws the file away, and goes on with an empty one of its own. False if that has been done.
    pub(super) fn distrust(&mut self) -> Result<bool, Error> {
        let Some(path) = self.path.take() else { return Ok(false) };
        _ = fs::remove_file(path);
        *self = Self::at(None)?;
        Ok(true)
    }

    fn path(home: &Path, collection: FileId) -> PathBuf {
        home.join("cache").join(format!("{collection}.v1"))
    }

    pub(super) fn at(path: Option<PathBuf>) -> Result<Self, Error> {
        let db = connect(path.as_deref().unwrap_or(Path::new("")))?;
        db.busy_timeout(LONGEST_WAIT)?;
        db.set_prepared_statement_cache_capacity(32);
        db.execute_batch(SCHEMA)?;
        Ok(Self { db, path, pruned: 0 })
    }

    /// From now on, sees the stripes of these indexes and no others. Gives those that it lacks.
    pub(super) fn adopt<'a>(
        &mut self,
        indexes: &'a [pb::Stripe],
    ) -> Result<Vec<&'a pb::Stripe>, Error> {
        let (tx, mut lacking) = (self.db.transaction()?, Vec::new());
        tx.execute_batch("DELETE FROM live; DELETE FROM live_indexes")?;
        for index in indexes {
            tx.execute("INSERT OR IGNORE INTO live_indexes VALUES (?)", [&index.first])?;
            if !tx
                .prepare_cached("SELECT 1 FROM indexes WHERE first = ?")?
                .exists([&index.first])?
            {
                lacking.push(index);
            }
        }
        tx.execute_batch(
            "INSERT OR IGNORE INTO live SELECT number, volume FROM live_indexes
             JOIN listed ON index_first = live_indexes.first JOIN stripes ON number = stripe",
        )?;
        self.pruned = times_pruned(&tx)?;
        Ok(tx.commit().map(|()| lacking)?)
    }

    /// Whether it may have lost rows that the adopted head has.
    pub(super) fn was_pruned(&self) -> Result<bool, Error> {
        Ok(times_pruned(&self.db)? != self.pruned)
    }

    pub(super) fn add_index(&mut self, first: &[u8], index: &pb::Index) -> Result<(), Error> {
        let (tx, mut rows) = (self.write()?, Vec::new());
        tx.execute("INSERT OR IGNORE INTO indexes VALUES (?)", [first])?;
        for pb::IndexedStripe { stripe, frames, written } in &index.stripes {
            let Some(stripe) = stripe else { continue };
            let insert = "INSERT OR IGNORE INTO stripes VALUES (NULL, ?, ?, ?, ?)";
            let row = params![stripe.first, stripe.volume, *written as i64, stripe.encode_to_vec()];
            let is_new = tx.prepare_cached(insert)?.execute(row)? == 1;
            let (number, mut frame_start) = (tx.last_insert_rowid(), 0);
            let list = "INSERT OR IGNORE INTO listed SELECT ?, number FROM stripes WHERE first = ?";
            tx.prepare_cached(list)?.execute([first, &stripe.first])?;
            for frame in frames.iter().filter(|_| is_new) {
                let size = frame.lengths.iter().copied().fold(0, u32::saturating_add);
                let (size, mut start) = ((!frame.raw).then_some(size), 0u32);
                for (id, len) in pieces_of(frame) {
                    rows.push((id.0, number, frame_start, frame.len, size, start, len));
                    start = start.saturating_add(len);
                }
                frame_start += i64::from(frame.len);
            }
        }
        // In this order, each page of the table is visited once.
        rows.sort_unstable();
        let mut insert = tx.prepare("INSERT OR IGNORE INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?)")?;
        rows.into_iter().try_for_each(|row| insert.execute(row).map(drop))?;
        drop(insert);
        Ok(tx.commit()?)
    }

    /// The newest first.
    pub(super) fn places(&self, id: PieceId) -> Result<Vec<Place>, Error> {
        let mut select = self.db.prepare_cached(
            "SELECT wire, frame_start, frame_len, frame_size, start, len
             FROM pieces CROSS JOIN live USING (stripe) CROSS JOIN stripes ON number = stripe
             WHERE id = ? ORDER BY written DESC, first",
        )?;
        let places = select.query_map([id.0], |row| {
            let (wire, frame, frame_len, size, start, len): (Vec<u8>, u32, u32, _, u32, u32) =
                row.try_into()?;
            let (frame, start) = (u64::from(frame), start as usize);
            let (frame, piece) = (frame..frame + u64::from(frame_len), start..start + len as usize);
            Ok(pb::Stripe::decode(&wire[..]).ok().map(|stripe| Place {
                stripe,
                frame,
                size,
                piece,
            }))
        })?;
        Ok(places.filter_map(Result::transpose).collect::<Result<_, _>>()?)
    }

    /// The same for several pieces. Taking the file's lock costs more than a search does.
    pub(super) fn places_of_each(&self, ids: &[PieceId]) -> Result<Vec<Vec<Place>>, Error> {
        let _reading = self.db.unchecked_transaction()?;
        ids.iter().map(|id| self.places(*id)).collect()
    }

    /// What each stripe that the indexes place in this volume is known by.
    pub(super) fn stripes_in(&self, volume: u32) -> Result<Vec<StripeId>, Error> {
        let select = "SELECT first FROM live JOIN stripes ON number = stripe WHERE live.volume = ?";
        let mut select = self.db.prepare_cached(select)?;
        let firsts = select.query_map([volume], |row| row.get::<_, Vec<u8>>(0))?;
        firsts.map(|first| StripeId::parse(&first?)).collect()
    }

    pub(super) fn pack(&self, first: &[u8], number: u32) -> Option<Vec<u8>> {
        let select = "SELECT digest, content FROM packs WHERE first = ? AND number = ?";
        let row = self.db.query_row(select, params![first, number], |row| row.try_into());
        let (kept, content): ([u8; 32], Vec<u8>) = row.optional().ok()??;
        (kept == digest(first, number, &content)).then_some(content)
    }

    /// If this fails, the pack is only fetched again.
    pub(super) fn add_pack(&self, first: &[u8], number: u32, content: &[u8]) {
        let row = params![first, number, digest(first, number, content), content];
        _ = self.db.execute("INSERT OR REPLACE INTO packs VALUES (?, ?, ?, ?)", row);
    }

    /// The versions at which the volumes of this copy last had all that its head places in them.
    pub(super) fn found_whole(&self, copy: FileId) -> Option<Digest> {
        let select = "SELECT versions FROM found_whole WHERE copy = ?";
        self.db.query_row(select, [copy.0], |row| row.get(0)).ok().map(Digest)
    }

    pub(super) fn set_found_whole(&self, copy: FileId, versions: Digest) -> Result<(), Error> {
        Ok(self
            .db
            .execute("REPLACE INTO found_whole VALUES (?, ?)", params![copy.0, versions.0])
            .map(drop)?)
    }

    /// Drops all that the adopted head does not have, but for the packs of `head` itself.
    pub(super) fn prune(&mut self, head: &[u8]) -> Result<(), Error> {
        let tx = self.write()?;
        tx.execute_batch(
            "DELETE FROM indexes WHERE first NOT IN live_indexes;
             DELETE FROM listed WHERE index_first NOT IN live_indexes",
        )?;
        if tx.execute("DELETE FROM stripes WHERE number NOT IN (SELECT stripe FROM listed)", [])?
            > 0
        {
            tx.execute("DELETE FROM pieces WHERE stripe NOT IN (SELECT number FROM stripes)", [])?;
            tx.pragma_update(None, "user_version", (times_pruned(&tx)? + 1) % (1 << 30))?;
        }
        tx.execute(
            "DELETE FROM packs WHERE first <> ? AND first NOT IN indexes
             AND first NOT IN (SELECT first FROM stripes)",
            [head],
        )?;
        let pruned = times_pruned(&tx)?;
        Ok(tx.commit().map(|()| self.pruned = pruned)?)
    }

    fn write(&mut self) -> rusqlite::Result<Transaction<'_>> {
        self.db.transaction_with_behavior(TransactionBehavior::Immediate)
    }
}

impl Marks {
    pub(super) fn new() -> Result<Self, Error> {
        let db = connect(Path::new(""))?;
        db.execute_batch(
            "PRAGMA cache_size = -48000; PRAGMA journal_mode = OFF;
             CREATE TABLE marks (id BLOB PRIMARY KEY) WITHOUT ROWID; BEGIN",
        )?;
        Ok(Self(db))
    }

    /// Says if it is new.
    pub(super) fn add(&self, id: PieceId) -> Result<bool, Error> {
        Ok(self.0.prepare_cached("INSERT OR IGNORE INTO marks VALUES (?)")?.execute([id.0])? == 1)
    }

    pub(super) fn has(&self, id: PieceId) -> Result<bool, Error> {
        Ok(self.0.prepare_cached("SELECT 1 FROM marks WHERE id = ?")?.exists([id.0])?)
    }
}

/// An empty path is a temporary file.
pub(super) fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let db = Connection::open(path)?;
    // Or else a query is planned anew for each id that it is given.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(db)
}

fn times_pruned(db: &Connection) -> rusqlite::Result<i64> {
    db.pragma_query_value(None, "user_version", |row| row.get(0))
}

fn digest(first: &[u8], number: u32, content: &[u8]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.update(first).update(&number.to_le_bytes()).update(content).finalize().into()
}
