//! Mutual TLS 1.3 under the deployment's own CA. There is no other mode.

use std::sync::{Arc, Mutex, PoisonError};

use holdproof_records::PartyId;
use rustls::{
    DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::WebPkiClientVerifier,
};

use crate::{Caller, Credentials, Error, Role};

/// Makes `ring` the process's TLS provider, for the libraries that ask for the default.
pub fn install_tls_provider() {
    // An error means that it is installed already.
    let _ = Arc::unwrap_or_clone(provider()).install_default();
}

#[allow(deprecated, reason = "`ring` has no post-quantum key exchange; see the threat model")]
fn provider() -> Arc<CryptoProvider> {
    ring::default_provider().into()
}

pub(crate) fn server_config(credentials: &Credentials) -> Result<ServerConfig, Error> {
    let clients = WebPkiClientVerifier::builder_with_provider(roots(credentials)?, provider())
        .build()
        .map_err(unusable)?;
    let certificate = CertificateDer::from_pem_slice(credentials.certificate.as_bytes());
    let key = PrivateKeyDer::from_pem_slice(credentials.key.as_bytes());
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .with_client_cert_verifier(clients)
        .with_single_cert(vec![certificate.map_err(unusable)?], key.map_err(unusable)?)
        .map_err(unusable)?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

fn roots(credentials: &Credentials) -> Result<Arc<RootCertStore>, Error> {
    install_tls_provider();
    let mut roots = RootCertStore::empty();
    let ca = CertificateDer::from_pem_slice(credentials.ca.as_bytes()).map_err(unusable)?;
    roots.add(ca).map_err(unusable)?;
    Ok(roots.into())
}

pub(crate) fn unusable(error: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the TLS certificate or key is unusable: {error}"))
}

/// Checks a server's chain and name as usual, and then its role. Otherwise, where services share
/// a host name, a storage server could stand in for the auditor and be handed audit keys.
#[derive(Debug)]
pub(crate) struct RoleVerifier {
    chain: Arc<WebPkiServerVerifier>,
    role: Role,
    seen: Mutex<Option<PartyId>>,
}

impl RoleVerifier {
    pub(crate) fn new(credentials: &Credentials, role: Role) -> Result<Self, Error> {
        let chain = WebPkiServerVerifier::builder_with_provider(roots(credentials)?, provider())
            .build()
            .map_err(unusable)?;
        Ok(Self { chain, role, seen: Mutex::default() })
    }

    /// The party of the latest server that proved it holds its certificate's key.
    pub(crate) fn seen(&self) -> Option<PartyId> {
        *self.seen.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn party(&self, certificate: &CertificateDer<'_>) -> Result<PartyId, rustls::Error> {
        match Caller::from_certificate(certificate) {
            Some(Caller::Member { role, party }) if role == self.role => Ok(party),
            _ => Err(rustls::Error::General(format!("the peer is not {}", self.role.title()))),
        }
    }
}

impl ServerCertVerifier for RoleVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verified =
            self.chain.verify_server_cert(certificate, intermediates, name, ocsp, now)?;
        self.party(certificate).map(|_| verified)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::Error::General("Holdproof needs TLS 1.3".into()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let valid = self.chain.verify_tls13_signature(message, certificate, signature)?;
        *self.seen.lock().unwrap_or_else(PoisonError::into_inner) = Some(self.party(certificate)?);
        Ok(valid)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chain.supported_verify_schemes()
    }
}
