//! The table of delegations, which is also the queue of due audits.
//!
//! A replica takes an audit by writing its lease token into the row and moving `due_at` to when the
//! lease runs out. If it dies, the audit is simply due again. Its result commits only while the
//! token is still there. A transaction locks the row here before it touches the ledger.

use std::time::Duration;

use holdproof_records::{FileId, Health, PartyId, Share, Timestamp};
use holdproof_runtime::{
    ProviderName,
    db::{Conn, Db, Error, Tx},
    sql, text,
};
use holdproof_schemes::plan::Strength;

use crate::{
    alerts::Destinations,
    heal,
    health::RANKED,
    schedule::{Schedule, Terms},
    slots::{Room, SLOW},
};

pub(crate) struct Delegation {
    pub(crate) owner: PartyId,
    /// Of the newest grant or revocation.
    pub(crate) serial: u64,
    pub(crate) active: bool,
    pub(crate) counted: bool,
    pub(crate) every: Duration,
    pub(crate) full_every: Option<Duration>,
    pub(crate) schedule: Schedule,
    pub(crate) provider: ProviderName,
    /// The same volume in the first copy, which may be itself.
    pub(crate) original: FileId,
    pub(crate) heals: bool,
}

impl Delegation {
    /// Whether [`lock`] has only just made its row.
    pub(crate) fn is_new(&self) -> bool {
        self.serial == 0 && self.every.is_zero()
    }
}

/// The right to run one due audit, and to heal.
pub(crate) struct Lease {
    pub(crate) file: FileId,
    token: [u8; 16],
    pub(crate) terms: Terms,
    /// It is due from when it was leased.
    pub(crate) schedule: Schedule,
    /// Whether the last audit went unanswered, or took long.
    pub(crate) slow: bool,
    pub(crate) provider: ProviderName,
    pub(crate) heals: bool,
}

pub(crate) async fn find(conn: &mut Conn, file: FileId) -> Result<Option<Delegation>, Error> {
    let row = sql!(
        "SELECT owner, serial, active, counted, every_ms, full_ms, due_at, full_due_at, overdue_at, attempts,
                provider, COALESCE(original, file), CAST(CASE WHEN mask IS NULL THEN 0 ELSE 1 END AS BIGINT)
         FROM delegations WHERE file = $1",
        file,
    );
    let delegation = |(
        owner,
        serial,
        active,
        counted,
        every,
        full_every,
        due,
        full_due,
        overdue,
        attempts,
        provider,
        original,
        heals,
    )| {
        let schedule = Schedule { due, full_due, overdue, attempts };
        Delegation {
            owner,
            serial,
            active,
            counted,
            every,
            full_every,
            schedule,
            provider,
            original,
            heals,
        }
    };
    Ok(row.maybe(conn).await?.map(delegation))
}

/// Locks the file's row, after making one for `owner` if there is none. `None` if it is another's.
pub(crate) async fn lock(
    tx: &mut Conn,
    file: FileId,
    owner: PartyId,
) -> Result<Option<Delegation>, Error> {
    let lock = sql!(
        "INSERT INTO delegations (file, owner, serial, folded_at) VALUES ($1, $2, 0, $3)
         ON CONFLICT (file) DO UPDATE SET serial = delegations.serial",
        file,
        owner,
        tx.now(),
    );
    lock.run(tx).await?;
    Ok(find(tx, file).await?.filter(|delegation| delegation.owner == owner))
}

/// A page of the owner's files after the id `after`, with their names if those were shared.
pub(crate) async fn of_owner(
    conn: &mut Conn,
    owner: PartyId,
    after: &[u8],
    all_providers: bool,
) -> Result<Vec<(FileId, Option<Vec<u8>>)>, Error> {
    let select = "SELECT file, name FROM delegations JOIN watched USING (file)
                  WHERE delegations.owner = $1 AND file > $2 AND (provider = 'storage' OR $3 = 1)
                  ORDER BY file LIMIT 256";
    sql!(select, owner, after, all_providers).all(conn).await
}

