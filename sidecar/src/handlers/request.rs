//! A request's phases, in their order.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use hitlane_routing::{Exchange, exchange::Mode};
use http::{HeaderValue, Request, Response, Version, header};
use http_body::Body as _;
use hyper::body::Incoming;

use super::{access_log::Logged, purge};
use crate::{
    exchange::{
        attempt::Outbound,
        body::Body,
        driver::{Delivery, Driver},
    },
    io::{in_flight::InFlight, session::Session, upload::Upload},
    message::{error::Refusal, gateway::Gateway, head::Head},
    pool::state::Pool,
};

/// Takes a request from its arrival to the start of its response. [`Body`] relays the rest.
pub(crate) async fn handle(
    pool: Arc<Pool>,
    in_flight: InFlight,
    request: Request<Incoming>,
) -> Response<Body> {
    let (started, version, session) = (Instant::now(), request.version(), in_flight.session());
    let logged = (pool.options.access_log).then(|| Box::new(Logged::of(&request)));

    let result = forward(&pool, session, request, started).await;
    let mut delivery = result.unwrap_or_else(|refusal| own(counted(&pool, &refusal)));

    // 4. Count it, and hand the response to the client's connection.
    let took = started.elapsed();
    pool.metrics
        .count_response(delivery.response.status(), delivery.verdict, took);
    if let Some(logged) = logged {
        logged.write(&pool.name, session.peer(), &delivery, took);
    }
    if pool.is_draining.load(Relaxed) && version != Version::HTTP_2 {
        let close = HeaderValue::from_static("close");
        delivery
            .response
            .headers_mut()
            .insert(header::CONNECTION, close);
    }
    delivery.response.body_mut().carry(in_flight);
    delivery.response
}

async fn forward(
    pool: &Arc<Pool>,
    session: &Arc<Session>,
    request: Request<Incoming>,
    started: Instant,
) -> Result<Delivery, Refusal> {
    // 1. Check the head, and make it fit for members.
    let (parts, body) = request.into_parts();
    let takes_interims = parts.version == Version::HTTP_11;
    let body = (!body.is_end_stream()).then_some(body);
    let chunked = (body.as_ref()).is_some_and(|body| body.size_hint().exact().is_none());
    let mut head = Head::new(parts, chunked, &pool.name, &pool.mark)?;
    if pool.options.gateway.is_some() {
        Gateway::add_forwarding(&mut head.headers, session.peer());
    }

    // 2. Route it. A purge goes to every member.
    // A body is streamed and not kept, so a request that has one cannot be sent twice.
    let mode = match head.method.is_idempotent() && body.is_none() {
        true => Mode::Replayable,
        false => Mode::Once,
    };
    let routed = {
        let (mut routing, now) = (pool.ready()?, pool.clock(started));
        let table = routing.router.table().clone();
        if table.settings().purge.covers(head.method.as_str()) {
            None
        } else {
            let route = routing
                .router
                .decide(&head.for_routing(&table, body.is_some()), now);
            let exchange = Exchange::new(&mut routing.router, route, mode, now);
            Some((table, exchange.ok_or_else(|| routing.no_member())?))
        }
    };
    let Some((table, exchange)) = routed else {
        return Box::pin(purge::everywhere(pool, head, body)).await.map(own);
    };

    // 3. Ask members until one gives a response that the client may have.
    let upload = body.map(|body| Upload::new(body, &head.headers));
    let request = Outbound {
        table,
        head,
        upload,
        mode,
    };
    let mut driver = Driver::new(
        pool.clone(),
        exchange,
        request,
        takes_interims.then_some(session),
    );
    let result = driver.run().await;
    driver.finish();
    result.unwrap_or_else(|| Err(pool.ready()?.no_member()))
}

/// Turns a request away unread.
pub(crate) fn refuse(pool: &Pool, refusal: &Refusal) -> Response<String> {
    pool.metrics
        .count_response(refusal.kind().0, None, Duration::ZERO);
    counted(pool, refusal)
}

fn counted(pool: &Pool, refusal: &Refusal) -> Response<String> {
    pool.metrics.count_refusal(refusal.kind().1);
    refusal.response()
}

fn own(response: Response<String>) -> Delivery {
    Delivery {
        response: response.map(Body::text),
        verdict: None,
        server: None,
    }
}
