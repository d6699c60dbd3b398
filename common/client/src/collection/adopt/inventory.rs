//! What an adoption knows of each entry, piece and stripe. It may outgrow memory, and so is in a
//! temporary file.
//!
//! A piece is *needed* if the tree that is being made has it. A frame is *live* if it is a needed piece,
//! at the same path and offset. A stripe is *stale* if it is damaged, or has a frame that is not live;
//! audits would fail on it. It is *going* if it is stale, and all its live frames can be read again.

use std::path::Path;

use holdproof_proto::v1::{self as pb, entry::Kind};
use prost::Message;
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

use crate::{
    collection::{cache::connect, pack::first_of, piece::PieceId, place::Piece},
    error::{Error, malformed},
    volume::stripes::StripeId,
};

/// A key is a path with 0 in place of `/`, so that each folder comes just before what is in it.
/// `doubt` is 1 for a piece that is to be compared, and 2 once it has been.
const SCHEMA: &str = "
    PRAGMA cache_size = -48000; PRAGMA journal_mode = OFF;
    CREATE TABLE items (key BLOB PRIMARY KEY, depth INT, state INT, old BLOB, now BLOB) WITHOUT ROWID;
    CREATE TABLE pieces (
        key BLOB, is_new INT, start INT, len INT, size INT, id BLOB, doubt INT DEFAULT 0,
        PRIMARY KEY (key, is_new, start)
    ) WITHOUT ROWID;
    CREATE INDEX doubted ON pieces (doubt) WHERE doubt = 1;
    CREATE TABLE frames (
        key BLOB, start INT, size INT, id BLOB, stripe INT, origin BLOB, PRIMARY KEY (key, start, stripe)
    ) WITHOUT ROWID;
    CREATE TABLE stripes (
        stripe INTEGER PRIMARY KEY, volume INT, first BLOB, is_damaged INT, is_stale INT, is_going INT
    );
    CREATE VIEW needed AS SELECT pieces.*, state FROM pieces JOIN items USING (key)
        WHERE state IN (1, 2, 3) AND is_new = (state = 3);
    CREATE VIEW unplaced AS SELECT * FROM needed AS it WHERE NOT EXISTS (
        SELECT 1 FROM frames JOIN stripes USING (stripe)
        WHERE (key, start, size, id) = (it.key, it.start, it.size, it.id) AND is_going IS NOT 1
    );
    BEGIN";

pub(super) struct Inventory(Connection);

/// What is to become of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// It is in the baseline, and has not been listed so far.
    Unseen = 0,
    /// It stays as the baseline has it, though it has changed, gone, or cannot be read.
    Kept = 1,
    /// It is as it was listed, with any pieces that the baseline has.
    Listed = 2,
    /// It is as it was listed, with new pieces.
    Read = 3,
    /// It has yet to be read.
    Wanted = 4,
    /// It is not in the tree.
    Dropped = 5,
}

/// Its entries have no parts.
#[derive(Clone)]
pub(super) struct Item {
    pub(super) path: Vec<u8>,
    pub(super) state: State,
    /// As the baseline has it.
    pub(super) old: Option<pb::Entry>,
    /// As the place has it.
    pub(super) now: Option<pb::Entry>,
}

impl Item {
    /// The top folder has 0.
    pub(super) fn depth(&self) -> usize {
        depth(&self.path)
    }

    /// What the tree is to have.
    pub(super) fn entry(&self) -> Option<&pb::Entry> {
        match self.state {
            State::Unseen | State::Kept => self.old.as_ref(),
            State::Listed | State::Read => self.now.as_ref(),
            State::Wanted | State::Dropped => None,
        }
    }

    /// Whether it is a folder of the place whose entries count.
    pub(super) fn is_open(&self) -> bool {
        self.state == State::Listed && self.now.as_ref().is_some_and(|it| it.kind() == Kind::Folder)
    }

    fn of(row: &Row<'_>) -> rusqlite::Result<Self> {
        use State::*;
        let entry = |at| {
            Ok::<_, rusqlite::Error>(
                row.get_ref(at)?.as_blob_or_null()?.and_then(|it| pb::Entry::decode(it).ok()),
            )
        };
        let state =
            [Unseen, Kept, Listed, Read, Wanted, Dropped][usize::from(row.get::<_, u8>(1)?)];
        Ok(Self { path: swap(&row.get::<_, Vec<u8>>(0)?), state, old: entry(2)?, now: entry(3)? })
    }
}

impl Inventory {
    pub(super) fn new() -> Result<Self, Error> {
        let db = connect(Path::new(""))?;
        db.set_prepared_statement_cache_capacity(32);
        db.execute_batch(SCHEMA)?;
        Ok(Self(db))
    }

    pub(super) fn put(&self, item @ Item { path, state, old, now }: &Item) -> Result<(), Error> {
        let [old, now] = [old, now].map(|entry| entry.as_ref().map(Message::encode_to_vec));
        let row = params![swap(path), item.depth() as i64, *state as u8, old, now];
        self.run("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?)", row)
    }