/// Sets the terms. An audit under way loses its lease, and its challenge is asked again.
pub(crate) async fn activate(
    tx: &mut Conn,
    file: FileId,
    serial: u64,
    counted: bool,
    terms: &Terms,
    schedule: &Schedule,
) -> Result<(), Error> {
    let update = sql!(
        "UPDATE delegations SET serial = $2, active = 1, counted = $3, every_ms = $4,
             full_ms = $5, damage = $6, confidence = $7, due_at = $8, full_due_at = $9,
             overdue_at = $10, attempts = attempts * active, lease = NULL
         WHERE file = $1",
        file,
        serial,
        counted,
        terms.every,
        terms.full_every,
        terms.strength.damage,
        terms.strength.confidence,
        schedule.due,
        schedule.full_due,
        schedule.overdue,
    );
    update.run(tx).await.map(drop)
}

/// The end of the file's pause, unless that has passed.
pub(crate) async fn paused_until(
    conn: &mut Conn,
    file: FileId,
) -> Result<Option<Timestamp>, Error> {
    let select = "SELECT paused_until FROM delegations WHERE file = $1 AND paused_until > $2";
    sql!(select, file, conn.now()).maybe(conn).await
}

/// Makes the next audit due at `until` and no sooner. An audit under way loses its lease.
pub(crate) async fn pause(
    tx: &mut Conn,
    file: FileId,
    until: Timestamp,
    overdue: Timestamp,
) -> Result<(), Error> {
    let update =
        "UPDATE delegations SET paused_until = $2, due_at = $2, overdue_at = $3, lease = NULL
                  WHERE file = $1";
    sql!(update, file, until, overdue).run(tx).await.map(drop)
}

/// Sets what the file, a copy of `item`, is called, and where its alerts go. New destinations hear of any trouble afresh.
pub(crate) async fn describe(
    tx: &mut Conn,
    [file, item]: [FileId; 2],
    name: Option<&[u8]>,
    Destinations { alerts, heartbeat }: &Destinations,
) -> Result<(), Error> {
    let label = format!("{} {item}", text::printable(name.unwrap_or_default()).to_lowercase());
    let update = "UPDATE delegations SET name = $2, label = $3, destinations = $4, heartbeat = $5,
                      told = CASE WHEN destinations = $4 THEN told ELSE 'recovered' END
                  WHERE file = $1";
    sql!(update, file, name, label.as_str(), alerts.as_deref(), heartbeat.as_deref())
        .run(tx)
        .await
        .map(drop)
}

/// What [`describe`] has set.
pub(crate) async fn described(
    conn: &mut Conn,
    file: FileId,
) -> Result<(Option<Vec<u8>>, Destinations), Error> {
    let select =
        sql!("SELECT name, destinations, heartbeat FROM delegations WHERE file = $1", file);
    let (name, alerts, heartbeat) = select.maybe(conn).await?.unwrap_or_default();
    Ok((name, Destinations { alerts, heartbeat }))
}

/// Ends the delegation, and every grant up to `serial`.
pub(crate) async fn deactivate(tx: &mut Conn, file: FileId, serial: u64) -> Result<(), Error> {
    let update = sql!(
        "UPDATE delegations SET serial = $2, active = 0, name = NULL, label = NULL, destinations = NULL,
             heartbeat = NULL, told = 'recovered', lease = NULL, mask = NULL, paused_until = 0
         WHERE file = $1",
        file,
        serial,
    );
    update.run(tx).await?;
    heal::queue::remove(tx, file).await
}

/// Makes the file's audit due by this time, unless it is under way or paused.
pub(crate) async fn bring_forward(tx: &mut Conn, file: FileId, to: Timestamp) -> Result<(), Error> {
    let update =
        "UPDATE delegations SET due_at = $2 WHERE file = $1 AND lease IS NULL AND due_at > $2
         AND paused_until <= $2";
    sql!(update, file, to).run(tx).await.map(drop)
}

/// When the next audit is due, or the next lease runs out.
pub(crate) async fn next_due(conn: &mut Conn, slow: bool) -> Result<Option<Timestamp>, Error> {
    let next = "SELECT due_at FROM delegations WHERE active = 1 AND (slow = 0 OR $1 = 1) ORDER BY due_at LIMIT 1";
    sql!(next, slow).maybe(conn).await
}

