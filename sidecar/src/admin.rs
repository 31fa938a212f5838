//! The admin port: `/readyz`, `/livez`, `/metrics`, `/drained` for a preStop hook, and [`crate::commands`].

use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hitlane_daemon::{ConnectionLimit, accept};
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, text};
use prometheus_client::registry::Registry;
use tokio::{net::TcpListener, time::timeout};
use tokio_util::sync::CancellationToken;

use crate::message::error::own_response;
use crate::pool::export::export;
use crate::pool::state::Pool;
use crate::proxy::Proxy;
use crate::{Agent, commands};

const MAX_CONNECTIONS: usize = 64;

/// Each connection carries one request, and gets this long for it unless that is a preStop hook or a command.
const EXCHANGE_WITHIN: Duration = Duration::from_secs(10);

const MAX_COMMAND_BYTES: usize = 64 << 10;

const TEXT: &str = "text/plain; charset=utf-8";

const METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Gives the JSON of `/status`, which only `hitlane local` has.
pub type Status = Arc<dyn Fn() -> String + Send + Sync>;

#[derive(Clone)]
struct Watched {
    status: Option<Status>,
    pools: Arc<[Arc<Pool>]>,
    agent: Agent,
}

impl fmt::Debug for Watched {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Watched")
    }
}

impl Collector for Watched {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        export(&self.pools, &mut encoder)?;
        self.agent.export(&mut encoder)
    }
}

/// Serves the probes of `proxies`, and their metrics and those of `agent`, until `stop`.
pub async fn serve(
    listener: TcpListener,
    proxies: Vec<Proxy>,
    agent: Agent,
    status: Option<Status>,
    stop: CancellationToken,
) {
    let pools = proxies.into_iter().map(|proxy| proxy.0).collect();
    let watched = Watched {
        status,
        pools,
        agent,
    };
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(16 << 10);
    let limit = ConnectionLimit::new(MAX_CONNECTIONS);
    accept(listener, Some(limit), &stop, |socket, peer| {
        // A mesh's proxy connects from loopback too, but to the pod's address.
        let is_loopback = |it: std::net::SocketAddr| it.ip().to_canonical().is_loopback();
        let is_own = is_loopback(peer) && socket.local_addr().is_ok_and(is_loopback);
        let watched = watched.clone();
        let waits = CancellationToken::new();
        let hook = waits.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let (watched, hook) = (watched.clone(), hook.clone());
            async move {
                if request.uri().path() == "/command" {
                    return Ok(command(request, is_own, &watched, &hook).await);
                } else if request.uri().path() == "/drained" {
                    hook.cancel();
                    watched.agent.drained().await;
                }
                Ok::<_, Infallible>(respond(request.uri().path(), &watched))
            }
        });
        let mut served = Box::pin(builder.serve_connection(TokioIo::new(socket), service));
        async move {
            if timeout(EXCHANGE_WITHIN, &mut served).await.is_err() && waits.is_cancelled() {
                served.await.ok();
            }
        }
    })
    .await;
}

async fn command(
    request: Request<Incoming>,
    is_own: bool,
    watched: &Watched,
    waits: &CancellationToken,
) -> Response<String> {
    if !is_own || (request.headers().get(header::HOST)).is_none_or(|it| it != commands::HOST) {
        let why = "only the hitlane command may ask this, and only through loopback\n";
        return own_response(StatusCode::FORBIDDEN, TEXT, why.into());
    }
    let body = Limited::new(request.into_body(), MAX_COMMAND_BYTES)
        .collect()
        .await;
    let Ok(body) = body else {
        return own_response(
            StatusCode::BAD_REQUEST,
            TEXT,
            "a command may have 64 KiB\n".into(),
        );
    };
    waits.cancel();
    commands::respond(&watched.pools, &body.to_bytes()).await
}

fn respond(path: &str, watched: &Watched) -> Response<String> {
    if let Some(status) = watched.status.as_ref().filter(|_| path == "/status") {
        return own_response(StatusCode::OK, "application/json", status());
    }
    match path {
        "/livez" | "/drained" => own_response(StatusCode::OK, TEXT, "ok\n".into()),
        "/readyz" => match watched.pools.iter().find_map(not_ready) {
            Some(why) => own_response(StatusCode::SERVICE_UNAVAILABLE, TEXT, why + "\n"),
            None => own_response(StatusCode::OK, TEXT, "ok\n".into()),
        },
        "/metrics" => {
            let mut registry = Registry::default();
            registry.register_collector(Box::new(watched.clone()));
            let mut out = String::new();
            // Writing to a string cannot fail.
            text::encode(&mut out, &registry).ok();
            own_response(StatusCode::OK, METRICS, out)
        }
        _ => own_response(
            StatusCode::NOT_FOUND,
            TEXT,
            "try /readyz, /livez or /metrics\n".into(),
        ),
    }
}

/// A pool with no members is ready: the application's pod is not to blame, and gets a clear 503.
/// An agent always is, as its cache can do without it.
fn not_ready(pool: &Arc<Pool>) -> Option<String> {
    if pool.is_draining.load(Relaxed) {
        Some("draining".into())
    } else {
        pool.ready()
            .err()
            .map(|local_reply| local_reply.to_string())
    }
}
