//! `hitlane-sidecar relay`: a managed cache's way to its origin. Stock Varnish speaks no TLS, and neither cache
//! looks a name up again.
//!
//! It passes bytes on unread. It is a process of its own, so that a cache which has lost its agent still fetches.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Parser;
use hitlane_daemon::{LogFormat, raise_file_limit};
use hitlane_routing::{Address, settings::Tls};
use hitlane_upstream::{Reach, Stream, Upstream};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::{run::bind, signals};

const CONNECT_WITHIN: Duration = Duration::from_secs(3);

/// After a connection has timed out, others to the same addresses fail at once for this long. Requests for one stale
/// object wait for each other, and would each take that time.
const REST_FOR: Duration = Duration::from_secs(1);

/// How old a lookup may be for a new connection. All members must find a new address together, or sidecars eject
/// those that are late.
const NEW_LOOKUP: Duration = Duration::from_millis(100);

/// Each has two buffers, so these take 128 MiB.
const MAX_CONNECTIONS: usize = 4096;
const BUFFER: usize = 16 << 10;

/// Connects a cache to its origin.
#[derive(Debug, Parser)]
#[command(name = "hitlane-sidecar relay")]
pub struct Args {
    /// Where the cache connects to
    #[arg(long, value_name = "ADDR")]
    listen: SocketAddr,
    /// The origin
    #[arg(long, value_name = "HOST:PORT")]
    origin: Address,
    /// Speak TLS to it
    #[arg(long)]
    tls: bool,
    /// The name in its certificate [default: its host]
    #[arg(long, value_name = "NAME", requires = "tls")]
    server_name: Option<String>,
    /// The certificates to trust [default: the public web's]
    #[arg(long, value_name = "PEM", requires = "tls", allow_hyphen_values = true)]
    ca_pem: Option<String>,
    /// The form of log lines
    #[arg(long, value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

struct Relay {
    origin: Arc<Upstream>,
    room: Semaphore,
    is_failing: AtomicBool,
    timed_out: Mutex<Option<(Instant, Vec<SocketAddr>)>>,
}

/// Runs until SIGTERM.
pub fn main(args: Args) -> Result<()> {
    args.log_format.start(tracing::Level::INFO, false);
    raise_file_limit();
    let tls = args.tls.then_some(Tls {
        server_name: args.server_name,
        ca_pem: args.ca_pem,
    });
    let relay = Arc::new(Relay {
        origin: Upstream::at(&args.origin, tls.as_ref(), Reach::Machine)?,
        room: Semaphore::new(MAX_CONNECTIONS),
        is_failing: false.into(),
        timed_out: Mutex::default(),
    });
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime = runtime.context("cannot start the runtime")?;
    let result = runtime.block_on(async {
        let listener = bind(args.listen, "--listen")?;
        let never = CancellationToken::new();
        let serving = hitlane_daemon::accept(listener, None, &never, |mut cache, _| {
            let relay = relay.clone();
            async move {
                // A reset is never taken for the end of a body.
                if relay.carry(&mut cache).await.is_err() {
                    rustix::net::sockopt::set_socket_linger(&cache, Some(Duration::ZERO)).ok();
                }
            }
        });
        tokio::select! {
            _ = serving => {}
            () = signals::terminated() => {}
        }
        Ok(())
    });
    runtime.shutdown_background();
    result
}

impl Relay {
    async fn dial(&self) -> io::Result<(Stream, SocketAddr)> {
        let addresses = self.origin.look_up(CONNECT_WITHIN, NEW_LOOKUP).await;
        let mut addresses = addresses.unwrap_or_default();
        addresses.sort();
        let rests = |(since, at): &(Instant, _)| since.elapsed() < REST_FOR && *at == addresses;
        if self.timed_out.lock().as_ref().is_some_and(rests) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        let dialled = self.origin.dial(CONNECT_WITHIN).await;
        let origin = self.origin.address();
        match (&dialled, self.is_failing.swap(dialled.is_err(), Relaxed)) {
            (Err(error), false) => tracing::warn!(%origin, %error, "cannot connect to the origin"),
            (Ok(_), true) => tracing::info!(%origin, "connected to the origin again"),
            _ => {}
        }
        if dialled
            .as_ref()
            .is_err_and(|it| it.kind() == io::ErrorKind::TimedOut)
        {
            *self.timed_out.lock() = Some((Instant::now(), addresses));
        }
        dialled
    }

    /// A connection that is kept alive would stay with an address for ever. So between two requests it moves.
    async fn carry(&self, cache: &mut TcpStream) -> io::Result<()> {
        let _room = self.room.try_acquire().map_err(io::Error::other)?;
        cache.set_nodelay(true)?;
        let (mut from_cache, mut to_cache) = cache.split();
        let mut buffer = vec![0; BUFFER];
        let mut count = from_cache.read(&mut buffer).await?;
        while count > 0 {
            let (stream, address) = self.dial().await?;
            let (mut from_origin, mut to_origin) = tokio::io::split(stream);
            let has_responded = AtomicBool::new(false);
            let requests = async {
                while count > 0 {
                    send(&mut to_origin, &buffer[..count]).await?;
                    count = from_cache.read(&mut buffer).await?;
                    let is_next =
                        has_responded.swap(false, Relaxed) && is_request(&buffer[..count]);
                    if is_next && self.has_left(address).await {
                        break;
                    }
                }
                Ok::<_, io::Error>(())
            };
            let requests = async {
                // An origin that takes no more of a request may have responded to it.
                if requests.await.is_err() {
                    std::future::pending::<()>().await;
                }
            };
            tokio::select! {
                () = requests => {}
                ended = respond(&mut from_origin, &mut to_cache, &has_responded) => return ended,
            }
        }
        Ok(())
    }

    async fn has_left(&self, address: SocketAddr) -> bool {
        let now = self.origin.resolve(CONNECT_WITHIN).await;
        now.is_ok_and(|all| !all.contains(&address))
    }
}

async fn send(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    to.write_all(bytes).await?;
    to.flush().await
}

async fn respond(
    origin: &mut (impl AsyncRead + Unpin),
    cache: &mut (impl AsyncWrite + Unpin),
    has_responded: &AtomicBool,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER];
    loop {
        match origin.read(&mut buffer).await {
            Ok(0) => return Ok(()),
            // Many servers end TLS with no word of it.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(()),
            read => {
                has_responded.store(true, Relaxed);
                send(cache, &buffer[..read?]).await?;
            }
        }
    }
}

fn is_request(bytes: &[u8]) -> bool {
    let line = bytes.split(|&it| it == b'\r').next().unwrap_or_default();
    line.first().is_some_and(u8::is_ascii_uppercase)
        && line.ends_with(b" HTTP/1.1")
        && memchr::memmem::find(bytes, b"\r\n\r\n").is_some()
}
