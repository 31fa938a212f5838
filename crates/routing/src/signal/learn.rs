//! Learns which of a member's headers is its own hit signal.
//!
//! A cache stores the headers of any cache behind it, and replays them on every hit. So of two
//! responses for one object that are otherwise the same, only its own signal has changed. Until
//! that has been seen, the header that comes last counts, as each cache adds its own at the end.

use http::HeaderMap;

use super::{CacheStatus, forms};
use crate::{hash, slots::Slots};

const SOURCES: usize = Source::ALL.len();
const REMEMBERED_OBJECTS: usize = 512;

/// A header with this many votes is trusted, and only one object in `SAMPLED` is still watched.
const TRUSTED: i8 = 8;
const SAMPLED: u64 = 64;

/// A header that can say hit or miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// Traffic Server's codes in `Via`.
    Via,
    /// `X-Varnish`.
    Varnish,
    /// `Cache-Status`.
    CacheStatus,
    /// `CF-Cache-Status`.
    Cloudflare,
    /// `X-Cache-Status`.
    XCacheStatus,
    /// `X-Cache`.
    XCache,
    /// `X-Vinyl`, which is Vinyl Cache's `X-Varnish`.
    Vinyl,
    /// `X-Magento-Cache-Debug`.
    Magento,
}

/// These are told from stored ones by their ids, even with nothing to compare.
const WITH_IDS: [Source; 3] = [Source::Varnish, Source::Vinyl, Source::Cloudflare];

impl Source {
    /// From the least to the most often replayed. Reports name one by its place here, so a new one
    /// goes at the end.
    pub const ALL: [Self; 8] = [
        Self::Via,
        Self::Varnish,
        Self::CacheStatus,
        Self::Cloudflare,
        Self::XCacheStatus,
        Self::XCache,
        Self::Vinyl,
        Self::Magento,
    ];

    /// The header's name.
    pub fn header(self) -> &'static str {
        match self {
            Self::Via => "Via",
            Self::Varnish => "X-Varnish",
            Self::CacheStatus => "Cache-Status",
            Self::Cloudflare => "CF-Cache-Status",
            Self::XCacheStatus => "X-Cache-Status",
            Self::XCache => "X-Cache",
            Self::Vinyl => "X-Vinyl",
            Self::Magento => "X-Magento-Cache-Debug",
        }
    }

    #[inline]
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "via" => Self::Via,
            "x-varnish" => Self::Varnish,
            "cache-status" => Self::CacheStatus,
            "cf-cache-status" => Self::Cloudflare,
            "x-cache-status" => Self::XCacheStatus,
            "x-cache" => Self::XCache,
            "x-vinyl" => Self::Vinyl,
            "x-magento-cache-debug" => Self::Magento,
            _ => return None,
        })
    }
}

/// The last line of each such header in one response, and how likely it is to be the member's own.
pub(super) struct Lines<'a>([Option<(&'a [u8], u32)>; SOURCES]);

impl<'a> Lines<'a> {
    /// One pass costs less than a lookup for each.
    #[inline]
    pub(super) fn of(headers: &'a HeaderMap) -> Self {
        let mut lines = [None; SOURCES];
        for (place, (name, line)) in (0..).zip(headers) {
            if let Some(source) = Source::named(name.as_str()) {
                // A map keeps a name's lines together, so a repeated one may have come last.
                let slot = &mut lines[source as usize];
                *slot = Some((line.as_bytes(), slot.map_or(place, |_| place | 1 << 31)));
            }
        }
        Self(lines)
    }

    fn line(&self, source: Source) -> Option<&'a [u8]> {
        Some(self.0[source as usize]?.0)
    }

    #[inline]
    pub(super) fn cache_status(&self, source: Source) -> Option<CacheStatus> {
        let line = self.line(source)?;
        match source {
            Source::Via => forms::traffic_server(line),
            Source::Varnish if self.line(Source::Via).is_some_and(forms::is_squid) => None,
            Source::Varnish | Source::Vinyl => Some(forms::varnish(line)),
            Source::CacheStatus => Some(forms::cache_status(line)),
            Source::Cloudflare | Source::XCacheStatus | Source::XCache | Source::Magento => {
                Some(forms::words(line))
            }
        }
    }
}

/// The evidence on one member's headers: above zero that one is its own, and below that it is not.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Votes {
    votes: [i8; SOURCES],
    in_use: Option<Source>,
}

impl Votes {
    pub(crate) fn in_use(&self) -> Option<Source> {
        self.in_use
    }

    fn cast(&mut self, source: Source, is_own: bool) {
        let votes = &mut self.votes[source as usize];
        *votes = (*votes + if is_own { 1 } else { -1 }).clamp(-TRUSTED, TRUSTED);
    }

