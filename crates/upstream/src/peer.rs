//! The way to one member: sending a request over an idle connection, or a new one.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hitlane_routing::{Address, settings::Tls};
use http::HeaderValue;

use crate::dial::{Dialer, LOOKUP_LASTS, Trust};
use crate::pooled::IdleConnections;
use crate::{
    Connection, Dialing, Failure, Outgoing, PooledConnection, Reach, ResponseHead, Stream, TlsError,
};

/// A member, or the origin.
pub struct Upstream {
    /// The member's name, or `origin`.
    pub name: String,
    /// Its name as a header's value.
    pub label: HeaderValue,
    pub(crate) idle: Arc<IdleConnections>,
    dialer: Dialer,
}

impl Upstream {
    /// One member, by itself. With `tls`, it is spoken to as the pool's settings say.
    pub fn at(address: &Address, tls: Option<&Tls>, reach: Reach) -> Result<Arc<Self>, TlsError> {
        let trust = tls.map(|tls| Trust::new(tls, "tls")).transpose()?;
        let dialing = Dialing {
            reach,
            may_batch: false,
        };
        Ok(Self::new("", address, trust, dialing))
    }

    /// Closes its idle connections.
    pub fn close_idle(&self) {
        self.idle.close();
    }

    /// Sends a request that can be sent twice, and gives the head of its response. The body is dropped.
    pub async fn ask(
        &self,
        request: &Outgoing,
        connect: Duration,
    ) -> Result<ResponseHead, Failure> {
        let (head, connection) = self.send(request, drop, true, connect).await?;
        connection.drain_and_reuse();
        Ok(head)
    }

    pub(crate) fn new(
        name: &str,
        address: &Address,
        trust: Option<Trust>,
        dialing: Dialing,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            // A table's names are DNS names, which are all valid here.
            label: HeaderValue::from_str(name).unwrap_or(HeaderValue::from_static("")),
            idle: Arc::default(),
            dialer: Dialer::new(address.clone(), trust, dialing),
        })
    }

    /// Where it listens.
    pub fn address(&self) -> &Address {
        self.dialer.address()
    }

    /// The addresses that it has now.
    pub async fn resolve(&self, limit: Duration) -> io::Result<Vec<SocketAddr>> {
        self.look_up(limit, LOOKUP_LASTS).await
    }

    /// The same, as DNS gave them at most `max_age` ago.
    pub async fn look_up(&self, limit: Duration, max_age: Duration) -> io::Result<Vec<SocketAddr>> {
        self.dialer.resolve(limit, max_age).await
    }

    /// Sends a request, and waits for the start of the response. If an idle connection turns out to
    /// have been closed, the request goes over a fresh one.
    pub async fn send(
        &self,
        request: &Outgoing,
        mut on_interim: impl FnMut(ResponseHead),
        is_replayable: bool,
        connect: Duration,
    ) -> Result<(ResponseHead, PooledConnection), Failure> {
        let mut idle = self.idle.take(is_replayable);
        loop {
            let reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => self.connect(connect).await.map_err(Failure::Connect)?,
            };
            match connection.send(request, &mut on_interim).await {
                Ok(head) => {
                    let home = self.idle.clone();
                    return Ok((head, PooledConnection { connection, home }));
                }
                Err(Failure::Broken(_)) if reused && is_replayable => {}
                Err(Failure::Broken(_)) if reused => return Err(Failure::Stale),
                Err(failure) => return Err(failure),
            }
        }
    }

    /// A connection of the caller's own, and the address that it goes to.
    pub async fn dial(&self, limit: Duration) -> io::Result<(Stream, SocketAddr)> {
        let stream = self.dialer.dial(limit).await?;
        let address = match &stream {
            Stream::Left(plain) => plain.stream().peer_addr(),
            Stream::Right(tls) => tls.get_ref().0.peer_addr(),
        };
        Ok((stream, address?))
    }

    pub(crate) async fn connect(&self, limit: Duration) -> io::Result<Box<Connection>> {
        // Boxed, or the state of a TLS handshake would be copied about with every request.
        Ok(Connection::over(Box::pin(self.dialer.dial(limit)).await?))
    }
}
