//! The server: gives each pool's table to its clients, and hands their reports to a [`Host`].

pub(crate) mod access;
mod ads;
mod connection;
pub(crate) mod host;
mod lrs;
mod relay;
pub(crate) mod rpc;
pub(crate) mod shared;
mod tables;

use shared::{MAX_CONNECTIONS, Shared};

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::{Stream, StreamExt};
use hitlane_routing::{PoolName, Table};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::ClientConfig;

pub use host::{Denied, Grant, Host};

/// How long a token is trusted unchecked, and so how long a revoked one goes on working.
const RECHECK: Duration = Duration::from_secs(300);

/// An xDS server. Clones share everything.
#[derive(Clone)]
pub struct Server(Arc<Shared>);

/// A server's gauges and counters.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServerStats {
    /// Connections open now.
    pub connections: u64,
    /// Authorised streams open now.
    pub streams: u64,
    /// Responses sent with tables or clusters.
    pub pushes: u64,
    /// Responses that a client refused.
    pub nacks: u64,
    /// Token checks that did not succeed.
    pub denied: u64,
    /// Reports dropped between a follower and the leader, for being late or malformed.
    pub relay_dropped: u64,
    /// Connections closed at once for being too many.
    pub refused_connections: u64,
}

impl Server {
    /// A server with no tables.
    pub fn new(host: Arc<impl Host>) -> Self {
        Self::rechecking_every(RECHECK, host)
    }

    /// A server that asks `host` about each stream's token at least this often.
    pub fn rechecking_every(recheck: Duration, host: Arc<impl Host>) -> Self {
        Self(Arc::new(Shared {
            host,
            recheck,
            tables: tables::Tables::default(),
            relay: Mutex::default(),
            identities: Mutex::default(),
            reporters: Mutex::default(),
            connections: Semaphore::new(MAX_CONNECTIONS),
            closed: CancellationToken::new(),
            streams: AtomicU64::new(0),
            pushes: AtomicU64::new(0),
            nacks: AtomicU64::new(0),
            denied: AtomicU64::new(0),
            relay_dropped: Arc::default(),
            refused_connections: AtomicU64::new(0),
        }))
    }

    /// Sends `table` to every client of `pool`, unless it equals the last one. It is encoded once,
    /// and a slow client skips to the newest.
    pub fn publish(&self, pool: &PoolName, table: Arc<Table>) {
        self.0.tables.publish(pool, table);
    }

    /// Tells clients that `pool` is gone. Sidecars keep its last table, and Envoy drops its cluster.
    pub fn withdraw(&self, pool: &PoolName) {
        self.0.tables.withdraw(pool);
    }

    /// The table that is published for `pool`.
    pub fn table(&self, pool: &PoolName) -> Option<Arc<Table>> {
        self.0
            .tables
            .get(pool)
            .map(|published| published.table.clone())
    }

    /// Tells the leader's [`Host`] that `pool` has a client which sends no reports, so that the
    /// pool is not taken for idle. The server does this by itself for Envoy.
    pub fn note_silent_client(&self, pool: &PoolName) {
        self.0.note_silent_client(pool);
    }

    /// Whether any pool of `namespace` is published.
    pub fn has_namespace(&self, namespace: &str) -> bool {
        self.0.tables.has_namespace(namespace)
    }

    /// With `Some`, sends clients' reports to that server, the leader, in place of this one's
    /// [`Host`]. Does nothing if the leader is unchanged.
    ///
    /// Must be called inside a tokio runtime.
    pub fn relay_to(&self, leader: Option<ClientConfig>) {
        let mut relay = self.0.relay.lock();
        if relay.as_ref().map(relay::Relay::leader) != leader.as_ref() {
            *relay = leader.map(|leader| relay::Relay::start(leader, self.0.relay_dropped.clone()));
        }
    }

    /// The present figures.
    pub fn stats(&self) -> ServerStats {
        ServerStats {
            connections: (MAX_CONNECTIONS - self.0.connections.available_permits()) as u64,
            streams: self.0.streams.load(Relaxed),
            pushes: self.0.pushes.load(Relaxed),
            nacks: self.0.nacks.load(Relaxed),
            denied: self.0.denied.load(Relaxed),
            relay_dropped: self.0.relay_dropped.load(Relaxed),
            refused_connections: self.0.refused_connections.load(Relaxed),
        }
    }

    /// Serves one accepted connection to its end. TLS, with ALPN `h2`, is the caller's part.
    pub async fn serve_connection(&self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        self.serve_after(std::future::ready(Some(io))).await;
    }

    /// Serves the connection that `handshake` yields, if any. It counts against the limit on
    /// connections from the start, and past the limit it is dropped before it does any work.
    pub async fn serve_after<Io>(&self, handshake: impl Future<Output = Option<Io>>)
    where
        Io: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let Ok(_permit) = self.0.connections.try_acquire() else {
            let refused = self.0.refused_connections.fetch_add(1, Relaxed) + 1;
            // Anyone can connect, and must not be able to fill the log.
            if refused.is_power_of_two() {
                tracing::warn!(limit = MAX_CONNECTIONS, refused, "too many xDS connections");
            }
            return;
        };
        if let Some(io) = handshake.await {
            connection::serve(&self.0, io).await;
        }
    }

    /// Serves each of `incoming` until `shutdown`, which also ends them.
    pub async fn serve<Io>(&self, incoming: impl Stream<Item = Io>, shutdown: CancellationToken)
    where
        Io: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let mut incoming = pin!(incoming);
        while let Some(Some(io)) = shutdown.run_until_cancelled(incoming.next()).await {
            let server = self.clone();
            let shutdown = shutdown.clone();
            tokio::spawn(
                shutdown
                    .run_until_cancelled_owned(async move { server.serve_connection(io).await }),
            );
        }
    }

    /// Serves plain text on `listener` until `shutdown`.
    pub async fn serve_tcp(&self, listener: TcpListener, shutdown: CancellationToken) {
        hitlane_daemon::accept(listener, None, &shutdown, |stream, _| {
            let server = self.clone();
            let serve = async move { server.serve_connection(stream).await };
            shutdown.clone().run_until_cancelled_owned(serve)
        })
        .await;
    }

    /// Ends every connection, now and from now on, so that clients move to another replica.
    pub fn close(&self) {
        self.0.closed.cancel();
    }
}
