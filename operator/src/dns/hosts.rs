//! The addresses of members that are given by DNS name.
//!
//! A CNAME would be simpler, but neither CoreDNS's forwarder nor a C library follows one to another
//! zone: they expect the server to have done so.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use hitlane_routing::Address;
use hitlane_routing::address::forbidden;
use tokio::time::{Instant, timeout};

/// How long a result is used, be it a failure.
const KEEP: Duration = Duration::from_secs(5);

/// Leaves time to try another member before a client's resolver gives up, which is after 5 s.
const PATIENCE: Duration = Duration::from_millis(1500);

type Lookup = Shared<BoxFuture<'static, Arc<[IpAddr]>>>;

/// Recent lookups. Queries share them, so there is at most one for each member.
#[derive(Default)]
pub struct Hosts(Mutex<HashMap<String, (Instant, Lookup)>>);

impl Hosts {
    /// The addresses that a member may be reached at. Empty if its name does not resolve.
    pub async fn addresses(&self, member: &Address) -> Arc<[IpAddr]> {
        match member.ip() {
            Some(ip) => [ip.to_canonical()].into(),
            None => self.lookup(member.host()).await,
        }
    }

    fn lookup(&self, host: &str) -> Lookup {
        let mut recent = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, lookup)) = recent.get(host).filter(|(at, _)| at.elapsed() < KEEP) {
            return lookup.clone();
        }
        recent.retain(|_, (at, _)| at.elapsed() < KEEP);
        let lookup = resolve(host.to_owned()).boxed().shared();
        recent.insert(host.to_owned(), (Instant::now(), lookup.clone()));
        lookup
    }
}

async fn resolve(host: String) -> Arc<[IpAddr]> {
    let found = timeout(PATIENCE, tokio::net::lookup_host((host.as_str(), 0))).await;
    match found.unwrap_or_else(|late| Err(late.into())) {
        Ok(sockets) => allowed(sockets.map(|socket| socket.ip())).into(),
        Err(error) => {
            tracing::warn!(host, %error, "cannot resolve a member's name for DNS");
            Arc::default()
        }
    }
}

pub(super) fn allowed(found: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
    let mut addresses: Vec<_> = found
        .map(|ip| ip.to_canonical())
        .filter(|&ip| forbidden(ip).is_none())
        .collect();
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}
