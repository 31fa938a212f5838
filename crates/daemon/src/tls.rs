//! The settings of every TLS connection that Hitlane makes or accepts.

use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::ResolvesServerCert;
use rustls::{ClientConfig, Error, RootCertStore, ServerConfig};
use tokio_rustls::TlsAcceptor;

/// The cryptography behind them.
#[expect(
    deprecated,
    reason = "rustls deprecates ring for lacking post-quantum key exchange; it is the small build"
)]
pub fn crypto() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// The authorities in `pem`, or `None` if it has no valid certificate.
pub fn roots(pem: &[u8]) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem).flatten());
    (!roots.is_empty()).then_some(roots)
}

/// The roots in `pem`, or with none those of the public web.
pub fn roots_or_public(pem: Option<&str>) -> Option<RootCertStore> {
    match pem {
        Some(pem) => roots(pem.as_bytes()),
        None => Some(webpki_roots::TLS_SERVER_ROOTS.iter().cloned().collect()),
    }
}

/// A client that trusts `roots`, and offers the ALPN `protocols`.
pub fn client(roots: RootCertStore, protocols: &[&str]) -> Result<ClientConfig, Error> {
    let mut config = ClientConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = alpn(protocols);
    Ok(config)
}

/// A server that asks `certificates` in each handshake, and offers the ALPN `protocols`.
pub fn acceptor(
    certificates: Arc<dyn ResolvesServerCert>,
    protocols: &[&str],
) -> Result<TlsAcceptor, Error> {
    let mut config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(certificates);
    config.alpn_protocols = alpn(protocols);
    Ok(Arc::new(config).into())
}

fn alpn(protocols: &[&str]) -> Vec<Vec<u8>> {
    protocols
        .iter()
        .map(|name| name.as_bytes().into())
        .collect()
}
