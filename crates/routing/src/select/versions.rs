//! Keeps an object that has several copies to one version: the one that its owner last gave.
//!
//! "Owner" here is [`Route::home`].

use std::time::Duration;

use arrayvec::ArrayString;
use http::{HeaderMap, header};

use super::version::{Likeness, Version};
use crate::request::MismatchPolicy;
use crate::response::{elements, has_directive};
use crate::route::{Sequence, Side};
use crate::slots::Slots;
use crate::{CacheStatus, MemberId, Millis, Request, RequestKind, Response, Route, hash, millis};

mod mismatches;

pub(super) use mismatches::Mismatches;

/// The most URLs, and the most variants, that are remembered. One that is forgotten is asked of
/// its owner.
const REMEMBERED: usize = 2048;
const WATCHED: usize = 256;

/// A copy is used only if the owner gave its version within this time.
const CONFIRMATION_LASTS: Millis = 1000;

/// Requests return to the owner a little sooner, so that a copy's response arrives in time.
const CONFIRM_AFTER: Millis = 900;

/// A confirmation dates from its request, but from no further back than this. Otherwise an owner
/// that is slow from overload could never be relieved.
const LONGEST_BACKDATING: Millis = 400;

/// A former owner is taken to have the present version for this long after it last gave it.
const TAKEOVER_WITHIN: Millis = 5000;

/// The room for the names in a URL's `Vary`. A URL with more is not spread.
const VARY_BYTES: usize = 120;

#[derive(Default)]
struct Url {
    /// Every name that its `Vary` has had, in lower case, each followed by a comma.
    vary: ArrayString<VARY_BYTES>,
    varies_on_too_much: bool,
    /// The last request routed before it was seen to change. Only later ones confirm a version.
    changed: Sequence,
    was_written: bool,
}

/// What is known of one variant of a URL.
#[derive(Clone, Copy)]
struct Variant {
    /// The member that gave `version`.
    owner: MemberId,
    version: Version,
    /// The last request that the owner gave it to, and when.
    confirmed: (Sequence, Millis),
    /// Whether the owner has had a hit on it.
    is_held: bool,
    is_immutable: bool,
    /// The time that the owner last took over a hit.
    latency: Duration,
    mismatches: Mismatches,
    /// A bit for each member that has been asked for a copy. Members may share a bit.
    holders: u64,
}

/// What comes of a response from another member than the owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    Usable,
    /// Nothing is known against it, but too little for it.
    Unconfirmed,
    /// It has nothing by which to tell one version from another.
    Unverifiable,
    Disagrees,
}

/// A new owner holds another version than the one before gave.
pub(super) struct Contradiction {
    /// Whether it is known to have had that as a copy.
    pub(super) is_by_copy: bool,
}

fn holder_bit(member: MemberId) -> u64 {
    1 << (member.tag % 64)
}

pub(super) struct Versions {
    urls: Slots<Url>,
    variants: Slots<Option<Variant>>,
    /// By a URL's hash, until when it may have a confirmation. This spares most requests a lookup.
    watched: Box<[Millis; WATCHED]>,
    /// The last request routed before a purge, which may have been of any URL.
    purged: Sequence,
}

impl Versions {
    pub(super) fn new() -> Self {
        Self {
            urls: Slots::new(REMEMBERED),
            variants: Slots::new(REMEMBERED),
            watched: Box::new([0; WATCHED]),
            purged: Sequence::default(),
        }
    }

    /// The URL and the variant that a request is for, if the owner has been seen to give it.
    fn find(&mut self, route: &Route, asked: Option<&HeaderMap>) -> Option<(&Url, &mut Variant)> {
        let url = self.urls.get(route.url_on(route.side))?;
        let variant = self.variants.get(url.variant(route, asked))?.as_mut()?;
        Some((url, variant))
    }

    /// Whether other requests for this URL may go to copies. The owner's response to any request
    /// must then be seen, or one of those could give an older version.
    #[inline]
    pub(super) fn is_watched(&mut self, route: &Route, now: Millis) -> bool {
        now < self.watched[route.url as usize % WATCHED]
            && self.urls.get(route.url_on(route.side)).is_some()
    }

    /// The variant that a request is for, if it may go to a copy.
    fn known_variant(
        &mut self,
        route: &Route,
        request: &Request<'_>,
        now: Millis,
    ) -> Option<&mut Variant> {
        let purged = self.purged;
        let (url, variant) = self.find(route, request.headers)?;
        let is_safe = match request.mismatch_policy {
            MismatchPolicy::AskOwner => variant.can_be_checked(url, request),
            MismatchPolicy::None => variant.is_immutable && !url.was_written,
        };
        (is_safe && variant.is_confirmed(url, route, purged, CONFIRM_AFTER, now)).then_some(variant)
    }

