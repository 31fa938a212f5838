//! The headers by which Varnish numbers its requests.

use http::{HeaderMap, HeaderName};

pub(super) static X_VARNISH: HeaderName = HeaderName::from_static("x-varnish");

pub(super) static X_VINYL: HeaderName = HeaderName::from_static("x-vinyl");

/// Whether a response has passed through Varnish, under either of its names.
pub(crate) fn has_passed_varnish(headers: &HeaderMap) -> bool {
    headers.contains_key(&X_VARNISH) || headers.contains_key(&X_VINYL)
}

pub(super) fn last<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    headers
        .get_all(name)
        .iter()
        .next_back()
        .map(|line| line.as_bytes())
}
