//! One request, from its arrival to the start of its answer.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use hitlane_routing::{Table, Verdict};
use http::{HeaderValue, Request, Response, Version, header};
use http_body::Body as _;
use hyper::body::Incoming;

use crate::{
    Gateway, Proxy,
    body::Body,
    call::{Call, Delivery},
    error::Refusal,
    headers::Head,
    listener::{InFlight, Link},
    purge,
};

/// Answers a request.
pub(crate) async fn answer(
    proxy: Proxy,
    in_flight: InFlight,
    request: Request<Incoming>,
) -> Response<Body> {
    let (started, version) = (Instant::now(), request.version());
    let logged = proxy
        .options()
        .access_log
        .then(|| Box::new(Logged::of(&request)));

    let (mut response, verdict, server) =
        match dispatch(&proxy, in_flight.link(), request, started).await {
            Ok(Delivery {
                response,
                verdict,
                server,
            }) => (response, verdict, server),
            Err(refusal) => (counted(&proxy, &refusal), None, None),
        };
    if proxy.is_draining() && version != Version::HTTP_2 {
        response
            .headers_mut()
            .insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    let took = started.elapsed();
    proxy
        .metrics()
        .count_answer(response.status(), verdict, took);
    if let Some(logged) = logged {
        tracing::info!(
            pool = %proxy.pool(),
            client = %in_flight.link().peer(),
            method = logged.method,
            host = logged.host,
            target = logged.target,
            status = response.status().as_u16(),
            server = server.as_ref().map(|server| server.name()),
            result = verdict.map(Verdict::as_str),
            millis = took.as_micros() as f64 / 1000.0,
            "request",
        );
    }
    response.body_mut().carry(in_flight);
    response
}

/// Turns a request away unread.
pub(crate) fn refuse(proxy: &Proxy, refusal: &Refusal) -> Response<Body> {
    let response = counted(proxy, refusal);
    proxy
        .metrics()
        .count_answer(response.status(), None, Duration::ZERO);
    response
}

fn counted(proxy: &Proxy, refusal: &Refusal) -> Response<Body> {
    proxy.metrics().count_refusal(refusal.kind().1);
    refusal.response()
}

async fn dispatch(
    proxy: &Proxy,
    link: &Arc<Link>,
    request: Request<Incoming>,
    started: Instant,
) -> Result<Delivery, Refusal> {
    let (parts, body) = request.into_parts();
    let version = parts.version;
    let body = (!body.is_end_stream()).then_some(body);
    let chunked = body
        .as_ref()
        .is_some_and(|body| body.size_hint().exact().is_none());
    let mut head = Head::new(parts, chunked, proxy)?;
    if proxy.options().gateway.is_some() {
        Gateway::add_forwarding(&mut head.headers, link.peer());
    }

    let decision = {
        let mut routing = proxy.ready()?;
        let table: Arc<Table> = routing.router.table().clone();
        if table.settings().purge.covers(head.method.as_str()) {
            None
        } else {
            let request = head.for_routing(&table, body.is_some());
            let route = routing.router.decide(&request, proxy.clock(started));
            let target = route
                .as_ref()
                .and_then(|route| routing.target(route.member))
                .or_else(|| routing.origin());
            routing.retries.earn();
            Some((table, route, target.ok_or_else(|| routing.no_member())?))
        }
    };
    let Some((table, route, target)) = decision else {
        let response = Box::pin(purge::everywhere(proxy, head, body)).await?;
        return Ok(Delivery {
            response,
            verdict: None,
            server: None,
        });
    };
    let interims = (version == Version::HTTP_11).then(|| link.clone());
    Call::new(proxy.clone(), table, route, head, body, interims)
        .deliver(target)
        .await
}

/// What the access log needs of a request.
struct Logged {
    method: String,
    host: String,
    target: String,
}

impl Logged {
    fn of(request: &Request<Incoming>) -> Self {
        let uri = request.uri();
        let host = uri.host().map(str::as_bytes).or_else(|| {
            request
                .headers()
                .get(header::HOST)
                .map(HeaderValue::as_bytes)
        });
        Self {
            method: request.method().to_string(),
            host: String::from_utf8_lossy(host.unwrap_or_default()).into_owned(),
            target: uri
                .path_and_query()
                .map(ToString::to_string)
                .unwrap_or_default(),
        }
    }
}
