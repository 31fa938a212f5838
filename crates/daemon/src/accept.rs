//! The accept loop of every listener.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::limits::ConnectionLimit;

/// The usual error is running out of files, which trying again at once cannot cure.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);

/// Where connections come from.
pub trait Listener {
    /// The next connection, and its client.
    fn next_connection(&self) -> impl Future<Output = io::Result<(TcpStream, SocketAddr)>> + Send;

    /// Its address, for logs.
    fn name(&self) -> String;
}

impl Listener for TcpListener {
    async fn next_connection(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let (stream, peer) = self.accept().await?;
        // It fails only on a socket that is already dead, which its reader will notice.
        stream.set_nodelay(true).ok();
        Ok((stream, peer))
    }

    fn name(&self) -> String {
        (self.local_addr()).map_or_else(|error| error.to_string(), |address| address.to_string())
    }
}

/// Gives each connection a task until `stop`, and returns those tasks to be waited for. With no
/// `limit`, it is for `serve` to bound their number.
pub async fn accept<F>(
    listener: impl Listener,
    mut limit: Option<ConnectionLimit>,
    stop: &CancellationToken,
    mut serve: impl FnMut(TcpStream, SocketAddr) -> F,
) -> TaskTracker
where
    F: Future<Output: Send> + Send + 'static,
{
    let tasks = TaskTracker::new();
    while let Some(accepted) = stop.run_until_cancelled(listener.next_connection()).await {
        match accepted {
            Ok((stream, peer)) => {
                let task = tasks.spawn(serve(stream, peer));
                if let Some(limit) = &mut limit {
                    limit.take(task.abort_handle());
                }
            }
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, address = listener.name(), "cannot accept a connection");
                tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            }
        }
    }
    tasks.close();
    tasks
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    async fn is_served(client: &mut TcpStream) -> bool {
        client.write_u8(7).await.is_ok() && client.read_u8().await.is_ok()
    }

    #[tokio::test]
    async fn a_full_listener_closes_its_oldest_connection_for_a_new_one() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let echo = |mut stream: TcpStream, _| async move {
            let (mut from, mut to) = stream.split();
            let _ = tokio::io::copy(&mut from, &mut to).await;
        };
        let limit = Some(ConnectionLimit::new(2));
        let stop = CancellationToken::new();
        tokio::spawn(async move { accept(listener, limit, &stop, echo).await });
        let mut clients = Vec::new();
        for _ in 0..3 {
            let mut client = TcpStream::connect(address).await.unwrap();
            assert!(is_served(&mut client).await);
            clients.push(client);
        }
        for (client, kept) in clients.iter_mut().zip([false, true, true]) {
            assert_eq!(is_served(client).await, kept);
        }
    }
}