    pub(super) fn get(&self, path: &[u8]) -> Result<Option<Item>, Error> {
        let mut select =
            self.0.prepare_cached("SELECT key, state, old, now FROM items WHERE key = ?")?;
        Ok(select.query_row([swap(path)], Item::of).optional()?)
    }

    /// The one after `last` in the order of a walk, or the top folder.
    pub(super) fn next(&self, last: Option<&Item>) -> Result<Option<Item>, Error> {
        let Some(last) = last else { return self.get(b"") };
        let select = "SELECT key, state, old, now FROM items WHERE key > ? ORDER BY key LIMIT 1";
        Ok(self.0.prepare_cached(select)?.query_row([swap(&last.path)], Item::of).optional()?)
    }

    /// The names that the place has in a folder.
    pub(super) fn names_in(&self, folder: &Item) -> Result<Vec<Vec<u8>>, Error> {
        let (select, (after, before)) = (
            "SELECT key FROM items WHERE key > ? AND key < ? AND depth = ? AND now NOT NULL",
            below(&folder.path),
        );
        let name = |row: &Row<'_>| Ok(row.get::<_, Vec<u8>>(0)?.split_off(after.len()));
        self.all(select, params![after, before, folder.depth() as i64 + 1], name)
    }

    /// Whether it has nothing but the top folder.
    pub(super) fn is_empty(&self) -> Result<bool, Error> {
        Ok(!self.0.prepare("SELECT 1 FROM items WHERE depth > 0")?.exists([])?)
    }

    /// Whether the baseline has entries at its top, and the place none of those.
    pub(super) fn lacks_all_at_top(&self) -> Result<bool, Error> {
        let select =
            "SELECT COUNT(*) > 0 AND COUNT(now) = 0 FROM items WHERE depth = 1 AND old NOT NULL";
        Ok(self.0.query_row(select, [], |row| row.get(0))?)
    }

    /// For a folder that cannot be listed.
    pub(super) fn keep_all_below(&self, path: &[u8]) -> Result<(), Error> {
        self.run("UPDATE items SET state = 1 WHERE key > ? AND key < ? AND state = 0", below(path))
    }

    /// Goes back to the baseline.
    pub(super) fn revert(&self) -> Result<(), Error> {
        self.run("UPDATE items SET state = CASE WHEN old IS NULL THEN 5 ELSE 2 END", [])
    }

    pub(super) fn add_piece(&self, Piece { range, id }: &Piece, is_new: bool) -> Result<(), Error> {
        let row = params![
            swap(&range.path),
            is_new,
            range.offset as i64,
            range.len,
            range.size as i64,
            id.0
        ];
        self.run("INSERT OR REPLACE INTO pieces VALUES (?, ?, ?, ?, ?, ?, 0)", row)
    }

    /// Those of the baseline, for what is no longer a file.
    pub(super) fn drop_pieces(&self, path: &[u8]) -> Result<(), Error> {
        self.run("DELETE FROM pieces WHERE key = ? AND is_new = 0", [swap(path)])
    }

    /// Goes through the needed pieces of a file, in order.
    pub(super) fn each_piece(
        &self,
        path: &[u8],
        mut each: impl FnMut(Piece) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let select = "SELECT key, start, len, size, id FROM needed WHERE key = ? ORDER BY start";
        self.0.prepare_cached(select)?.query_map([swap(path)], piece)?.try_for_each(|it| each(it?))
    }

    pub(super) fn has_old_piece(&self, Piece { range, id }: &Piece) -> Result<bool, Error> {
        let select = "SELECT 1 FROM pieces WHERE (key, is_new, start, id) = (?, 0, ?, ?)";
        Ok(self.0.prepare_cached(select)?.exists(params![
            swap(&range.path),
            range.offset as i64,
            id.0
        ])?)
    }

    pub(super) fn doubt_file(&self, path: &[u8]) -> Result<(), Error> {
        self.run("UPDATE pieces SET doubt = 1 WHERE key = ? AND is_new = 0", [swap(path)])
    }

