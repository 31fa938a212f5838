//! What routing needs to know of a member's response.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, StatusCode, header};

use crate::CacheStatus;

/// The start of a member's response, for [`crate::Router::inspect`].
#[derive(Clone, Copy, Debug)]
pub struct Response<'a> {
    /// Its status.
    pub status: StatusCode,
    /// Its headers.
    pub headers: &'a HeaderMap,
    /// Its body, if all of that has arrived.
    pub body: Option<&'a [u8]>,
    /// Whether it was a hit. See [`crate::Router::cache_status`].
    pub cache_status: CacheStatus,
    /// The time since the member was asked.
    pub latency: Duration,
}

impl Response<'_> {
    /// For how many seconds the origin lets a shared cache serve it, if it says.
    pub(crate) fn lifetime(&self) -> Option<u64> {
        max_age(self.headers).or_else(|| {
            let left = (self.date(header::EXPIRES)?).duration_since(self.date(header::DATE)?);
            Some(left.map_or(0, |left| left.as_secs()))
        })
    }

    /// Whether the origin could change the object again, and still give the same `Last-Modified`.
    pub(crate) fn is_just_modified(&self) -> bool {
        let dates = self
            .date(header::DATE)
            .zip(self.date(header::LAST_MODIFIED));
        dates.is_some_and(|(date, modified)| {
            let before = date.duration_since(modified).unwrap_or_default();
            before.as_secs().saturating_add(self.age()) < 2
        })
    }

    fn date(&self, name: HeaderName) -> Option<SystemTime> {
        httpdate::parse_http_date(self.headers.get(name)?.to_str().ok()?).ok()
    }

    /// For how many seconds caches have held it. nginx does not say, which reads as 0.
    pub(crate) fn age(&self) -> u64 {
        let age = self.headers.get(header::AGE);
        age.and_then(|age| number(age.as_bytes())).unwrap_or(0)
    }
}

/// Whether these are the headers of a stream of server-sent events.
pub fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE);
    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}

/// The elements of a comma-separated header, over all its lines.
pub fn elements<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let lines = headers.get_all(name).into_iter();
    lines
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
}

/// Whether `Cache-Control` has this directive.
pub(crate) fn has_directive(headers: &HeaderMap, word: &str) -> bool {
    elements(headers, &header::CACHE_CONTROL)
        .any(|directive| directive.eq_ignore_ascii_case(word.as_bytes()))
}

/// The seconds of `s-maxage`, or else of `max-age`. A malformed number means none at all.
pub(crate) fn max_age(headers: &HeaderMap) -> Option<u64> {
    let seconds = |name: &str| {
        elements(headers, &header::CACHE_CONTROL).find_map(|directive| {
            let (start, value) = directive.split_at_checked(name.len())?;
            let quoted = value
                .strip_prefix(b"\"")
                .and_then(|v| v.strip_suffix(b"\""));
            start
                .eq_ignore_ascii_case(name.as_bytes())
                .then(|| number(quoted.unwrap_or(value)).unwrap_or(0))
        })
    };
    seconds("s-maxage=").or_else(|| seconds("max-age="))
}

/// A decimal number. One that is too large reads as the largest.
pub(crate) fn number(digits: &[u8]) -> Option<u64> {
    let add = |sum: u64, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, add))
}
