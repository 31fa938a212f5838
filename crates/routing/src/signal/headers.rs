//! The headers by which Varnish numbers its requests.

use http::{HeaderMap, HeaderName};

pub(super) static X_VARNISH: HeaderName = HeaderName::from_static("x-varnish");

pub(super) static X_VINYL: HeaderName = HeaderName::from_static("x-vinyl");

pub(super) fn last<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    headers
        .get_all(name)
        .iter()
        .next_back()
        .map(|line| line.as_bytes())
}
