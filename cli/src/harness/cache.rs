//! A read-through HTTP cache with an exact LRU.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, HOST};
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use lru::LruCache;
use tokio::time::{Instant, sleep, sleep_until};

use super::server::Server;
use super::{Client, Origin};

mod fill;

/// Streams that share a limited link take turns of this many bytes.
const CHUNK: usize = 16 * 1024;

type Body = UnsyncBoxBody<Bytes, Infallible>;

/// Caches by path and query, says `X-Cache: HIT` or `MISS`, and takes `PURGE` (404 if not cached).
pub struct Cache {
    server: Server,
    shared: Arc<Shared>,
}

/// What makes a cache slow. The default is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct Limits {
    /// Added to every answer, like distance.
    pub delay: Duration,
    /// How long a request holds one of the `workers`. Others queue, in order of arrival.
    pub service_time: Duration,
    /// How many requests are served at once. Zero counts as one.
    pub workers: usize,
    /// Bytes a second, shared by all answers.
    pub bandwidth: Option<NonZeroU64>,
}

/// What a cache has served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Requests, purges apart.
    pub requests: u64,
    /// Requests for what it did not hold.
    pub misses: u64,
    /// Bytes of the bodies that it began to send.
    pub bytes: u64,
    /// `PURGE` requests.
    pub purges: u64,
    /// Other members' requests for raw objects, which are not among `requests`.
    pub raw_requests: u64,
}

struct Shared {
    origin: SocketAddr,
    client: Client,
    fill_listener: OnceLock<SocketAddr>,
    state: Mutex<State>,
}

struct State {
    objects: LruCache<String, Bytes>,
    counts: Counts,
    limits: Limits,
    /// When each worker, and the link, is next free. Booking time ahead keeps the rates exact,
    /// however coarse the timer.
    workers: Vec<Instant>,
    link: Instant,
}

impl Cache {
    /// Listens on a free loopback port, with room for `capacity` objects (at least one).
    pub async fn start(origin: &Origin, capacity: usize) -> io::Result<Self> {
        let state = Mutex::new(State {
            objects: LruCache::new(NonZeroUsize::new(capacity).unwrap_or(NonZeroUsize::MIN)),
            counts: Counts::default(),
            limits: Limits::default(),
            workers: Vec::new(),
            link: Instant::now(),
        });
        let shared = Arc::new(Shared {
            origin: origin.address(),
            client: Client::new(),
            fill_listener: OnceLock::new(),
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
        self.shared.state().counts
    }

    /// Configures it for fill, once.
    pub fn fill_through(&self, listener: SocketAddr) {
        self.shared.fill_listener.set(listener).ok();
    }

    /// Applies `limits` from the next request on.
    pub fn set_limits(&self, limits: Limits) {
        self.shared.state().limits = limits;
    }

    /// Forgets every object, as a restart does.
    pub fn clear(&self) {
        self.shared.state().objects.clear();
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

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
            let mut state = self.state();
            state.counts.purges += 1;
            return empty(
                state
                    .objects
                    .pop(target)
                    .map_or(StatusCode::NOT_FOUND, |_| StatusCode::OK),
            );
        }
        if let Some(response) = self.answer_listener(target, request.headers()).await {
            return response;
        }
        let wait = self.state().book_worker();
        if !wait.is_zero() {
            sleep(wait).await;
        }
        let cached = self.state().look_up(target);
        let cache_status = if cached.is_some() { "HIT" } else { "MISS" };
        let (object, outcome) = match cached {
            Some(object) => (Some(object), None),
            None => match self.fill(target, request.headers()).await {
                Some((object, outcome)) => (Some(object), Some(outcome)),
                None => (self.fetch(target).await, None),
            },
        };
        let Some(mut response) = object.map(|object| self.respond_with(object)) else {
            return empty(StatusCode::BAD_GATEWAY);
        };
        let headers = response.headers_mut();
        headers.insert("x-cache", HeaderValue::from_static(cache_status));
        headers.extend(outcome.map(|word| (hitlane_routing::fill::HEADER, word)));
        response
    }

    /// Gets an object from the origin, and stores it.
    async fn fetch(&self, target: &str) -> Option<Bytes> {
        let object = self.client.get(self.origin, target).await.ok()?.body;
        self.state().objects.put(target.to_owned(), object.clone());
        Some(object)
    }

    fn respond_with(self: Arc<Self>, object: Bytes) -> Response<Body> {
        let length = object.len();
        let mut response = Response::new(self.send(object));
        response.headers_mut().insert(CONTENT_LENGTH, length.into());
        response
    }

    fn send(self: Arc<Self>, object: Bytes) -> Body {
        let bandwidth = {
            let mut state = self.state();
            state.counts.bytes += object.len() as u64;
            state.limits.bandwidth
        };
        let Some(bandwidth) = bandwidth else {
            return Full::new(object).boxed_unsync();
        };
        let frames = stream::iter((0..object.len()).step_by(CHUNK)).then(move |start| {
            let chunk = object.slice(start..object.len().min(start + CHUNK));
            let sent = self
                .state()
                .book_link(chunk.len() as f64 / bandwidth.get() as f64);
            async move {
                sleep_until(sent).await;
                Ok(Frame::data(chunk))
            }
        });
        StreamBody::new(frames).boxed_unsync()
    }
}

impl State {
    fn look_up(&mut self, target: &str) -> Option<Bytes> {
        let object = self.objects.get(target).cloned();
        self.counts.requests += 1;
        self.counts.misses += u64::from(object.is_none());
        object
    }

    /// How long a request that arrives now waits for its answer.
    fn book_worker(&mut self) -> Duration {
        let now = Instant::now();
        self.workers.resize(self.limits.workers.max(1), now);
        let queued = self.workers.iter_mut().min().map(|free| {
            *free = now.max(*free) + self.limits.service_time;
            *free - now
        });
        self.limits.delay + queued.unwrap_or_default()
    }

    fn book_link(&mut self, seconds: f64) -> Instant {
        // A timer fires up to two milliseconds late, which must not count as an idle link.
        let idle_since = Instant::now() - Duration::from_millis(2);
        self.link = self.link.max(idle_since) + Duration::from_secs_f64(seconds);
        self.link
    }
}

fn empty(status: StatusCode) -> Response<Body> {
    let mut response = Response::new(Body::default());
    *response.status_mut() = status;
    response
}
