//! What a response teaches, and whether the client may have it.

use std::time::Duration;

use http::{HeaderMap, StatusCode};

use super::{Inspection, MemberId, Reason, Route, Router, versions::Check};
use crate::{
    CacheStatus, Millis, RequestKind, Response,
    request::MismatchPolicy,
    settings::{Signal, Strategy},
    signal,
};

/// A member lags if a hit takes it this many times as long as the owner, and `LAG_MARGIN` more.
const LAG_FACTOR: u32 = 4;
const LAG_MARGIN: Duration = Duration::from_millis(50);

impl Router {
    /// Whether a member's response was a hit. This learns what the pool's caches store, and under
    /// [`Signal::Auto`] which of a member's headers is its own. `asked` are the request's headers.
    #[inline]
    pub fn cache_status(
        &mut self,
        route: &Route,
        asked: &HeaderMap,
        member: MemberId,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> CacheStatus {
        let table = &*self.table;
        let configured = &table.settings().signal;
        let state = match self.members.state(table, member) {
            _ if route.kind == RequestKind::Write => return CacheStatus::Uncacheable,
            Some(state) => state,
            None => return signal::read(configured, status, headers),
        };
        let object = crate::hash::stream(route.key.object, state.incarnation);
        let said = match configured {
            Signal::Auto => self.signals.read(&mut state.signal, object, headers),
            pinned => signal::said(pinned, headers),
        };
        match said {
            CacheStatus::Miss => return self.storing.miss(object, member, asked, status, headers),
            CacheStatus::Hit => self.storing.held(object, asked, status, headers, |member| {
                if let Some(state) = self.members.state(table, member) {
                    state.counts.misses += 1;
                }
            }),
            _ => {}
        }
        said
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

    /// Inspects a response that may be a fill. A fill says nothing for or against its member.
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
        let is_hit = response.cache_status == CacheStatus::Hit;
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
        if member == route.home {
            if let Some(found) = (self.versions).confirm(route, asked, response, self.sequence, now)
            {
                self.withdraw_owner(route, found.is_by_copy);
            }
        } else if route.mismatch_policy != MismatchPolicy::NotNeeded
            // Any other member stands in for one that failed.
            && (member == route.member || route.rivals.contains(&member))
        {
            let check = self.versions.check(route, asked, member, response, now);
            inspection.disagrees = check == Check::Disagrees;
            inspection.ask_instead = (check != Check::Usable).then_some(route.home);
            let is_unverifiable = check == Check::Unverifiable && self.shares_winners(route);
            if route.reason == Reason::Hot {
                self.judge_service(route, asked, member, response, now);
            // Otherwise a stale copy, which always hits, would win.
            } else if response.cache_status == CacheStatus::Hit
                && (inspection.disagrees || is_unverifiable)
            {
                self.trials.disqualify(route, member, is_unverifiable);
            }
        }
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
        let is_hit = response.cache_status == CacheStatus::Hit;
        let lags = is_hit && response.latency > owners.saturating_mul(LAG_FACTOR) + LAG_MARGIN;
        if lags || response.status.is_server_error() {
            let sent = now.saturating_sub(crate::millis(response.latency));
            self.members.avoid(&self.table, member, sent, now);
        } else if is_hit {
            self.members.trust(&self.table, member);
        }
    }

    /// Counts a hit or a miss towards opening a trial, or winning one.
    #[inline]
    fn judge_hit(&mut self, route: &Route, member: MemberId, response: &Response<'_>, now: Millis) {
        // A trial asks the origin twice, which a page that may be private must not risk.
        let is_judged = response.cache_status == CacheStatus::Hit
            || (response.cache_status == CacheStatus::Miss
                && signal::storable(response.status, response.headers));
        if !is_judged {
            return;
        }
        let Some(incarnation) = self
            .members
            .state(&self.table, member)
            .map(|state| state.incarnation)
        else {
            return;
        };
        let object = route.key.object;
        let judgement = self.fetches.judge(
            object,
            incarnation,
            response,
            route.sequence,
            self.sequence,
            now,
        );
        self.trials.record(route, member, judgement, now);
    }
}
