//! The attempts of one request: whom they go to, and what they say of members' health.

use http::StatusCode;
use smallvec::SmallVec;

use super::{Action, AttemptId, Mode};
use crate::fill::Hinting;
use crate::health::{Cause, Fault, HealthCheck, Overdue, patience};
use crate::route::Peer;
use crate::{MemberId, Millis, RequestKind, Response, Route, Router, millis};

/// The most members that one request tries to connect to. Each failure ejects one for the others.
const MAX_MEMBERS_TRIED: usize = 16;

/// The most times that a request is sent again, so that one that crashes caches spares the rest.
const MAX_RESENDS: usize = 2;

/// Why an attempt is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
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
}

/// The peers that a request has used up.
#[derive(Debug, Default)]
struct Tried {
    members: Vec<MemberId>,
    has_origin: bool,
    resends: usize,
}

impl Tried {
    fn note(&mut self, peer: Peer) {
        match peer {
            Peer::Origin => self.has_origin = true,
            Peer::Member(member) if self.members.contains(&member) => {}
            Peer::Member(member) => self.members.push(member),
        }
    }
}

#[derive(Debug)]
pub(super) struct Attempts {
    /// `None` if no member was usable, and the request goes to the origin.
    route: Option<Route>,
    mode: Mode,
    attempts: SmallVec<[Attempt; 1]>,
    actions: SmallVec<[Action; 2]>,
    tried: Tried,
}

/// What an attempt that is under way calls for.
pub(super) enum Due {
    Timeout,
    /// Its member will not answer.
    Rescue(Cause),
}

impl Attempts {
    #[inline]
    pub(super) fn new(route: Option<Route>, mode: Mode) -> Self {
        Self {
            route,
            mode,
            attempts: SmallVec::new(),
            actions: SmallVec::new(),
            tried: Tried::default(),
        }
    }

    pub(super) fn route(&self) -> Option<&Route> {
        self.route.as_ref()
    }

