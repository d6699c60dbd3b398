//! Who has joined, and who has been revoked.
//!
//! A revocation names enrolments, and not the party's key. So an owner whose machine was stolen can
//! come back to its files with a new invite, and the thief, who has none, cannot.

use std::collections::BTreeMap;

use holdproof_records::{Digest, PartyId, Timestamp};
use holdproof_runtime::{
    Peer, ProviderName,
    db::{Db, Error},
    sql,
};

pub(crate) struct Member {
    pub(crate) party: PartyId,
    pub(crate) role: String,
    pub(crate) label: String,
    pub(crate) enrolled: Timestamp,
    pub(crate) revoked: Option<Timestamp>,
    /// Unless that is `storage`.
    pub(crate) provider: Option<ProviderName>,
}

/// Gives the peer's enrolment to `party`, if nobody has it. Says if it is now that party's, and in force.
pub(crate) async fn claim(db: &Db, peer: &Peer, party: PartyId) -> Result<bool, Error> {
    let holds = async || {
        let find = "SELECT party, revoked_at FROM enrolments WHERE id = $1";
        let row = sql!(find, peer.enrolment).maybe(&mut db.read().await?).await?;
        Ok(row.map(|row: (Option<PartyId>, Option<Timestamp>)| row == (Some(party), None)))
    };
    if let Some(holds) = holds().await? {
        return Ok(holds);
    }
    let insert =
        "INSERT INTO enrolments VALUES ($1, $2, $3, $4, $5, NULL, $6) ON CONFLICT DO NOTHING";
    let (role, label) = (peer.role.to_string(), peer.label.as_str());
    let name = peer.provider().filter(|name| !name.is_default());
    db.run(sql!(insert, peer.enrolment, party, role.as_str(), label, db.now(), name.as_ref()))
        .await?;
    holds().await.map(|holds| holds == Some(true))
}

/// Whether the peer's enrolment is on record as this party's, in the role and under the name that it says.
pub(crate) async fn has(db: &Db, peer: &Peer, party: PartyId) -> Result<bool, Error> {
    let find = "SELECT role, provider FROM enrolments WHERE id = $1 AND party = $2";
    let row = sql!(find, peer.enrolment, party).maybe(&mut db.read().await?).await?;
    Ok(row == Some((peer.role.to_string(), peer.provider().filter(|name| !name.is_default()))))
}

/// In the order in which they joined. A party that has joined again is there twice.
pub(crate) async fn members(db: &Db) -> Result<Vec<Member>, Error> {
    let select = "SELECT party, role, label, enrolled_at, revoked_at, provider FROM enrolments
                  WHERE party IS NOT NULL ORDER BY enrolled_at";
    let rows = sql!(select).all(&mut db.read().await?).await?.into_iter();
    let member = |(party, role, label, enrolled, revoked, provider)| Member {
        party,
        role,
        label,
        enrolled,
        revoked,
        provider,
    };
    Ok(rows.map(member).collect())
}

/// The storage servers that are not revoked. Of several with one name, the last to join has it.
pub(crate) async fn providers(db: &Db) -> Result<BTreeMap<ProviderName, PartyId>, Error> {
    let select = "SELECT COALESCE(provider, 'storage'), party FROM enrolments
                  WHERE role = 'storage' AND party IS NOT NULL AND revoked_at IS NULL
                  ORDER BY enrolled_at";
    Ok(sql!(select).all(&mut db.read().await?).await?.into_iter().collect())
}

/// Revokes all of the party's enrolments. False if it has none.
pub(crate) async fn revoke_party(db: &Db, party: PartyId) -> Result<bool, Error> {
    let update = "UPDATE enrolments SET revoked_at = COALESCE(revoked_at, $2) WHERE party = $1";
    Ok(db.run(sql!(update, party, db.now())).await? > 0)
}

/// Revokes an invite, and gives the party that had spent it, if one had.
pub(crate) async fn revoke_invite(db: &Db, invite: &Peer) -> Result<Option<PartyId>, Error> {
    let upsert = sql!(
        "INSERT INTO enrolments VALUES ($1, NULL, $2, $3, $4, $4, NULL)
         ON CONFLICT (id) DO UPDATE SET revoked_at = COALESCE(enrolments.revoked_at, $4)
         RETURNING party",
        invite.enrolment,
        invite.role.to_string().as_str(),
        invite.label.as_str(),
        db.now(),
    );
    Ok(db.run_returning(upsert).await?.pop().flatten())
}

pub(crate) async fn revoked(db: &Db) -> Result<Vec<Digest>, Error> {
    sql!("SELECT id FROM enrolments WHERE revoked_at IS NOT NULL").all(&mut db.read().await?).await
}
