//! Runs routing's [`Exchange`] on sockets: takes its actions, and tells it what came of them.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::{FutureExt, future::BoxFuture};
use hitlane_routing::exchange::{Action, AttemptId, Mode};
use hitlane_routing::fill::Outcome;
use hitlane_routing::health::Fault;
use hitlane_routing::route::{Peer, Role};
use hitlane_routing::signal::Heads;
use hitlane_routing::{CacheStatus, Exchange, MemberId, RequestKind, Route};
use hitlane_upstream::{Failure, HeaderCaseMap, Outgoing, PooledConnection, ResponseHead};
use http::{HeaderMap, Response, StatusCode, response::Parts};
use tokio::sync::OwnedSemaphorePermit;

use super::attempt::{self, Outbound, Started};
use super::body::Body;
use super::meter::Meter;
use super::{relay::Relay, study::study};
use crate::fill::{cipher::with_hint, resume::Resumable};
use crate::io::session::{Session, Upgraded};
use crate::message::error::LocalReply;
use crate::message::head::HITLANE_SERVER;
use crate::message::hop_by_hop::remove_hop_by_hop;
use crate::pool::health_check;
use crate::pool::routing::Target;
use crate::pool::state::Pool;

/// What the client gets.
pub(crate) struct Delivery {
    pub(crate) response: Response<Body>,
    pub(crate) header_case: HeaderCaseMap,
    /// Set for a member's response to a read.
    pub(crate) cache_status: Option<CacheStatus>,
    /// Set for the list of what members have made of a purge.
    pub(crate) is_purge: bool,
    pub(crate) server: Option<Target>,
    /// Set for a 101.
    pub(crate) upgraded: Option<Box<Upgraded>>,
}

impl Delivery {
    /// A copy of all but the body and a tunnel.
    pub(crate) fn without_body(&self) -> Self {
        let mut response = Response::new(Body::text(String::new()));
        *response.status_mut() = self.response.status();
        *response.headers_mut() = self.response.headers().clone();
        Self {
            response,
            header_case: self.header_case.clone(),
            is_purge: self.is_purge,
            server: self.server.clone(),
            upgraded: None,
            ..*self
        }
    }
}

pub(crate) struct Driver {
    pool: Arc<Pool>,
    exchange: Exchange,
    pub(crate) request: Arc<Outbound>,
    interims: Option<Arc<Session>>,
    /// By [`AttemptId`]. `None` once there is nothing left to do for one.
    attempts: Vec<Option<Sent>>,
    /// The response to a fill that is to be asked for again. nginx has stored it once it has sent it.
    filling: Option<PooledConnection>,
}

struct Sent {
    target: Target,
    state: AttemptState,
    /// Counts a copy against the limit for as long as it is under way.
    permit: Option<OwnedSemaphorePermit>,
}

enum AttemptState {
    Waiting(BoxFuture<'static, Result<Started, Failure>>),
    Responded(Started, CacheStatus),
    Failed(Failure),
}

impl Driver {
    /// `client` is the session that can take 1xx responses, if there is one.
    pub(crate) fn new(
        pool: Arc<Pool>,
        exchange: Exchange,
        request: Arc<Outbound>,
        client: Option<&Arc<Session>>,
    ) -> Self {
        Self {
            interims: client.filter(|_| exchange.passes_interims()).cloned(),
            request,
            attempts: Vec::with_capacity(1),
            filling: None,
            pool,
            exchange,
        }
    }

    pub(crate) fn route(&self) -> Option<&Route> {
        self.exchange.route()
    }

    /// Runs until the client has a response or an error. `None` means that the exchange is over.
    pub(crate) async fn run(&mut self) -> Option<Result<Delivery, LocalReply>> {
        loop {
            if let Some(result) = self.act() {
                return Some(result);
            }
            let deadline = self.pool.instant(self.exchange.deadline()?);
            let mut timer = pin!(tokio::time::sleep_until(deadline.into()));
            let ended = poll_fn(|cx| {
                for (id, sent) in self.attempts.iter_mut().enumerate() {
                    if let Some(Sent {
                        state: AttemptState::Waiting(attempt),
                        ..
                    }) = sent
                        && let Poll::Ready(result) = attempt.as_mut().poll(cx)
                    {
                        return Poll::Ready(Some((AttemptId(id), result)));
                    }
                }
                timer.as_mut().poll(cx).map(|()| None)
            });
            match ended.await {
                Some((id, result)) => self.take_in(id, result)?,
                None => self.tick()?,
            }
        }
    }

