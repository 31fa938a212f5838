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

/// How long after the last query for it a name's addresses are kept, in case its lookups fail.
const REMEMBER: Duration = Duration::from_secs(3600);

/// Past this many names, only those in use are kept.
const MAX_REMEMBERED: usize = 10_000;

type Addresses = Arc<[IpAddr]>;
type Lookup = Shared<BoxFuture<'static, Addresses>>;

struct Host {
    asked: Instant,
    lookup: Lookup,
    /// What was known before `lookup`, which may never be run to its end.
    before: Addresses,
}

/// Recent lookups. Queries share them, so there is at most one for each member.
#[derive(Default)]
pub struct Hosts(Mutex<HashMap<String, Host>>);

impl Hosts {
    /// The addresses that a member may be reached at. While its name does not resolve, they are the
    /// last that it had, if any.
    pub async fn addresses(&self, member: &Address) -> Addresses {
        match member.ip() {
            Some(ip) => [ip.to_canonical()].into(),
            None => {
                let host = member.host();
                self.lookup(host, Instant::now(), resolve(host.to_owned()))
                    .await
            }
        }
    }

    pub(super) fn lookup(
        &self,
        name: &str,
        now: Instant,
        resolve: impl Future<Output = Option<Addresses>> + Send + 'static,
    ) -> Lookup {
        let mut hosts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(host) = hosts.get(name).filter(|host| now - host.asked < KEEP) {
            return host.lookup.clone();
        }
        let remember = if hosts.len() > MAX_REMEMBERED {
            KEEP
        } else {
            REMEMBER
        };
        hosts.retain(|_, host| now - host.asked < remember);
        let known = |host: &Host| host.lookup.peek().unwrap_or(&host.before).clone();
        let before = hosts.get(name).map(known).unwrap_or_default();
        let last = before.clone();
        let lookup = resolve.map(|found| found.unwrap_or(last)).boxed().shared();
        let host = Host {
            asked: now,
            lookup: lookup.clone(),
            before,
        };
        hosts.insert(name.to_owned(), host);
        lookup
    }
}

async fn resolve(host: String) -> Option<Addresses> {
    let found = timeout(PATIENCE, tokio::net::lookup_host((host.as_str(), 0))).await;
    match found.unwrap_or_else(|late| Err(late.into())) {
        Ok(sockets) => Some(allowed(sockets.map(|socket| socket.ip())).into()),
        Err(error) => {
            tracing::warn!(host, %error, "cannot resolve a member's name for DNS");
            None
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
