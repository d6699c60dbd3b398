//! A set of CAs, and whether a chain of certificates leads to one of them.
//!
//! There is one until it is replaced. Each CA signs the key of the next, and every party presents
//! those links with its own certificate. So a party that knows only an earlier CA accepts it too.

use std::{sync::Arc, time::Duration};

use holdproof_records::Timestamp;
use rustls::{
    CertificateError, RootCertStore,
    pki_types::{CertificateDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::{
    Error, Peer,
    tls::{self, unusable},
};

/// A party's certificate, and then the links.
pub(crate) type Chain = Vec<CertificateDer<'static>>;

pub(crate) struct Authorities {
    /// The current one first.
    pub(crate) pem: String,
    pub(crate) roots: Arc<RootCertStore>,
    verifier: Arc<dyn ClientCertVerifier>,
    /// The name of the current one.
    current: Vec<u8>,
}

impl Authorities {
    pub(crate) fn new(pem: &str) -> Result<Self, Error> {
        let (all, mut roots) = (certificates(pem)?, RootCertStore::empty());
        let (_, current) = X509Certificate::from_der(&all[0]).map_err(unusable)?;
        let current = current.subject().as_raw().to_vec();
        all.into_iter().try_for_each(|root| roots.add(root)).map_err(unusable)?;
        let roots = Arc::new(roots);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), tls::provider());
        Ok(Self { pem: pem.into(), roots, verifier: verifier.build().map_err(unusable)?, current })
    }

    /// Checks a chain as of its own first day. The date is for the caller to check, so that an expired
    /// party can be told why it is refused, and can still renew.
    pub(crate) fn check(
        &self,
        own: &CertificateDer<'_>,
        links: &[CertificateDer<'_>],
    ) -> Result<(), rustls::Error> {
        let peer = Peer::from_certificate(own).ok_or(CertificateError::UnknownIssuer)?;
        let first_day: Duration = peer.valid.start.since(Timestamp(0));
        self.verifier
            .verify_client_cert(own, links, UnixTime::since_unix_epoch(first_day))
            .map(drop)
    }

    pub(crate) fn accept(&self, chain: &Chain) -> bool {
        chain.split_first().is_some_and(|(own, links)| self.check(own, links).is_ok())
    }

    /// Whether a certificate says that it is from the current one.
    pub(crate) fn is_latest(&self, own: &CertificateDer<'_>) -> bool {
        X509Certificate::from_der(own).is_ok_and(|(_, it)| it.issuer().as_raw() == self.current)
    }
}

/// The certificates in a text. There is at least one.
pub(crate) fn certificates(pem: &str) -> Result<Chain, Error> {
    let all: Chain = CertificateDer::pem_slice_iter(pem.as_bytes())
        .collect::<Result<_, _>>()
        .map_err(unusable)?;
    if all.is_empty() { Err(unusable("no items found")) } else { Ok(all) }
}
