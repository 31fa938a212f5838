//! One request's attempts, as a state machine: failover, hedging, trials and the version check.
//!
//! ```text
//! new() ─► next_action() ─► the caller sends, delivers, discards or cancels
//!               ▲                              │
//!               └── responded(), failed(), and tick() at deadline()
//! ```
//!
//! The sidecar carries the actions out on sockets, and the simulator on its caches.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use crate::fill::{Hint, Hinting, Sequel};
use crate::health::{Cause, Fault};
use crate::response::is_event_stream;
use crate::route::{Answer, Peer, Role};
use crate::settings::Strategy;
use crate::signal::Heads;
use crate::{
    CacheStatus, Inspection, MemberId, Millis, RequestKind, Response, Route, Router, millis,
};

mod action;
mod attempts;

pub use action::{Action, Assessment, AttemptId, Mode};
use attempts::{Attempts, Due, Purpose, origin};

/// How long the incumbent's miss waits for a rival's hit. A hit that is coming is about as quick.
const GRACE: Millis = 5;

/// A response that has begun, and is neither delivered nor discarded yet.
#[derive(Clone, Copy, Debug)]
struct Received {
    id: AttemptId,
    status: StatusCode,
    cache_status: CacheStatus,
    latency: Duration,
    inspection: Inspection,
    is_worth_reading: bool,
}

/// One request, from its routing until its last copy has a response.
#[derive(Debug)]
pub struct Exchange {
    attempts: Attempts,
    /// The incumbent's miss, and until when it waits for a rival's hit.
    in_grace: Option<(Received, Millis)>,
    /// A response with a status in `retry.on`. The client gets it if no other comes.
    retried: Option<Received>,
    /// Whether it is the client that holds up the request's body.
    awaits_upload: bool,
}

impl Exchange {
    /// Begins the request that `route` is for. `None` means that it has nowhere to go.
    #[inline]
    pub fn new(router: &mut Router, route: Option<Route>, mode: Mode, now: Millis) -> Option<Self> {
        router.members.earn_retry();
        if mode == Mode::Delegated {
            router.fill.note_unhinted_read();
        }
        let first = match &route {
            Some(route) => Peer::Member(route.member),
            None => origin(router)?,
        };
        let rivals = route.as_ref().map(|route| route.rivals.clone());
        let mut exchange = Self {
            attempts: Attempts::new(route, mode),
            in_grace: None,
            retried: None,
            awaits_upload: false,
        };
        exchange.attempts.send(router, first, Purpose::Client, now);
        for rival in rivals.into_iter().flatten() {
            exchange
                .attempts
                .send(router, Peer::Member(rival), Purpose::Rival, now);
        }
        Some(exchange)
    }

    /// Where it was routed, unless that was to the origin.
    pub fn route(&self) -> Option<&Route> {
        self.attempts.route()
    }

    /// Whether the client may see 1xx responses. One that may yet be dropped must not show itself.
    pub fn passes_interims(&self) -> bool {
        self.route()
            .is_none_or(|route| !route.goes_to_copy() && route.rivals.is_empty())
    }

    /// Whether to go on waiting for a response when the client seems to have left. A write is seen
    /// through, and so is a read that a cache may be storing.
    pub fn outlives_client(&self) -> bool {
        self.route()
            .is_none_or(|route| route.kind != RequestKind::Read)
    }

    /// What to do now. Take them all after each event.
    #[inline]
    pub fn next_action(&mut self) -> Option<Action> {
        self.attempts.next_action()
    }

    /// The hint to send an attempt with. A request that cannot be sent again gets none.
    #[inline]
    pub fn hint(&self, router: &Router, id: AttemptId) -> Option<Hint> {
        let (route, member) = self.attempts.routed(id)?;
        let may_hint = self.attempts.is_replayable() && self.attempts.hinting(id).is_open();
        may_hint.then(|| Hint::for_read(router, route, member, self.attempts.tried()))?
    }

    /// Notes that an attempt has gone out with its hint.
    pub fn hinted(&mut self, id: AttemptId, hint: &Hint) {
        self.attempts.hinting_mut(id).sent(hint);
    }

    /// Whether an attempt that has a hint goes to its member's agent, which passes it on to the owner.
    pub fn goes_to_agent(&self, id: AttemptId) -> bool {
        self.attempts.hinting(id).is_relay()
    }

    /// Whether an attempt's body comes by way of an agent. It may then break off through no fault
    /// of its member's, and is worth asking for again.
    #[inline]
    pub fn is_relayed(&self, id: AttemptId) -> bool {
        self.attempts.hinting(id).outcome().is_some()
    }

