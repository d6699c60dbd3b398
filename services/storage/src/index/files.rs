//! Who owns each file, and what state it is in.

use holdproof_records::{Commit, Deletion, FileId, PartyId, Signed, Timestamp, Version};
use holdproof_runtime::{
    db::{Conn, Db, Error, Value},
    sql,
};
use holdproof_schemes::scheme_id;
use tonic::Status;

use super::Holder;

pub(crate) struct File {
    pub(crate) id: FileId,
    pub(crate) owner: PartyId,
    /// The id of its scheme and format.
    pub(crate) scheme: String,
    /// 0 until the first commit.
    pub(crate) version: u64,
    /// Grants up to this serial are void.
    pub(crate) revoked: u64,
    pub(crate) deletion: Option<Signed<Deletion>>,
    pub(crate) holder: Holder,
    /// Against the quota, as of when the row was read.
    pub(crate) charged: i64,
}

type Row = (FileId, PartyId, String, u64, u64, Option<Signed<Deletion>>, Vec<u8>, i64);

impl File {
    pub(crate) fn owned_by(self, caller: PartyId) -> Result<Self, Status> {
        if self.owner != caller {
            return Err(Status::permission_denied("the file is another owner's"));
        }
        Ok(self)
    }

    pub(crate) fn not_deleted(self) -> Result<Self, Status> {
        if self.deletion.is_some() {
            return Err(Status::failed_precondition("the file has been deleted"));
        }
        Ok(self)
    }

    /// Whether its row will stay, with nothing stored.
    pub(crate) fn is_left_over(&self) -> bool {
        self.deletion.is_some() || (self.version == 0 && self.revoked > 0)
    }

    fn from_row((id, owner, scheme, version, revoked, deletion, holder, charged): Row) -> Self {
        Self { id, owner, scheme, version, revoked, deletion, holder: Holder(holder), charged }
    }
}

/// What [`File::scheme`] is for the file of this commit.
pub(crate) fn scheme_of(commit: &Commit) -> String {
    scheme_id(&commit.scheme, commit.scheme_format)
}

pub(crate) async fn find(conn: &mut Conn, id: FileId) -> Result<Option<File>, Error> {
    let row = sql!(
        "SELECT id, owner, scheme, version, revoked, deletion, holder, charged FROM files WHERE id = $1",
        id
    );
    Ok(row.maybe(conn).await?.map(File::from_row))
}

/// The same, with its current version and what its scheme carries over, all as of one instant.
pub(crate) async fn find_with_version(
    conn: &mut Conn,
    id: FileId,
) -> Result<Option<(File, Option<(Version, Vec<u8>)>)>, Error> {
    let row = sql!(
        "SELECT id, owner, scheme, files.version, revoked, deletion, holder, files.charged, signed, carry
         FROM files LEFT JOIN versions ON file = id AND versions.version = files.version WHERE id = $1",
        id
    );
    let split =
        |(id, owner, scheme, number, revoked, deletion, holder, charged, version, carry)| {
            let file =
                File::from_row((id, owner, scheme, number, revoked, deletion, holder, charged));
            (file, Option::zip(version, carry))
        };
    Ok(row.maybe(conn).await?.map(split))
}

/// Locks the file's row until the transaction ends. If there is none, makes one for `owner`.
pub(crate) async fn lock(
    tx: &mut Conn,
    id: FileId,
    owner: PartyId,
    scheme: &str,
) -> Result<File, Error> {
    let row = sql!(
        "INSERT INTO files VALUES ($1, $2, $3, 0, 0, NULL, $4, $1, 0, 0)
         ON CONFLICT (id) DO UPDATE SET touched_at = $4
         RETURNING id, owner, scheme, version, revoked, deletion, holder, charged",
        id,
        owner,
        scheme,
        tx.now(),
    );
    Ok(File::from_row(row.one(tx).await?))
}

/// Makes the rows of files that are committed as they arrive, each with its charge. False if an id
/// is taken.
pub(crate) async fn add_committed(
    tx: &mut Conn,
    files: &[(&Signed<Commit>, i64)],
) -> Result<bool, Error> {
    let (now, zero) = (tx.now(), || Value::from(0u32));
    let rows = files.iter().map(|(commit, charged)| {
        let (id, owner, scheme) = (commit.file, commit.signer(), scheme_of(commit));
        [
            id.into(),
            owner.into(),
            scheme.as_str().into(),
            commit.version.into(),
            zero(),
            now.into(),
            id.into(),
            (*charged).into(),
        ]
    });
    let insert = sql!(
        "INSERT INTO files (id, owner, scheme, version, revoked, touched_at, holder, charged)
         VALUES {} ON CONFLICT DO NOTHING"
    );
    Ok(insert.rows(rows).run(tx).await? == files.len() as u64)
}

pub(crate) async fn set_version(tx: &mut Conn, id: FileId, version: u64) -> Result<(), Error> {
    sql!("UPDATE files SET version = $2 WHERE id = $1", id, version).run(tx).await.map(drop)
}

pub(crate) async fn set_holder(tx: &mut Conn, id: FileId, holder: &Holder) -> Result<(), Error> {
    sql!("UPDATE files SET holder = $2 WHERE id = $1", id, holder).run(tx).await.map(drop)
}

/// Keeps the chunks that have left the file until `time`.
pub(crate) async fn pin(db: &Db, id: FileId, time: Timestamp) -> Result<(), Error> {
    db.run(sql!("UPDATE files SET read_until = $2 WHERE id = $1 AND read_until < $2", id, time))
        .await
        .map(drop)
}

/// Locks one file that has chunks past their time, and that nobody is reading.
pub(crate) async fn lock_with_expired(tx: &mut Conn) -> Result<Option<File>, Error> {
    let lock = sql!(
        "SELECT id, owner, scheme, version, revoked, deletion, holder, charged FROM files
         WHERE read_until < $1 AND deletion IS NULL AND id IN (SELECT holder FROM chunks WHERE expires < $1)
         LIMIT 1 FOR UPDATE SKIP LOCKED",
        tx.now(),
    );
    Ok(lock.maybe(tx).await?.map(File::from_row))
}

/// The serial only rises, so replaying an old revocation undoes nothing.
pub(crate) async fn revoke(tx: &mut Conn, id: FileId, serial: u64) -> Result<(), Error> {
    let raise = sql!("UPDATE files SET revoked = $2 WHERE id = $1 AND revoked < $2", id, serial);
    raise.run(tx).await.map(drop)
}

pub(crate) async fn mark_deleted(tx: &mut Conn, deletion: &Signed<Deletion>) -> Result<(), Error> {
    let mark = sql!("UPDATE files SET deletion = $2 WHERE id = $1", deletion.file, deletion);
    mark.run(tx).await.map(drop)
}

/// Removes the row of one upload that has been left since before `time`. A row that holds a
/// revocation stays.
pub(crate) async fn take_abandoned(tx: &mut Conn, time: Timestamp) -> Result<Option<File>, Error> {
    let take = sql!(
        "DELETE FROM files WHERE id = (
             SELECT id FROM files
             WHERE version = 0 AND deletion IS NULL AND revoked = 0 AND touched_at < $1
             LIMIT 1 FOR UPDATE SKIP LOCKED
         ) RETURNING id, owner, scheme, version, revoked, deletion, holder, charged",
        time,
    );
    Ok(take.maybe(tx).await?.map(File::from_row))
}
