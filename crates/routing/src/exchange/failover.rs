//! What an exchange does about attempts that fail or hang, and what they say of members' health.

use http::StatusCode;

use super::{Action, AttemptId, Exchange, Fault, Mode, Peer, Purpose};
use crate::{
    MemberId, Millis, RequestKind, Response, Router,
    health::{Cause, HealthCheck, Overdue},
};

/// The most members that one request tries to connect to. Each failure ejects one for the others.
const MAX_MEMBERS_TRIED: usize = 16;

/// The most times that a request is sent again, so that one that crashes caches spares the rest.
const MAX_RESENDS: usize = 2;

/// The peers that a request has used up.
#[derive(Debug, Default)]
pub(super) struct Tried {
    pub(super) members: Vec<MemberId>,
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

impl Exchange {
    /// Takes in an attempt that got no response.
    pub fn failed(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        let Some(purpose) = self.end(id) else {
            return;
        };
        // It may be the member filled from that broke off.
        if fault == Fault::Broken && self.has_hint(id) {
            return self.send_unhinted(router, id, purpose, now);
        }
        self.blame(router, id, fault, now);
        if purpose != Purpose::Client {
            return self.end_grace_if_due(router, now);
        }
        let was_sent = !matches!(fault, Fault::Unreachable(_));
        // A member that times out was not found to hang, so it may still be at work.
        let is_final = matches!(fault, Fault::TimedOut | Fault::HeadTooLarge);
        let is_hedged = (self.attempts[id.0..].iter()).any(|it| it.purpose == Some(purpose));
        if !is_final && !is_hedged && (!was_sent || self.mode == Mode::Replayable) {
            self.fail_over(router, id, was_sent, now);
        }
        if !self.has_open(Purpose::Client) {
            self.end_trial(router, now);
            match self.retried.take() {
                Some(earlier) => self.deliver(router, earlier, now),
                None => self.actions.push(Action::Fail(id, fault)),
            }
        }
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
            && (!was_sent || (tried.resends < MAX_RESENDS && router.retries.spend(1)));
        if is_allowed {
            tried.resends += usize::from(was_sent);
            // Noted now and not when it fails, as two attempts can be under way at once.
            tried.note(next);
            router.totals.retries += 1;
            self.send(router, next, Purpose::Client, now);
        }
        is_allowed
    }

    fn successor(&mut self, router: &Router, id: AttemptId) -> Option<Peer> {
        self.tried.note(self.attempts[id.0].peer);
        self.peer_besides(router, &self.tried.members)
    }

    /// The first usable candidate that is not among `members`, and when none is left the origin.
    fn peer_besides(&self, router: &Router, members: &[MemberId]) -> Option<Peer> {
        let member = (self.route()).and_then(|route| router.failover(route, members));
        member.map(Peer::Member).or_else(|| router.origin())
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

    /// An overdue attempt is never given up on suspicion alone: its member may only be waiting for a
    /// slow origin, which would be as slow for the next.
    pub(super) fn look_at(&mut self, router: &mut Router, id: AttemptId, now: Millis) {
        let attempt = &mut self.attempts[id.0];
        if attempt.purpose.is_none() || now < attempt.next_look.min(attempt.expires) {
            return;
        }
        if now >= attempt.expires {
            let fault = match self.awaits_upload {
                true => Fault::Upload,
                false => Fault::TimedOut,
            };
            return self.cancel(router, id, fault, now);
        }
        let sent = attempt.sent;
        let table = router.table().clone();
        attempt.next_look = Millis::MAX;
        let timeouts = &table.settings().timeouts;
        let Some(member) = self.current_member(router, id) else {
            return;
        };
        let overdue = router.health(member);
        match overdue.map(|health| health.overdue(sent, timeouts, now)) {
            Some(Overdue::Hangs(cause)) => return self.rescue(router, id, cause, now),
            Some(Overdue::Ping) => self.check(HealthCheck::ping(router, member, now)),
            Some(Overdue::Compare) => {
                self.check(HealthCheck::ping(router, member, now));
                self.examine(router, member, now);
            }
            Some(Overdue::Wait) | None => {}
        }
        if let Some(health) = router.health(member) {
            self.attempts[id.0].next_look = health.next_look(timeouts, now);
        }
    }

    /// A request with credentials is never raced, and is taken from a member only when that is sure
    /// not to be working on it. A cache that is shutting down refuses connections, and finishes what
    /// it has.
    fn rescue(&mut self, router: &mut Router, id: AttemptId, cause: Cause, now: Millis) {
        if self.mode != Mode::Replayable || self.attempts[id.0].purpose != Some(Purpose::Client) {
            return;
        }
        match (self.route().map(|route| route.kind), cause) {
            (Some(RequestKind::Copyable), _) => _ = self.fail_over(router, id, true, now),
            (Some(RequestKind::Read), Cause::Silent | Cause::Stuck)
                if self.successor(router, id).is_some() =>
            {
                self.cancel(router, id, Fault::Hung, now);
            }
            _ => {}
        }
    }

    fn cancel(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        self.actions.push(Action::Cancel(id));
        self.failed(router, id, fault, now);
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
            router.heard_from(member, response, now);
            if response.status.is_server_error() {
                self.probe_if_failing(router, member, now);
            }
        }
    }

    fn blame(&mut self, router: &mut Router, id: AttemptId, fault: Fault, now: Millis) {
        if let Some(member) = self.current_member(router, id) {
            self.check(router.blame(member, fault, now));
            self.probe_if_failing(router, member, now);
        }
    }

    #[cold]
    fn probe_if_failing(&mut self, router: &mut Router, member: MemberId, now: Millis) {
        if router.keeps_failing(member, now) {
            self.examine(router, member, now);
        }
    }

    /// This request's next candidate is the one to compare with.
    fn examine(&mut self, router: &mut Router, member: MemberId, now: Millis) {
        if let Some(reference) = self.peer_besides(router, &[member]) {
            self.check(HealthCheck::examine(router, member, reference, now));
        }
    }

    /// The attempt's member, unless it has left or moved since.
    #[inline]
    fn current_member(&self, router: &mut Router, id: AttemptId) -> Option<MemberId> {
        let attempt = &self.attempts[id.0];
        let member = attempt.peer.member()?;
        (router.health_id(member)? == attempt.health?).then_some(member)
    }
}
