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
use smallvec::SmallVec;

use crate::{
    CacheStatus, Inspection, MemberId, Millis, RequestKind, Response, Route, Router,
    fill::Outcome,
    health::{HealthCheck, patience},
    millis,
    response::is_event_stream,
    router::Role,
    settings::Strategy,
};

mod action;
mod failover;
mod fill;

pub use action::{Action, AttemptId, Fault, Mode, Peer};
use failover::Tried;
use fill::Hinting;

/// How long the incumbent's miss waits for a rival's hit. A hit that is coming is about as quick.
const GRACE: Millis = 5;

/// Why an attempt is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    /// The client waits for it.
    Client,
    /// It is in a trial, and the client gets it if it ends that.
    Rival,
    /// It only refreshes its member, or has been overtaken.
    Copy,
}

#[derive(Debug)]
struct Attempt {
    peer: Peer,
    /// `None` once it has ended.
    purpose: Option<Purpose>,
    /// Tells its member from the same one at a later address.
    health: Option<u64>,
    sent: Millis,
    /// When its member's health is next looked at, and when it times out.
    next_look: Millis,
    expires: Millis,
    hinting: Hinting,
    outcome: Option<Outcome>,
    /// Whether it asks for the object that the attempt before it has filled.
    follows_fill: bool,
}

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
    /// `None` if no member was usable, and the request goes to the origin.
    route: Option<Route>,
    mode: Mode,
    attempts: SmallVec<[Attempt; 1]>,
    actions: SmallVec<[Action; 2]>,
    tried: Tried,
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
        router.retries.earn();
        router.fill.gives_hints &= mode != Mode::Delegated;
        let first = match &route {
            Some(route) => Peer::Member(route.member),
            None => router.origin()?,
        };
        let rivals = route.as_ref().map(|route| route.rivals.clone());
        let mut exchange = Self {
            route,
            mode,
            attempts: SmallVec::new(),
            actions: SmallVec::new(),
            tried: Tried::default(),
            in_grace: None,
            retried: None,
            awaits_upload: false,
        };
        exchange.send(router, first, Purpose::Client, now);
        for rival in rivals.into_iter().flatten() {
            exchange.send(router, Peer::Member(rival), Purpose::Rival, now);
        }
        Some(exchange)
    }

    /// Where it was routed, unless that was to the origin.
    pub fn route(&self) -> Option<&Route> {
        self.route.as_ref()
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
        (!self.actions.is_empty()).then(|| self.actions.remove(0))
    }

    /// When to call [`Self::tick`]. `None` means that no attempt is under way.
    #[inline]
    pub fn deadline(&self) -> Option<Millis> {
        let open = self.attempts.iter().filter(|it| it.purpose.is_some());
        open.map(|attempt| attempt.next_look.min(attempt.expires))
            .chain(self.in_grace.map(|(_, until)| until))
            .min()
    }

    /// Whether an attempt's response was a hit. `asked` are the request's headers.
    #[inline]
    pub fn cache_status(
        &self,
        router: &mut Router,
        id: AttemptId,
        asked: &HeaderMap,
        (status, headers): (StatusCode, &HeaderMap),
    ) -> CacheStatus {
        let Some((route, member)) = self.routed(id) else {
            return CacheStatus::Unknown;
        };
        router.cache_status(route, asked, member, status, headers)
    }

    /// Takes in the start of a response. Says whether it is of another version than the owner's.
    #[inline]
    pub fn responded(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        asked: &HeaderMap,
        response: &Response<'_>,
        now: Millis,
    ) -> bool {
        let Some(purpose) = self.end(id) else {
            return false;
        };
        if !self.has_hint(id) {
            self.note_unhinted(router, id, response);
        } else if self.follow_hint(router, (id, purpose), response, now) {
            return false;
        }
        let is_fill = self.note_fill(id, response);
        let inspection = (self.routed(id))
            .map(|(route, member)| {
                router.inspect_fill(route, asked, member, (response, is_fill), now)
            })
            .unwrap_or_default();
        self.note_response(router, id, response, now);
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
                self.cancel_hedges();
                let missed = matches!(
                    received.cache_status,
                    CacheStatus::Miss | CacheStatus::Expired
                );
                if goes_by_hits && missed && self.has_open(Purpose::Rival) {
                    self.in_grace = Some((received, now.saturating_add(GRACE)));
                } else {
                    self.choose(router, received, now);
                }
            }
            Purpose::Rival if inspection.ends_trial => self.choose(router, received, now),
            Purpose::Rival | Purpose::Copy => self.discard(router, received, now),
        }
        if purpose == Purpose::Client && self.needs_refresh(router, id, response, now) {
            self.send_unhinted(router, id, Purpose::Copy, now);
        }
        self.end_grace_if_due(router, now);
        inspection.disagrees
    }

    /// Acts on the time: ends a grace, times attempts out, and rescues them from members that hang.
    pub fn tick(&mut self, router: &mut Router, now: Millis) {
        for id in (0..self.attempts.len()).map(AttemptId) {
            self.look_at(router, id, now);
        }
        self.end_grace_if_due(router, now);
    }

    /// Notes when the request's body last `moved`. A long upload keeps the timeout off.
    pub fn note_upload(&mut self, router: &Router, moved: Millis, awaits_client: bool) {
        let limit = millis(router.table().settings().timeouts.response);
        for attempt in &mut self.attempts {
            attempt.expires = attempt.expires.max(moved.saturating_add(limit));
        }
        self.awaits_upload = awaits_client;
    }

    /// Under [`Mode::Delegated`], notes which member the other proxy has used in the end.
    pub fn went_to(&mut self, router: &mut Router, member: MemberId) {
        let first = &mut self.attempts[AttemptId::FIRST.0];
        (first.peer, first.health) = (Peer::Member(member), router.health_id(member));
    }

    /// Gives an attempt up that could not be sent, through no fault of its member's.
    pub fn abandon(&mut self, router: &mut Router, id: AttemptId, now: Millis) {
        self.attempts[id.0].health = None;
        self.failed(router, id, Fault::Unreachable(None), now);
    }

    /// Notes that the client waits no longer. Only copies go on.
    #[inline]
    pub fn abandon_client(&mut self) {
        self.cancel_hedges();
    }

    /// Whether nothing is left to do.
    #[inline]
    pub fn is_over(&self) -> bool {
        self.actions.is_empty() && self.deadline().is_none()
    }

    #[inline]
    fn send(&mut self, router: &mut Router, to: Peer, purpose: Purpose, now: Millis) {
        let id = AttemptId(self.attempts.len());
        let health = to.member().and_then(|member| router.health_id(member));
        let timeouts = &router.table().settings().timeouts;
        let (purpose, expires) = match (self.mode, purpose) {
            (Mode::Delegated, Purpose::Client) => (purpose, Millis::MAX),
            (Mode::Delegated, _) => (Purpose::Copy, now.saturating_add(millis(timeouts.response))),
            _ => (purpose, now.saturating_add(millis(timeouts.response))),
        };
        self.attempts.push(Attempt {
            peer: to,
            purpose: Some(purpose),
            health,
            sent: now,
            next_look: now.saturating_add(millis(patience(timeouts))),
            expires,
            hinting: Hinting::Open,
            outcome: None,
            follows_fill: false,
        });
        let is_copy = purpose != Purpose::Client;
        self.actions.push(Action::Send { id, to, is_copy });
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
            return self.send(router, owner, Purpose::Client, now);
        }
        if let Some(earlier) = self.retried.take() {
            self.discard(router, earlier, now);
        }
        if self.calls_for_retry(router, received.status)
            && self.fail_over(router, received.id, true, now)
        {
            self.retried = Some(received);
        } else {
            self.deliver(router, received, now);
        }
    }

    /// Who must be asked in place of a copy: the owner, or once that has failed its stand-in.
    #[inline]
    fn replacement(&self, router: &Router, received: &Received) -> Option<Peer> {
        (received.inspection.ask_instead).filter(|_| self.mode == Mode::Replayable)?;
        let (route, copy) = self.routed(received.id)?;
        let owner = router.authority(route, &self.tried.members)?;
        (owner != copy).then_some(Peer::Member(owner))
    }

    /// No attempt that is under way now is for the client any more.
    #[inline]
    fn end_trial(&mut self, router: &mut Router, now: Millis) {
        for purpose in self.attempts.iter_mut().flat_map(|it| &mut it.purpose) {
            *purpose = Purpose::Copy;
        }
        if let Some((miss, _)) = self.in_grace.take() {
            self.discard(router, miss, now);
        }
    }

    #[inline]
    fn end_grace_if_due(&mut self, router: &mut Router, now: Millis) {
        if let Some((miss, until)) = self.in_grace
            && (now >= until || !self.has_open(Purpose::Rival))
        {
            self.in_grace = None;
            self.choose(router, miss, now);
        }
    }

    #[inline]
    fn deliver(&mut self, router: &mut Router, received: Received, now: Millis) {
        self.count(router, &received, Role::Delivered, now);
        self.actions.push(Action::Deliver(received.id));
    }

    fn discard(&mut self, router: &mut Router, received: Received, now: Millis) {
        self.count(router, &received, Role::Copy, now);
        self.actions.push(Action::Discard {
            id: received.id,
            read_out: received.is_worth_reading,
        });
    }

    #[inline]
    fn count(&self, router: &mut Router, received: &Received, role: Role, now: Millis) {
        let Some((route, member)) = self.routed(received.id) else {
            return;
        };
        if self.outcome(received.id) == Some(Outcome::Filled) {
            router.filled(route, member, role, received.latency, now);
        } else {
            router.answered(
                route,
                member,
                role,
                received.cache_status,
                received.latency,
                now,
            );
        }
    }

    fn check(&mut self, health_check: Option<HealthCheck>) {
        self.actions
            .extend(health_check.map(|health_check| Action::Check(Box::new(health_check))));
    }

    /// Says what the attempt was for, if it was under way.
    #[inline]
    fn end(&mut self, id: AttemptId) -> Option<Purpose> {
        self.attempts.get_mut(id.0)?.purpose.take()
    }

    #[inline]
    fn has_open(&self, purpose: Purpose) -> bool {
        self.attempts.iter().any(|it| it.purpose == Some(purpose))
    }

    #[inline]
    fn routed(&self, id: AttemptId) -> Option<(&Route, MemberId)> {
        self.route().zip(self.attempts.get(id.0)?.peer.member())
    }
}
