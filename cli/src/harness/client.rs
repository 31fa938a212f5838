//! An HTTP client that keeps its connections, and a load generator on it.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http::header::HOST;
use http::{HeaderMap, Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;

/// Long enough for a busy machine, and short enough that nothing hangs.
const DEADLINE: Duration = Duration::from_secs(60);

/// Sends requests, all with the `Host` [`Client::HOST`], so that a path has one key through any proxy.
#[derive(Clone)]
pub struct Client(legacy::Client<HttpConnector, Empty<Bytes>>);

/// A whole response.
#[derive(Debug)]
pub struct Answer {
    /// Its status.
    pub status: StatusCode,
    /// Its headers.
    pub headers: HeaderMap,
    /// Its body.
    pub body: Bytes,
}

/// The outcome of a load.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// Requests sent.
    pub requests: u64,
    /// Answers that said `X-Cache: HIT`.
    pub hits: u64,
    /// Requests that got no answer, or not a 200.
    pub failures: u64,
    /// What went wrong first.
    pub first_failure: Option<String>,
    /// Answers by their `Hitlane-Server` header.
    pub servers: BTreeMap<String, u64>,
}

impl Default for Client {
    fn default() -> Self {
        Self::new()
    }
}

impl Client {
    /// The `Host` of every request.
    pub const HOST: &str = "shop.example";

    /// A client with no connections yet.
    pub fn new() -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self(legacy::Client::builder(TokioExecutor::new()).build(connector))
    }

    /// Gets `target`, a path and query, from `address`.
    pub async fn get(&self, address: SocketAddr, target: &str) -> anyhow::Result<Answer> {
        self.send("GET", address, target).await
    }

    /// Sends a request with no body.
    pub async fn send(
        &self,
        method: &str,
        address: SocketAddr,
        target: &str,
    ) -> anyhow::Result<Answer> {
        self.send_with(method, address, target, HeaderMap::new())
            .await
    }

    /// Sends a request with more headers than the usual ones.
    pub(super) async fn send_with(
        &self,
        method: &str,
        address: SocketAddr,
        target: &str,
        headers: HeaderMap,
    ) -> anyhow::Result<Answer> {
        let request = Request::builder()
            .method(method)
            .uri(format!("http://{address}{target}"));
        let mut request = request.header(HOST, Self::HOST).body(Empty::new())?;
        request.headers_mut().extend(headers);
        let exchange = async {
            let (head, body) = self.0.request(request).await?.into_parts();
            let body = body.collect().await?.to_bytes();
            anyhow::Ok(Answer {
                status: head.status,
                headers: head.headers,
                body,
            })
        };
        let answer = tokio::time::timeout(DEADLINE, exchange).await;
        answer
            .unwrap_or_else(|late| Err(late.into()))
            .with_context(|| format!("{method} {address}{target}"))
    }

    /// Gets each `(address, target)` in order, with up to `concurrency` in flight.
    pub async fn load(
        &self,
        concurrency: usize,
        requests: impl IntoIterator<Item = (SocketAddr, String)>,
    ) -> Tally {
        let mut answers = stream::iter(requests)
            .map(|(address, target)| async move { self.get(address, &target).await })
            .buffer_unordered(concurrency.max(1));
        let mut tally = Tally::default();
        while let Some(answer) = answers.next().await {
            tally.count(answer);
        }
        tally
    }
}

impl Answer {
    /// Whether the cache said `X-Cache: HIT`.
    pub fn is_hit(&self) -> bool {
        self.header("x-cache") == Some("HIT")
    }

    /// The member that answered, if the request went through Hitlane.
    pub fn server(&self) -> Option<&str> {
        self.header("hitlane-server")
    }

    /// The first value of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// The body as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl Tally {
    /// Hits per request.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / self.requests.max(1) as f64
    }

    /// Adds one request's outcome.
    pub fn count(&mut self, answer: anyhow::Result<Answer>) {
        self.requests += 1;
        let failure = match answer {
            Ok(answer) if answer.status == StatusCode::OK => {
                self.hits += u64::from(answer.is_hit());
                if let Some(server) = answer.server() {
                    *self.servers.entry(server.to_owned()).or_default() += 1;
                }
                return;
            }
            Ok(answer) => format!("{}: {}", answer.status, answer.text()),
            Err(error) => format!("{error:#}"),
        };
        self.failures += 1;
        self.first_failure.get_or_insert(failure);
    }
}
