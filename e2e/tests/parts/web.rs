//! The two ends of every request: a blocking client, and an origin that notes what it sends.

use std::convert::Infallible;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

/// The site that [`get`] asks for.
pub const HOST: &str = "shop.example";

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .expect("a runtime")
});

#[derive(Debug)]
pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: String,
}

impl Answer {
    pub fn header(&self, name: &str) -> Result<String> {
        let value = self
            .headers
            .get(name)
            .with_context(|| format!("no {name} in {self:?}"))?;
        Ok(value.to_str()?.to_owned())
    }

    /// The member that says it answered. See [`crate::cache::member`].
    pub fn member(&self) -> Result<String> {
        self.header("x-member")
    }
}

/// One request on a new connection, with exactly these headers.
pub fn send(address: &str, method: &str, target: &str, headers: &[(&str, &str)]) -> Result<Answer> {
    let exchange = async {
        let io = TokioIo::new(TcpStream::connect(address).await?);
        let (mut sender, connection) = hyper::client::conn::http1::Builder::new()
            .max_headers(200)
            .handshake(io)
            .await?;
        tokio::spawn(connection);
        let request = Request::builder().method(method).uri(target);
        let request = headers.iter().fold(request, |request, &(name, value)| {
            request.header(name, value)
        });
        let (head, body) = sender
            .send_request(request.body(Empty::<Bytes>::new())?)
            .await?
            .into_parts();
        let body = String::from_utf8_lossy(&body.collect().await?.to_bytes()).into_owned();
        anyhow::Ok(Answer {
            status: head.status,
            headers: head.headers,
            body,
        })
    };
    RUNTIME
        .block_on(async { tokio::time::timeout(Duration::from_secs(30), exchange).await? })
        .with_context(|| format!("{method} {address}{target}"))
}

/// A request for [`HOST`], with these headers too.
pub fn ask(address: &str, method: &str, target: &str, more: &[(&str, &str)]) -> Result<Answer> {
    send(address, method, target, &[&[("host", HOST)], more].concat())
}

/// A GET with more headers, which must succeed.
pub fn get_with(address: &str, target: &str, more: &[(&str, &str)]) -> Result<Answer> {
    let answer = ask(address, "GET", target, more)?;
    ensure!(answer.status.is_success(), "{target}: {}", answer.status);
    Ok(answer)
}

/// Reads each target. All must succeed.
pub fn get_all(address: &str, targets: &[impl AsRef<str>]) -> Result<()> {
    (targets.iter()).try_for_each(|target| get(address, target.as_ref()).map(drop))
}

/// A GET that must succeed.
pub fn get_from(address: &str, host: &str, target: &str) -> Result<Answer> {
    let answer = send(address, "GET", target, &[("host", host)])?;
    ensure!(answer.status == 200, "GET {address}{target}: {answer:?}");
    Ok(answer)
}

pub fn get(address: &str, target: &str) -> Result<Answer> {
    get_from(address, HOST, target)
}

/// The member that answers each of `count` objects.
pub fn owners(address: &str, count: usize) -> Result<Vec<String>> {
    (0..count)
        .map(|n| get(address, &format!("/objects/{n}"))?.member())
        .collect()
}

/// How many of `owners` are `member`.
pub fn count(owners: &[String], member: &str) -> usize {
    owners.iter().filter(|owner| *owner == member).count()
}

/// Serves `origin:80`. `respond` gives each response, and how long to hold it back.
pub fn serve_origin(
    respond: impl Fn(&Request<Incoming>) -> (Response<Full<Bytes>>, Duration) + Clone + Send + 'static,
) -> Result<()> {
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:80"))?;
    let service = hyper::service::service_fn(move |request| {
        let (response, delay) = respond(&request);
        async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            Ok::<_, Infallible>(response)
        }
    });
    RUNTIME.spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let server = hyper::server::conn::http1::Builder::new();
            tokio::spawn(server.serve_connection(TokioIo::new(tcp), service.clone()));
        }
    });
    Ok(())
}

/// The origin, at `origin:80`. The first segment of a path says how it may be cached:
///
/// | Path | Answer |
/// |---|---|
/// | `/private/` | `no-store` |
/// | `/brief/` | fresh for two seconds, and unchanged when asked again |
/// | `/changing/` | fresh for two seconds, and new each time |
/// | `/boastful/` | fresh for an hour, with the headers of a cache that had a hit |
/// | `/immutable/` | fresh for an hour, and never to change |
/// | any other | fresh for an hour |
#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<Vec<(String, StatusCode)>>>);

impl Origin {
    pub fn start() -> Result<Self> {
        let origin = Self::default();
        let shared = origin.clone();
        serve_origin(move |request| (shared.answer(request), Duration::ZERO))?;
        Ok(origin)
    }

    /// The target and status of each answer since this was last called.
    pub fn take_answers(&self) -> Vec<(String, StatusCode)> {
        std::mem::take(&mut self.0.lock().expect("no panic while locked"))
    }

    fn answer<B>(&self, request: &Request<B>) -> Response<Full<Bytes>> {
        const MODIFIED: &str = "Thu, 01 Jan 2026 00:00:00 GMT";
        let headers: &[_] = match request.uri().path().split('/').nth(1) {
            Some("private") => &[("cache-control", "no-store")],
            Some("brief") => &[("cache-control", "max-age=2"), ("last-modified", MODIFIED)],
            Some("immutable") => &[
                ("cache-control", "max-age=3600, immutable"),
                ("last-modified", MODIFIED),
            ],
            Some("changing") => &[("cache-control", "max-age=2")],
            Some("boastful") => &[
                ("cache-control", "max-age=3600"),
                ("x-cache", "HIT"),
                ("age", "5"),
            ],
            _ => &[("cache-control", "max-age=3600")],
        };
        let unchanged = request.uri().path().starts_with("/brief/")
            && request.headers().contains_key("if-modified-since");
        let (status, body) = match unchanged {
            true => (StatusCode::NOT_MODIFIED, String::new()),
            false => (StatusCode::OK, request.uri().to_string()),
        };
        self.0
            .lock()
            .expect("no panic while locked")
            .push((request.uri().to_string(), status));
        let response = Response::builder().status(status);
        let response = headers.iter().fold(response, |response, &(name, value)| {
            response.header(name, value)
        });
        response.body(body.into()).expect("valid headers")
    }
}
