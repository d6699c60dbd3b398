//! Certifying parties: once for an invite, and again at each renewal.

use std::{sync::Arc, time::Duration};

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
        request: &Signed<Enrolment>,
    ) -> Result<String, RpcError> {
        let party = request.signer();
        // Otherwise anyone with a certificate could replay another party's request.
        if request.id != peer.enrolment || peer.party.is_some_and(|ours| ours != party) {
            return Err(Status::invalid_argument("the enrolment is not your certificate's").into());
        }
        if !roster::claim(&self.db, peer, party).await? {
            let problem =
                "this invite has been used or revoked; ask the key server's operator for another";
            return Err(Status::permission_denied(problem).into());
        }
        tracing::info!(%party, role = %peer.role, renewal = peer.party.is_some(), "certified");
        let member = Peer { party: Some(party), ..peer.clone() };
        let certificate = self.authority.certify(member, &P256Key(request.tls_key), self.life);
        Ok(certificate.map_err(|error| Status::internal(error.to_string()))?)
    }

    /// Does for the key server what it does for the others.
    pub(crate) async fn refresh(self: &Arc<Self>) -> Result<(), Error> {
        let (revoked, service) = (roster::revoked(&self.db).await, self.clone());
        blocking(move || {
            let (Self { identity, authority, life, .. }, mut renewed) = (&*service, Ok(()));
            if identity.trust.holder().wants_renewal() {
                let key = Credentials::new_key()?;
                let certificate = authority.certify(identity.trust.holder(), &key, *life)?;
                renewed = identity.adopt(certificate, &key);
            }
            let mut news = revoked?;
            news.retain(|enrolment| !identity.trust.is_revoked(*enrolment));
            if news.is_empty() { renewed } else { renewed.and(identity.note_revoked(news)) }
        })
        .await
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
