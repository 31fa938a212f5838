//! Polaris: DNS for clients that have no sidecar. `CONTENT-ID.POOL.NAMESPACE.SUFFIX` resolves to
//! the member that owns the content, from the same tables that the xDS server gives out.

mod hosts;
#[cfg(test)]
mod tests;
mod zone;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hitlane_daemon::{ConnectionLimit, accept};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use zone::{Transport, Zone};

/// The suffix that is served unless another is given. ICANN reserves `internal` for private use.
pub const DEFAULT_SUFFIX: &str = "hitlane.internal";

/// The most UDP queries in hand. Only those that wait for a member's name to resolve take any time.
const MAX_UDP_QUERIES: usize = 1024;
const MAX_TCP_CONNECTIONS: usize = 512;

/// How long a TCP client may take over a query and its answer, or stay idle between two.
const TCP_PATIENCE: Duration = Duration::from_secs(10);

/// A name has at most 255 bytes, which leaves ample room for EDNS options and padding.
const MAX_QUERY_BYTES: usize = 4096;

/// Why DNS cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The suffix is not a domain.
    #[error("the DNS suffix {0:?} is not a domain name such as {DEFAULT_SUFFIX}")]
    Suffix(String),
    /// The address cannot be listened on.
    #[error("cannot serve DNS on {address}")]
    Bind {
        /// The address.
        address: SocketAddr,
        /// The system's reason.
        source: io::Error,
    },
}

/// A DNS server that is listening, on one port for both UDP and TCP.
pub struct Dns {
    zone: Arc<Zone>,
    udp: Arc<UdpSocket>,
    tcp: TcpListener,
    address: SocketAddr,
}

impl Dns {
    /// Listens on `address`, to answer for whichever pools are published to `tables`.
    pub async fn bind(
        address: SocketAddr,
        suffix: &str,
        tables: hitlane_xds::Server,
    ) -> Result<Self, Error> {
        let zone = Zone::new(suffix, tables).ok_or_else(|| Error::Suffix(suffix.into()))?;
        let (tcp, udp, address) = bind_both(address)
            .await
            .map_err(|source| Error::Bind { address, source })?;
        Ok(Self {
            zone: Arc::new(zone),
            udp: Arc::new(udp),
            tcp,
            address,
        })
    }

    /// The address that it listens on.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Answers queries until `shutdown`.
    pub async fn run(self, shutdown: CancellationToken) {
        let limit = Some(ConnectionLimit::new(MAX_TCP_CONNECTIONS));
        let tcp = accept(self.tcp, limit, &shutdown, |mut client, _| {
            let zone = self.zone.clone();
            shutdown.clone().run_until_cancelled_owned(async move {
                while let Ok(Ok(())) = timeout(TCP_PATIENCE, exchange(&zone, &mut client)).await {}
            })
        });
        let udp = shutdown.run_until_cancelled(serve_udp(&self.zone, &self.udp));
        futures::future::join(udp, tcp).await;
    }
}

async fn serve_udp(zone: &Arc<Zone>, udp: &Arc<UdpSocket>) {
    let mut queries = JoinSet::new();
    let mut buffer = vec![0; MAX_QUERY_BYTES];
    loop {
        let Ok((length, client)) = udp.recv_from(&mut buffer).await else {
            continue;
        };
        if !has_room(&mut queries, MAX_UDP_QUERIES) {
            continue;
        }
        let zone = zone.clone();
        let socket = udp.clone();
        let query = buffer[..length].to_vec();
        queries.spawn(async move {
            if let Some(answer) = zone.answer(&query, Transport::Udp).await {
                // The client asks again if this is lost.
                let _ = socket.send_to(&answer, client).await;
            }
        });
    }
}

fn has_room(tasks: &mut JoinSet<()>, limit: usize) -> bool {
    while tasks.try_join_next().is_some() {}
    tasks.len() < limit
}

/// One query and its answer, each after its length.
async fn exchange(zone: &Zone, client: &mut TcpStream) -> io::Result<()> {
    let length = usize::from(client.read_u16().await?);
    if length > MAX_QUERY_BYTES {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut query = vec![0; length];
    client.read_exact(&mut query).await?;
    let answer = zone
        .answer(&query, Transport::Tcp)
        .await
        .ok_or(io::ErrorKind::InvalidData)?;
    let length = u16::try_from(answer.len()).map_err(io::Error::other)?;
    client
        .write_all(&[&length.to_be_bytes(), &answer[..]].concat())
        .await
}

async fn bind_both(address: SocketAddr) -> io::Result<(TcpListener, UdpSocket, SocketAddr)> {
    // With port 0, the port that the system picks for TCP may be taken for UDP.
    let mut spare_attempts = if address.port() == 0 { 16 } else { 0 };
    loop {
        let tcp = TcpListener::bind(address).await?;
        let bound = tcp.local_addr()?;
        match UdpSocket::bind(bound).await {
            Ok(udp) => return Ok((tcp, udp, bound)),
            Err(error) if spare_attempts == 0 => return Err(error),
            Err(_) => spare_attempts -= 1,
        }
    }
}
