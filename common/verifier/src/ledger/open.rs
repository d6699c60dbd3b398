//! What a server has been asked and has not answered: the open challenge, and debts.
//!
//! Nothing leaves here but by a proof, a failure, or a later check of every byte.

use std::time::Duration;

use holdproof_proto::v1 as pb;
use holdproof_records::{
    self as records, BlockRun, FileId, Listing, Row, Timestamp, Version,
    checksum::{checked, with_checksum},
    random,
};
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql,
};
use prost::Message;
use zeroize::Zeroizing;

use super::{Watched, parts};
use crate::{
    debt::{Debt, Owed},
    health::PERIODS_OF_GRACE,
    pending::Pending,
};

/// An auditor has one, unless it has met several versions at once.
const MOST_INHERITED: usize = 16;

#[derive(Default)]
pub(crate) struct Open {
    pub(crate) pending: Option<Pending>,
    pub(crate) debts: Vec<Debt>,
    /// It outlasts a debt that is paid, until the audit that follows has a verdict.
    pub(crate) since: Option<Timestamp>,
    pub(crate) unanswered: u32,
    /// The full audit that may have parts, as it was loaded.
    had_parts: Option<[u8; 16]>,
}

/// For how long a server has left a verifier without an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Silence {
    /// When it was first asked.
    pub since: Timestamp,
    /// The audits that have gone unanswered since.
    pub unanswered: u32,
    /// Whether some of it was the auditor's to ask, until the owner revoked.
    pub inherited: bool,
    /// Whether only a check of every byte can end it.
    pub wants_every_byte: bool,
}

type Bytes = Option<Zeroizing<Vec<u8>>>;
/// `pending`, `owed`, `open_since` and `unanswered`.
type Columns = (Bytes, Bytes, Option<Timestamp>, u32);

impl Open {
    fn from_columns((pending, owed, since, unanswered): Columns) -> Result<Self, Error> {
        let pending = pending.map(|bytes| Pending::decode(&bytes)).transpose()?;
        let debts = owed.map(|bytes| {
            let wire = checked(&bytes).and_then(|bytes| pb::Debts::decode(bytes).ok());
            Debt::from_list(wire.ok_or(records::Error::Malformed("debt"))?)
        });
        Ok(Self {
            since: since.or(pending.as_ref().map(|it| it.first_asked)),
            had_parts: pending.as_ref().filter(|it| it.goes_by_ranges()).map(|it| it.id),
            pending,
            debts: debts.transpose()?.unwrap_or_default(),
            unanswered,
        })
    }

    /// Locks the file's row.
    pub(crate) async fn lock(tx: &mut Conn, file: FileId) -> Result<Self, Error> {
        let select =
            "SELECT pending, owed, open_since, unanswered FROM watched WHERE file = $1 FOR UPDATE";
        sql!(select, file).maybe(tx).await?.map_or(Ok(Self::default()), Self::from_columns)
    }

    /// The same, unless `version` is no longer the one that is audited.
    pub(crate) async fn lock_at(tx: &mut Conn, version: &Version) -> Result<Option<Self>, Error> {
        let row = sql!(
            "SELECT pending, owed, open_since, unanswered FROM watched
             WHERE file = $1 AND version = $2 AND audit_key IS NOT NULL FOR UPDATE",
            version.commit().file,
            version,
        );
        row.maybe(tx).await?.map(Self::from_columns).transpose()
    }

    pub(crate) async fn save(&self, tx: &mut Conn, file: FileId) -> Result<(), Error> {
        let Self { pending, debts, since, unanswered, had_parts } = self;
        let (id, owed) =
            (pending.as_ref().map(|it| it.id), Some(debts).filter(|it| !it.is_empty()));
        let update = sql!(
            "UPDATE watched SET pending_id = $2, pending = $3, owed = $4, open_since = $5, unanswered = $6
             WHERE file = $1",
            file,
            id,
            pending.as_ref().map(Pending::encode),
            owed.map(|debts| with_checksum(Debt::to_list(debts).encode_to_vec())),
            *since,
            *unanswered,
        );
        update.run(tx).await?;
        if had_parts.is_some() && *had_parts != id {
            parts::erase(tx, file).await?;
        }
        Ok(())
    }

    /// Whether the audit with this id has yet to be decided.
    pub(crate) fn has(&self, id: [u8; 16]) -> bool {
        self.pending
            .iter()
            .map(|it| it.id)
            .chain(self.debts.iter().map(|it| it.id))
            .any(|it| it == id)
    }

    pub(crate) fn begin(&mut self, pending: Pending) {
        self.since.get_or_insert(pending.first_asked);
        self.pending = Some(pending);
    }

    pub(crate) fn owe(&mut self, debt: Debt) {
        self.since = Some(self.since.map_or(debt.since, |since| since.min(debt.since)));
        if !self.has(debt.id) {
            self.debts.push(debt);
        }
    }

    /// Closes what is `answered`, going by its id and when it was first asked.
    pub(crate) fn close(&mut self, answered: impl Fn([u8; 16], Timestamp) -> bool) {
        self.pending.take_if(|it| answered(it.id, it.first_asked));
        self.debts.retain(|it| !answered(it.id, it.since));
        let left = self.pending.iter().map(|it| it.first_asked);
        self.since = left.chain(self.debts.iter().map(|it| it.since)).min();
        if self.since.is_none() {
            self.unanswered = 0;
        }
    }
}

