//! The owner's list of names. What it takes to audit each file is in the verifier's ledger, in the
//! same database.

pub(crate) mod batch;
pub(crate) mod copies;
pub(crate) mod members;
mod seen;

use holdproof_proto::v1 as pb;
use holdproof_records::{self as records, Digest, FileId, Version};
use holdproof_runtime::{
    ProviderName,
    db::{BATCH, Conn, Db, Error, Schema, Sql},
    sql,
};
use holdproof_schemes::Profile;
use holdproof_verifier::{ledger, providers::Providers};
use prost::Message;
use zeroize::Zeroizing;

pub(crate) use self::seen::{
    delegated_at, hearsay_pass, seen, set_delegated_at, set_hearsay_pass, set_seen,
};
use crate::name::Name;

pub(crate) const SCHEMA: Schema = Schema {
    name: "owner",
    migrations: &[
        ledger::MIGRATION_1,
        include_str!("../../migrations/0002_catalog.sql"),
        ledger::MIGRATION_3,
        include_str!("../../migrations/0004_seen.sql"),
        include_str!("../../migrations/0005_collections.sql"),
        Providers::MIGRATION,
        include_str!("../../migrations/0007_copies.sql"),
        ledger::MIGRATION_OUTLINES,
    ],
};

/// A name, and the volume that it stands for.
pub(crate) struct Entry {
    pub(crate) name: Name,
    pub(crate) record: Record,
}

/// Where a volume stands.
#[derive(Clone)]
pub(crate) struct Record {
    pub(crate) id: FileId,
    /// The id of its scheme and format.
    pub(crate) scheme: String,
    /// 0 until the first receipt.
    pub(crate) version: u64,
    /// The highest version that has been signed, receipted or not.
    pub(crate) signed: u64,
    /// Sealed.
    pub(crate) manifest: Vec<u8>,
    pub(crate) has_draft: bool,
    pub(crate) delegation: Delegation,
    /// Whether a grant to everyone may be in force.
    pub(crate) published: bool,
    /// The auditor's status when it was revoked, on our clock.
    pub(crate) final_status: Option<pb::FileStatus>,
    /// The first volume of the collection that it belongs to, which may be itself.
    pub(crate) collection: Option<FileId>,
    pub(crate) provider: ProviderName,
    /// The same volume in the first copy, which may be itself. Absent if its item never had another.
    pub(crate) original: Option<FileId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Delegation {
    Never = 0,
    /// A grant is signed, and the auditor may or may not have it.
    Offered = 1,
    Accepted = 2,
    Revoked = 3,
}

type Bytes = Option<Vec<u8>>;
type Id = Option<FileId>;
type Row = (Vec<u8>, FileId, String, u64, u64, Bytes, bool, u32, bool, Bytes, Id, ProviderName, Id);

/// Every name sorts from here on, and what stands in for one sorts before.
const NAMES: &[u8] = &[1];
const MALFORMED: records::Error = records::Error::Malformed("catalog entry");

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT name, id, scheme, version, signed, manifest, draft IS NOT NULL, delegation, published,
                    last_word, collection, provider, original
             FROM files ",
            $rest
        )
    };
}
use select;

impl Delegation {
    /// Whether the auditor may be auditing.
    pub(crate) fn is_open(self) -> bool {
        matches!(self, Self::Offered | Self::Accepted)
    }
}

impl Record {
    /// No number is signed twice, even after a refusal: a server could keep both commits.
    pub(crate) fn next_version(&self) -> u64 {
        self.version.max(self.signed) + 1
    }

    /// A volume that is about to be stored.
    pub(crate) fn new(id: FileId, scheme: &Profile, provider: &ProviderName) -> Self {
        Self {
            id,
            scheme: scheme.id(),
            version: 0,
            signed: 0,
            manifest: Vec::new(),
            has_draft: false,
            delegation: Delegation::Never,
            published: false,
            final_status: None,
            collection: None,
            provider: provider.clone(),
            original: None,
        }
    }

    fn from_row(row: Row) -> Result<Self, Error> {
        use Delegation::*;
        let (
            _,
            id,
            scheme,
            version,
            signed,
            manifest,
            has_draft,
            delegation,
            published,
            final_status,
            collection,
            provider,
            original,
        ) = row;
        let final_status = final_status.map(|bytes| pb::FileStatus::decode(&bytes[..])).transpose();
        Ok(Self {
            id,
            scheme,
            version,
            signed,
            manifest: manifest.unwrap_or_default(),
            has_draft,
            published,
            delegation: *[Never, Offered, Accepted, Revoked]
                .get(delegation as usize)
                .ok_or(MALFORMED)?,
            final_status: final_status.map_err(|_| MALFORMED)?,
            collection,
            provider,
            original,
        })
    }
}

