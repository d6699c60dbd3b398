//! Whether a call gets in at all. What it may then do is for its handler to say.

use std::{sync::Arc, time::Duration};

use holdproof_records::{Digest, PartyId, Timestamp};
use tonic::Status;

use crate::{Peer, Ration, Rations, Role, Trust, authorities::Chain, connection::Connection};

/// The one call that the holder of an invite may make.
const ENROL: &str = "/holdproof.v1.Keys/Enrol";
/// The one that a party with an expired certificate may make.
const RENEW: &str = "/holdproof.v1.Keys/Renew";
/// The one that a party from a retired CA may make too, to hear that it must renew.
const LIST_REVOKED: &str = "/holdproof.v1.Keys/ListRevoked";

/// For each party, at each replica.
const CONNECTIONS: u32 = 256;
const OWNER_CALLS: u32 = 256;
/// All replicas of the auditor are one party.
const SERVICE_CALLS: u32 = 4096;

/// How long a connection lasts that is only there to be refused, or to renew.
const BRIEF: Duration = Duration::from_secs(10);

pub(crate) struct Gate {
    trust: Trust,
    connections: Rations,
    owner_calls: Rations,
    service_calls: Rations,
}

/// What is known of a connection.
pub(crate) struct Visit {
    pub(crate) peer: Peer,
    pub(crate) retired: Option<Retired>,
    /// `None` if the party had too many already.
    place: Option<Ration>,
}

/// Marks a call whose certificate is from a retired CA. That CA's key may be in other hands, so
/// nothing in the certificate is believed, and it goes by its hash.
#[derive(Clone, Copy)]
pub(crate) struct Retired(Digest);

impl Gate {
    pub(crate) fn new(trust: Trust) -> Self {
        Self {
            trust,
            connections: Rations::new(CONNECTIONS),
            owner_calls: Rations::new(OWNER_CALLS),
            service_calls: Rations::new(SERVICE_CALLS),
        }
    }

    pub(crate) fn connect<S: Unpin>(
        &self,
        stream: S,
        (peer, chain): (Peer, Chain),
    ) -> Connection<S, Arc<Visit>> {
        // The handshake may have let in a retired CA, or have begun before one was retired.
        let accepted = self.trust.accepted();
        let retired = (!accepted.accept(&chain)).then(|| Retired(Digest::of(&chain[0])));
        let mut visit = Visit { peer, retired, place: None };
        visit.place = self.connections.take_one(self.account(&visit));
        let welcome = visit.place.is_some() && self.check(&visit, ENROL).is_ok();
        let lapse = self.trust.clone().until_lapsed(visit.peer.clone(), chain, accepted);
        Connection::new(stream, Arc::new(visit), async move {
            if welcome {
                return lapse.await;
            }
            tokio::time::sleep(BRIEF).await;
            "is not accepted"
        })
    }

    /// The call counts against its party until the result is dropped.
    pub(crate) fn admit(
        &self,
        visit @ Visit { peer, place, .. }: &Visit,
        path: &str,
    ) -> Result<Ration, Status> {
        self.check(visit, path)?;
        let too_many = |limit: u32, what| {
            Status::resource_exhausted(format!(
                "you have {limit} {what} open, which is the limit; run fewer commands at once"
            ))
        };
        place.as_ref().ok_or_else(|| too_many(CONNECTIONS, "connections"))?;
        let calls = if peer.role == Role::Owner { &self.owner_calls } else { &self.service_calls };
        calls.take_one(self.account(visit)).ok_or_else(|| too_many(calls.size(), "calls"))
    }

    fn check(&self, Visit { peer, retired, .. }: &Visit, path: &str) -> Result<(), Status> {
        if self.trust.is_revoked(peer.enrolment) {
            let how = if peer.role == Role::Owner { "`rejoin`" } else { "restart" };
            return Err(Status::permission_denied(format!(
                "you have been revoked; ask the key server's operator for a new invite, and {how} with it"
            )));
        }
        if retired.is_some() && ![RENEW, LIST_REVOKED].contains(&path) {
            return Err(Status::permission_denied(match peer.party {
                Some(_) => "your certificate is from a CA that has been retired; renew it",
                None => "the invite is from a CA that has been retired; ask for another",
            }));
        }
        if peer.party.is_none() && path != ENROL {
            return Err(Status::permission_denied("an invite only enrols"));
        }
        let (now, valid) = (Timestamp::now(), &peer.valid);
        if !valid.contains(&now) && path != RENEW {
            return Err(Status::unauthenticated(format!(
                "your certificate is for {} to {}, and here it is {now}; it renews when the key server answers",
                valid.start, valid.end,
            )));
        }
        Ok(())
    }

    /// A certificate that is an invite, expired or revoked counts under its enrolment. So a thief
    /// who has been revoked cannot use up the places of the party that has come back.
    fn account(&self, visit: &Visit) -> PartyId {
        let party = visit.peer.party.filter(|_| self.check(visit, ENROL).is_ok());
        party.unwrap_or(PartyId(visit.retired.map_or(visit.peer.enrolment, |it| it.0).0))
    }
}
