//! A request's phases, in their order.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hitlane_routing::exchange::Mode;
use hitlane_routing::fill::Url;
use hitlane_routing::signal::outlives_client;
use hitlane_routing::stripes::Read;
use hitlane_routing::{Exchange, Route, Table};
use hitlane_upstream::Upload;
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::Incoming;

use super::{access_log::Logged, local_replies, tunnel};
use crate::exchange::attempt::Outbound;
use crate::exchange::body::Body;
use crate::exchange::driver::{Delivery, Driver};
use crate::io::in_flight::InFlight;
use crate::io::session::Session;
use crate::message::error::LocalReply;
use crate::message::gateway::Gateway;
use crate::message::head::{AsSent, Framing, Head};
use crate::pool::state::Pool;
use crate::purge::{agents, fan_out};
use crate::stripes::serve;

/// Takes a request from its arrival to the start of its response. [`Body`] relays the rest.
pub(crate) fn handle(
    pool: Arc<Pool>,
    in_flight: InFlight,
    request: Request<Incoming>,
) -> impl Future<Output = Result<Response<Body>, Infallible>> {
    let begun = in_flight
        .session()
        .begin_request(Framing::of(request.body()));
    async move {
        let started = Instant::now();
        let version = request.version();
        let session = in_flight.session();
        let logged =
            (pool.options.access_log).then(|| Box::new(Logged::of(&request, begun.as_ref().ok())));
        let mut ends_connection = false;
        let result = match begun.and_then(|as_sent| Ok((as_sent, pool.waiting.enter(&request)?))) {
            Ok((as_sent, place)) => {
                // hyper keeps the buffer that a long head has needed.
                ends_connection = place.is_large() && pool.has_connections_over(0.125);
                let forward = || forward(&pool, session, request, as_sent, started);
                match place.may_be_shed() {
                    true => Box::pin(place.watch(forward())).await,
                    false => forward().await,
                }
            }
            Err(local_reply) => Err(local_reply),
        };
        ends_connection |= matches!(result, Err(LocalReply::TooManyWaiting));
        let refused =
            |local_reply| own(local_replies::respond(&pool, session.peer(), &local_reply));
        let mut delivery = result.unwrap_or_else(refused);

        // 4. Count it, and hand the response to the client's connection.
        let took = started.elapsed();
        pool.metrics.count_response(
            delivery.response.status(),
            delivery.cache_status.into(),
            took,
        );
        if !delivery.is_purge {
            pool.metrics.count_outcome(delivery.response.status());
        }
        if let Some(logged) = logged {
            logged.write(&pool.name, session.peer(), &mut delivery, took);
        }
        let mut response = delivery.response;
        session.spell_next_head(delivery.header_case);
        session.set_disposable(
            response.body().is_streamed()
                && !outlives_client(delivery.cache_status, response.status(), response.headers()),
        );
        if let Some(upgraded) = delivery.upgraded {
            session.set_upgraded(upgraded);
        } else if (ends_connection || pool.is_draining.load(Relaxed)) && version != Version::HTTP_2
        {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        response.body_mut().carry(in_flight);
        Ok(response)
    }
}

async fn forward(
    pool: &Arc<Pool>,
    session: &Arc<Session>,
    request: Request<Incoming>,
    as_sent: AsSent,
    started: Instant,
) -> Result<Delivery, LocalReply> {
    // 1. Check the head, and make it fit for members.
    let (parts, body) = request.into_parts();
    if parts.version == Version::HTTP_10 && !session.can_reset() {
        return Err(LocalReply::BadRequest(
            "use HTTP/1.1 on a Unix socket: with HTTP/1.0, a body that is cut short would look whole",
        ));
    }
    let takes_interims = parts.version == Version::HTTP_11;
    let framing = Framing::of(&body);
    let body = (framing != Framing::None).then_some(body);
    let mut head = Head::new(parts, as_sent, framing, &pool.name, &pool.mark)?;
    if pool.options.gateway.is_some() {
        Gateway::add_forwarding(&mut head.headers, session.peer());
    }
    let permit = head.is_upgrade.then(|| tunnel::admit(pool)).transpose()?;

    // 2. Route it. A purge goes to every member, and a large object is read from many.
    let mode = Mode::of(&head.method, body.is_some() || head.is_upgrade);
    let client = takes_interims.then_some(session);
    let mut may_stripe = mode == Mode::Replayable;
    let mut now = started;
    let (table, exchange) = loop {
        match route(pool, &head, body.is_some(), mode, may_stripe, now)? {
            Way::Whole(table, exchange) => break (table, exchange),
            Way::Purge => {
                let response = Box::pin(fan_out::everywhere(pool, head, body)).await?;
                return Ok(Delivery {
                    is_purge: true,
                    ..own(response)
                });
            }
            Way::Stripes(read) => match Box::pin(serve::read(pool, &head, read, client)).await? {
                Some(delivery) => return Ok(delivery),
                None => (may_stripe, now) = (false, Instant::now()),
            },
        }
    };

    // 3. Ask members until one gives a response that the client may have.
    session.set_disposable(!exchange.outlives_client());
    let upload = body.map(|body| Upload::new(body, &head.headers));
    let is_write =
        table.settings().fill.is_some() && exchange.route().is_some_and(Route::is_unsafe);
    let written = is_write.then(|| Box::new(Url::new(head.host(), head.target_bytes())));
    let request = Outbound::new(table, head, upload, mode);
    let mut driver = Driver::new(pool.clone(), exchange, request, client);
    let result = driver.run().await;
    let mut delivery = driver.conclude(result)?;
    if let Some(upgraded) = &mut delivery.upgraded {
        upgraded.permit = permit;
    }
    if let Some(url) = written {
        let urls = url.outdated(delivery.response.status(), delivery.response.headers());
        let member = delivery.server.as_ref().and_then(|it| it.member);
        if let Some(agents) = pool.agents().filter(|_| !urls.is_empty()) {
            // It is seen through even if its client leaves.
            let told =
                async move { agents::written(&agents, member.unwrap_or_default(), urls).await };
            tokio::spawn(told).await.ok();
        }
    }
    Ok(delivery)
}

#[expect(
    clippy::large_enum_variant,
    reason = "a box would cost every request an allocation"
)]
enum Way {
    Whole(Arc<Table>, Exchange),
    Stripes(Read),
    Purge,
}

