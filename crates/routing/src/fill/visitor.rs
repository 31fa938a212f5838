//! Keeps what was meant for the visitor who fetched an object from the visitor of a fill.
//!
//! A cache may store a session cookie or a token with an object, and deliver it only on the miss. A
//! fill is a miss too, but somebody else's request fetched the object.

use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::{HEADER, Outcome, raw::ACK};

/// These can differ between a miss and a hit on the object that it stored.
const OF_DELIVERY: [HeaderName; 5] = [
    header::ACCEPT_RANGES,
    header::AGE,
    header::CONTENT_LENGTH,
    ACK,
    HEADER,
];

/// Whether these headers set a cookie, on an object that was fetched for another visitor.
pub fn may_have_foreign_cookie(headers: &HeaderMap) -> bool {
    Outcome::of(headers) == Some(Outcome::Filled) && headers.contains_key(header::SET_COOKIE)
}

/// Removes each stored cookie that the source has not `delivered` to this visitor.
pub fn remove_foreign_cookies(stored: &mut HeaderMap, delivered: &HeaderMap) {
    let cookies = stored.get_all(header::SET_COOKIE).iter();
    let shared = cookies.filter(|cookie| has_line(delivered, &header::SET_COOKIE, cookie));
    let shared: Vec<_> = shared.cloned().collect();
    stored.remove(header::SET_COOKIE);
    for cookie in shared {
        stored.append(header::SET_COOKIE, cookie);
    }
}

/// Whether a stored object has no header but those that were `fetched` for this visitor.
pub fn is_own_fetch(stored: &HeaderMap, fetched: &HeaderMap) -> bool {
    (stored.iter()).all(|(name, line)| OF_DELIVERY.contains(name) || has_line(fetched, name, line))
}

fn has_line(headers: &HeaderMap, name: &HeaderName, line: &HeaderValue) -> bool {
    headers.get_all(name).iter().any(|known| known == line)
}