    /// The header to go by, of those that say something.
    fn choose(
        &mut self,
        lines: &Lines<'_>,
        said: &[Option<CacheStatus>; SOURCES],
    ) -> Option<CacheStatus> {
        // A response without the member's own header says nothing. If all are so, it has changed.
        let has_votes = |source: &Source| self.votes[*source as usize] > 0;
        if let Some(own) = self.in_use.filter(has_votes)
            && said[own as usize].is_none()
        {
            self.cast(own, false);
            return None;
        }
        let rank = |source: &Source| {
            let at = *source as usize;
            let is_clear = said[at] != Some(CacheStatus::Unknown);
            (
                self.votes[at],
                is_clear,
                lines.0[at].map(|(_, place)| place),
            )
        };
        let is_possible =
            |source: &Source| said[*source as usize].is_some() && self.votes[*source as usize] >= 0;
        let source = Source::ALL.into_iter().filter(is_possible).max_by_key(rank);
        self.in_use = source.or(self.in_use.filter(|last| self.votes[*last as usize] >= 0));
        said[source? as usize]
    }
}

/// What a member last said of one object.
#[derive(Clone, Copy, Default)]
struct Seen {
    said: [Option<CacheStatus>; SOURCES],
    /// Hashes of the ids that those [`WITH_IDS`] give to each request.
    ids: [Option<u64>; WITH_IDS.len()],
    /// A hash of the headers that a hit replays.
    rest: u64,
}

impl Seen {
    fn new(said: [Option<CacheStatus>; SOURCES], lines: &Lines<'_>, headers: &HeaderMap) -> Self {
        let is_replayed = |name: &str| {
            Source::named(name).is_none() && !matches!(name, "date" | "age" | "connection")
        };
        let replayed = headers
            .iter()
            .filter(|(name, _)| is_replayed(name.as_str()));
        let ray = headers.get("cf-ray").map(http::HeaderValue::as_bytes);
        Self {
            said,
            ids: [lines.line(Source::Varnish), lines.line(Source::Vinyl), ray]
                .map(|id| id.map(|id| hash::bytes(id, 0))),
            rest: replayed.fold(0, |sum, (_, line)| sum ^ hash::bytes(line.as_bytes(), 0)),
        }
    }

    fn vote(&self, next: &Self, votes: &mut Votes) {
        for (source, ids) in WITH_IDS.into_iter().zip(self.ids.into_iter().zip(next.ids)) {
            let is_hit = |seen: &Self| seen.said[source as usize] == Some(CacheStatus::Hit);
            match ids {
                (Some(last), Some(id)) if last == id => votes.cast(source, false),
                (Some(_), Some(_)) if is_hit(self) && is_hit(next) && self.rest == next.rest => {
                    votes.cast(source, true);
                }
                _ => {}
            }
        }
        if self.rest != next.rest {
            return;
        }
        for (source, said) in Source::ALL
            .into_iter()
            .zip(self.said.into_iter().zip(next.said))
        {
            if let (Some(CacheStatus::Miss | CacheStatus::Expired), Some(CacheStatus::Hit)) = said {
                votes.cast(source, true);
            }
        }
    }
}

/// One client's memory of recent responses, for all members.
pub(crate) struct Learner(Slots<Option<Seen>>);

impl Learner {
    pub(crate) fn new() -> Self {
        Self(Slots::new(REMEMBERED_OBJECTS))
    }

    /// What a member says in a response. `object` names both the member and the object.
    #[inline]
    pub(crate) fn read(
        &mut self,
        votes: &mut Votes,
        object: u64,
        headers: &HeaderMap,
    ) -> CacheStatus {
        let lines = Lines::of(headers);
        let is_sole =
            |source: Source| !WITH_IDS.contains(&source) && lines.0.iter().flatten().count() == 1;
        let settled = votes.in_use.filter(|&source| {
            is_sole(source)
                || (votes.votes[source as usize] == TRUSTED && !object.is_multiple_of(SAMPLED))
        });
        let said = settled.and_then(|source| lines.cache_status(source));
        let said = said.or_else(|| self.learn(votes, object, &lines, headers));
        said.unwrap_or(CacheStatus::Unknown)
    }

    fn learn(
        &mut self,
        votes: &mut Votes,
        object: u64,
        lines: &Lines<'_>,
        headers: &HeaderMap,
    ) -> Option<CacheStatus> {
        let said = Source::ALL.map(|source| lines.cache_status(source));
        if said.iter().all(Option::is_none) {
            return None;
        }
        let has_ids = WITH_IDS.iter().any(|&source| lines.line(source).is_some());
        if said.iter().flatten().count() > 1 || has_ids {
            let seen = Seen::new(said, lines, headers);
            if let Some(last) = self.0.get_or_default(object).replace(seen) {
                last.vote(&seen, votes);
            }
        }
        votes.choose(lines, &said)
    }
}
