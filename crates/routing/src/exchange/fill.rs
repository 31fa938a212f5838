//! An exchange's part in fill: hints on the way out, and what came of them on the way back.

use super::{Action, AttemptId, Exchange, Mode, Purpose};
use crate::{
    CacheStatus, Millis, Response, Router,
    fill::{Hint, Outcome, visitor::may_have_foreign_cookie},
    signal::{Staleness, staleness},
};

/// Whether an attempt has a hint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hinting {
    /// It has none so far.
    Open,
    /// It is to have none, as an earlier one came to nothing.
    Barred,
    /// It names the owner.
    Copy,
    /// It names only former owners.
    Search,
}

impl Exchange {
    /// The hint to send an attempt with. A request that cannot be sent again gets none.
    #[inline]
    pub fn hint(&self, router: &Router, id: AttemptId) -> Option<Hint> {
        let (route, member) = self.routed(id)?;
        let may_hint =
            self.mode == Mode::Replayable && self.attempts[id.0].hinting == Hinting::Open;
        may_hint.then(|| router.hint(route, member, &self.tried.members))?
    }

    /// Notes that an attempt has gone out with its hint.
    pub fn hinted(&mut self, id: AttemptId, hint: &Hint) {
        self.attempts[id.0].hinting = match hint.owner {
            Some(_) => Hinting::Copy,
            None => Hinting::Search,
        };
    }

    /// What came of an attempt's hint. With any outcome, its body may break off through no fault of
    /// its member's, and is then worth asking for again.
    #[inline]
    pub fn outcome(&self, id: AttemptId) -> Option<Outcome> {
        self.attempts.get(id.0)?.outcome
    }

    #[inline]
    pub(super) fn has_hint(&self, id: AttemptId) -> bool {
        matches!(self.attempts[id.0].hinting, Hinting::Copy | Hinting::Search)
    }

    /// Takes in the response to a hinted attempt. Says whether another attempt takes its place.
    pub(super) fn follow_hint(
        &mut self,
        router: &mut Router,
        (id, purpose): (AttemptId, Purpose),
        response: &Response<'_>,
        now: Millis,
    ) -> bool {
        let attempt = &mut self.attempts[id.0];
        let is_hit = response.cache_status == CacheStatus::Hit;
        // nginx stores the word with the object, and repeats it on every hit.
        attempt.outcome =
            Outcome::of(response.headers).filter(|&it| it == Outcome::Filling || !is_hit);
        // A hint can make a head too large, and a cache can fail to reach its listener or to heed it.
        let may_be_its_fault = matches!(response.status.as_u16(), 400 | 421 | 431 | 502) && !is_hit;
        let is_declined = (attempt.outcome).map_or(may_be_its_fault, |it| it == Outcome::Declined);
        let is_found = matches!(attempt.outcome, Some(Outcome::Filled | Outcome::Stored));
        if attempt.hinting == Hinting::Search {
            let is_miss = matches!(
                response.cache_status,
                CacheStatus::Miss | CacheStatus::Expired
            );
            router.fill.searches += u64::from(is_miss || is_declined || is_found);
            router.fill.finds += u64::from(is_found);
        }
        // A cache's rules can make a cookie from any stored header, on what they take for a miss.
        let needs_hit = attempt.outcome == Some(Outcome::Stored)
            || (is_found && may_have_foreign_cookie(response.headers));
        if !is_declined && !needs_hit {
            return false;
        }
        self.actions.push(Action::Cancel(id));
        if is_declined || attempt.follows_fill {
            self.send_unhinted(router, id, purpose, now);
        } else {
            // It keeps its hint, so that a copy which is already in grace is refreshed from its owner.
            let member = attempt.peer;
            self.send(router, member, purpose, now);
            if let Some(again) = self.attempts.last_mut() {
                again.follows_fill = true;
            }
        }
        true
    }

    /// Says whether a response counts as a fill, as the hit that follows one does.
    #[inline]
    pub(super) fn note_fill(&mut self, id: AttemptId, response: &Response<'_>) -> bool {
        let attempt = &mut self.attempts[id.0];
        if attempt.follows_fill
            && matches!(
                response.cache_status,
                CacheStatus::Hit | CacheStatus::Unknown
            )
        {
            attempt.outcome = Some(Outcome::Filled);
        }
        attempt.outcome == Some(Outcome::Filled)
    }

    /// Notes a hit on an object that is still being filled, which any request can have.
    #[inline]
    pub(super) fn note_unhinted(
        &mut self,
        router: &Router,
        id: AttemptId,
        response: &Response<'_>,
    ) {
        if router.table().settings().fill.is_some() && self.mode == Mode::Replayable {
            self.attempts[id.0].outcome =
                Outcome::of(response.headers).filter(|&it| it == Outcome::Filling);
        }
    }

    /// nginx refreshes a stale object in the background with the same hint, and nobody would ask
    /// again when that is declined.
    #[inline]
    pub(super) fn needs_refresh(
        &self,
        router: &mut Router,
        id: AttemptId,
        response: &Response<'_>,
        now: Millis,
    ) -> bool {
        match (self.attempts[id.0].hinting, self.routed(id)) {
            (Hinting::Search, _) => staleness(response.headers) == Some(Staleness::Refreshing),
            (Hinting::Copy, Some((route, member))) => {
                let copy = route.url() ^ member.tag;
                router
                    .stale_copies
                    .is_stuck(copy, staleness(response.headers), now)
            }
            _ => false,
        }
    }

    /// Makes an attempt again, on the same member.
    pub(super) fn send_unhinted(
        &mut self,
        router: &mut Router,
        id: AttemptId,
        purpose: Purpose,
        now: Millis,
    ) {
        self.send(router, self.attempts[id.0].peer, purpose, now);
        if let Some(again) = self.attempts.last_mut() {
            again.hinting = Hinting::Barred;
        }
    }
}
