//! The operator's certificates.
//!
//! The leader keeps the authorities in a Secret and hands their bundle to those who must trust
//! it. Each replica signs itself a short-lived server certificate, whose key never leaves memory.

mod authority;
mod keeper;

use std::sync::Arc;

pub use keeper::Keeper;
use parking_lot::RwLock;
use rustls::{
    ServerConfig,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

/// What this replica presents, and what its clients must trust.
#[derive(Debug)]
pub struct Credentials {
    /// The authorities' certificates, as PEM.
    pub bundle: String,
    /// When the server certificate expires, in seconds since the epoch.
    pub expires: u64,
    key: Arc<CertifiedKey>,
}

/// The current credentials. Each handshake reads them, so rotation needs no restart.
#[derive(Debug, Default)]
pub struct Certificates(RwLock<Option<Arc<Credentials>>>);

impl Certificates {
    /// `None` until the Secret has been read.
    pub fn current(&self) -> Option<Arc<Credentials>> {
        self.0.read().clone()
    }

    /// A TLS server that offers the given ALPN protocols.
    pub fn acceptor(self: &Arc<Self>, protocols: &[&str]) -> Result<TlsAcceptor, rustls::Error> {
        let mut config = ServerConfig::builder_with_provider(hitlane_xds::crypto())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|p| p.as_bytes().to_vec()).collect();
        Ok(Arc::new(config).into())
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current()?.key.clone())
    }
}
