//! Accepting connections, in plain text or TLS, up to a limit.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(10);

/// Listens on every address of both families, or of IPv4 alone where the kernel has no IPv6.
pub async fn bind(port: u16) -> anyhow::Result<TcpListener> {
    match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => Ok(listener),
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port))
            .await
            .with_context(|| format!("cannot listen on port {port}")),
    }
}

/// Gives each connection a task, and closes at once those past `limit`.
/// After `stop` it accepts no more, and returns when the open ones have ended.
pub async fn accept<F>(
    listener: TcpListener,
    limit: usize,
    stop: CancellationToken,
    serve: impl Fn(TcpStream) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let slots = Arc::new(Semaphore::new(limit));
    let tasks = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, _)) => {
                let Ok(slot) = slots.clone().try_acquire_owned() else {
                    continue;
                };
                // It only fails on a socket that is already dead, which `serve` will notice.
                let _ = stream.set_nodelay(true);
                let connection = serve(stream);
                tasks.spawn(async move {
                    connection.await;
                    drop(slot);
                });
            }
            Err(error) => {
                // Out of file descriptors, most likely: trying again at once would spin.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
    drop(listener);
    tasks.close();
    tasks.wait().await;
}

/// The TLS handshake, under a deadline.
pub async fn handshake(tls: TlsAcceptor, stream: TcpStream) -> Option<TlsStream<TcpStream>> {
    let peer = stream.peer_addr().ok()?;
    let done = tokio::time::timeout(HANDSHAKE_DEADLINE, tls.accept(stream)).await;
    let done = done.unwrap_or_else(|elapsed| Err(elapsed.into()));
    done.inspect_err(|error| tracing::debug!(%peer, %error, "TLS handshake failed"))
        .ok()
}
