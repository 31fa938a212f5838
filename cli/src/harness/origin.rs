//! An origin that has every object, and counts what it is asked for.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::{Response, Uri, header::CACHE_CONTROL};
use http_body_util::Full;
use tokio::time::sleep;

use super::server::Server;

/// The most that `?size=` can ask for.
const MAX_SIZE: usize = 64 << 20;

/// Answers any path with `PATH vVERSION`, padded with spaces to the query's `size=BYTES` if it has one.
/// The query can also give a `max-age=SECONDS`, and a `wait=MILLISECONDS` before the response.
pub struct Origin {
    server: Server,
    state: Arc<OriginState>,
}

#[derive(Default)]
struct OriginState {
    fetches: AtomicU64,
    version: AtomicU64,
}

impl Origin {
    /// Listens on a free loopback port.
    pub async fn start() -> io::Result<Self> {
        let state = Arc::new(OriginState::default());
        let shared = state.clone();
        let server = Server::start(move |request| {
            shared.fetches.fetch_add(1, Relaxed);
            let body = body(request.uri(), shared.version.load(Relaxed));
            let [max_age, wait] = ["max-age=", "wait="].map(|it| parameter(request.uri(), it));
            async move {
                if let Some(wait) = wait {
                    sleep(Duration::from_millis(wait as u64)).await;
                }
                let mut response = Response::new(Full::new(body));
                let lifetime = max_age.and_then(|it| format!("max-age={it}").try_into().ok());
                (response.headers_mut()).extend(lifetime.map(|it| (CACHE_CONTROL, it)));
                response
            }
        });
        Ok(Self {
            server: server.await?,
            state,
        })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// Requests received so far.
    pub fn fetches(&self) -> u64 {
        self.state.fetches.load(Relaxed)
    }

    /// Changes every object: the version, 0 at first, goes up by one.
    pub fn update(&self) {
        self.state.version.fetch_add(1, Relaxed);
    }
}

fn parameter(uri: &Uri, prefix: &str) -> Option<usize> {
    let mut pairs = uri.query()?.split('&');
    pairs.find_map(|pair| pair.strip_prefix(prefix)?.parse().ok())
}

fn body(uri: &Uri, version: u64) -> Bytes {
    let mut body = format!("{} v{version}", uri.path()).into_bytes();
    if let Some(size) = parameter(uri, "size=") {
        let mut padded = vec![b' '; size.clamp(body.len(), MAX_SIZE)];
        padded[..body.len()].copy_from_slice(&body);
        body = padded;
    }
    body.into()
}