#[inline]
fn route(
    pool: &Pool,
    head: &Head,
    has_body: bool,
    mode: Mode,
    may_stripe: bool,
    now: Instant,
) -> Result<Way, LocalReply> {
    let mut routing = pool.ready()?;
    let now = pool.clock(now);
    let table = routing.router.table().clone();
    let router = &mut routing.router;
    let settings = table.settings();
    if (settings.purge).covers_request(head.method.as_str(), head.target()) {
        return Ok(Way::Purge);
    }
    let request = head.for_routing(&table, has_body);
    if let Some(stripes) = settings.stripes.as_ref().filter(|_| may_stripe)
        && let Some(read) = Read::of(stripes, &head.method, head.target(), &head.headers)
    {
        match (read, router.stripes.fallback(&request, head.target(), now)) {
            (Ok(read), None) => return Ok(Way::Stripes(read)),
            (Ok(_), Some(why)) => serve::count_fallback(pool, why),
            (Err(why), _) => serve::count_fallback(pool, Some(why)),
        }
    }
    let route = router.decide(&request, now);
    let exchange = Exchange::new(router, route, mode, now).ok_or_else(|| routing.no_member())?;
    Ok(Way::Whole(table, exchange))
}

fn own(response: Response<String>) -> Delivery {
    Delivery {
        response: response.map(Body::text),
        header_case: Default::default(),
        cache_status: None,
        is_purge: false,
        server: None,
        upgraded: None,
    }
}