/// Leases the audits that have waited longest, as far as there is room.
pub(crate) async fn lease(db: &Db, room: Room, length: Duration) -> Result<Vec<Lease>, Error> {
    type Row = (
        FileId,
        Duration,
        Option<Duration>,
        Option<Share>,
        Option<Share>,
        Option<Timestamp>,
        Timestamp,
        u32,
        bool,
        ProviderName,
        bool,
    );
    let (token, due) = (holdproof_records::random(), db.now());
    let lease = sql!(
        "WITH due AS MATERIALIZED (
             SELECT file FROM delegations WHERE active = 1 AND due_at <= $1 AND (slow = 0 OR $5 = 1)
             ORDER BY due_at LIMIT $2 FOR UPDATE SKIP LOCKED
         )
         UPDATE delegations SET lease = $3, due_at = $4 WHERE file IN (SELECT file FROM due)
         RETURNING file, every_ms, full_ms, damage, confidence, full_due_at, overdue_at, attempts, slow,
             provider, CAST(CASE WHEN mask IS NULL THEN 0 ELSE 1 END AS BIGINT)",
        due,
        room.audits as u64,
        token,
        due + length,
        room.slow,
    );
    let rows: Vec<Row> = db.run_returning(lease).await?;
    let lease = |(
        file,
        every,
        full_every,
        damage,
        confidence,
        full_due,
        overdue,
        attempts,
        slow,
        provider,
        heals,
    )| Lease {
        slow,
        provider,
        heals,
        file,
        token,
        terms: Terms { every, full_every, strength: Strength { damage, confidence } },
        schedule: Schedule { due, full_due, overdue, attempts },
    };
    Ok(rows.into_iter().map(lease).collect())
}

impl Lease {
    /// Keeps the lease for `length` more. False if it has been lost.
    pub(crate) async fn extend(&self, db: &Db, length: Duration) -> Result<bool, Error> {
        let update = "UPDATE delegations SET due_at = $3 WHERE file = $1 AND lease = $2";
        Ok(db.run(sql!(update, self.file, self.token, db.now() + length)).await? == 1)
    }

    /// Begins a transaction that has the file's row locked, unless the lease has been lost.
    pub(crate) async fn hold(&self, db: &Db) -> Result<Tx, holdproof_verifier::Error> {
        let (select, mut tx) = (
            "SELECT file FROM delegations WHERE file = $1 AND lease = $2 FOR UPDATE",
            db.write().await?,
        );
        let held = sql!(select, self.file, self.token).maybe::<FileId>(&mut tx).await?;
        held.map(|_| tx).ok_or(holdproof_verifier::Error::NotWatched)
    }

    /// Gives the lease up, and sets what comes next, and the time of a pass. `None` if the lease had
    /// been lost. Otherwise says if the file is in good order, so that a pass needs no review.
    pub(crate) async fn release(
        &self,
        tx: &mut Conn,
        next: &Schedule,
        passed: Option<Timestamp>,
    ) -> Result<Option<bool>, Error> {
        let now = tx.now();
        let update = sql!(
            "UPDATE delegations
             SET lease = NULL, due_at = $3, full_due_at = $4, overdue_at = $5, attempts = $6, slow = $7,
                 last_passed = CASE WHEN COALESCE(last_passed, 0) < $8 THEN $8 ELSE last_passed END
             WHERE file = $1 AND lease = $2
             RETURNING health, counted, told",
            self.file,
            self.token,
            next.due,
            next.full_due,
            next.overdue,
            next.attempts,
            next.attempts > 0 || now.since(self.schedule.due) >= SLOW,
            passed,
        );
        Ok(update.maybe(tx).await?.map(|(rank, counted, told): (u32, bool, String)| {
            let intact = RANKED.get(rank as usize) == Some(&Health::Intact) && now <= next.overdue;
            intact && !counted && told == "recovered"
        }))
    }
}
