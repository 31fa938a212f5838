//! A hash ring.

use std::net::{Ipv4Addr, SocketAddr};

use pingora_ketama::{Bucket, Continuum};

/// nginx's consistent hash over caches numbered from 0.
pub struct Ketama(Continuum);

impl Ketama {
    /// The ring hashes addresses, so each cache gets one. Nothing is sent there.
    const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

    /// A ring of `servers` equal caches.
    pub fn new(servers: usize) -> Self {
        let addresses = (Self::FIRST_ADDRESS.to_bits()..)
            .take(servers)
            .map(Ipv4Addr::from_bits);
        let buckets: Vec<_> = addresses
            .map(|ip| Bucket::new((ip, 80).into(), 1))
            .collect();
        Self(Continuum::new(&buckets))
    }

    /// The cache that owns `key`.
    pub fn pick(&self, key: &[u8]) -> usize {
        match self.0.node(key) {
            Some(SocketAddr::V4(address)) => {
                (address.ip().to_bits() - Self::FIRST_ADDRESS.to_bits()) as usize
            }
            _ => 0,
        }
    }
}
