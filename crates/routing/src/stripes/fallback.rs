//! Why a read is not served in stripes.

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
