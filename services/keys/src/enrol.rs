//! Certifying parties: once for an invite, and again at each renewal.

use std::{
    sync::{Arc, PoisonError},
    time::Duration,
};

use holdproof_records::{Enrolment, Signed};
use holdproof_runtime::{Credentials, Error, Peer, RpcError, blocking};
use rcgen::{PKCS_ECDSA_P256_SHA256, PublicKeyData, SignatureAlgorithm};
use tonic::Status;

use crate::{Service, roster};

/// How soon the running server hears of a revocation that its operator has made.
const TICK: Duration = Duration::from_secs(1);

impl Service {
    pub(crate) async fn admit(
        &self,
        peer: &Peer,
        is_retired: bool,
        request: &Signed<Enrolment>,
    ) -> Result<String, RpcError> {
        let party = request.signer();
        // Otherwise anyone with a certificate could replay another party's request.
        if request.id != peer.enrolment || peer.party.is_some_and(|ours| ours != party) {
            return Err(Status::invalid_argument("the enrolment is not your certificate's").into());
        }
        // Whoever has a retired CA's key can make any certificate, so its word counts for nothing.
        if is_retired && !roster::has(&self.db, peer, party).await? {
            let problem = "your certificate is from a retired CA, and you are not on record; ask the key server's operator for a new invite";
            return Err(Status::permission_denied(problem).into());
        }
        if !roster::claim(&self.db, peer, party).await? {
            let problem =
                "this invite has been used or revoked; ask the key server's operator for another";
            return Err(Status::permission_denied(problem).into());
        }
        tracing::info!(%party, role = %peer.role, renewal = peer.party.is_some(), "certified");
        let member = Peer { party: Some(party), ..peer.clone() };
        let certificate = self.authority().certify(member, &P256Key(request.tls_key), self.life);
        Ok(certificate.map_err(|error| Status::internal(error.to_string()))?)
    }

    /// Does for the key server what it does for the others.
    pub(crate) async fn refresh(self: &Arc<Self>) -> Result<(), Error> {
        let (revoked, service) = (roster::revoked(&self.db).await, self.clone());
        blocking(move || {
            let (identity, renewed) = (&service.identity, service.follow_the_ca());
            let mut news = revoked?;
            news.retain(|enrolment| !identity.trust.is_revoked(*enrolment));
            if news.is_empty() { renewed } else { renewed.and(identity.note_revoked(news)) }
        })
        .await
    }

    /// Takes up any new CA, retires those whose time has come, and renews our own certificate.
    fn follow_the_ca(&self) -> Result<(), Error> {
        // A file that cannot be read just now stops no renewal.
        let reloaded = self.authority().reloaded().map(|authority| {
            *self.authority.write().unwrap_or_else(PoisonError::into_inner) = authority.into();
        });
        let (Self { identity, life, .. }, authority) = (self, self.authority());
        let (accepted, retired) = authority.ca.accepted_and_retired();
        identity.trust.renew_those_of(&retired)?;
        let saved = identity.accept_authorities(&accepted);
        if identity.trust.wants_renewal() {
            let key = Credentials::new_key()?;
            identity.adopt(authority.certify(identity.trust.holder(), &key, *life)?, &key)?;
        }
        reloaded.and(saved)
    }

    pub(crate) async fn keep_current(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.refresh().await {
                tracing::warn!(%error, "cannot renew, or read the revocations");
            }
        }
    }
}

/// An uncompressed point. One that is not on the curve gets a certificate that nobody can use.
struct P256Key([u8; 65]);

impl PublicKeyData for P256Key {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}
