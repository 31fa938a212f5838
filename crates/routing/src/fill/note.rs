//! What a client tells a member's agent: what the cache holds, and what has been written or purged.

use http::{HeaderMap, HeaderName};
use serde::{Deserialize, Serialize};

use super::{RequestHead, Url};
use crate::route::Side;
use crate::slots::Slots;
use crate::{CacheStatus, MemberId, Millis, Response, Route, hash, purge::Selection};

/// Varnish stores this with each object, and delivers it to sidecars on the first few hits. See [`Stored`].
pub const STORED: HeaderName = HeaderName::from_static("hitlane-fill-stored");

/// Hits only keep an index in the order of use, so a client notes at most this many a second.
const HITS_A_SECOND: u32 = 200;

/// It notes the same thing again after this long.
const AGAIN_AFTER: Millis = 30_000;
/// A response that does not say whether it is a hit can be nginx's page for an error, which a purge may have cleared.
const UNKNOWN_AGAIN_AFTER: Millis = 1000;
const REMEMBERED: usize = 4096;

/// One item in a client's batch.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Note {
    /// The member has delivered an object.
    Seen(Sighting),
    /// A write has outdated these.
    Written(Vec<Url>),
    /// A purge has been to every member that it could reach. The agent says whether a fill may have undone it.
    Purged {
        /// What it was for.
        selection: Selection,
        /// The members that it has not reached.
        missed: Vec<MemberId>,
    },
}

impl Note {
    /// About what it takes in memory, and on the wire.
    pub fn bytes(&self) -> usize {
        200 + match self {
            Self::Seen(seen) => seen.entry.request.0.len(),
            Self::Written(urls) => urls.iter().map(|it| it.host.len() + it.target.len()).sum(),
            Self::Purged { selection, missed } => selection.bytes() + 20 * missed.len(),
        }
    }
}

/// A request for an object that a member holds, and how clients route that.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// See [`RequestHead::anonymous`].
    pub request: RequestHead,
    /// See [`crate::Key::content`].
    pub content: u64,
    /// See [`crate::Key::class`].
    pub class: u8,
    /// [`Self::HOME`], [`Self::LOCAL`] or both.
    pub sides: u8,
}

impl Entry {
    /// It has been asked for as the pool's own copy.
    pub const HOME: u8 = 1;
    /// It has been asked for as its zone's copy.
    pub const LOCAL: u8 = 2;

    /// For a request that went by `route`.
    pub fn new(request: RequestHead, route: &Route) -> Self {
        Self {
            request,
            content: route.key.content,
            class: route.key.class,
            sides: match route.side {
                Side::Home => Self::HOME,
                Side::Local => Self::LOCAL,
            },
        }
    }
}

/// A response from a member.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sighting {
    /// What it was for.
    pub entry: Entry,
    /// What Varnish has said of the object.
    pub stored: Option<Stored>,
    /// Whether the member held it before.
    pub is_hit: bool,
    /// Whether nothing shows that the member stores it. nginx may have cached an error for it all the same.
    pub is_unstored: bool,
}

impl Sighting {
    /// For a response that the sampler has picked.
    pub fn new(entry: Entry, response: &Response<'_>) -> Self {
        let stored = Stored::of(response.headers);
        let is_hit = response.cache_status == CacheStatus::Hit;
        Self {
            entry,
            stored,
            is_hit,
            is_unstored: !is_hit && stored.is_none() && !may_be_new(response),
        }
    }

    /// The same object, on the member that it was filled from.
    pub fn at_source(&self) -> Self {
        let mut seen = self.clone();
        seen.entry.sides = Entry::HOME;
        seen.stored.iter_mut().for_each(|it| it.source = None);
        seen
    }

    /// Whether the member may have lost the object when its cache was `emptied`. An object names its source for
    /// ever, so hits elsewhere tell a restarted member of what it has handed over.
    pub fn may_be_gone(&self, emptied: Millis) -> bool {
        self.is_hit && (self.stored).is_some_and(|it| it.source.is_none() && it.stamp < emptied)
    }
}

