//! Stripes: a large object is read in aligned ranges, each a content with an owner of its own.
//!
//! ```text
//! request ─► Read ─► the first stripe's response ─► Opening ─► Download ─► a Piece for each stripe
//!                                                      └─ Fallback: the request goes as it came
//! ```
//!
//! Every read begins at the first stripe, which has the URL's ordinary owner. That gives a small object
//! in one request, and gives all ranges of a large one the same version to be held against.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

mod download;
mod layout;
mod memory;
pub mod purge;
mod range;
mod read;
mod retry;
mod window;

pub use download::{Download, Piece};
use layout::Ack;
pub use layout::{Evidence, Observation, SliceMismatch, Watch};
pub(crate) use layout::{Evidences, Layouts};
pub(crate) use memory::Memory;
pub use read::{Opening, Read};
pub use retry::{Next, Retries, Trouble};
pub use window::Window;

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

/// Why a request is not served in stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    /// The response to a range is a 200, or another range.
    NoRanges,
    /// The response has a `Content-Encoding`.
    Compressed,
    /// Neither a strong ETag nor `Last-Modified` tells versions apart.
    NoValidator,
    /// The request has several ranges, or one that is malformed.
    SeveralRanges,
    /// The request's signature covers its `Range`.
    SignedRange,
    /// Its stripes are not of one version, however often they are fetched.
    Unsteady,
    /// It is HTML or XML from Varnish, and so may have ESI tags.
    Markup,
    /// A link in the same folder has worked for its first stripe alone.
    SingleUse,
}

impl Fallback {
    /// Their words in labels, in the variants' order.
    pub const NAMES: [&str; 8] = [
        "no_ranges",
        "compressed",
        "no_validator",
        "several_ranges",
        "signed_range",
        "unsteady",
        "markup",
        "single_use",
    ];
}
