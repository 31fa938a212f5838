//! One attempt's part in fill: its hint on the way out, and what came of that on the way back.

use http::header;

use super::{Hint, Outcome, Tally};
use crate::signal::{Staleness, staleness};
use crate::{CacheStatus, MemberId, Millis, Response};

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
    /// It is to go by way of the member's agent.
    RelayDue,
    /// It has, to this owner.
    Relay(MemberId),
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
        matches!(self.kind, Kind::Open | Kind::RelayDue)
    }

    #[inline]
    pub(crate) fn is_relay(self) -> bool {
        self.relayed_to().is_some()
    }

    #[inline]
    pub(crate) fn relayed_to(self) -> Option<MemberId> {
        match self.kind {
            Kind::Relay(owner) => Some(owner),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn has_hint(self) -> bool {
        matches!(self.kind, Kind::Copy | Kind::Search | Kind::Relay(_))
    }

    #[inline]
    pub(crate) fn outcome(self) -> Option<Outcome> {
        self.outcome
    }

    pub(crate) fn sent(&mut self, hint: &Hint) {
        self.kind = match hint.owner {
            Some(owner) if self.kind == Kind::RelayDue => Kind::Relay(owner),
            Some(_) => Kind::Copy,
            None => Kind::Search,
        };
    }

    /// Takes in the response to a request that can be sent again, in a pool with fill.
    pub(crate) fn responded(&mut self, response: &Response<'_>, tally: &mut Tally) -> Sequel {
        let is_hit = response.cache_status == CacheStatus::Hit;
        // Any request can hit an object that is still being filled. nginx stores the other words with
        // the object, and repeats them until its agent has taken them out.
        let is_news = |&it: &Outcome| it == Outcome::Filling || (self.has_hint() && !is_hit);
        let outcome = Outcome::of(response.headers).filter(is_news);
        let may_be_its_fault = self.has_hint() && !is_hit && may_come_of_a_hint(response);
        let is_declined = outcome.map_or(may_be_its_fault, |it| it == Outcome::Declined);
        let is_found = matches!(outcome, Some(Outcome::Filled | Outcome::Stored));
        if self.kind == Kind::Search && (response.cache_status.is_miss() || is_declined || is_found)
        {
            tally.note_search(is_found);
        }
        // A cache's rules can make a cookie from any stored header, on what they take for a miss. And
        // nginx's agent cannot tell a miss from a request that is to bypass the cache.
        let is_plain_miss =
            response.cache_status.is_miss() && !response.headers.contains_key(header::SET_COOKIE);
        let needs_hit = outcome == Some(Outcome::Stored) || (is_found && !is_plain_miss);
        if outcome == Some(Outcome::Through) {
            return Sequel::AskAgain(Self {
                kind: match self.kind {
                    Kind::Copy => Kind::RelayDue,
                    _ => Kind::Barred,
                },
                ..Self::default()
            });
        } else if is_declined || (needs_hit && self.follows_fill) {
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
            _ => false,
        }
    }
}

/// A hint can make a head too large, and a cache can fail to heed its agent or to reach it. For that nginx makes
/// a 502. One that has passed through Varnish is the origin's, which must not get the request twice.
fn may_come_of_a_hint(response: &Response<'_>) -> bool {
    match response.status.as_u16() {
        400 | 421 | 431 => true,
        502 => !crate::signal::has_passed_varnish(response.headers),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hinted_request_is_sent_again_after_nginxs_502_and_not_after_varnishs() {
        for (name, is_sent_again) in [("server", true), ("x-varnish", false), ("x-vinyl", false)] {
            let headers = [(header::HeaderName::from_static(name), 7.into())];
            let response = Response {
                status: http::StatusCode::BAD_GATEWAY,
                headers: &headers.into_iter().collect(),
                body: None,
                cache_status: CacheStatus::Miss,
                latency: std::time::Duration::ZERO,
            };
            let mut hinting = Hinting {
                kind: Kind::Search,
                ..Hinting::default()
            };
            let sequel = hinting.responded(&response, &mut Tally::default());
            assert_eq!(
                matches!(sequel, Sequel::AskAgain(_)),
                is_sent_again,
                "{name}"
            );
        }
    }
}
