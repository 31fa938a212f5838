//! One attempt's part in fill: its hint on the way out, and what came of that on the way back.

use super::{Hint, Outcome, Tally, visitor::may_have_foreign_cookie};
use crate::signal::{Staleness, staleness};
use crate::{CacheStatus, Millis, Response};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Kind {
    /// It has no hint so far.
    #[default]
    Open,
    /// It is to have none, as an earlier one came to nothing.
    Barred,
    /// Its hint names the owner.
    Copy,
    /// Its hint names only former owners.
    Search,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hinting {
    kind: Kind,
    outcome: Option<Outcome>,
    /// Whether it asks for the object that the attempt before it has filled.
    follows_fill: bool,
}

/// What follows from a response.
pub(crate) enum Sequel {
    /// It stands, with this status.
    Stands(CacheStatus),
    /// The member is to be asked again, with this hinting.
    AskAgain(Hinting),
}

impl Hinting {
    pub(crate) const BARRED: Self = Self {
        kind: Kind::Barred,
        outcome: None,
        follows_fill: false,
    };

    #[inline]
    pub(crate) fn is_open(self) -> bool {
        self.kind == Kind::Open
    }

    #[inline]
    pub(crate) fn has_hint(self) -> bool {
        matches!(self.kind, Kind::Copy | Kind::Search)
    }

    #[inline]
    pub(crate) fn outcome(self) -> Option<Outcome> {
        self.outcome
    }

    pub(crate) fn sent(&mut self, hint: &Hint) {
        self.kind = hint.owner.map_or(Kind::Search, |_| Kind::Copy);
    }

    /// Takes in the response to a request that can be sent again, in a pool with fill.
    pub(crate) fn responded(&mut self, response: &Response<'_>, tally: &mut Tally) -> Sequel {
        let is_hit = response.cache_status == CacheStatus::Hit;
        // Any request can hit an object that is still being filled. The other words nginx stores with
        // the object, and repeats on every hit.
        let is_news = |&it: &Outcome| it == Outcome::Filling || (self.has_hint() && !is_hit);
        let outcome = Outcome::of(response.headers).filter(is_news);
        // A hint can make a head too large, and a cache can fail to reach its listener or to heed it.
        let may_be_its_fault =
            self.has_hint() && matches!(response.status.as_u16(), 400 | 421 | 431 | 502) && !is_hit;
        let is_declined = outcome.map_or(may_be_its_fault, |it| it == Outcome::Declined);
        let is_found = matches!(outcome, Some(Outcome::Filled | Outcome::Stored));
        if self.kind == Kind::Search && (response.cache_status.is_miss() || is_declined || is_found)
        {
            tally.note_search(is_found);
        }
        // A cache's rules can make a cookie from any stored header, on what they take for a miss.
        let needs_hit = outcome == Some(Outcome::Stored)
            || (is_found && may_have_foreign_cookie(response.headers));
        if is_declined || (needs_hit && self.follows_fill) {
            return Sequel::AskAgain(Self::BARRED);
        } else if needs_hit {
            // It keeps its hint, so that a copy which is already in grace is refreshed from its owner.
            return Sequel::AskAgain(Self {
                follows_fill: true,
                ..Self::default()
            });
        }
        let may_be_hit = is_hit || response.cache_status == CacheStatus::Unknown;
        self.outcome = (self.follows_fill && may_be_hit)
            .then_some(Outcome::Filled)
            .or(outcome);
        Sequel::Stands(match self.outcome {
            Some(Outcome::Filled) => CacheStatus::Fill,
            _ => response.cache_status,
        })
    }

    /// nginx refreshes a stale object in the background with the same hint, and nobody would ask
    /// again when that is declined. `copy` names the URL on its member.
    #[inline]
    pub(crate) fn needs_refresh(
        self,
        copy: u64,
        response: &Response<'_>,
        tally: &mut Tally,
        now: Millis,
    ) -> bool {
        match self.kind {
            Kind::Search => staleness(response.headers) == Some(Staleness::Refreshing),
            Kind::Copy => tally.is_stuck(copy, staleness(response.headers), now),
            Kind::Open | Kind::Barred => false,
        }
    }
}
