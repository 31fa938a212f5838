//! A request's phases, in their order.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use hitlane_routing::{Exchange, exchange::Mode, signal::outlives_client};
use http::{HeaderValue, Request, Response, Version, header};
use hyper::body::Incoming;

use super::{access_log::Logged, fences, purge, refusals, tunnel};
use crate::{
    exchange::{
        attempt::Outbound,
        body::Body,
        driver::{Delivery, Driver},
    },
    io::{in_flight::InFlight, session::Session, upload::Upload},
    message::{
        error::Refusal,
        gateway::Gateway,
        head::{AsSent, Framing, Head},
    },
    pool::{metrics::CacheResult, state::Pool},
};

/// Takes a request from its arrival to the start of its response. [`Body`] relays the rest.
pub(crate) fn handle(
    pool: Arc<Pool>,
    in_flight: InFlight,
    request: Request<Incoming>,
) -> impl Future<Output = Response<Body>> {
    let begun = in_flight
        .session()
        .begin_request(Framing::of(request.body()));
    async move {
        let (started, version, session) = (Instant::now(), request.version(), in_flight.session());
        let logged =
            (pool.options.access_log).then(|| Box::new(Logged::of(&request, begun.as_ref().ok())));
        let result = match begun {
            Ok(as_sent) => forward(&pool, session, request, as_sent, started).await,
            Err(refusal) => Err(refusal),
        };
        let refused = |refusal| own(refusals::respond(&pool, session.peer(), &refusal));
        let delivery = result.unwrap_or_else(refused);

        // 4. Count it, and hand the response to the client's connection.
        let took = started.elapsed();
        pool.metrics
            .count_response(delivery.response.status(), delivery.result, took);
        if let Some(logged) = logged {
            logged.write(&pool.name, session.peer(), &delivery, took);
        }
        let mut response = delivery.response;
        session.spell_next_head(delivery.spellings);
        session.set_disposable(
            response.body().is_streamed()
                && !outlives_client(delivery.verdict, response.status(), response.headers()),
        );
        if let Some(upgraded) = delivery.upgraded {
            session.set_upgraded(upgraded);
        } else if pool.is_draining.load(Relaxed) && version != Version::HTTP_2 {
            let close = HeaderValue::from_static("close");
            response.headers_mut().insert(header::CONNECTION, close);
        }
        response.body_mut().carry(in_flight);
        response
    }
}

async fn forward(
    pool: &Arc<Pool>,
    session: &Arc<Session>,
    request: Request<Incoming>,
    as_sent: AsSent,
    started: Instant,
) -> Result<Delivery, Refusal> {
    // 1. Check the head, and make it fit for members.
    let (parts, body) = request.into_parts();
    let (takes_interims, framing) = (parts.version == Version::HTTP_11, Framing::of(&body));
    let body = (framing != Framing::None).then_some(body);
    let mut head = Head::new(parts, as_sent, framing, &pool.name, &pool.mark)?;
    if pool.options.gateway.is_some() {
        Gateway::add_forwarding(&mut head.headers, session.peer());
    }
    let permit = head.is_upgrade.then(|| tunnel::admit(pool)).transpose()?;

    // 2. Route it. A purge goes to every member.
    let mode = Mode::of(&head.method, body.is_some() || head.is_upgrade);
    let routed = {
        let (mut routing, now) = (pool.ready()?, pool.clock(started));
        let table = routing.router.table().clone();
        if table
            .settings()
            .purge
            .covers_request(head.method.as_str(), head.target())
        {
            None
        } else {
            let route = routing
                .router
                .decide(&head.for_routing(&table, body.is_some()), now);
            let outdated =
                (route.as_ref()).and_then(|it| routing.router.outdated_by(it).map(Box::new));
            let exchange = Exchange::new(&mut routing.router, route, mode, now);
            Some((
                table,
                exchange.ok_or_else(|| routing.no_member())?,
                outdated,
            ))
        }
    };
    let Some((table, exchange, outdated)) = routed else {
        return Box::pin(purge::everywhere(pool, head, body)).await.map(own);
    };
    if let Some((route, outdated)) = exchange.route().zip(outdated) {
        Box::pin(fences::announce_write(
            pool, route, &outdated, &table, &head,
        ))
        .await;
    }

    // 3. Ask members until one gives a response that the client may have.
    session.set_disposable(!exchange.outlives_client());
    let upload = body.map(|body| Upload::new(body, &head.headers));
    let request = Outbound::new(table, head, upload, mode);
    let mut driver = Driver::new(
        pool.clone(),
        exchange,
        request,
        takes_interims.then_some(session),
    );
    let result = driver.run().await;
    driver.finish();
    let mut delivery = result.unwrap_or_else(|| Err(pool.ready()?.no_member()))?;
    if let Some(upgraded) = &mut delivery.upgraded {
        upgraded.permit = permit;
    }
    Ok(delivery)
}

fn own(response: Response<String>) -> Delivery {
    Delivery {
        response: response.map(Body::text),
        spellings: Default::default(),
        verdict: None,
        result: CacheResult::Other,
        server: None,
        upgraded: None,
    }
}