impl Entry {
    fn from_row(row: Row) -> Result<Self, Error> {
        Ok(Self { name: Name::new(&row.0).map_err(|_| MALFORMED)?, record: Record::from_row(row)? })
    }
}

/// The file with this name and those under it, or every file; unfinished uploads included.
pub(crate) async fn under(conn: &mut Conn, name: Option<&Name>) -> Result<Vec<Entry>, Error> {
    let rows = match name {
        None => sql!(select!("WHERE name >= $1 ORDER BY name"), NAMES),
        Some(name) => {
            let [low, high] = name.bounds();
            let select = select!("WHERE name = $1 OR (name > $2 AND name < $3) ORDER BY name");
            sql!(select, name.bytes(), low, high)
        }
    };
    rows.all(conn).await?.into_iter().map(Entry::from_row).collect()
}

pub(crate) async fn find(conn: &mut Conn, name: &Name) -> Result<Option<Entry>, Error> {
    sql!(select!("WHERE name = $1"), name.bytes())
        .maybe(conn)
        .await?
        .map(Entry::from_row)
        .transpose()
}

/// Stored files, and collections even if unfinished, that are a folder of `name` or are under it.
pub(crate) async fn relatives(conn: &mut Conn, name: &Name) -> Result<Vec<Entry>, Error> {
    let [low, high] = name.bounds();
    let below = sql!(
        select!("WHERE (version > 0 OR collection = id) AND name > $1 AND name < $2 LIMIT 1"),
        low,
        high
    );
    let mut rows: Vec<Row> = below.all(conn).await?;
    for folders in name.folders().collect::<Vec<_>>().chunks(BATCH) {
        let above = sql!(select!("WHERE (version > 0 OR collection = id) AND name IN ({})"))
            .list(folders.iter().copied());
        rows.extend(above.all::<Row>(conn).await?);
    }
    rows.into_iter().map(Entry::from_row).collect()
}

/// Gives a free name a new file id, which an interrupted upload then keeps. False if it is taken.
pub(crate) async fn reserve(db: &Db, name: &Name, record: &Record) -> Result<bool, Error> {
    insert(db, name.bytes(), record).await
}

async fn insert(db: &Db, name: &[u8], record: &Record) -> Result<bool, Error> {
    Ok(db.run(insertion(name, record)).await? == 1)
}

fn insertion(name: &[u8], record: &Record) -> Sql {
    let Record { id, scheme, collection, provider, original, .. } = record;
    let insert = "INSERT INTO files (name, id, scheme, collection, provider, original)
                  VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
    sql!(insert, name, *id, scheme.as_str(), *collection, provider, *original)
}

/// What a volume with this number goes by, if it has no name.
fn nameless(number: u32, id: FileId) -> Vec<u8> {
    [&[0][..], &number.to_be_bytes(), &id.0].concat()
}

/// Notes that versions up to `version` have been signed, though the server may not show them.
pub(crate) async fn raise_signed(tx: &mut Conn, id: FileId, version: u64) -> Result<(), Error> {
    sql!("UPDATE files SET signed = MAX(signed, $2) WHERE id = $1", id, version)
        .run(tx)
        .await
        .map(drop)
}

/// The item whose first copy has this id.
pub(crate) async fn find_by_id(conn: &mut Conn, id: FileId) -> Result<Option<Entry>, Error> {
    let row = sql!(select!("WHERE (id = $1 OR original = $1) AND name >= $2"), id, NAMES);
    row.maybe(conn).await?.map(Entry::from_row).transpose()
}

/// Any volume, whether or not it has a name.
pub(crate) async fn record(conn: &mut Conn, id: FileId) -> Result<Option<Record>, Error> {
    sql!(select!("WHERE id = $1"), id).maybe(conn).await?.map(Record::from_row).transpose()
}

/// Keeps a signed commit before it is sent. False if another process has signed that version.
pub(crate) async fn save_draft(db: &Db, record: &Record, draft: &pb::Draft) -> Result<bool, Error> {
    let update = "UPDATE files SET draft = $4, signed = $3
                  WHERE id = $1 AND version = $2 AND signed < $3 AND draft IS NULL";
    Ok(db
        .run(sql!(update, record.id, record.version, record.next_version(), draft.encode_to_vec()))
        .await?
        == 1)
}

pub(crate) async fn draft(conn: &mut Conn, id: FileId) -> Result<Option<pb::Draft>, Error> {
    let bytes = sql!("SELECT draft FROM files WHERE id = $1 AND draft IS NOT NULL", id);
    let bytes: Option<Zeroizing<Vec<u8>>> = bytes.maybe(conn).await?;
    let draft = bytes.map(|bytes| pb::Draft::decode(&bytes[..])).transpose();
    Ok(draft.map_err(|_| records::Error::Malformed("draft"))?)
}