    /// Finishes, and gives what [`Self::run`] has left for the client.
    pub(crate) fn conclude(
        self,
        result: Option<Result<Delivery, LocalReply>>,
    ) -> Result<Delivery, LocalReply> {
        let result = result.unwrap_or_else(|| Err(self.pool.ready()?.no_member()));
        self.finish();
        result
    }

    /// Sees the copies that are still under way to their end, in the background.
    pub(crate) fn finish(mut self) {
        self.exchange.abandon_client();
        // The session holds the client's socket open.
        self.interims = None;
        if !self.exchange.is_over()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { while self.run().await.is_some() {} });
        }
    }

    /// Takes in the response that another proxy got from `member`.
    pub(crate) fn observe(
        &mut self,
        member: MemberId,
        status: StatusCode,
        headers: &HeaderMap,
        latency: Duration,
        arrived: Instant,
    ) -> Option<CacheStatus> {
        self.exchange
            .went_to(&mut self.pool.routing()?.router, member);
        self.responded(AttemptId::FIRST, status, headers, None, latency, arrived)
    }

    /// Takes the actions that are due.
    fn act(&mut self) -> Option<Result<Delivery, LocalReply>> {
        let mut result = None;
        while let Some(action) = self.exchange.next_action() {
            match action {
                Action::Send { id, to, is_copy } => {
                    let sent = self.send(id, to, is_copy);
                    self.attempts.push(sent);
                }
                Action::Cancel(id) => self.cancel(id),
                Action::Deliver(id) => result = self.deliver(id).map(Ok),
                Action::Discard { id, read_out } => _ = self.discard(id, read_out),
                Action::Fail(id, fault) => result = self.local_reply(id, fault).map(Err),
                Action::Check(health_check) => {
                    let headers = self.request.head.for_probe();
                    let failure = self.failure_of(health_check.member());
                    health_check::start(&self.pool, *health_check, headers, failure);
                }
            }
        }
        result
    }

    fn send(&mut self, id: AttemptId, to: Peer, is_copy: bool) -> Option<Sent> {
        if self.request.mode == Mode::Delegated && !is_copy {
            return None;
        }
        let permit = is_copy.then(|| self.copy_permit()).flatten();
        let mut routing = self.pool.routing()?;
        let Some(target) = routing.target(to).filter(|_| is_copy == permit.is_some()) else {
            self.exchange
                .abandon(&mut routing.router, id, self.pool.clock(Instant::now()));
            return None;
        };
        let hint = self
            .exchange
            .hint(&routing.router, id)
            .and_then(|hint| Some((hint, routing.agents.clone()?)));
        drop(routing);
        let mut upstream = target.upstream.clone();
        let hinted = hint.and_then(|(hint, agents)| {
            let (outgoing, member) = (&self.request.outgoing, target.member?);
            let sealed = agents.cipher.seal(&outgoing.bytes, member, &hint)?;
            self.exchange.hinted(id, &hint);
            if !self.exchange.goes_to_agent(id) {
                return with_hint(&outgoing.bytes, &hint, &sealed).map(Outgoing::whole);
            }
            let agent = agents.courier(member)?.agent()?;
            upstream = agent.upstream.clone();
            let call = agent.request("relay", &sealed);
            Some(Outgoing {
                is_head: outgoing.is_head,
                ..call
            })
        });
        let hinted = hinted.or_else(|| self.request.for_origin(to));
        let interims = self.interims.clone().filter(|_| !is_copy);
        let wants_digest = self.route().is_some_and(Route::compares_versions);
        let attempt = attempt::send(
            self.request.clone(),
            hinted,
            upstream,
            interims,
            wants_digest,
        );
        let state = AttemptState::Waiting(match self.filling.take() {
            Some(fill) => Box::pin(attempt::read_out(fill).then(|()| attempt)),
            None => Box::pin(attempt),
        });
        Some(Sent {
            target,
            state,
            permit,
        })
    }

    fn copy_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.pool.copies.clone().try_acquire_owned().ok()
    }

    fn take_in(&mut self, id: AttemptId, result: Result<Started, Failure>) -> Option<()> {
        let state = match result {
            Ok(started) => {
                let Started { head, start, .. } = &started;
                let body = start.is_whole.then_some(&*start.bytes);
                let cache_status = self.responded(
                    id,
                    head.parts.status,
                    &head.parts.headers,
                    body,
                    started.latency,
                    started.arrived,
                )?;
                AttemptState::Responded(started, cache_status)
            }
            Err(failure) => {
                let mut routing = self.pool.routing()?;
                let now = self.pool.clock(Instant::now());
                self.exchange
                    .failed(&mut routing.router, id, failure.fault(), now);
                AttemptState::Failed(failure)
            }
        };
        self.attempts[id.0].as_mut()?.state = state;
        Some(())
    }

    fn responded(
        &mut self,
        id: AttemptId,
        status: StatusCode,
        headers: &HeaderMap,
        body: Option<&[u8]>,
        latency: Duration,
        arrived: Instant,
    ) -> Option<CacheStatus> {
        let routing = &mut *self.pool.routing()?;
        let router = &mut routing.router;
        let asked = &self.request.head.headers;
        let heads = Heads {
            asked,
            status,
            headers,
        };
        let cache_status = self.exchange.cache_status(router, id, heads);
        let response = hitlane_routing::Response {
            status,
            headers,
            body,
            cache_status,
            latency,
        };
        let now = self.pool.clock(arrived);
        let Some(assessment) = self.exchange.responded(router, id, asked, &response, now) else {
            return Some(cache_status);
        };
        if assessment.disagrees {
            self.pool.metrics.disagreements.inc();
        }
        if let (Some(holder), Some(agents)) = (assessment.holder, &routing.agents) {
            let response = hitlane_routing::Response {
                cache_status: assessment.cache_status,
                ..response
            };
            agents.note_seen(
                holder,
                self.exchange.route()?,
                &self.request.head,
                &response,
            );
        }
        Some(assessment.cache_status)
    }

    fn tick(&mut self) -> Option<()> {
        let progress = self
            .request
            .outgoing
            .upload
            .as_ref()
            .map(|upload| upload.progress());
        let router = &mut self.pool.routing()?.router;
        if let Some((moved, awaits_client)) = progress {
            self.exchange
                .note_upload(router, self.pool.clock(moved), awaits_client);
        }
        self.exchange.tick(router, self.pool.clock(Instant::now()));
        Some(())
    }

    fn cancel(&mut self, id: AttemptId) {
        if let Some(sent) = &mut self.attempts[id.0] {
            sent.permit = None;
            let state = std::mem::replace(&mut sent.state, AttemptState::Failed(Failure::Hung));
            if let AttemptState::Responded(started, _) = state {
                match Outcome::of(&started.head.parts.headers) {
                    Some(Outcome::Filled | Outcome::Stored) => self.filling = Some(started.member),
                    _ => started.member.drain_and_reuse(),
                }
            }
        }
    }

    fn deliver(&mut self, id: AttemptId) -> Option<Delivery> {
        let Sent {
            target,
            state: AttemptState::Responded(started, cache_status),
            ..
        } = self.attempts[id.0].take()?
        else {
            return None;
        };
        let (mut head, body, upgraded) =
            if started.head.parts.status == StatusCode::SWITCHING_PROTOCOLS {
                self.pool.metrics.count_exchange(&target, Role::Delivered);
                let (head, upgraded) = started.into_tunnel();
                (head, Body::text(String::new()), Some(upgraded))
            } else {
                let (head, relay) = self.open(id, &target, started, cache_status, Role::Delivered);
                let body = self.body(id, &target, &head.parts, relay);
                (head, body, None)
            };
        if self.request.table.settings().server_header {
            head.parts
                .headers
                .insert(HITLANE_SERVER, target.upstream.label.clone());
        }
        let is_read = self
            .route()
            .is_some_and(|route| route.kind != RequestKind::Write);
        let cache_status = (is_read && target.member.is_some()).then_some(cache_status);
        Some(Delivery {
            response: Response::from_parts(head.parts, body),
            header_case: head.header_case,
            upgraded,
            cache_status,
            is_purge: false,
            server: Some(target),
        })
    }

    fn body(&self, id: AttemptId, target: &Target, head: &Parts, relay: Relay) -> Body {
        if !self.exchange.is_relayed(id) || relay.is_whole() {
            return Body::relay(relay);
        }
        let length = relay.size_hint().exact();
        let member = target.upstream.clone();
        let body = Resumable::new(self.pool.clone(), self.request.clone(), member, head, relay);
        Body::resumable(body, length)
    }

    fn discard(&mut self, id: AttemptId, read_out: bool) -> Option<()> {
        let Sent {
            target,
            state: AttemptState::Responded(started, cache_status),
            permit,
        } = self.attempts[id.0].take()?
        else {
            return None;
        };
        let (_, mut relay) = self.open(id, &target, started, cache_status, Role::Copy);
        if relay.take_whole().is_none() && read_out {
            let permit = permit.or_else(|| self.copy_permit());
            // An incumbent's own fetch is never dropped. The rival that beat it had a permit.
            let is_trial = self.route().is_some_and(|route| !route.rivals.is_empty());
            if permit.is_none() && (id != AttemptId::FIRST || !is_trial) {
                return None;
            }
            tokio::spawn(async move { (relay.read_out().await, permit) });
        }
        Some(())
    }

    /// Readies a response's body to be read.
    fn open(
        &self,
        id: AttemptId,
        target: &Target,
        mut started: Started,
        cache_status: CacheStatus,
        role: Role,
    ) -> (ResponseHead, Relay) {
        self.pool.metrics.count_exchange(target, role);
        remove_hop_by_hop(&mut started.head.parts.headers);
        let is_fetch = cache_status.is_miss() && !self.exchange.is_relayed(id);
        let response = hitlane_routing::Response {
            status: started.head.parts.status,
            headers: &started.head.parts.headers,
            body: started.start.is_whole.then_some(&*started.start.bytes),
            cache_status,
            latency: started.latency,
        };
        let route = self.route().filter(|_| role == Role::Delivered);
        let meter = Meter {
            sample: route.and_then(|it| {
                study(
                    &self.pool,
                    &self.request,
                    it,
                    &response,
                    &started.start.bytes,
                    started.arrived,
                )
            }),
            pool: self.pool.clone(),
            member: self.route().cloned().zip(target.member),
            cross_zone: target.cross_zone,
            arrived: started.arrived,
            waited: started.latency,
            missed: is_fetch.then(|| started.arrived - started.latency),
            bytes: 0,
            is_cut_short: false,
        };
        let timeouts = &self.request.table.settings().timeouts;
        let relay = Relay::new(started.start, started.member, meter, timeouts);
        (started.head, relay)
    }

    fn local_reply(&mut self, id: AttemptId, fault: Fault) -> Option<LocalReply> {
        let Some(Sent {
            target,
            state: AttemptState::Failed(failure),
            ..
        }) = self.attempts[id.0].take()
        else {
            return Some(self.pool.routing()?.no_member());
        };
        let failure = match fault {
            Fault::TimedOut => Failure::Timeout(self.request.table.settings().timeouts.response),
            Fault::Upload => Failure::Upload,
            _ => failure,
        };
        Some(LocalReply::Unanswered(
            target.upstream.name.clone(),
            failure,
        ))
    }

    fn failure_of(&self, member: MemberId) -> Option<String> {
        self.attempts
            .iter()
            .flatten()
            .find_map(|sent| match &sent.state {
                AttemptState::Failed(failure) if sent.target.member == Some(member) => {
                    Some(failure.to_string())
                }
                _ => None,
            })
    }
}
