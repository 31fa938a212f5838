//! The headers of a stripe's request and response. They are a format.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::range::{self, Part, Wanted};

/// On a request, the whole stripe that it is for, as a range. On a response, how the cache stores it:
/// `varnish ...`, or `nginx SLICE_RANGE CONTENT_RANGE`.
pub const HEADER: HeaderName = HeaderName::from_static("hitlane-stripe");

/// [`PLAIN`], [`REFRESH`] or [`MEASURE`].
pub const STEP: HeaderName = HeaderName::from_static("hitlane-stripe-step");

/// Varnish is to deliver the stripe as a 200, which is what its user's rules expect. See [`label`].
pub const PLAIN: HeaderValue = HeaderValue::from_static("plain");

/// The cache is to fetch the stripe again.
pub const REFRESH: HeaderValue = HeaderValue::from_static("refresh");

/// A purge wants the object's length. A cache whose purges need none says 204.
pub const MEASURE: HeaderValue = HeaderValue::from_static("measure");

/// The bytes of stripe number `index`, as if the object had no end.
pub fn extent(size: u64, index: u64) -> Range<u64> {
    let start = index.saturating_mul(size);
    start..start.saturating_add(size)
}

/// The `Range` header for some bytes.
pub fn range_header(bytes: &Range<u64>) -> HeaderValue {
    range::text(format!("bytes={}-{}", bytes.start, bytes.end - 1))
}

/// Makes a 206 of a stripe that Varnish has delivered as a 200. Gives the response's status.
pub fn label(status: StatusCode, headers: &mut HeaderMap) -> StatusCode {
    let is_plain = status == StatusCode::OK && Ack::of(headers) == Some(Ack::Stripes);
    let Some(part) = Ack::slice(headers).filter(|_| is_plain) else {
        return status;
    };
    let first = part.bytes.start;
    let last = part.bytes.end - 1;
    let value = range::text(format!("bytes {first}-{last}/{}", part.length));
    headers.insert(header::CONTENT_RANGE, value);
    StatusCode::PARTIAL_CONTENT
}

/// What a cache says that it stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ack {
    /// Whatever range it is asked for.
    Stripes,
    /// Slices of this size. nginx with no `slice` has 0.
    Slices(u64),
    /// The whole object, as the origin has ignored the range.
    Whole,
    /// Another stripe in this one's place.
    Mixed,
}

impl Ack {
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let ack = headers.get(HEADER)?;
        let mut words = ack.as_bytes().split(|&byte| byte == b' ');
        match (words.next()?, words.next().and_then(Wanted::parse)) {
            _ if ack == "varnish mixed" => Some(Self::Mixed),
            (b"varnish", _) => Some(Self::Stripes),
            (b"nginx", Some(Wanted::Span(first, last))) => Some(match words.next() {
                Some(b"bytes") => Self::Slices((last - first).saturating_add(1)),
                _ => Self::Whole,
            }),
            (b"nginx", _) => Some(Self::Slices(0)),
            _ => None,
        }
    }

    /// The part of the object that the cache has fetched for a response, if that was a range.
    pub(super) fn slice(headers: &HeaderMap) -> Option<Part> {
        Part::parse(Self::content_range(headers)?)
    }

    /// Whether the cache has fetched a range that is not known to be the whole object.
    pub(super) fn is_of_a_part(headers: &HeaderMap) -> bool {
        let is_whole = |part: Part| part.bytes == (0..part.length);
        Self::content_range(headers).is_some_and(|it| !Part::parse(it).is_some_and(is_whole))
    }

    fn content_range(headers: &HeaderMap) -> Option<&[u8]> {
        let ack = headers.get(HEADER)?.as_bytes();
        let rest = ack.splitn(3, |&byte| byte == b' ').nth(2)?;
        (!rest.is_empty()).then_some(rest)
    }
}