pub(crate) async fn drop_draft(db: &Db, id: FileId) -> Result<(), Error> {
    db.run(sql!("UPDATE files SET draft = NULL WHERE id = $1", id)).await.map(drop)
}

pub(crate) async fn unreported(conn: &mut Conn, id: FileId) -> Result<Option<Digest>, Error> {
    sql!("SELECT unreported FROM files WHERE id = $1 AND unreported IS NOT NULL", id)
        .maybe(conn)
        .await
}

/// Notes an edit that is about to be committed, so that a second run of it can tell; or, with
/// `None`, that its command has come to an end. `id` is that of the first copy.
pub(crate) async fn set_unreported(
    db: &Db,
    id: FileId,
    outcome: Option<Digest>,
) -> Result<(), Error> {
    db.run(sql!("UPDATE files SET unreported = $2 WHERE id = $1 OR original = $1", id, outcome))
        .await
        .map(drop)
}

/// Delegated files with a version that the auditor has not confirmed.
pub(crate) async fn untold(conn: &mut Conn) -> Result<Vec<Record>, Error> {
    let rows = sql!(select!("WHERE delegation IN (1, 2) AND told < version")).all(conn).await?;
    rows.into_iter().map(Record::from_row).collect()
}

pub(crate) async fn set_told(tx: &mut Conn, id: FileId, version: u64) -> Result<(), Error> {
    sql!("UPDATE files SET told = $2 WHERE id = $1", id, version).run(tx).await.map(drop)
}

/// Makes a draft the file's version. False if another process has done so.
pub(crate) async fn settle(
    tx: &mut Conn,
    version: &Version,
    manifest: &[u8],
) -> Result<bool, Error> {
    let update = sql!(
        "UPDATE files SET version = $2, manifest = $3, draft = NULL WHERE id = $1 AND version < $2",
        version.commit().file,
        version.commit().version,
        manifest,
    );
    Ok(update.run(tx).await? == 1)
}

pub(crate) async fn remove(db: &Db, id: FileId) -> Result<(), Error> {
    let mut tx = db.write().await?;
    let removed = sql!("DELETE FROM files WHERE id = $1 RETURNING name, original", id);
    if let Some((name, Some(original))) = removed.maybe::<(Vec<u8>, Id)>(&mut tx).await? {
        copies::removed(&mut tx, id, original, &name).await?;
    }
    ledger::forget(&mut tx, id).await?;
    tx.commit().await
}

/// The serial for a new grant or revocation. It follows the clock where it can, so that it still
/// rises after the home has been restored from a backup.
pub(crate) async fn next_serial(tx: &mut Conn, id: FileId) -> Result<u64, Error> {
    let update = "UPDATE files SET serial = MAX(serial + 1, $2) WHERE id = $1 RETURNING serial";
    sql!(update, id, tx.now()).one(tx).await
}

/// Records the state of a delegation, unless a later grant or revocation than `serial` exists.
pub(crate) async fn set_delegation(
    tx: &mut Conn,
    id: FileId,
    serial: u64,
    state: Delegation,
    final_status: Option<&pb::FileStatus>,
) -> Result<(), Error> {
    let update = sql!(
        "UPDATE files SET delegation = $3, last_word = COALESCE($4, last_word)
         WHERE id = $1 AND serial = $2",
        id,
        serial,
        state as u32,
        final_status.map(Message::encode_to_vec),
    );
    update.run(tx).await.map(drop)
}

/// Records whether the file is published, unless a later grant or revocation than `serial` exists.
pub(crate) async fn set_published(
    tx: &mut Conn,
    id: FileId,
    serial: u64,
    published: bool,
) -> Result<(), Error> {
    let update = "UPDATE files SET published = $3 WHERE id = $1 AND serial = $2";
    sql!(update, id, serial, published).run(tx).await.map(drop)
}

/// The owner's key for a scheme, if it has been kept and is undamaged.
pub(crate) async fn owner_key(
    conn: &mut Conn,
    of: &Profile,
) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
    let select = "SELECT content, digest FROM owner_keys WHERE scheme = $1 AND format = $2";
    let row: Option<(Zeroizing<Vec<u8>>, Digest)> =
        sql!(select, of.name, of.format).maybe(conn).await?;
    Ok(row.filter(|(key, digest)| Digest::of(key) == *digest).map(|(key, _)| key))
}

pub(crate) async fn keep_owner_key(db: &Db, of: &Profile, key: &[u8]) -> Result<(), Error> {
    let insert = "INSERT OR REPLACE INTO owner_keys VALUES ($1, $2, $3, $4)";
    db.run(sql!(insert, of.name, of.format, key, Digest::of(key))).await.map(drop)
}
