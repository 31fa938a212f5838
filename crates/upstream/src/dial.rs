//! Opens connections: name lookup, TCP and TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::{Address, address::forbidden, settings::Tls};
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, sync::Mutex, time::timeout};
use tokio_rustls::TlsConnector;
use tokio_util::either::Either;

use crate::{Socket, Stream};

/// How long a name's addresses are used before it is looked up again.
pub(crate) const LOOKUP_LASTS: Duration = Duration::from_secs(5);

/// The most of a name's addresses that are tried.
const MAX_ADDRESSES: usize = 4;

/// TLS settings that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("{field}: {problem}")]
pub struct TlsError {
    field: &'static str,
    problem: String,
}

/// How to verify an https peer.
#[derive(Clone)]
pub(crate) struct Trust {
    connector: TlsConnector,
    server_name: Option<ServerName<'static>>,
}

impl Trust {
    pub(crate) fn new(tls: &Tls, field: &'static str) -> Result<Self, TlsError> {
        let refuse = |problem: String| TlsError { field, problem };
        let roots = hitlane_daemon::tls::roots_or_public(tls.ca_pem.as_deref())
            .ok_or_else(|| refuse("caPem holds no valid certificate".into()))?;
        let server_name = tls
            .server_name
            .clone()
            .map(ServerName::try_from)
            .transpose();
        let config =
            hitlane_daemon::tls::client(roots, &[]).map_err(|error| refuse(error.to_string()))?;
        Ok(Self {
            connector: Arc::new(config).into(),
            server_name: server_name
                .map_err(|_| refuse("serverName is neither a DNS name nor an IP address".into()))?,
        })
    }
}

/// Which addresses a process connects to. It never does to one that no member may have.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Reach {
    /// Not loopback, which in a cluster is the operator's own pod.
    Network,
    /// This machine too.
    #[default]
    Machine,
}

/// How a process connects to any member.
#[derive(Clone, Copy, Default)]
pub struct Dialing {
    /// Where to.
    pub reach: Reach,
    /// Whether short writes may wait for others. See [`Socket`].
    pub may_batch: bool,
}

pub(crate) struct Dialer {
    address: Address,
    trust: Option<Trust>,
    dialing: Dialing,
    resolved: Mutex<Lookup>,
}

impl Dialer {
    pub(crate) fn new(address: Address, trust: Option<Trust>, dialing: Dialing) -> Self {
        Self {
            address,
            trust,
            dialing,
            resolved: Mutex::default(),
        }
    }

    pub(crate) fn address(&self) -> &Address {
        &self.address
    }

    /// Connects. Each of the lookup, an address and the TLS handshake may take `limit`.
    pub(crate) async fn dial(&self, limit: Duration) -> io::Result<Stream> {
        let mut result = Err(io::Error::other(
            "its name has no address that a member may have",
        ));
        for address in self.resolve(limit, LOOKUP_LASTS).await? {
            if self.dialing.reach == Reach::Network && address.ip().to_canonical().is_loopback() {
                result = Err(io::Error::other(
                    "it has no address that the operator may connect to",
                ));
                continue;
            }
            result = within(limit, TcpStream::connect(address)).await;
            if result.is_ok() {
                break;
            }
        }
        let socket = result?;
        socket.set_nodelay(true)?;
        let Some(trust) = &self.trust else {
            return Ok(Either::Left(Socket::new(socket, self.dialing.may_batch)));
        };
        let name = trust
            .server_name
            .clone()
            .map_or_else(|| self.address.host().to_owned().try_into(), Ok);
        let stream = within(
            limit,
            trust
                .connector
                .connect(name.map_err(io::Error::other)?, socket),
        )
        .await?;
        Ok(Either::Right(Box::new(stream)))
    }

    /// Its addresses, as looked up at most `max_age` ago. While DNS fails, the last ones stay in use.
    pub(crate) async fn resolve(
        &self,
        limit: Duration,
        max_age: Duration,
    ) -> io::Result<Vec<SocketAddr>> {
        if let Some(ip) = self.address.ip() {
            return Ok(vec![SocketAddr::new(ip, self.address.port())]);
        }
        let mut last = within(limit, async { Ok(self.resolved.lock().await) }).await?;
        let max_age = if last.was_late { LOOKUP_LASTS } else { max_age };
        if last.addresses.is_empty() || last.tried.is_none_or(|it| it.elapsed() > max_age) {
            last.tried = Some(Instant::now());
            // A refresh gets less time, so that those who wait for it do not time out first.
            let limit = if last.addresses.is_empty() {
                limit
            } else {
                limit / 2
            };
            let name = (self.address.host(), self.address.port());
            let found = within(limit, tokio::net::lookup_host(name)).await;
            last.was_late = (found.as_ref()).is_err_and(|it| it.kind() == io::ErrorKind::TimedOut);
            match found {
                Ok(found) => last.addresses = allowed(found),
                Err(error) if last.addresses.is_empty() => return Err(error),
                Err(_) => {}
            }
        }
        Ok(last.addresses.clone())
    }
}

#[derive(Default)]
struct Lookup {
    /// Of the last that succeeded.
    addresses: Vec<SocketAddr>,
    tried: Option<Instant>,
    /// Whether DNS did not respond in time. Nobody waits for it again soon.
    was_late: bool,
}

/// A name must not be a way round the rules for addresses.
fn allowed(found: impl Iterator<Item = SocketAddr>) -> Vec<SocketAddr> {
    found
        .filter(|address| forbidden(address.ip()).is_none())
        .take(MAX_ADDRESSES)
        .collect()
}

async fn within<T>(limit: Duration, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| {
        io::Error::new(
            io::ErrorKind::TimedOut,
            format!("no response within timeouts.connect ({limit:?})"),
        )
    };
    timeout(limit, step).await.map_err(late)?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drops_link_local_addresses_from_a_lookup() {
        let found =
            ["169.254.1.1:80", "[fe80::1]:80", "127.0.0.1:80"].map(|text| text.parse().unwrap());
        assert_eq!(allowed(found.into_iter()), [found[2]]);
    }
}