    /// Doubts the pieces that would have to be read again, and says if any is new to that.
    pub(super) fn doubt_neighbours(&self) -> Result<bool, Error> {
        self.sort_stripes()?;
        let update = "UPDATE pieces SET doubt = 1 WHERE doubt = 0 AND is_new = 0 AND (key, start) IN (
                          SELECT key, start FROM frames JOIN stripes USING (stripe) WHERE is_going OR is_damaged
                      )";
        Ok(self.0.execute(update, [])? > 0)
    }

    /// Some of those that are in doubt and still needed, which are then no longer in doubt.
    pub(super) fn take_doubted(&self) -> Result<Option<Vec<Piece>>, Error> {
        let select = "SELECT key, start, len, size, id FROM pieces WHERE doubt = 1 LIMIT 256";
        let (all, mut pieces) = (self.all(select, [], piece)?, Vec::new());
        for it in &all {
            let row = params![swap(&it.range.path), it.range.offset as i64];
            self.run("UPDATE pieces SET doubt = 2 WHERE key = ? AND start = ? AND doubt = 1", row)?;
            let is_listed =
                self.get(&it.range.path)?.is_some_and(|item| item.state == State::Listed);
            pieces.extend(is_listed.then(|| it.clone()));
        }
        Ok((!all.is_empty()).then_some(pieces))
    }

    /// Takes in a stripe, if it is adopted.
    pub(super) fn add_stripe(
        &self,
        indexed: &pb::IndexedStripe,
        is_damaged: impl Fn(StripeId) -> bool,
    ) -> Result<(), Error> {
        let stripe = indexed.stripe.as_ref().ok_or_else(|| malformed("index"))?;
        let first = first_of(stripe)?;
        if stripe.twice {
            return Ok(());
        }
        self.run(
            "INSERT INTO stripes VALUES (NULL, ?, ?, ?, 0, 0)",
            params![stripe.volume, first.0, is_damaged(first)],
        )?;
        let number = self.0.last_insert_rowid();
        for frame in &indexed.frames {
            let Piece { range, id } = Piece::of(frame).ok_or_else(|| malformed("index"))?;
            let origin =
                frame.origin.clone().map(|it| pb::Origin { range: None, ..it }.encode_to_vec());
            let row = params![
                swap(&range.path),
                range.offset as i64,
                range.size as i64,
                id.0,
                number,
                origin
            ];
            self.run("INSERT OR IGNORE INTO frames VALUES (?, ?, ?, ?, ?, ?)", row)?;
        }
        Ok(())
    }

    /// What stripes that are not damaged have for this range.
    pub(super) fn frames(
        &self,
        range: &pb::FileRange,
    ) -> Result<Vec<(PieceId, pb::Origin)>, Error> {
        let select = "SELECT id, origin FROM frames JOIN stripes USING (stripe)
                      WHERE (key, start, size) = (?, ?, ?) AND NOT is_damaged";
        let frame = |row: &Row<'_>| {
            Ok((
                PieceId(row.get(0)?),
                pb::Origin::decode(row.get_ref(1)?.as_blob()?).unwrap_or_default(),
            ))
        };
        self.all(select, params![swap(&range.path), range.offset as i64, range.size as i64], frame)
    }

    /// Works out which stripes are stale, and which are going.
    pub(super) fn sort_stripes(&self) -> Result<(), Error> {
        Ok(self.0.execute_batch(
            "UPDATE stripes SET is_stale = is_damaged OR stripe IN (
                 SELECT stripe FROM frames AS it WHERE NOT EXISTS (
                     SELECT 1 FROM needed WHERE (key, start, size, id) = (it.key, it.start, it.size, it.id)
                 )
             );
             UPDATE stripes SET is_going = is_stale AND stripe NOT IN (
                 SELECT stripe FROM needed JOIN frames USING (key, start, size, id) WHERE state = 1
             )",
        )?)
    }

    /// Some needed pieces that can be read and that no stripe keeps, from after `last`.
    pub(super) fn unplaced(&self, last: Option<&Piece>) -> Result<Vec<Piece>, Error> {
        let select = "SELECT key, start, len, size, id FROM unplaced WHERE (key, start) > (?, ?) AND state <> 1
                      AND key >= ?1 ORDER BY key, start LIMIT 1024";
        let after =
            last.map_or((Vec::new(), 0), |it| (swap(&it.range.path), it.range.offset as i64));
        self.all(select, after, piece)
    }

    /// Whether a stripe that stays has each needed piece.
    pub(super) fn is_all_placed(&self) -> Result<bool, Error> {
        Ok(!self.0.prepare("SELECT 1 FROM unplaced")?.exists([])?)
    }

    /// With their volumes.
    pub(super) fn going(&self) -> Result<Vec<(u32, StripeId)>, Error> {
        self.all("SELECT volume, first FROM stripes WHERE is_going", [], |row| {
            Ok((row.get(0)?, StripeId(row.get(1)?)))
        })
    }

    fn run(&self, statement: &str, row: impl Params) -> Result<(), Error> {
        Ok(self.0.prepare_cached(statement)?.execute(row).map(drop)?)
    }

    fn all<T>(
        &self,
        select: &str,
        row: impl Params,
        read: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.0.prepare_cached(select)?.query_map(row, read)?.collect::<Result<_, _>>()?)
    }
}

fn piece(row: &Row<'_>) -> rusqlite::Result<Piece> {
    let (key, offset, len, size, id): (Vec<u8>, i64, u32, i64, [u8; 32]) = row.try_into()?;
    let range = pb::FileRange { path: swap(&key), size: size as u64, offset: offset as u64, len };
    Ok(Piece { range, id: PieceId(id) })
}

/// From a path to its key, or back.
fn swap(path: &[u8]) -> Vec<u8> {
    path.iter().map(|byte| if matches!(byte, 0 | b'/') { byte ^ b'/' } else { *byte }).collect()
}

fn depth(path: &[u8]) -> usize {
    usize::from(!path.is_empty()) + path.iter().filter(|byte| **byte == b'/').count()
}

/// The keys of all that is in a folder lie between these.
fn below(path: &[u8]) -> (Vec<u8>, Vec<u8>) {
    match path {
        [] => (Vec::new(), vec![0xFF; 4096]),
        _ => ([swap(path), vec![0]].concat(), [swap(path), vec![1]].concat()),
    }
}