/// What Varnish says of an object: `:HASH: STAMP SOURCE`, and on delivery its `TTL` and the time until it is gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    /// The first eight characters of its hash.
    pub id: u64,
    /// When the origin was asked for it, on whichever member.
    pub stamp: Millis,
    /// The member that it was filled from.
    pub source: Option<MemberId>,
    /// For how long it is kept. That is not known of a stale one, which is being replaced.
    pub lasts: Option<Millis>,
}

impl Stored {
    /// What a response says, if anything.
    #[inline]
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        Self::read(headers.get(STORED)?.to_str().ok()?)
    }

    /// Reads the header's value.
    pub fn read(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let millis = |word: &str| Some((word.parse::<f64>().ok()? * 1000.0).round() as Millis);
        Some(Self {
            id: Self::id_of(words.next()?.as_bytes())?,
            stamp: millis(words.next()?)?,
            source: words.next()?.parse::<u64>().ok().map(MemberId::from),
            lasts: (words.next().and_then(millis))
                .filter(|&ttl| ttl > 0)
                .and_then(|_| millis(words.next()?)),
        })
    }

    /// The id of the objects under a hash, as VCL writes that.
    pub fn id_of(hash: &[u8]) -> Option<u64> {
        Some(u64::from_be_bytes(*hash.strip_prefix(b":")?.first_chunk()?))
    }
}

/// Whether an object is new to the member. nginx's files say all else, but not which request finds a variant.
fn may_be_new(response: &Response<'_>) -> bool {
    let status = response.cache_status;
    let may_be_variant =
        status == CacheStatus::Unknown && response.headers.contains_key(http::header::VARY);
    (status.is_miss() || status.is_stored() || may_be_variant) && !response.status.is_server_error()
}

/// Picks the responses that are worth a [`Sighting`].
pub(crate) struct Sampler {
    /// Until when each is not noted again.
    noted: Slots<Millis>,
    /// The second, and the hits that have been noted in it.
    hits: (Millis, u32),
}

impl Default for Sampler {
    fn default() -> Self {
        Self {
            noted: Slots::new(REMEMBERED),
            hits: (0, 0),
        }
    }
}

impl Sampler {
    #[inline]
    pub(crate) fn picks(
        &mut self,
        route: &Route,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> bool {
        let copy = route.url ^ member.tag;
        if let Some(stored) = Stored::of(response.headers) {
            let version = stored.id ^ stored.stamp ^ (u64::from(stored.lasts.is_none()) << 63);
            return self.is_news(hash::stream(copy ^ version, 1), now, AGAIN_AFTER);
        }
        let again_after = match response.cache_status {
            CacheStatus::Hit => AGAIN_AFTER,
            _ if may_be_new(response) || response.status.is_server_error() => return true,
            CacheStatus::Unknown if response.status.is_client_error() => return true,
            CacheStatus::Unknown => UNKNOWN_AGAIN_AFTER,
            _ => return false,
        };
        if self.hits.0 != now / 1000 {
            self.hits = (now / 1000, 0);
        }
        let is_picked = self.hits.1 < HITS_A_SECOND && self.is_news(copy, now, again_after);
        self.hits.1 += u32::from(is_picked);
        is_picked
    }

    fn is_news(&mut self, key: u64, now: Millis, again_after: Millis) -> bool {
        let until = self.noted.get_or_default(key);
        let is_news = now >= *until;
        if is_news {
            *until = now.saturating_add(again_after);
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hit_elsewhere_does_not_show_that_a_restarted_source_holds_the_object() {
        let hit = Sighting {
            entry: Entry {
                request: RequestHead::of(&crate::fill::Url::new(b"shop", b"/a")),
                content: 0,
                class: Default::default(),
                sides: Entry::HOME,
            },
            stored: Stored::read(":abcdefgh: 10.0 7"),
            is_hit: true,
            is_unstored: false,
        };
        assert!(hit.at_source().may_be_gone(11_000));
        assert!(!hit.at_source().may_be_gone(9_000));
        assert!(!hit.may_be_gone(11_000));
    }
}
