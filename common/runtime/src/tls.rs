//! Mutual TLS 1.3 under the deployment's own CA. There is no other mode.

use std::sync::Arc;

use rustls::{
    ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, ServerConfig,
    SignatureScheme,
    client::{ResolvesClientCert, Resumption, danger::HandshakeSignatureValid},
    crypto::{
        CryptoProvider,
        ring::{self, kx_group},
        verify_tls13_signature,
    },
    pki_types::{CertificateDer, UnixTime},
    server::{
        ClientHello, NoServerSessionStorage, ResolvesServerCert,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::CertifiedKey,
    version::TLS13,
};

use crate::{
    Error, Peer, Trust,
    authorities::{Authorities, Chain},
};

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
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(unusable)?
        .with_client_cert_verifier(Arc::new(trust.clone()))
        .with_cert_resolver(Arc::new(trust.clone()));
    config.alpn_protocols = vec![b"h2".to_vec()];
    // A resumed session shows no certificate, so it would outlive a retired CA.
    (config.session_storage, config.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    Ok(config)
}

pub(crate) fn client_config(trust: &Trust, accepted: &Authorities) -> Result<ClientConfig, Error> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(unusable)?
        .with_root_certificates(accepted.roots.clone())
        .with_client_cert_resolver(Arc::new(trust.clone()));
    config.alpn_protocols = vec![b"h2".to_vec()];
    // A resumed session would still stand for the certificate that we had before a renewal.
    config.resumption = Resumption::disabled();
    Ok(config)
}

/// Who is at the other end, once the handshake is over.
pub(crate) fn peer(session: &CommonState) -> std::io::Result<(Peer, Chain)> {
    let chain = session.peer_certificates().unwrap_or_default();
    let peer = chain.first().and_then(|der| Peer::from_certificate(der));
    Ok((
        peer.ok_or_else(|| std::io::Error::other("the certificate names no party"))?,
        chain.to_vec(),
    ))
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

/// The [gate](crate::gate) checks at each call what this does not: the date, and that the CA is not retired.
impl ClientCertVerifier for Trust {
    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        links: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        let or_retired = |refusal| self.retired().ok_or(refusal)?.check(own, links);
        self.accepted()
            .check(own, links)
            .or_else(or_retired)
            .map(|()| ClientCertVerified::assertion())
    }

    /// They may change, and a party has only one certificate to choose from.
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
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
        verify_tls13_signature(
            message,
            certificate,
            signature,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
