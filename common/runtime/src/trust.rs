//! What a party presents, and whom it accepts. Both change while it runs.

use std::{
    collections::BTreeSet,
    fmt,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use holdproof_records::{Digest, Timestamp};
use rcgen::KeyPair;
use rustls::{
    pki_types::{PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use tokio::sync::watch;
use zeroize::Zeroizing;

use crate::{
    Error, Peer,
    authorities::{Authorities, Chain, certificates},
    tls::{self, unusable},
};

/// A certificate, its key, and the CA that it and its peers come from. All are PEM.
#[derive(Clone)]
pub struct Credentials {
    /// The CA's certificate, and then those of earlier CAs that are still accepted.
    pub ca: String,
    /// Ours, and then any links from earlier CAs.
    pub certificate: String,
    /// Its P-256 key.
    pub key: Zeroizing<String>,
}

/// One party's view. Its clones, and the links and servers made from them, all see each change.
#[derive(Clone)]
pub struct Trust {
    accepted: watch::Sender<Arc<Authorities>>,
    /// Only the key server has any. It lets their certificates in, to be renewed.
    retired: Arc<RwLock<Option<Arc<Authorities>>>>,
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
        Peer::from_certificate(&certificates(&self.certificate)?[0])
            .ok_or_else(|| unusable("it is not one of Holdproof's"))
    }
}

impl Trust {
    /// Starts with nobody revoked.
    pub fn new(credentials: Credentials) -> Result<Self, Error> {
        tls::install_tls_provider();
        let accepted = watch::Sender::new(Authorities::new(&credentials.ca)?.into());
        let ours = Arc::new(Ours::new(credentials)?);
        Ok(Self {
            accepted,
            retired: Default::default(),
            ours: Arc::new(ours.into()),
            revoked: Default::default(),
        })
    }

    /// What we present just now.
    pub fn credentials(&self) -> Credentials {
        Credentials { ca: self.accepted().pem.clone(), ..self.ours().credentials.clone() }
    }

    /// Whether half of our certificate's life has passed, or its CA has been replaced.
    pub fn wants_renewal(&self) -> bool {
        self.ours().holder.wants_renewal() || !self.is_from_the_latest_ca()
    }

    pub(crate) fn is_from_the_latest_ca(&self) -> bool {
        self.accepted().is_latest(&self.ours().certified.cert[0])
    }

    /// For the key server: lets in the certificates of these CAs too, so that they can be renewed.
    pub fn renew_those_of(&self, retired: &str) -> Result<(), Error> {
        let retired = (!retired.is_empty()).then(|| Authorities::new(retired)).transpose()?;
        *self.retired.write().unwrap_or_else(PoisonError::into_inner) = retired.map(Arc::new);
        Ok(())
    }

    pub(crate) fn accepted(&self) -> Arc<Authorities> {
        self.accepted.borrow().clone()
    }

    pub(crate) fn retired(&self) -> Option<Arc<Authorities>> {
        self.retired.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Accepts these CAs from now on, and no others.
    pub(crate) fn accept(&self, pem: &str) -> Result<(), Error> {
        if self.accepted().pem != pem {
            self.accepted.send_replace(Authorities::new(pem)?.into());
        }
        Ok(())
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

    /// Waits until the peer's certificate has expired or been revoked, or its CA retired, and says which.
    /// `checked` are the CAs that are known to accept it.
    pub(crate) async fn until_lapsed(
        self,
        peer: Peer,
        chain: Chain,
        checked: Arc<Authorities>,
    ) -> &'static str {
        let (mut revoked, mut accepted) = (self.revoked.subscribe(), self.accepted.subscribe());
        // The clock may jump, so one long sleep could end late.
        let expiry = async {
            while Timestamp::now() < peer.valid.end {
                let left = peer.valid.end.since(Timestamp::now());
                tokio::time::sleep(left.min(Duration::from_secs(10))).await;
            }
        };
        tokio::select! {
            _ = revoked.wait_for(|revoked| revoked.contains(&peer.enrolment)) => "has been revoked",
            _ = accepted.wait_for(|now| !Arc::ptr_eq(now, &checked) && !now.accept(&chain)) => "is from a retired CA",
            () = expiry => "has expired",
        }
    }
}

impl Ours {
    fn new(credentials: Credentials) -> Result<Self, Error> {
        let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes()).map_err(unusable)?;
        let chain = certificates(&credentials.certificate)?;
        let certified = CertifiedKey::from_der(chain, key, &tls::provider()).map_err(unusable)?;
        Ok(Self { holder: credentials.holder()?, credentials, certified: certified.into() })
    }
}

impl fmt::Debug for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Trust(..)")
    }
}
