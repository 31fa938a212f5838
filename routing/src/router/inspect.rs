//! What a response teaches, and whether the client may have it.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::{
    Inspection, MemberId, Reason, Route, Router,
    versions::{Check, LONG_LIVED},
};
use crate::{
    Millis, RequestKind, Response, Verdict,
    request::Recourse,
    settings::{Signal, Strategy},
    signal,
};

/// A member lags if a hit takes it this many times as long as the owner, and `LAG_MARGIN` more.
const LAG_FACTOR: u32 = 4;
const LAG_MARGIN: Duration = Duration::from_millis(50);

impl Router {
    /// Whether a member's response was a hit. Under [`Signal::Auto`] this learns which of the
    /// member's headers is its own.
    #[inline]
    pub fn verdict(
        &mut self,
        route: &Route,
        member: MemberId,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Verdict {
        let configured = &self.table.settings().signal;
        match self.members.state(&self.table, member) {
            _ if route.kind == RequestKind::Write => Verdict::Uncacheable,
            Some(state) if *configured == Signal::Auto => {
                let object = crate::hash::stream(route.key.object, state.life);
                self.signals
                    .read(&mut state.signal, object, status, headers)
            }
            _ => signal::read(configured, status, headers),
        }
    }

    /// Takes in every response to a request from [`Self::decide`], copies included, before the
    /// client gets any of it. `asked` are the request's headers.
    #[inline]
    pub fn inspect(
        &mut self,
        route: &Route,
        asked: &HeaderMap,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> Inspection {
        self.inspect_fill(route, asked, member, (response, false), now)
    }

    /// The same, for a response that may be a fill. That says nothing for or against its member.
    #[inline]
    pub(crate) fn inspect_fill(
        &mut self,
        route: &Route,
        asked: &HeaderMap,
        member: MemberId,
        (response, is_fill): (&Response<'_>, bool),
        now: Millis,
    ) -> Inspection {
        if route.kind == RequestKind::Write {
            self.note_write(route, now);
            return Inspection::default();
        }
        let mut inspection = Inspection::default();
        if route.has_copies || self.versions.is_watched(route, now) {
            self.compare(&mut inspection, route, Some(asked), member, response, now);
        }
        if route.challenger.is_some() {
            // To a handoff's pace it is as good as a hit, as it costs the origin nothing.
            let verdict = if is_fill {
                Verdict::Hit
            } else {
                response.verdict
            };
            let response = &Response {
                verdict,
                ..*response
            };
            inspection.copy_to = self.follow_handoff(route, member, response, inspection.disagrees);
        }
        let is_hit = response.verdict == Verdict::Hit;
        // Otherwise a stale copy, which always hits, would win.
        if is_hit && inspection.disagrees && route.reason == Reason::Trial {
            self.trials.disqualify(route, member);
        }
        if matches!(
            self.table.settings().selection.strategy,
            Strategy::GoWithTheWinner
        ) {
            inspection.ends_trial = is_hit && inspection.ask_instead.is_none();
            if !is_fill {
                self.judge_hit(route, member, response, now);
            }
        }
        inspection
    }

    /// Sets the version by the owner's response, and checks others against it.
    fn compare(
        &mut self,
        inspection: &mut Inspection,
        route: &Route,
        asked: Option<&HeaderMap>,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) {
        let former = (self.versions.former_owner(route, asked, now))
            .filter(|&former| route.recourse == Recourse::AskOwner && self.is_in_use(former));
        if member == route.home {
            if former.is_some() && self.versions.is_handoff_copy(route, asked, response) {
                (inspection.ask_instead, inspection.disagrees) = (former, true);
            } else {
                self.versions
                    .confirm(route, asked, response, self.turn, now);
            }
        } else if Some(member) == former && member != route.member {
            self.versions.note_former_owner(route, asked, response);
        } else if Some(member) == route.challenger {
            inspection.disagrees = self.versions.note_handoff_copy(route, asked, response);
        } else if route.recourse != Recourse::NotNeeded
            // Any other member stands in for one that failed, and no better version is to be had.
            && (member == route.member || route.rivals.contains(&member))
            && self.is_in_use(route.home)
        {
            let check = self.versions.check(route, asked, member, response, now);
            inspection.disagrees = check == Check::Disagrees;
            inspection.ask_instead = (check != Check::Usable).then_some(route.home);
            if route.reason == Reason::Hot {
                self.judge_service(route, asked, member, response, now);
            }
        }
    }

    fn is_in_use(&self, member: MemberId) -> bool {
        let place = self.table.position(member);
        place.is_some_and(|place| self.members.is_usable(place as u32))
    }

    /// Keeps spread requests from a member that errs or lags on what the owner has as a quick hit.
    fn judge_service(
        &mut self,
        route: &Route,
        asked: Option<&HeaderMap>,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) {
        let owners = self.versions.latency(route, asked).unwrap_or_default();
        let is_hit = response.verdict == Verdict::Hit;
        let lags = is_hit && response.latency > owners.saturating_mul(LAG_FACTOR) + LAG_MARGIN;
        if lags || response.status.is_server_error() {
            let sent = now.saturating_sub(crate::millis(response.latency));
            self.members.avoid(&self.table, member, sent, now);
        } else if is_hit {
            self.members.trust(&self.table, member);
        }
    }

    /// Counts the evidence for a handoff's next step, and names the member that is to get a copy.
    /// A short-lived object gets none: it would be out of step with the owner's, and soon gone.
    fn follow_handoff(
        &mut self,
        route: &Route,
        member: MemberId,
        response: &Response<'_>,
        disagrees: bool,
    ) -> Option<MemberId> {
        if response
            .lifetime()
            .is_some_and(|seconds| seconds < LONG_LIVED)
        {
            return None;
        }
        let is_hit = response.verdict == Verdict::Hit;
        let is_judged = is_hit || matches!(response.verdict, Verdict::Miss | Verdict::Expired);
        // One hot object would outweigh the rest of the band.
        if route.step == self.table.spec().step && route.reason != Reason::Hot {
            let band = self.members.band();
            if member == route.member {
                band.requests += u64::from(is_judged);
                band.incumbent_hits += u64::from(is_hit);
            } else if Some(member) == route.challenger {
                band.challenger_hits += u64::from(is_hit && !disagrees);
            }
        }
        route.challenger.filter(|&next| is_hit && next != member)
    }

    /// Counts a hit or a miss towards opening a trial, or winning one.
    #[inline]
    fn judge_hit(&mut self, route: &Route, member: MemberId, response: &Response<'_>, now: Millis) {
        if !matches!(response.verdict, Verdict::Hit | Verdict::Miss)
            || route.challenger == Some(member)
        {
            return;
        }
        let Some(life) = self
            .members
            .state(&self.table, member)
            .map(|state| state.life)
        else {
            return;
        };
        let object = route.key.object;
        let judgement = self
            .fetches
            .judge(object, life, response, route.turn, self.turn, now);
        self.trials.record(route, member, judgement, now);
    }
}
