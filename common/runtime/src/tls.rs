//! Mutual TLS 1.3 under the deployment's own CA. There is no other mode.

use std::{sync::Arc, time::Duration};

use holdproof_records::Timestamp;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName,
    ServerConfig, SignatureScheme,
    client::{ResolvesClientCert, Resumption, danger::HandshakeSignatureValid},
    crypto::{
        CryptoProvider,
        ring::{self, kx_group},
    },
    pki_types::{CertificateDer, UnixTime},
    server::{
        ClientHello, ResolvesServerCert, WebPkiClientVerifier,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use crate::{Error, Peer, Trust};

/// Makes `ring` the process's TLS provider, for the libraries that ask for the default.
pub fn install_tls_provider() {
    // An error means that it is installed already.
    let _ = Arc::unwrap_or_clone(provider()).install_default();
}

#[allow(deprecated, reason = "`ring` has no post-quantum key exchange; see the threat model")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    // The default begins with P-384, which adds milliseconds to every command.
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    CryptoProvider { kx_groups, ..ring::default_provider() }.into()
}

pub(crate) fn server_config(trust: &Trust) -> Result<ServerConfig, Error> {
    let chain = WebPkiClientVerifier::builder_with_provider(trust.roots.clone(), provider());
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(unusable)?
        .with_client_cert_verifier(Arc::new(EverValid(chain.build().map_err(unusable)?)))
        .with_cert_resolver(Arc::new(trust.clone()));
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(config)
}

pub(crate) fn client_config(trust: &Trust) -> Result<ClientConfig, Error> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(unusable)?
        .with_root_certificates(trust.roots.clone())
        .with_client_cert_resolver(Arc::new(trust.clone()));
    config.alpn_protocols = vec![b"h2".to_vec()];
    // A resumed session would still stand for the certificate that we had before a renewal.
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Who is at the other end, once the handshake is over.
pub(crate) fn peer(session: &CommonState) -> std::io::Result<Peer> {
    let certificate = session.peer_certificates().and_then(<[_]>::first);
    let peer = certificate.and_then(|der| Peer::from_certificate(der));
    peer.ok_or_else(|| std::io::Error::other("the certificate names no party"))
}

pub(crate) fn unusable(error: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the TLS certificate or key is unusable: {error}"))
}

impl ResolvesServerCert for Trust {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.ours().certified.clone())
    }
}

impl ResolvesClientCert for Trust {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.ours().certified.clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// Checks a client's chain as of its own first day. The [gate](crate::gate) then checks the date at
/// each call, so that an expired party can be told why it is refused, and can still renew.
#[derive(Debug)]
struct EverValid(Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for EverValid {
    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        let peer = Peer::from_certificate(certificate).ok_or(CertificateError::UnknownIssuer)?;
        let first_day: Duration = peer.valid.start.since(Timestamp(0));
        self.0.verify_client_cert(certificate, &[], UnixTime::since_unix_epoch(first_day))
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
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
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
