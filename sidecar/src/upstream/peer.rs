//! The way to one member: sending a request over an idle connection, or a new one.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hitlane_routing::Address;
use http::HeaderValue;

use super::dial::{Dialer, Trust};
use crate::{
    io::{
        connection::{Connection, Outgoing},
        pooled::{IdleConnections, PooledConnection},
    },
    message::{error::Failure, response::ResponseHead},
};

/// A member, or the origin.
pub(crate) struct Upstream {
    pub(crate) name: String,
    /// Its name as a header's value.
    pub(crate) label: HeaderValue,
    pub(crate) idle: Arc<IdleConnections>,
    dialer: Dialer,
}

impl Upstream {
    pub(super) fn new(
        name: &str,
        address: &Address,
        trust: Option<Trust>,
        may_batch: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            // A table's names are DNS names, which are all valid here.
            label: HeaderValue::from_str(name).unwrap_or(HeaderValue::from_static("")),
            idle: Arc::default(),
            dialer: Dialer::new(address.clone(), trust, may_batch),
        })
    }

    pub(crate) fn address(&self) -> &Address {
        self.dialer.address()
    }

    /// The addresses that it has now.
    pub(crate) async fn resolve(&self, limit: Duration) -> io::Result<Vec<SocketAddr>> {
        self.dialer.resolve(limit).await
    }

    /// Sends a request, and waits for the start of the response. If an idle connection turns out to
    /// have been closed, the request goes over a fresh one.
    pub(crate) async fn send(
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

    pub(super) async fn connect(&self, limit: Duration) -> io::Result<Box<Connection>> {
        // Boxed, or the state of a TLS handshake would be copied about with every request.
        Ok(Connection::over(Box::pin(self.dialer.dial(limit)).await?))
    }
}