/// The usual way to begin, in one statement: nothing is open, and `version` is still audited.
pub(crate) async fn begin_if_idle(
    db: &Db,
    version: &Version,
    open: &Pending,
) -> Result<bool, Error> {
    let update = sql!(
        "UPDATE watched SET pending_id = $3, pending = $4, open_since = COALESCE(open_since, $5)
         WHERE file = $1 AND version = $2 AND audit_key IS NOT NULL AND pending IS NULL AND owed IS NULL",
        version.commit().file,
        version,
        open.id,
        open.encode(),
        open.first_asked,
    );
    Ok(db.run(update).await? == 1)
}

/// Turns a sample of `version`, which is about to be replaced, into a debt. A full audit needs no
/// such thing: it goes on until every chunk of some version has been proved.
pub(super) async fn carry_over(tx: &mut Conn, version: &Version) -> Result<(), Error> {
    let (file, number) = (version.commit().file, version.commit().version);
    let mut open = Open::lock(tx, file).await?;
    let Some(sample) = open.pending.take_if(|it| !it.goes_by_ranges()) else { return Ok(()) };
    let table = super::table(tx, version).await?.filter(|_| sample.version == number);
    open.owe(Debt::of(&sample, table.as_ref()));
    open.save(tx, file).await
}

/// Whether the server owes an answer, and since when.
pub async fn silence(conn: &mut Conn, file: FileId) -> Result<Option<Silence>, Error> {
    let select = "SELECT pending, owed, open_since, unanswered FROM watched WHERE file = $1";
    let open = sql!(select, file).maybe(conn).await?.map(Open::from_columns).transpose()?;
    let Open { debts, since, unanswered, .. } = open.unwrap_or_default();
    Ok(since.map(|since| Silence {
        since,
        unanswered,
        inherited: debts.iter().any(|debt| debt.inherited),
        wants_every_byte: debts.iter().any(|debt| debt.owed.is_everything()),
    }))
}

/// Notes that a check outside an audit has asked for these chunks, and got no answer.
pub async fn owe(tx: &mut Conn, file: &Watched, chunks: &[Row]) -> Result<(), Error> {
    let (mut open, profile) = (Open::lock(tx, file.id()).await?, file.scheme.profile());
    let whole = |row: &Row| BlockRun {
        chunk: row.id,
        first: 0,
        count: profile.geometry.blocks_in(row.len) as u32,
    };
    let owed = match profile.counted() {
        true => Owed::Everything,
        false => Owed::Blocks(chunks.iter().map(whole).collect()),
    };
    // The same chunks make the same id, so that looking again does not add to the debt.
    let id = std::array::from_fn(|i| chunks.iter().fold(0, |sum, row| sum ^ row.id.0[i]));
    open.owe(Debt { id, since: tx.now(), inherited: false, owed });
    open.unanswered = open.unanswered.saturating_add(1);
    open.save(tx, file.id()).await
}

/// All that is open, as debts for the owner to take over when it revokes. It stays open here too,
/// for a later delegation.
pub async fn bequest(tx: &mut Conn, file: FileId) -> Result<pb::Debts, Error> {
    let Open { pending, mut debts, .. } = Open::lock(tx, file).await?;
    if let (Some(pending), Some(version)) = (pending, super::version(tx, file).await?) {
        let table = super::table(tx, &version).await?;
        debts.push(Debt::of(
            &pending,
            table.as_ref().filter(|_| pending.version == version.commit().version),
        ));
    }
    // A reply, like a challenge, has room for only so many runs.
    let runs = |debt: &Debt| if let Owed::Blocks(runs) = &debt.owed { runs.len() } else { 0 };
    if debts.iter().map(runs).sum::<usize>() > Listing::MAX_RUNS {
        debts.iter_mut().for_each(|debt| debt.owed = Owed::Everything);
    }
    Ok(Debt::to_list(&debts))
}

/// Takes over what an auditor was owed. `status` is its last, and `debts` its [bequest], if it made one.
pub async fn inherit(
    tx: &mut Conn,
    file: FileId,
    counted: bool,
    status: &pb::FileStatus,
    debts: Option<pb::Debts>,
) -> Result<(), Error> {
    let (now, overdue) = (tx.now(), status.now > status.overdue_at);
    let on_our_clock = |time| now - Timestamp(status.now).since(time).max(Duration::from_millis(1));
    let unknown = |owed| Debt { id: random(), since: Timestamp(status.now), inherited: true, owed };
    let debts = match debts.map(Debt::from_list) {
        // Nothing was asked, so any audit that passes will do.
        Some(Ok(debts)) if debts.is_empty() && overdue => vec![unknown(Owed::Blocks(Vec::new()))],
        Some(Ok(debts)) if debts.len() <= MOST_INHERITED => debts,
        None if !overdue && status.open_since.is_none() => Vec::new(),
        _ => vec![unknown(Owed::Everything)],
    };
    if debts.is_empty() {
        return Ok(());
    }
    let mut open = Open::lock(tx, file).await?;
    for Debt { id, since, owed, .. } in debts {
        let owed = match owed {
            Owed::Blocks(runs) if !counted || runs.is_empty() => Owed::Blocks(runs),
            Owed::Token(token) if counted => Owed::Token(token),
            _ => Owed::Everything,
        };
        open.owe(Debt { id, since: on_our_clock(since), inherited: true, owed });
    }
    open.unanswered = open.unanswered.max(if overdue { PERIODS_OF_GRACE } else { 0 });
    open.save(tx, file).await
}

/// Leaves what was inherited to the auditor again, which has kept it.
pub async fn hand_back(tx: &mut Conn, file: FileId) -> Result<(), Error> {
    let mut open = Open::lock(tx, file).await?;
    let theirs: Vec<[u8; 16]> =
        open.debts.iter().filter(|it| it.inherited).map(|it| it.id).collect();
    open.close(|id, _| theirs.contains(&id));
    open.save(tx, file).await
}
