//! Carries routing's [`Exchange`] out on the world's caches, as the sidecar does on sockets.

use std::time::Duration;

use hitlane_routing::exchange::{Action, AttemptId, Mode};
use hitlane_routing::fill::{self, Outcome};
use hitlane_routing::health::{Cause, Fault};
use hitlane_routing::route::Peer;
use hitlane_routing::{
    CacheStatus, Exchange, Key, MemberId, Request, RequestKind, Response, Route, sizing::Sample,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use smallvec::SmallVec;

use super::{HEADERS, Lifetimes, Outage, Served, World};
use crate::lru::Object;

/// A cache's reply to one attempt.
#[derive(Clone, Copy)]
struct Reply {
    member: MemberId,
    place: usize,
    hit: bool,
    outcome: Option<Outcome>,
    result: Result<(StatusCode, CacheStatus), Fault>,
    is_taken_in: bool,
}

impl World {
    /// As [`Self::request`], to caches that know the object by an id of their own, as when they
    /// ignore a part of its URL.
    pub fn request_stored_as(
        &mut self,
        client: usize,
        key: Key,
        object: u64,
        cost: u64,
    ) -> Option<Served> {
        self.request_object(client, key, Object::lasting(object, cost))
    }

    /// Sends a client's request for an object that may expire.
    pub fn request_object(&mut self, client: usize, key: Key, object: Object) -> Option<Served> {
        let now = self.now();
        let router = self.routers.get_mut(client)?;
        let route = router.decide(&Request::of_key(key, RequestKind::Copyable), now)?;
        let mut exchange = Exchange::new(router, Some(route), Mode::Replayable, now)?;
        // By attempt. `None` is a cache that never replies.
        let mut replies: SmallVec<[Option<Reply>; 2]> = SmallVec::new();
        let asked = HeaderMap::new();
        let mut delivered = None;
        let mut fetches = 0;
        loop {
            let now = self.now();
            while let Some(action) = exchange.next_action() {
                match action {
                    Action::Send { id, to, .. } => {
                        let mut reply = self.ask(to, object);
                        if let Some(hint) = exchange.hint(&self.routers[client], id) {
                            exchange.hinted(id, &hint);
                            let fills =
                                |it: &&mut Reply| it.is_a_fetch() && self.caches[it.place].can_fill;
                            if let Some(reply) = reply.as_mut().filter(fills) {
                                reply.outcome = self.fill(&hint, reply.place, object);
                            }
                        }
                        fetches += u64::from(reply.is_some_and(Reply::is_a_fetch));
                        replies.push(reply);
                    }
                    Action::Deliver(id) | Action::Discard { id, .. } => {
                        let reply = replies[id.0]?;
                        let route = exchange.route()?;
                        self.routers[client].finished(
                            route,
                            reply.member,
                            object.cost,
                            Some(Duration::ZERO),
                            now,
                        );
                        delivered =
                            delivered.or(matches!(action, Action::Deliver(_)).then_some(reply));
                    }
                    Action::Cancel(_) | Action::Fail(..) => {}
                    Action::Check(health_check) => self.start_health_check(client, *health_check),
                }
            }
            let waiting = (replies.iter_mut().enumerate())
                .filter_map(|(id, reply)| Some((AttemptId(id), reply.as_mut()?)))
                .filter(|(_, reply)| !reply.is_taken_in);
            // Hits arrive first.
            if let Some((id, reply)) = waiting.min_by_key(|(_, reply)| !reply.hit) {
                reply.is_taken_in = true;
                let router = &mut self.routers[client];
                match reply.result {
                    Ok((status, cache_status)) => {
                        let with_outcome = reply.outcome.map(|outcome| {
                            let mut headers = HEADERS.clone();
                            headers
                                .insert(fill::HEADER, HeaderValue::from_static(outcome.as_str()));
                            headers
                        });
                        let response = Response {
                            status,
                            headers: with_outcome.as_ref().unwrap_or(&HEADERS),
                            body: None,
                            cache_status,
                            latency: Duration::ZERO,
                        };
                        exchange.responded(router, id, &asked, &response, now);
                    }
                    Err(fault) => exchange.failed(router, id, fault, now),
                }
            } else if let Some(deadline) = exchange.deadline() {
                self.wait(Duration::from_millis(deadline.saturating_sub(now)));
                exchange.tick(&mut self.routers[client], deadline);
            } else {
                break;
            }
        }
        let reply = delivered.filter(|reply| matches!(reply.result, Ok((StatusCode::OK, _))))?;
        self.sample(client, exchange.route()?, reply, object);
        Some(Served {
            cache: reply.place,
            hit: reply.hit,
            fill: reply.outcome == Some(Outcome::Filled),
            fetches,
        })
    }

    fn sample(&mut self, client: usize, route: &Route, reply: Reply, object: Object) -> Option<()> {
        let is_told = self.sampling? == Lifetimes::Told && object.lifetime < u32::MAX.into();
        let response = Response {
            status: StatusCode::OK,
            headers: &HeaderMap::new(),
            body: None,
            cache_status: match reply.outcome {
                Some(Outcome::Filled) => CacheStatus::Fill,
                _ => reply.result.ok()?.1,
            },
            latency: Duration::ZERO,
        };
        let mut sample = Sample::of(&self.table, route, "/", response.headers, &response)?;
        sample.time = self.now();
        sample.lifetime = is_told.then_some((object.lifetime / 1000) as u32);
        self.routers[client].samples.push(sample, object.cost);
        Some(())
    }

    /// The position of a member in [`Self::caches`].
    pub(super) fn place(&self, member: MemberId) -> Option<usize> {
        self.places.get(self.table.position(member)?).copied()
    }

    fn ask(&mut self, peer: Peer, object: Object) -> Option<Reply> {
        let member = peer.member()?;
        let place = self.place(member)?;
        let now = self.now();
        let cache = self.caches.get_mut(place)?;
        cache.load += 1;
        let cache_status = cache.outage.is_none().then(|| cache.store.ask(object, now));
        let hit = cache_status == Some(CacheStatus::Hit);
        let result = match cache.outage {
            Some(Outage::Frozen | Outage::Stuck) => return None,
            Some(Outage::Refusing) => Err(Fault::Unreachable(Some(Cause::Refusing))),
            Some(Outage::Failing) => {
                Ok((StatusCode::SERVICE_UNAVAILABLE, CacheStatus::Uncacheable))
            }
            None if !cache.has_signal => Ok((StatusCode::OK, CacheStatus::Unknown)),
            None => Ok((StatusCode::OK, cache_status?)),
        };
        Some(Reply {
            member,
            place,
            hit,
            outcome: None,
            result,
            is_taken_in: false,
        })
    }
}

impl Reply {
    fn is_a_fetch(self) -> bool {
        !self.hit
            && self.outcome != Some(Outcome::Filled)
            && matches!(self.result, Ok((StatusCode::OK, _)))
    }
}
