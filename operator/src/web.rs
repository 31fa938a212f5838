//! The operator's two HTTP endpoints: the injection webhook, and probes with metrics.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use hitlane_routing::PoolName;
use http::{Method, Request, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Body, Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::{inject, metrics, operator::Operator};

/// The API server's own limit on an object is 3 MiB.
const MAX_REVIEW_BYTES: usize = 4 << 20;
/// Longer reviews are read a few at a time. Usual ones do not queue, or slow senders could hold them up.
const USUAL_REVIEW_BYTES: u64 = 256 << 10;
static LONG_REVIEWS: Semaphore = Semaphore::const_new(8);
const BODY_DEADLINE: Duration = Duration::from_secs(10);
/// Longer than the API server's 90 s, so that it is the side that closes an idle connection.
const IDLE_DEADLINE: Duration = Duration::from_secs(120);
const TEXT: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Response = http::Response<Full<Bytes>>;

/// Serves one connection. After `stop` it finishes the request in flight and closes.
pub async fn serve<F>(
    io: impl AsyncRead + AsyncWrite + Unpin,
    operator: Arc<Operator>,
    stop: CancellationToken,
    answer: impl Fn(Arc<Operator>, Request<Incoming>) -> F,
) where
    F: Future<Output = Response>,
{
    let service = service_fn(move |request| {
        let response = answer(operator.clone(), request);
        async move { Ok::<_, Infallible>(response.await) }
    });
    let mut builder = http1::Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_DEADLINE);
    let mut connection = pin!(builder.serve_connection(TokioIo::new(io), service));
    if stop
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        // A client that has gone is nobody's problem.
        let _ = connection.await;
    }
}

/// `POST /inject` for pods, and `POST /warn` for workloads.
pub async fn webhook(operator: Arc<Operator>, request: Request<Incoming>) -> Response {
    let only_warns = request.uri().path() == "/warn";
    if request.method() != Method::POST || !(only_warns || request.uri().path() == "/inject") {
        return respond(StatusCode::NOT_FOUND, TEXT, "try POST /inject\n");
    }
    let body = read_review(request.into_body(), &LONG_REVIEWS);
    let Ok(Some(body)) = tokio::time::timeout(BODY_DEADLINE, body).await else {
        let why = "the review is over 4 MiB, or did not arrive whole\n";
        return respond(StatusCode::BAD_REQUEST, TEXT, why);
    };
    let pools = &operator.cluster.pools;
    let has_pool = |it: &PoolName| pools.get(&it.namespace, &it.name).is_some();
    if only_warns {
        return match inject::mistakes::review(&body, &has_pool) {
            Some(review) => json(&review),
            None => respond(
                StatusCode::BAD_REQUEST,
                TEXT,
                "this is no workload's review\n",
            ),
        };
    }
    let Some(credentials) = operator.certificates.current() else {
        return respond(
            StatusCode::SERVICE_UNAVAILABLE,
            TEXT,
            "no certificate yet\n",
        );
    };
    let ranges = |namespace: &str| operator.cluster.limit_ranges(namespace);
    let image = operator.cluster.newest_image();
    let setting = inject::Setting {
        config: &operator.config,
        image: image.unwrap_or_else(|| (&operator.config.sidecar).into()),
        bundle: &credentials.bundle,
        ranges: &ranges,
        has_pool: &has_pool,
        avoids_startup_probe: operator.cluster.trips_on_startup_probes(),
    };
    let (outcome, review) = inject::review(&body, &setting);
    operator.counters.admission(outcome);
    json(&review)
}

fn json(value: &impl serde::Serialize) -> Response {
    match serde_json::to_vec(value) {
        Ok(json) => respond(StatusCode::OK, "application/json", json),
        Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
    }
}

async fn read_review(
    body: impl Body<Error: std::error::Error + Send + Sync + 'static>,
    turns: &Semaphore,
) -> Option<Bytes> {
    let _turn = match body.size_hint().upper() {
        Some(..=USUAL_REVIEW_BYTES) => None,
        _ => turns.acquire().await.ok(),
    };
    let whole = Limited::new(body, MAX_REVIEW_BYTES).collect().await;
    Some(whole.ok()?.to_bytes())
}

/// `/livez`, `/readyz` and `/metrics`.
pub async fn admin(operator: Arc<Operator>, request: Request<Incoming>) -> Response {
    match request.uri().path() {
        "/livez" => respond(StatusCode::OK, TEXT, "ok\n"),
        "/readyz" => match operator.why_not_ready() {
            None => respond(StatusCode::OK, TEXT, "ok\n"),
            Some(why) => respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, format!("{why}\n")),
        },
        "/metrics" => match metrics::render(&operator) {
            Ok(text) => respond(StatusCode::OK, OPEN_METRICS, text),
            Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string()),
        },
        _ => respond(
            StatusCode::NOT_FOUND,
            TEXT,
            "try /livez, /readyz or /metrics\n",
        ),
    }
}

fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    let content_type = http::HeaderValue::from_static(content_type);
    response.headers_mut().insert(CONTENT_TYPE, content_type);
    response
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn only_a_long_review_waits_for_its_turn() {
        let read = |length: usize, turns| {
            let body = Full::new(Bytes::from(vec![0; length]));
            let read = read_review(body, &Semaphore::new(turns)).now_or_never();
            read.map(|body| body.map(|body| body.len()))
        };
        assert_eq!(read(256 << 10, 0), Some(Some(256 << 10)));
        assert_eq!(read(1 << 20, 0), None);
        assert_eq!(read(1 << 20, 1), Some(Some(1 << 20)));
        assert_eq!(read(MAX_REVIEW_BYTES + 1, 1), Some(None));
    }
}
