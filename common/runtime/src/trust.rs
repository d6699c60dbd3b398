//! What a party presents, and whom it no longer accepts. Both change while it runs.

use std::{
    collections::BTreeSet,
    fmt,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use holdproof_records::{Digest, Timestamp};
use rcgen::KeyPair;
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use tokio::sync::watch;
use zeroize::Zeroizing;

use crate::{
    Error, Peer,
    tls::{self, unusable},
};

/// A certificate, its key, and the CA that it and its peers come from. All are PEM.
#[derive(Clone)]
pub struct Credentials {
    /// The CA's certificate.
    pub ca: String,
    /// Ours.
    pub certificate: String,
    /// Its P-256 key.
    pub key: Zeroizing<String>,
}

/// One party's view. Its clones, and the links and servers made from them, all see each change.
#[derive(Clone)]
pub struct Trust {
    pub(crate) roots: Arc<RootCertStore>,
    ours: Arc<RwLock<Arc<Ours>>>,
    revoked: watch::Sender<BTreeSet<Digest>>,
}

pub(crate) struct Ours {
    credentials: Credentials,
    holder: Peer,
    pub(crate) certified: Arc<CertifiedKey>,
}

impl Credentials {
    /// A fresh key for a certificate: P-256, which every gRPC client accepts.
    pub fn new_key() -> Result<KeyPair, Error> {
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).map_err(unusable)
    }

    /// Whom the certificate names.
    pub fn holder(&self) -> Result<Peer, Error> {
        Peer::from_certificate(&der(&self.certificate)?)
            .ok_or_else(|| unusable("it is not one of Holdproof's"))
    }
}

impl Trust {
    /// Starts with nobody revoked.
    pub fn new(credentials: Credentials) -> Result<Self, Error> {
        tls::install_tls_provider();
        let mut roots = RootCertStore::empty();
        roots.add(der(&credentials.ca)?).map_err(unusable)?;
        let ours = Arc::new(Ours::new(credentials)?);
        Ok(Self { roots: roots.into(), ours: Arc::new(ours.into()), revoked: Default::default() })
    }

    /// What we present just now.
    pub fn credentials(&self) -> Credentials {
        self.ours().credentials.clone()
    }

    /// What that says of us.
    pub fn holder(&self) -> Peer {
        self.ours().holder.clone()
    }

    /// Whether this enrolment is known to be revoked.
    pub fn is_revoked(&self, enrolment: Digest) -> bool {
        self.revoked.borrow().contains(&enrolment)
    }

    /// All that are.
    pub fn revoked(&self) -> Vec<Digest> {
        self.revoked.borrow().iter().copied().collect()
    }

    pub(crate) fn ours(&self) -> Arc<Ours> {
        self.ours.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// New connections will present these.
    pub(crate) fn present(&self, credentials: Credentials) -> Result<(), Error> {
        let ours = Ours::new(credentials)?.into();
        *self.ours.write().unwrap_or_else(PoisonError::into_inner) = ours;
        Ok(())
    }

    /// Says if any was news. None is ever taken back, so an older list undoes nothing.
    pub(crate) fn revoke(&self, enrolments: impl IntoIterator<Item = Digest>) -> bool {
        self.revoked.send_if_modified(|revoked| {
            let known = revoked.len();
            revoked.extend(enrolments);
            revoked.len() > known
        })
    }

    /// Waits until the peer's certificate has expired or been revoked, and says which.
    pub(crate) async fn until_lapsed(self, peer: Peer) -> &'static str {
        let mut revoked = self.revoked.subscribe();
        // The clock may jump, so one long sleep could end late.
        let expiry = async {
            while Timestamp::now() < peer.valid.end {
                let left = peer.valid.end.since(Timestamp::now());
                tokio::time::sleep(left.min(Duration::from_secs(10))).await;
            }
        };
        tokio::select! {
            _ = revoked.wait_for(|revoked| revoked.contains(&peer.enrolment)) => "has been revoked",
            () = expiry => "has expired",
        }
    }
}

impl Ours {
    fn new(credentials: Credentials) -> Result<Self, Error> {
        let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes()).map_err(unusable)?;
        let chain = vec![der(&credentials.certificate)?];
        let certified = CertifiedKey::from_der(chain, key, &tls::provider()).map_err(unusable)?;
        Ok(Self { holder: credentials.holder()?, credentials, certified: certified.into() })
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Trust(..)")
    }
}

/// A certificate's bytes.
pub(crate) fn der(pem: &str) -> Result<CertificateDer<'static>, Error> {
    CertificateDer::from_pem_slice(pem.as_bytes()).map_err(unusable)
}
