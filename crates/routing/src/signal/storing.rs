//! Tells a miss from a response that its cache does not store.
//!
//! Headers that forbid storing are meant for browsers as often as for the cache, which may ignore them or
//! have added them itself. So they count only until the cache has had a hit on a response like it.

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::CacheStatus;
use super::headers::{has_passed_varnish, last};
use crate::MemberId;
use crate::response::{elements, has_directive, max_age};
use crate::slots::Slots;

const REMEMBERED_MISSES: usize = 4096;

/// A bit for each reason to doubt that a response is stored.
type Doubts = u8;

const STATUS: Doubts = 1;
const NO_STORE: Doubts = 1 << 1;
const PRIVATE: Doubts = 1 << 2;
const NEVER_FRESH: Doubts = 1 << 3;
const SETS_COOKIE: Doubts = 1 << 4;
const AUTHORIZED: Doubts = 1 << 5;
const PASSED: Doubts = 1 << 6;
const SERVER_ERROR: Doubts = 1 << 7;

/// What a response's own head has against its being stored.
pub(super) fn objections(status: StatusCode, headers: &HeaderMap) -> Doubts {
    // The statuses that RFC 9110 lets a cache store unasked, and 304, which stands for one of them.
    let by_status = matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 304 | 308 | 404 | 405 | 410 | 414 | 501
    );
    let lifetime = max_age(headers);
    let is_refused = has_directive(headers, "no-store")
        || last(headers, &header::VARY) == Some(b"*")
        || says(headers, "x-check-cacheable", "no");
    let doubts = [
        (STATUS, !by_status && lifetime.is_none()),
        (NO_STORE, is_refused),
        (PRIVATE, has_directive(headers, "private")),
        (
            NEVER_FRESH,
            lifetime == Some(0) || has_directive(headers, "no-cache"),
        ),
        (SETS_COOKIE, headers.contains_key(header::SET_COOKIE)),
    ];
    (doubts.into_iter()).fold(0, |all, (doubt, applies)| all | (doubt * u8::from(applies)))
}

/// Whether a miss may be none, by its head alone.
pub(super) fn is_doubted(status: StatusCode, headers: &HeaderMap) -> bool {
    objections(status, headers) != 0 && !is_said_to_be_stored(headers)
}

pub(crate) fn is_only_setting_a_cookie(status: StatusCode, headers: &HeaderMap) -> bool {
    objections(status, headers) == SETS_COOKIE
}

fn says(headers: &HeaderMap, name: &str, word: &str) -> bool {
    (headers.get(name)).is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(word.as_bytes()))
}

/// Magento has another word for what it does not store.
fn is_said_to_be_stored(headers: &HeaderMap) -> bool {
    let is_lifetime = |it: &[u8]| it.starts_with(b"max-age=") && it != b"max-age=0";
    says(headers, "x-magento-cache-debug", "miss")
        || last(headers, &header::CACHE_STATUS).is_some_and(super::forms::is_stored)
        || elements(headers, &HeaderName::from_static("surrogate-control")).any(is_lifetime)
}

fn doubts(asked: &HeaderMap, status: StatusCode, headers: &HeaderMap) -> Doubts {
    let mut doubts = objections(status, headers);
    if asked.contains_key(header::AUTHORIZATION) {
        doubts |= AUTHORIZED;
    }
    // Varnish offers ranges of all that it does not pass. That alone is too little to go by.
    if (doubts != 0 || asked.contains_key(header::COOKIE))
        && status == StatusCode::OK
        && !headers.contains_key(header::ACCEPT_RANGES)
        && has_passed_varnish(headers)
    {
        doubts |= PASSED;
    }
    match doubts {
        0 => 0,
        _ if is_said_to_be_stored(headers) => 0,
        _ if status.is_server_error() => doubts | SERVER_ERROR,
        _ => doubts,
    }
}

/// What one client has learnt of its pool's rules.
pub(crate) struct Storing {
    /// For each set of doubts, whether the caches store such responses all the same.
    is_stored: [bool; 1 << Doubts::BITS],
    /// The misses that have been taken for uncacheable, by object and member.
    doubted: Slots<Option<(Doubts, MemberId)>>,
}

impl Storing {
    pub(crate) fn new() -> Self {
        Self {
            is_stored: [false; _],
            doubted: Slots::new(REMEMBERED_MISSES),
        }
    }

    /// The cache status of a miss. `object` names both the object and its member.
    pub(crate) fn miss(
        &mut self,
        object: u64,
        member: MemberId,
        asked: &HeaderMap,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> CacheStatus {
        let doubts = doubts(asked, status, headers);
        if doubts != 0 && !self.is_stored[usize::from(doubts)] {
            *self.doubted.get_or_default(object) = Some((doubts, member));
            return CacheStatus::Uncacheable;
        }
        if let Some(earlier) = self.doubted.get(object) {
            *earlier = None;
        }
        CacheStatus::Miss
    }

    /// Takes in that a member held an object. Calls `was_miss` for each response that this shows to have
    /// been one.
    #[inline]
    pub(crate) fn held(
        &mut self,
        object: u64,
        asked: &HeaderMap,
        status: StatusCode,
        headers: &HeaderMap,
        mut was_miss: impl FnMut(MemberId),
    ) {
        let Some((earlier, member)) = self.doubted.get(object).and_then(Option::take) else {
            return;
        };
        // A page can be private for one visitor, and stored for the others. A cookie is often on the miss alone.
        let is_alike = doubts(asked, status, headers) | (earlier & SETS_COOKIE) == earlier;
        if is_alike && !std::mem::replace(&mut self.is_stored[usize::from(earlier)], true) {
            let alike = (self.doubted.entries())
                .filter_map(|(_, miss)| miss.take_if(|(doubts, _)| *doubts == earlier));
            alike.for_each(|(_, member)| was_miss(member));
            was_miss(member);
        }
    }
}
