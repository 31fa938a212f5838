//! Accepts clients' connections, up to a limit, and drains them.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures::FutureExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{interval, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::Proxy;

mod client;
mod link;
mod watch;

pub(crate) use link::{InFlight, Link};

/// The largest head of a request or an answer, which is also the most that a connection buffers.
pub(crate) const MAX_HEAD_BYTES: usize = 64 << 10;

/// The most requests at once on one HTTP/2 connection.
const MAX_STREAMS: u32 = 256;

/// The most connections that are being told, at one time, that there are too many.
const MAX_REFUSALS: usize = 256;

const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\nCache-Control: no-store\r\n\
    Hitlane-Error: too_many_connections\r\nContent-Type: text/plain\r\nContent-Length: 30\r\n\r\nhitlane: too many connections\n";

impl Proxy {
    /// Serves `listener` until `stop`, and then until the requests under way are answered.
    pub fn serve(
        &self,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + Send + use<> {
        let proxy = self.clone();
        async move {
            let connections = TaskTracker::new();
            let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
            // A request costs a connection to a member, however few the clients' connections are.
            let streams = proxy.options().max_connections.max(MAX_STREAMS);
            let streams = Arc::new(Semaphore::new(streams as usize));
            let mut sweeps = interval(Duration::from_secs(1));
            loop {
                let (socket, peer) = tokio::select! {
                    () = stop.cancelled() => break,
                    accepted = accept(&listener) => accepted,
                    _ = sweeps.tick() => {
                        proxy.routing().inspect(|routing| routing.upstreams.sweep());
                        continue;
                    }
                };
                if connections.len() < proxy.options().max_connections as usize {
                    connections.spawn(client::serve(
                        proxy.clone(),
                        socket,
                        peer,
                        streams.clone(),
                        stop.child_token(),
                    ));
                } else {
                    proxy.metrics().refused_connections.inc();
                    if let Ok(permit) = refusals.clone().try_acquire_owned() {
                        tokio::spawn(refuse(socket).map(|()| drop(permit)));
                    }
                }
            }
            drop(listener);
            connections.close();
            connections.wait().await;
        }
    }
}

/// The next connection. Running out of files is waited out.
pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(500)).await;
            }
        }
    }
}

async fn refuse(mut socket: TcpStream) {
    let say_so = async {
        socket.write_all(TOO_MANY_CONNECTIONS).await?;
        socket.shutdown().await?;
        // Closing with the request unread would reset the connection, and lose the answer.
        tokio::io::copy(
            &mut socket.take(MAX_HEAD_BYTES as u64),
            &mut tokio::io::sink(),
        )
        .await
    };
    drop(timeout(Duration::from_secs(1), say_so).await);
}
