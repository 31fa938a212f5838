//! The certificate that this replica serves with.

use std::sync::Arc;

use hitlane_daemon::tls;
use hitlane_routing::{PoolName, settings::Fill};
use parking_lot::RwLock;
use ring::hmac;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

/// What this replica presents, and what its clients must trust.
#[derive(Debug)]
pub struct Credentials {
    /// The authorities' certificates, as PEM.
    pub bundle: String,
    /// When the server certificate expires, in seconds since the epoch.
    pub expires: u64,
    pub(super) key: Arc<CertifiedKey>,
    pub(super) secret: hmac::Key,
}

impl Credentials {
    /// The keys of a pool's clients and of its agents. Every replica comes to the same.
    pub fn fill(&self, pool: &PoolName) -> Fill {
        let derive = |purpose: &str| {
            let tag = hmac::sign(&self.secret, format!("{purpose} {pool}").as_bytes());
            (tag.as_ref().iter().map(|byte| format!("{byte:02x}"))).collect()
        };
        Fill {
            key: derive("fill"),
            secret: derive("agents"),
            agent: None,
        }
    }
}

/// The current credentials. Each handshake reads them, so rotation needs no restart.
#[derive(Debug, Default)]
pub struct Certificates(pub(super) RwLock<Option<Arc<Credentials>>>);

impl Certificates {
    /// `None` until the Secret has been read.
    pub fn current(&self) -> Option<Arc<Credentials>> {
        self.0.read().clone()
    }

    /// A TLS server that offers the given ALPN protocols.
    pub fn acceptor(self: &Arc<Self>, protocols: &[&str]) -> Result<TlsAcceptor, rustls::Error> {
        tls::acceptor(self.clone(), protocols)
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current()?.key.clone())
    }
}