    pub(super) fn is_replayable(&self) -> bool {
        self.mode == Mode::Replayable
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = AttemptId> + use<> {
        (0..self.attempts.len()).map(AttemptId)
    }

    /// The members that have been given up on.
    pub(super) fn tried(&self) -> &[MemberId] {
        &self.tried.members
    }

    #[inline]
    pub(super) fn hinting(&self, id: AttemptId) -> Hinting {
        self.attempts[id.0].hinting
    }

    pub(super) fn hinting_mut(&mut self, id: AttemptId) -> &mut Hinting {
        &mut self.attempts[id.0].hinting
    }

    #[inline]
    pub(super) fn push(&mut self, action: Action) {
        self.actions.push(action);
    }

    pub(super) fn has_actions(&self) -> bool {
        !self.actions.is_empty()
    }

    /// When an attempt is next to be looked at.
    #[inline]
    pub(super) fn deadline(&self) -> Option<Millis> {
        let open = self.attempts.iter().filter(|it| it.purpose.is_some());
        open.map(|it| it.next_look.min(it.expires)).min()
    }

    /// Has none time out before `moment`.
    pub(super) fn prolong(&mut self, moment: Millis) {
        for attempt in &mut self.attempts {
            attempt.expires = attempt.expires.max(moment);
        }
    }

    /// Notes that the first attempt has gone to another member.
    pub(super) fn went_to(&mut self, router: &mut Router, member: MemberId) {
        let first = &mut self.attempts[AttemptId::FIRST.0];
        first.peer = Peer::Member(member);
        first.health = router.members.health_id(member);
    }

    /// Keeps what becomes of an attempt from counting against its member.
    pub(super) fn excuse(&mut self, id: AttemptId) {
        self.attempts[id.0].health = None;
    }

    /// Turns every attempt that is under way into a copy.
    #[inline]
    pub(super) fn make_copies(&mut self) {
        for purpose in self.attempts.iter_mut().flat_map(|it| &mut it.purpose) {
            *purpose = Purpose::Copy;
        }
    }

    pub(super) fn is_for_client(&self, id: AttemptId) -> bool {
        self.attempts[id.0].purpose == Some(Purpose::Client)
    }

    /// Makes an attempt again, on the same member.
    pub(super) fn repeat(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        purpose: Purpose,
        hinting: Hinting,
        now: Millis,
    ) {
        let again = self.attempts.len();
        self.send(router, self.attempts[id.0].peer, purpose, now);
        self.attempts[again].hinting = hinting;
    }

    /// An overdue attempt is never given up on suspicion alone: its member may only be waiting for a
    /// slow origin, which would be as slow for the next.
    pub(super) fn look_at(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        now: Millis,
    ) -> Option<Due> {
        let attempt = &mut self.attempts[id.0];
        if attempt.purpose.is_none() || now < attempt.next_look.min(attempt.expires) {
            return None;
        } else if now >= attempt.expires {
            return Some(Due::Timeout);
        }
        let sent = attempt.sent;
        attempt.next_look = Millis::MAX;
        let table = router.table().clone();
        let timeouts = &table.settings().timeouts;
        let member = self.current_member(router, id)?;
        match router.members.health(member)?.overdue(sent, timeouts, now) {
            Overdue::Hangs(cause) => return Some(Due::Rescue(cause)),
            Overdue::Ping => self.check(HealthCheck::ping(&mut router.members, member, now)),
            Overdue::Compare => {
                self.check(HealthCheck::ping(&mut router.members, member, now));
                self.probe_comparatively(router, member, true, now);
            }
            Overdue::Wait => {}
        }
        self.attempts[id.0].next_look = router.members.health(member)?.next_look(timeouts, now);
        None
    }

    #[inline]
    pub(super) fn next_action(&mut self) -> Option<Action> {
        (!self.actions.is_empty()).then(|| self.actions.remove(0))
    }

    #[inline]
    pub(super) fn send(&mut self, router: &mut Router, to: Peer, purpose: Purpose, now: Millis) {
        let id = AttemptId(self.attempts.len());
        let health = to
            .member()
            .and_then(|member| router.members.health_id(member));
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
            hinting: Hinting::default(),
        });
        let is_copy = purpose != Purpose::Client;
        self.actions.push(Action::Send { id, to, is_copy });
    }

    /// Says what the attempt was for, if it was under way.
    #[inline]
    pub(super) fn end(&mut self, id: AttemptId) -> Option<Purpose> {
        self.attempts.get_mut(id.0)?.purpose.take()
    }

    #[inline]
    pub(super) fn has_open(&self, purpose: Purpose) -> bool {
        self.attempts.iter().any(|it| it.purpose == Some(purpose))
    }

    #[inline]
    pub(super) fn routed(&self, id: AttemptId) -> Option<(&Route, MemberId)> {
        self.route().zip(self.attempts.get(id.0)?.peer.member())
    }

    /// Sends the request to the candidate after this attempt's, if the limits allow it. `was_sent`
    /// says that this attempt may have reached its member.
    pub(super) fn fail_over(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        was_sent: bool,
        now: Millis,
    ) -> bool {
        let Some(next) = self.successor(router, id) else {
            return false;
        };
        let tried = &mut self.tried;
        let is_allowed = !tried.has_origin
            && tried.members.len() < MAX_MEMBERS_TRIED
            && (!was_sent || tried.resends < MAX_RESENDS)
            && router.members.take_retry(was_sent);
        if is_allowed {
            tried.resends += usize::from(was_sent);
            // Noted now and not when it fails, as two attempts can be under way at once.
            tried.note(next);

            self.send(router, next, Purpose::Client, now);
        }
        is_allowed
    }

    pub(super) fn successor(&mut self, router: &Router, id: AttemptId) -> Option<Peer> {
        self.tried.note(self.attempts[id.0].peer);
        self.peer_besides(router, &self.tried.members)
    }

    #[inline]
    pub(super) fn calls_for_retry(&self, router: &Router, status: StatusCode) -> bool {
        let statuses = &router.table().settings().retry.on;
        statuses.contains(&status.as_u16())
            && self.mode == Mode::Replayable
            && (self.route()).is_some_and(|route| route.kind != RequestKind::Write)
    }

    /// Closes the attempts that have lost a race.
    #[inline]
    pub(super) fn cancel_hedges(&mut self) {
        for (index, attempt) in self.attempts.iter_mut().enumerate() {
            if attempt.purpose == Some(Purpose::Client) {
                attempt.purpose = None;
                self.actions.push(Action::Cancel(AttemptId(index)));
            }
        }
    }

    #[inline]
    pub(super) fn note_response(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        response: &Response<'_>,
        now: Millis,
    ) {
        if let Some(member) = self.current_member(router, id) {
            router.members.heard_from(member, response, now);
            if response.status.is_server_error() {
                self.probe_if_failing(router, member, now);
            }
        }
    }

    pub(super) fn blame(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        if let Some(member) = self.current_member(router, id) {
            self.check(HealthCheck::blame(&mut router.members, member, fault, now));
            self.probe_if_failing(router, member, now);
        }
    }

    /// The first usable candidate that is not among `members`, and when none is left the origin.
    fn peer_besides(&self, router: &Router, members: &[MemberId]) -> Option<Peer> {
        let member = (self.route()).and_then(|route| router.failover(route, members));
        member.map(Peer::Member).or_else(|| origin(router))
    }

    #[cold]
    fn probe_if_failing(&mut self, router: &mut Router, member: MemberId, now: Millis) {
        if router.members.keeps_failing(member, now) {
            self.probe_comparatively(router, member, false, now);
        }
    }

    /// This request's next candidate is the one to compare with.
    fn probe_comparatively(
        &mut self,
        router: &mut Router,
        member: MemberId,
        is_silent: bool,
        now: Millis,
    ) {
        if let Some(reference) = self.peer_besides(router, &[member]) {
            self.check(HealthCheck::probe_comparatively(
                &mut router.members,
                member,
                reference,
                is_silent,
                now,
            ));
        }
    }

    /// The attempt's member, unless it has left or moved since.
    #[inline]
    fn current_member(&self, router: &mut Router, id: AttemptId) -> Option<MemberId> {
        let attempt = &self.attempts[id.0];
        let member = attempt.peer.member()?;
        (router.members.health_id(member)? == attempt.health?).then_some(member)
    }

    fn check(&mut self, health_check: Option<HealthCheck>) {
        (self.actions).extend(health_check.map(Box::new).map(Action::Check));
    }
}

/// Where a request goes when no member is left, if anywhere.
pub(super) fn origin(router: &Router) -> Option<Peer> {
    (router.table().settings().origin.as_ref()).map(|_| Peer::Origin)
}
