//! A client for 1 KiB responses. Unlike wrk, it also speaks over Unix sockets.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use crate::wrk::{CONNECTIONS, TURN};

const BODY: usize = 1024;

/// Where a proxy listens.
pub trait Address {
    type Stream: AsyncRead + AsyncWrite + Unpin;
    async fn connect(&self) -> io::Result<Self::Stream>;
}

impl Address for SocketAddr {
    type Stream = TcpStream;
    async fn connect(&self) -> io::Result<TcpStream> {
        let socket = TcpStream::connect(self).await?;
        socket.set_nodelay(true).map(|()| socket)
    }
}

impl Address for PathBuf {
    type Stream = UnixStream;
    async fn connect(&self) -> io::Result<UnixStream> {
        UnixStream::connect(self).await
    }
}

pub fn runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().enable_all().build()
}

/// Sends one request, and reads its response into `buffer`.
pub async fn get(
    socket: &mut (impl AsyncRead + AsyncWrite + Unpin),
    path: &str,
    number: u32,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let request = format!("GET {path}{number}.jpg HTTP/1.1\r\nHost: shop.example\r\n\r\n");
    socket.write_all(request.as_bytes()).await?;
    buffer.clear();
    buffer.reserve(4 * BODY);
    while buffer.len() < BODY || !buffer[..buffer.len() - BODY].ends_with(b"\r\n\r\n") {
        let read = timeout(Duration::from_secs(10), socket.read_buf(buffer)).await??;
        ensure!(read > 0, "the proxy hung up");
    }
    ensure!(buffer.starts_with(b"HTTP/1.1 200"), "a request failed");
    Ok(())
}

/// As [`crate::wrk::in_turns`]. Gives the number of requests to each address.
pub fn in_turns(
    addresses: &[impl Address],
    path: &str,
    urls: u32,
    seconds: u32,
) -> Result<Vec<f64>> {
    runtime()?.block_on(async {
        let mut runs = Vec::new();
        for address in addresses {
            let sockets = try_join_all((0..CONNECTIONS).map(|_| address.connect())).await?;
            runs.push((sockets, Cell::new(0)));
        }
        for _ in 0..u128::from(seconds) * 1000 / TURN.as_millis() {
            for (sockets, sent) in &mut runs {
                let end = Instant::now() + TURN;
                let sent = &*sent;
                try_join_all(sockets.iter_mut().map(|socket| async move {
                    let mut buffer = Vec::new();
                    while Instant::now() < end {
                        let number = sent.replace(sent.get() + 1) % urls;
                        get(socket, path, number, &mut buffer).await?;
                    }
                    anyhow::Ok(())
                }))
                .await?;
            }
        }
        Ok(runs.iter().map(|(_, sent)| f64::from(sent.get())).collect())
    })
}
