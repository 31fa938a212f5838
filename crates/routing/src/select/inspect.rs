//! What a response teaches, and whether the client may have it.

use std::time::Duration;

use http::HeaderMap;

use super::selector::{Selector, shares_winners};
use super::versions::Check;
use crate::members::Members;
use crate::route::Reason;
use crate::{CacheStatus, Inspection, MemberId, Millis, Response, Route, signal};

/// A member lags if a hit takes it this many times as long as the owner, and `LAG_MARGIN` more.
const LAG_FACTOR: u32 = 4;
const LAG_MARGIN: Duration = Duration::from_millis(50);

impl Selector {
    /// See [`crate::Router::inspect`]. It takes only reads.
    #[inline]
    pub(crate) fn inspect(
        &mut self,
        members: &mut Members,
        route: &Route,
        asked: &HeaderMap,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> Inspection {
        let mut inspection = match route.has_copies || self.versions.is_watched(route, now) {
            true => self.compare(members, route, Some(asked), member, response, now),
            false => Inspection::default(),
        };
        if shares_winners(members.table()) {
            inspection.ends_trial =
                response.cache_status.is_stored() && inspection.ask_instead.is_none();
            self.judge_hit(members, route, member, response, now);
        }
        inspection
    }

    /// Sets the version by the owner's response, and checks others against it.
    fn compare(
        &mut self,
        members: &mut Members,
        route: &Route,
        asked: Option<&HeaderMap>,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> Inspection {
        let mut inspection = Inspection::default();
        if member == route.home {
            if let Some(found) = (self.versions).confirm(route, asked, response, self.sequence, now)
            {
                self.writes
                    .contradicted(members.table(), route, found.is_by_copy);
            }
        // Any other member stands in for one that failed.
        } else if member == route.member || route.rivals.contains(&member) {
            let check = self.versions.check(route, asked, member, response, now);
            inspection.disagrees = check == Check::Disagrees;
            inspection.ask_instead = (check != Check::Usable).then_some(route.home);
            let is_unverifiable = check == Check::Unverifiable && shares_winners(members.table());
            if route.reason == Reason::Hot {
                self.judge_service(members, route, asked, member, response, now);
                // Otherwise a stale copy, which always hits, would win.
            } else if response.cache_status.is_stored() && (inspection.disagrees || is_unverifiable)
            {
                self.trials.disqualify(route, member, is_unverifiable);
            }
        }
        inspection
    }

    /// Keeps spread requests from a member that errs or lags on what the owner has as a quick hit.
    fn judge_service(
        &mut self,
        members: &mut Members,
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
            members.avoid(member, sent, now);
        } else if is_hit {
            members.trust(member);
        }
    }

    /// Counts a hit or a miss towards opening a trial, or winning one. A fill is neither.
    #[inline]
    fn judge_hit(
        &mut self,
        members: &Members,
        route: &Route,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) {
        // A trial asks the origin twice, which a page that may be private must not risk.
        let is_judged = response.cache_status == CacheStatus::Hit
            || (response.cache_status == CacheStatus::Miss
                && signal::storable(response.status, response.headers));
        if !is_judged {
            return;
        }
        let Some(incarnation) = members.incarnation(member) else {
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