    /// Whether a request may be spread, and if so which copies are known to differ.
    pub(super) fn allows_spreading(
        &mut self,
        route: &Route,
        request: &Request<'_>,
        now: Millis,
    ) -> Option<Mismatches> {
        let variant = self.known_variant(route, request, now)?;
        variant.mismatches.at(now).filter(|_| variant.is_held)
    }

    /// Whether a request may go to the copy that one member has.
    pub(super) fn allows_copy_on(
        &mut self,
        member: MemberId,
        route: &Route,
        request: &Request<'_>,
        now: Millis,
    ) -> bool {
        let mismatches =
            (self.known_variant(route, request, now)).and_then(|it| it.mismatches.at(now));
        mismatches.is_some_and(|mismatches| !mismatches.includes(member.index))
    }

    /// Takes in the owner's response. Says if it is a new owner's, who held another version than the one
    /// before gave.
    pub(super) fn confirm(
        &mut self,
        route: &Route,
        asked: Option<&HeaderMap>,
        response: &Response<'_>,
        present: Sequence,
        now: Millis,
    ) -> Option<Contradiction> {
        let version = Version::of(response, route.is_head)?;
        if route.has_copies {
            self.watched[route.url as usize % WATCHED] = now.saturating_add(CONFIRMATION_LASTS);
        }
        let url = self.urls.get_or_default(route.url_on(route.side));
        url.learn_vary(response.headers);
        let slot = self.variants.get_or_default(url.variant(route, asked));
        let is_hit = response.cache_status.is_stored();
        let sent = now.saturating_sub(millis(response.latency).min(LONGEST_BACKDATING));
        let confirmed = (route.sequence, sent);
        // Requests under way may bring either version, and other variants change with this one.
        // But a response that a cache only passes to one user says nothing of what it stores.
        let may_be_stored = is_hit || route.kind == RequestKind::Copyable;
        let contradicts = slot.filter(|known| is_hit && known.owner != route.home);
        let contradicts = contradicts
            .filter(|known| known.version.compare(&version) == Likeness::Different)
            .map(|known| Contradiction {
                is_by_copy: known.holders & holder_bit(route.home) != 0
                    && now.saturating_sub(known.confirmed.1) <= TAKEOVER_WITHIN,
            });
        let variant = match slot {
            Some(known) if known.owner == route.home => known,
            _ => {
                url.changed = if may_be_stored { present } else { url.changed };
                slot.insert(Variant::new(route.home, version, confirmed))
            }
        };
        match variant.version.compare(&version) {
            Likeness::Same => variant.version.complete(&version),
            // A part with no validator may be of any version.
            Likeness::Unknown if !version.is_whole() && !version.has_validator() => {
                url.changed = present;
                return contradicts;
            }
            _ => {
                if may_be_stored || variant.is_held {
                    url.changed = present;
                }
                variant.replace(version);
            }
        }
        variant.confirmed = variant.confirmed.max(confirmed);
        variant.is_held =
            is_hit || (variant.is_held && response.cache_status != CacheStatus::Uncacheable);
        if response.cache_status == CacheStatus::Hit {
            variant.latency = response.latency;
        }
        if version.is_whole() || !variant.version.is_whole() {
            variant.is_immutable = has_directive(response.headers, "immutable");
        }
        contradicts
    }

    /// Checks the response of a member that is not the owner.
    pub(super) fn check(
        &mut self,
        route: &Route,
        asked: Option<&HeaderMap>,
        member: MemberId,
        response: &Response<'_>,
        now: Millis,
    ) -> Check {
        let purged = self.purged;
        let version = Version::of(response, route.is_head);
        let Some(((url, variant), version)) = self.find(route, asked).zip(version) else {
            return Check::Unconfirmed;
        };
        variant.holders |= holder_bit(member);
        let has_credentials = route.kind == RequestKind::Read;
        match variant.version.compare(&version) {
            Likeness::Same => {
                variant.mismatches.agreed();
                let is_range = route.url != route.key.object;
                let may_be_copied = variant.tells_versions_apart(url)
                    && (!is_range || variant.version.covers_ranges())
                    && variant.is_confirmed(url, route, purged, CONFIRMATION_LASTS, now);
                if may_be_copied {
                    Check::Usable
                } else {
                    Check::Unconfirmed
                }
            }
            // It came from the origin for this user alone, as it would have through the owner.
            _ if has_credentials
                && matches!(
                    response.cache_status,
                    CacheStatus::Uncacheable | CacheStatus::Miss
                )
                && is_private(response) =>
            {
                Check::Usable
            }
            // An error is no version of the object.
            _ if response.status.is_server_error() => Check::Unconfirmed,
            Likeness::Unknown if version.is_whole() => Check::Unverifiable,
            Likeness::Unknown => Check::Unconfirmed,
            Likeness::Different => {
                // The cache may pass some users through, and the origin is then asked twice.
                let is_costly = has_credentials && response.cache_status != CacheStatus::Hit;
                variant.mismatches.disagreed(member, is_costly, now);
                Check::Disagrees
            }
        }
    }

