//! Accepting connections, in plain text or TLS, up to a limit.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::Context;
use hitlane_daemon::{ConnectionLimit, accept};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_util::sync::CancellationToken;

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

/// Serves `listener` until `stop`, and then until the open connections have ended.
pub async fn serve<F>(
    listener: TcpListener,
    limit: Option<usize>,
    stop: CancellationToken,
    serve: impl Fn(TcpStream) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let limit = limit.map(ConnectionLimit::new);
    let tasks = accept(listener, limit, &stop, move |stream, _| serve(stream)).await;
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
