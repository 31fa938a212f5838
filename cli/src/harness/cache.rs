//! A read-through HTTP cache with an exact LRU.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header::HOST};
use http_body_util::Full;
use hyper::body::Incoming;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{Client, Origin, server::Server};

mod fill;

/// What it says of every object, as Varnish would.
const STORED: HeaderValue = HeaderValue::from_static(":samesame: 0 - 3600 3600");

type Body = Full<Bytes>;

/// Caches by path and query, says `X-Cache: HIT` or `MISS`, and takes `PURGE` (404 if not cached).
pub struct Cache {
    server: Server,
    shared: Arc<Shared>,
}

/// What a cache has served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Requests, purges apart.
    pub requests: u64,
    /// Requests for what it did not hold.
    pub misses: u64,

    /// Agents' requests for raw objects, which are not among `requests`.
    pub raw_requests: u64,
}

struct Shared {
    origin: SocketAddr,
    client: Client,
    agent: OnceLock<SocketAddr>,
    state: Mutex<CacheState>,
}

struct CacheState {
    objects: LruCache<String, Bytes>,
    counts: Counts,
    delay: Duration,
}

impl Cache {
    /// Listens on a free loopback port, with room for `capacity` objects (at least one).
    pub async fn start(origin: &Origin, capacity: usize) -> io::Result<Self> {
        let state = Mutex::new(CacheState {
            objects: LruCache::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN)),
            counts: Counts::default(),
            delay: Duration::ZERO,
        });
        let shared = Arc::new(Shared {
            origin: origin.address(),
            client: Client::new(),
            agent: OnceLock::new(),
            state,
        });
        let handler = shared.clone();
        let server = Server::start(move |request| handler.clone().answer(request)).await?;
        Ok(Self { server, shared })
    }

    /// Starts `count` caches of `capacity` objects each.
    pub async fn start_many(
        origin: &Origin,
        count: usize,
        capacity: usize,
    ) -> io::Result<Vec<Self>> {
        futures::future::try_join_all((0..count).map(|_| Self::start(origin, capacity))).await
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.server.address
    }

    /// What it has served so far.
    pub fn counts(&self) -> Counts {
        self.shared.state.lock().counts
    }

    /// Configures it for fill, once.
    pub fn fill_through(&self, agent: SocketAddr) {
        self.shared.agent.set(agent).ok();
    }

    /// Has each response wait for this long.
    pub fn set_delay(&self, delay: Duration) {
        self.shared.state.lock().delay = delay;
    }
}

impl Shared {
    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let target = request
            .uri()
            .path_and_query()
            .map_or("/", |target| target.as_str());
        // As real caches do, at once, however slow they are otherwise. Sidecars ping this way.
        if !request.headers().contains_key(HOST) {
            return empty(StatusCode::BAD_REQUEST);
        }
        if request.method() == "PURGE" {
            let held = self.state.lock().objects.pop(target);
            return empty(held.map_or(StatusCode::NOT_FOUND, |_| StatusCode::OK));
        }
        if let Some(response) = self.answer_agent(target, request.headers()).await {
            return response;
        }
        let cached = self.state.lock().look_up(target);
        let wait = self.state.lock().delay;
        if !wait.is_zero() {
            sleep(wait).await;
        }
        let cache_status = if cached.is_some() { "HIT" } else { "MISS" };
        let (object, outcome) = match cached {
            Some(object) => (Some(object), None),
            None => match self.fill(target, request.headers()).await {
                Some((object, outcome)) => (Some(object), Some(outcome)),
                None => (self.fetch(target).await, None),
            },
        };
        let Some(mut response) = object.map(|object| Response::new(object.into())) else {
            return empty(StatusCode::BAD_GATEWAY);
        };
        let headers = response.headers_mut();
        headers.insert("x-cache", HeaderValue::from_static(cache_status));
        headers.extend(outcome.map(|word| (hitlane_routing::fill::HEADER, word)));
        if cache_status == "MISS" && self.agent.get().is_some() {
            headers.insert(hitlane_routing::fill::note::STORED, STORED);
        }
        response
    }

    /// Gets an object from the origin, and stores it.
    async fn fetch(&self, target: &str) -> Option<Bytes> {
        let object = self.client.get(self.origin, target).await.ok()?.body;
        self.state
            .lock()
            .objects
            .put(target.to_owned(), object.clone());
        Some(object)
    }
}

impl CacheState {
    fn look_up(&mut self, target: &str) -> Option<Bytes> {
        let object = self.objects.get(target).cloned();
        self.counts.requests += 1;
        self.counts.misses += u64::from(object.is_none());
        object
    }
}

fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    response
}
