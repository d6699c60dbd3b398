//! The destinations that are failing, so that their owners can be told.

use std::collections::HashMap;

use holdproof_proto::v1 as pb;
use holdproof_records::{Digest, PartyId, Timestamp};
use holdproof_runtime::{
    db::{Conn, Db, Error},
    sql, text,
};

use super::{Destination, Destinations, Refusal};

/// Records how an attempt went.
pub(super) async fn note(
    db: &Db,
    owner: PartyId,
    destination: &Destination,
    result: &Result<(), Refusal>,
) -> Result<(), Error> {
    let upsert = "INSERT INTO failures VALUES ($1, $2, $3, $4)
                  ON CONFLICT (owner, destination) DO UPDATE SET reason = $4";
    let Err(Refusal { reason, .. }) = result else {
        return forget(db, owner, destination.id()).await;
    };
    db.run(sql!(upsert, owner, destination.id(), db.now(), text::from_peer(reason).as_str()))
        .await
        .map(drop)
}

/// Each destination as its owner is shown it.
pub(crate) async fn states(
    conn: &mut Conn,
    owner: PartyId,
    destinations: &Destinations,
) -> Result<Vec<pb::Destination>, Error> {
    let mut states = Vec::new();
    for destination in destinations.all() {
        let select = "SELECT since, reason FROM failures WHERE owner = $1 AND destination = $2";
        states.push(state(&destination, sql!(select, owner, destination.id()).maybe(conn).await?));
    }
    Ok(states)
}

/// Those that fail, of all that the owner's delegations name, oldest first.
pub(crate) async fn of_owner(
    conn: &mut Conn,
    owner: PartyId,
) -> Result<Vec<pb::Destination>, Error> {
    let mut failing = sort_out(conn, owner).await?.0;
    failing.sort_by_key(|it| it.failing_since);
    Ok(failing)
}

/// Forgets those that no delegation names any more.
pub(crate) async fn tidy(db: &Db) -> Result<(), Error> {
    let owners = sql!("SELECT DISTINCT owner FROM failures").all(&mut db.read().await?).await?;
    for owner in owners {
        let (_, unnamed) = sort_out(&mut db.read().await?, owner).await?;
        for id in unnamed {
            forget(db, owner, id).await?;
        }
    }
    Ok(())
}

pub(super) fn state(
    destination: &Destination,
    failure: Option<(Timestamp, String)>,
) -> pb::Destination {
    let (failing_since, reason) = failure.map(|(since, reason)| (since.0, reason)).unzip();
    pb::Destination { failing_since, reason: reason.unwrap_or_default(), ..destination.to_wire() }
}

/// The owner's failures: those that a delegation names, and the ids of the others.
async fn sort_out(
    conn: &mut Conn,
    owner: PartyId,
) -> Result<(Vec<pb::Destination>, Vec<Digest>), Error> {
    let rows = sql!("SELECT destination, since, reason FROM failures WHERE owner = $1", owner);
    let rows = rows.all::<(Digest, Timestamp, String)>(conn).await?.into_iter();
    let mut failures: HashMap<_, _> =
        rows.map(|(id, since, reason)| (id, (since, reason))).collect();
    let mut named = Vec::new();
    if !failures.is_empty() {
        let select = "SELECT DISTINCT destinations, heartbeat FROM delegations WHERE owner = $1 AND active = 1";
        for (alerts, heartbeat) in sql!(select, owner).all(conn).await? {
            for destination in (Destinations { alerts, heartbeat }).all() {
                named.extend(
                    failures.remove(&destination.id()).map(|it| state(&destination, Some(it))),
                );
            }
        }
    }
    Ok((named, failures.into_keys().collect()))
}

async fn forget(db: &Db, owner: PartyId, id: Digest) -> Result<(), Error> {
    db.run(sql!("DELETE FROM failures WHERE owner = $1 AND destination = $2", owner, id))
        .await
        .map(drop)
}
