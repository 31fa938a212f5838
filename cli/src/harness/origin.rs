//! An origin that has every object, and counts what it is asked for.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use http::{Response, Uri};
use http_body_util::Full;

use super::server::Server;

/// The most that `?size=` can ask for.
const MAX_SIZE: usize = 64 << 20;

/// Answers any path with `PATH vVERSION`, padded with spaces to the query's `size=BYTES` if it has one.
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
            async { Response::new(Full::new(body)) }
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

fn body(uri: &Uri, version: u64) -> Bytes {
    let mut body = format!("{} v{version}", uri.path()).into_bytes();
    let mut parameters = uri.query().unwrap_or_default().split('&');
    if let Some(size) =
        parameters.find_map(|pair| pair.strip_prefix("size=")?.parse::<usize>().ok())
    {
        let mut padded = vec![b' '; size.clamp(body.len(), MAX_SIZE)];
        padded[..body.len()].copy_from_slice(&body);
        body = padded;
    }
    body.into()
}