    /// The time that the owner takes over a hit on what this request is for.
    pub(super) fn latency(&mut self, route: &Route, asked: Option<&HeaderMap>) -> Option<Duration> {
        Some(self.find(route, asked)?.1.latency)
    }

    /// Forgets the version of a URL that is being written to.
    pub(super) fn forget(&mut self, route: &Route, present: Sequence) {
        for side in [Side::Home, Side::Local] {
            if let Some(url) = self.urls.get(route.url_on(side)) {
                url.changed = present;
                url.was_written = true;
            }
        }
    }

    /// Forgets every version.
    pub(super) fn purge(&mut self, present: Sequence) {
        self.purged = present;
    }
}

fn is_private(response: &Response<'_>) -> bool {
    let headers = response.headers;
    has_directive(headers, "private")
        || has_directive(headers, "no-store")
        || headers.contains_key(header::SET_COOKIE)
}

impl Url {
    /// The names only add up, as a 304 may leave `Vary` out, and an origin may send it only at times.
    fn learn_vary(&mut self, headers: &HeaderMap) {
        for name in elements(headers, &header::VARY).filter(|name| !name.is_empty()) {
            let is_known = |known: &str| known.as_bytes().eq_ignore_ascii_case(name);
            if self.vary.split(',').any(is_known) {
                continue;
            }
            let fits = name.len() < self.vary.remaining_capacity();
            if fits && name != b"*" && name.is_ascii() {
                let lower = name.iter().map(u8::to_ascii_lowercase).chain(*b",");
                lower.for_each(|byte| self.vary.push(byte.into()));
            } else {
                self.varies_on_too_much = true;
            }
        }
    }

    /// Names the variant that a request is for. Caches may also compress, and treat credentials
    /// apart, with no `Vary` to say so.
    fn variant(&self, route: &Route, asked: Option<&HeaderMap>) -> u64 {
        let start = hash::stream(route.url_on(route.side), route.kind as u64);
        let names = self.vary.split_terminator(',').chain(["accept-encoding"]);
        names.fold(start, |seed, name| {
            let lines = asked.into_iter().flat_map(|headers| headers.get_all(name));
            lines.fold(hash::stream(seed, 0), |seed, line| {
                hash::bytes(line.as_bytes(), seed)
            })
        })
    }
}

impl Variant {
    fn new(owner: MemberId, version: Version, confirmed: (Sequence, Millis)) -> Self {
        Self {
            owner,
            version,
            confirmed,
            is_held: false,
            is_immutable: false,
            latency: Duration::ZERO,
            mismatches: Mismatches::default(),
            holders: 0,
        }
    }

    fn replace(&mut self, version: Version) {
        self.version = version;
        self.is_held = false;
        self.mismatches.version_changed();
    }

    fn is_confirmed(
        &self,
        url: &Url,
        route: &Route,
        purged: Sequence,
        within: Millis,
        now: Millis,
    ) -> bool {
        let (sequence, at) = self.confirmed;
        self.owner == route.home
            && sequence > url.changed.max(purged)
            && now.saturating_sub(at) <= within
    }

    /// Whether a copy's response to this request would show a wrong version.
    fn can_be_checked(&self, url: &Url, request: &Request<'_>) -> bool {
        if request.is_range() {
            return self.version.covers_ranges() && !url.varies_on_too_much;
        }
        let may_have_no_body = request.is_head
            || request.headers.is_some_and(|headers| {
                headers.contains_key(header::IF_NONE_MATCH)
                    || headers.contains_key(header::IF_MODIFIED_SINCE)
            });
        self.tells_versions_apart(url) && (self.version.is_validated() || !may_have_no_body)
    }

    fn tells_versions_apart(&self, url: &Url) -> bool {
        !url.varies_on_too_much && (self.version.is_validated() || self.version.has_digest())
    }
}