    /// When to call [`Self::tick`]. `None` means that no attempt is under way.
    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        let grace = self.in_grace.map(|(_, until)| until);
        self.attempts.deadline().into_iter().chain(grace).min()
    }

    /// What an attempt's member says of its response.
    #[inline]
    pub fn cache_status(
        &self,
        router: &mut Router,
        id: AttemptId,
        heads: Heads<'_>,
    ) -> CacheStatus {
        let Some((route, member)) = self.attempts.routed(id) else {
            return CacheStatus::Unknown;
        };
        router.cache_status(route, member, heads)
    }

    /// Takes in the start of a response. `None` means that nobody is to get it.
    #[inline]
    pub fn responded(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        asked: &HeaderMap,
        response: &Response<'_>,
        now: Millis,
    ) -> Option<Assessment> {
        let purpose = self.attempts.end(id)?;
        let mut response = *response;
        let may_fill = router.table().settings().fill.is_some() && self.attempts.is_replayable();
        if may_fill || self.attempts.hinting(id).has_hint() {
            match (self.attempts.hinting_mut(id)).responded(&response, &mut router.fill) {
                Sequel::Stands(cache_status) => response.cache_status = cache_status,
                Sequel::AskAgain(hinting) => {
                    self.attempts.push(Action::Cancel(id));
                    self.attempts.repeat(router, id, purpose, hinting, now);
                    return None;
                }
            }
        }
        let response = &response;
        let inspection = (self.attempts.routed(id))
            .map(|(route, member)| router.inspect(route, asked, member, response, now))
            .unwrap_or_default();
        self.attempts.note_response(router, id, response, now);
        let strategy = &router.table().settings().selection.strategy;
        let goes_by_hits = matches!(strategy, Strategy::GoWithTheWinner);
        let received = Received {
            id,
            status: response.status,
            cache_status: response.cache_status,
            latency: response.latency,
            inspection,
            // A body is timed under MaxBitRate, and several caches store only what is read.
            is_worth_reading: (response.cache_status != CacheStatus::Uncacheable || !goes_by_hits)
                && !(self.route().is_some_and(Route::compares_versions)
                    && is_event_stream(response.headers)),
        };
        match purpose {
            Purpose::Client => {
                self.attempts.cancel_hedges();
                if goes_by_hits
                    && received.cache_status.is_miss()
                    && self.attempts.has_open(Purpose::Rival)
                {
                    self.in_grace = Some((received, now.saturating_add(GRACE)));
                } else {
                    self.choose(router, received, now);
                }
            }
            Purpose::Rival if inspection.ends_trial => self.choose(router, received, now),
            Purpose::Rival | Purpose::Copy => self.discard(router, received, now),
        }
        if purpose == Purpose::Client
            && let Some((route, member)) = self.attempts.routed(id)
        {
            let copy = route.url ^ member.tag;
            if (self.attempts.hinting(id)).needs_refresh(copy, response, &mut router.fill, now) {
                (self.attempts).repeat(router, id, Purpose::Copy, Hinting::BARRED, now);
            }
        }
        self.end_grace_if_due(router, now);
        let has_fill = router.table().settings().fill.is_some();
        let read =
            (self.attempts.routed(id)).filter(|it| has_fill && it.0.kind != RequestKind::Write);
        let holder = read.and_then(|(route, member)| {
            let holder = self.attempts.hinting(id).relayed_to().unwrap_or(member);
            (router.fill.sampler.picks(route, holder, response, now)).then_some(holder)
        });
        Some(Assessment {
            holder,
            cache_status: response.cache_status,
            disagrees: inspection.disagrees,
        })
    }

    /// Takes in an attempt that got no response.
    pub fn failed(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        let Some(purpose) = self.attempts.end(id) else {
            return;
        };
        // It may be an agent that has failed, or the member filled from that broke off.
        let hinting = self.attempts.hinting(id);
        let is_agents = hinting.is_relay() && fault != Fault::TimedOut;
        if is_agents || (fault == Fault::Broken && hinting.has_hint()) {
            return (self.attempts).repeat(router, id, purpose, Hinting::BARRED, now);
        }
        self.attempts.blame(router, id, fault, now);
        if purpose != Purpose::Client {
            return self.end_grace_if_due(router, now);
        }
        let was_sent = !matches!(fault, Fault::Unreachable(_));
        // A member that times out was not found to hang, so it may still be at work.
        let is_final = matches!(fault, Fault::TimedOut | Fault::HeadTooLarge);
        let is_hedged = (self.attempts.ids().skip(id.0)).any(|it| self.attempts.is_for_client(it));
        if !is_final && !is_hedged && (!was_sent || self.attempts.is_replayable()) {
            self.attempts.fail_over(router, id, was_sent, now);
        }
        if !self.attempts.has_open(Purpose::Client) {
            self.end_trial(router, now);
            match self.retried.take() {
                Some(earlier) => self.deliver(router, earlier, now),
                None => self.attempts.push(Action::Fail(id, fault)),
            }
        }
    }

    /// A request with credentials is never raced, and is taken from a member only when that is sure
    /// not to be working on it. A cache that is shutting down refuses connections, and finishes what
    /// it has.
    fn rescue(&mut self, router: &mut Router, id: AttemptId, cause: Cause, now: Millis) {
        if !self.attempts.is_replayable() || !self.attempts.is_for_client(id) {
            return;
        }
        match (self.route().map(|route| route.kind), cause) {
            (Some(RequestKind::Copyable), _) => _ = self.attempts.fail_over(router, id, true, now),
            (Some(RequestKind::Read), Cause::Silent | Cause::Stuck)
                if self.attempts.successor(router, id).is_some() =>
            {
                self.cancel(router, id, Fault::Hung, now);
            }
            _ => {}
        }
    }

    fn cancel(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        self.attempts.push(Action::Cancel(id));
        self.failed(router, id, fault, now);
    }

    /// Acts on the time: ends a grace, times attempts out, and rescues them from members that hang.
    pub fn tick(&mut self, router: &mut Router, now: Millis) {
        for id in self.attempts.ids() {
            match self.attempts.look_at(router, id, now) {
                Some(Due::Timeout) if self.awaits_upload => {
                    self.cancel(router, id, Fault::Upload, now)
                }
                Some(Due::Timeout) => self.cancel(router, id, Fault::TimedOut, now),
                Some(Due::Rescue(cause)) => self.rescue(router, id, cause, now),
                None => {}
            }
        }
        self.end_grace_if_due(router, now);
    }

    /// Notes when the request's body last `moved`. A long upload keeps the timeout off.
    pub fn note_upload(&mut self, router: &Router, moved: Millis, awaits_client: bool) {
        let limit = millis(router.table().settings().timeouts.response);
        self.attempts.prolong(moved.saturating_add(limit));
        self.awaits_upload = awaits_client;
    }

    /// Under [`Mode::Delegated`], notes which member the other proxy has used in the end.
    pub fn went_to(&mut self, router: &mut Router, member: MemberId) {
        self.attempts.went_to(router, member);
    }

    /// Gives an attempt up that could not be sent, through no fault of its member's.
    pub fn abandon(&mut self, router: &mut Router, id: AttemptId, now: Millis) {
        self.attempts.excuse(id);
        self.failed(router, id, Fault::Unreachable(None), now);
    }

    /// Notes that the client waits no longer. Only copies go on.
    #[inline]
    pub fn abandon_client(&mut self) {
        self.attempts.cancel_hedges();
    }

    /// Whether nothing is left to do.
    #[inline]
    pub fn is_over(&self) -> bool {
        !self.attempts.has_actions() && self.deadline().is_none()
    }

    /// Takes `received` for the client, unless it has to be replaced.
    #[inline]
    fn choose(&mut self, router: &mut Router, received: Received, now: Millis) {
        self.end_trial(router, now);
        if let Some(owner) = self.replacement(router, &received) {
            // A hit has nothing to store.
            let is_worth_reading =
                received.is_worth_reading && received.cache_status != CacheStatus::Hit;
            let refused = Received {
                is_worth_reading,
                ..received
            };
            self.discard(router, refused, now);
            return self.attempts.send(router, owner, Purpose::Client, now);
        }
        if let Some(earlier) = self.retried.take() {
            self.discard(router, earlier, now);
        }
        if self.attempts.calls_for_retry(router, received.status)
            && self.attempts.fail_over(router, received.id, true, now)
        {
            self.retried = Some(received);
        } else {
            self.deliver(router, received, now);
        }
    }

    /// Who must be asked in place of a copy: the owner, or once that has failed its stand-in.
    #[inline]
    fn replacement(&self, router: &Router, received: &Received) -> Option<Peer> {
        (received.inspection.ask_instead).filter(|_| self.attempts.is_replayable())?;
        let (route, copy) = self.attempts.routed(received.id)?;
        let owner = router.authority(route, self.attempts.tried())?;
        (owner != copy).then_some(Peer::Member(owner))
    }

    /// No attempt that is under way now is for the client any more.
    #[inline]
    fn end_trial(&mut self, router: &mut Router, now: Millis) {
        self.attempts.make_copies();
        if let Some((miss, _)) = self.in_grace.take() {
            self.discard(router, miss, now);
        }
    }

    #[inline]
    fn end_grace_if_due(&mut self, router: &mut Router, now: Millis) {
        if let Some((miss, until)) = self.in_grace
            && (now >= until || !self.attempts.has_open(Purpose::Rival))
        {
            self.in_grace = None;
            self.choose(router, miss, now);
        }
    }

    #[inline]
    fn deliver(&mut self, router: &mut Router, received: Received, now: Millis) {
        self.count(router, &received, Role::Delivered, now);
        self.attempts.push(Action::Deliver(received.id));
    }

    fn discard(&mut self, router: &mut Router, received: Received, now: Millis) {
        self.count(router, &received, Role::Copy, now);
        self.attempts.push(Action::Discard {
            id: received.id,
            read_out: received.is_worth_reading,
        });
    }

    #[inline]
    fn count(&self, router: &mut Router, received: &Received, role: Role, now: Millis) {
        let Some((route, member)) = self.attempts.routed(received.id) else {
            return;
        };
        let answer = Answer {
            member,
            role,
            cache_status: received.cache_status,
            latency: received.latency,
        };
        router.answered(route, answer, now);
    }
}
