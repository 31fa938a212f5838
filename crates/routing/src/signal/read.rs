//! Reads what a response's headers say of its cache.

use http::{HeaderMap, StatusCode, header};

use super::headers::{X_VARNISH, X_VINYL, last};
use super::{Source, forms, learn, storing};
use crate::CacheStatus;
use crate::response::{is_event_stream, max_age};
use crate::settings::Signal;

/// The cache status of a response to a GET or HEAD, with nothing known of its member.
/// [`crate::Router::cache_status`] does better, as it learns.
pub fn read(signal: &Signal, status: StatusCode, headers: &HeaderMap) -> CacheStatus {
    match said(signal, headers) {
        CacheStatus::Miss if storing::is_doubted(status, headers) => CacheStatus::Uncacheable,
        cache_status => cache_status,
    }
}

/// The cache's own word. Most say "miss" also of a response that they were never going to store.
pub(crate) fn said(signal: &Signal, headers: &HeaderMap) -> CacheStatus {
    let said = match signal {
        Signal::Auto => detect(headers),
        Signal::CacheStatus => last(headers, &header::CACHE_STATUS).map(forms::cache_status),
        Signal::Varnish => {
            (last(headers, &X_VINYL).or(last(headers, &X_VARNISH))).map(forms::varnish)
        }
        Signal::Via => last(headers, &header::VIA).and_then(forms::traffic_server),
        Signal::Header(name) => headers
            .get_all(name.as_str())
            .iter()
            .next_back()
            .map(|line| forms::words(line.as_bytes())),
    };
    said.unwrap_or(CacheStatus::Unknown)
}

/// Whether to go on waiting for a response's body when the client seems to have left: only if it
/// has an end, and a cache may be storing it. `cache_status` is `None` unless a member was read from.
pub fn outlives_client(
    cache_status: Option<CacheStatus>,
    status: StatusCode,
    headers: &HeaderMap,
) -> bool {
    let is_meant_to_be_stored = || max_age(headers).is_some() && !is_event_stream(headers);
    (headers.contains_key(header::CONTENT_LENGTH) || is_meant_to_be_stored())
        && match cache_status {
            None | Some(CacheStatus::Uncacheable) => false,
            Some(CacheStatus::Unknown) => storable(status, headers),
            Some(_) => true,
        }
}

/// What nginx says of a stale object that it has served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Staleness {
    /// This request has begun to refresh it.
    Refreshing,
    /// An earlier one has.
    Waiting,
}

pub(crate) fn staleness(headers: &HeaderMap) -> Option<Staleness> {
    let mut signals = headers
        .iter()
        .filter(|(name, _)| name.as_str().contains("cache"));
    signals.find_map(|(_, value)| match value.as_bytes() {
        b"STALE" => Some(Staleness::Refreshing),
        b"UPDATING" => Some(Staleness::Waiting),
        _ => None,
    })
}

/// Caches replay their origin's headers, so this goes from the least to the most often replayed.
fn detect(headers: &HeaderMap) -> Option<CacheStatus> {
    let lines = learn::Lines::of(headers);
    Source::ALL
        .into_iter()
        .find_map(|source| lines.cache_status(source))
}

/// Whether a cache that goes by RFC 9111 may store a response.
pub(crate) fn storable(status: StatusCode, headers: &HeaderMap) -> bool {
    storing::objections(status, headers) == 0
}

impl Signal {
    /// The header that is read, given the one that clients have `found` under [`Self::Auto`].
    pub fn header(&self, found: Option<Source>) -> Option<&str> {
        let source = match self {
            Self::Auto => found?,
            Self::CacheStatus => Source::CacheStatus,
            Self::Varnish => Source::Varnish,
            Self::Via => Source::Via,
            Self::Header(name) => return Some(name),
        };
        Some(source.header())
    }
}
