//! The headers that are about one connection, and go no further.

use hitlane_routing::response::elements;
use http::{HeaderMap, HeaderName, HeaderValue, header};

fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "upgrade"
    )
        // No client may send these, and none needs to see them.
        || name.starts_with("hitlane-fill")
}

/// Removes the headers that are about one connection.
pub(crate) fn remove_hop_by_hop(headers: &mut HeaderMap) {
    remove(headers, is_hop_by_hop);
}

/// Removes the hop-by-hop headers of a client's request, and those that only a sidecar sends for stripes.
pub(crate) fn remove_from_client(headers: &mut HeaderMap) {
    remove(headers, |name| {
        is_hop_by_hop(name) || name.starts_with("hitlane-stripe")
    });
}

#[inline]
fn remove(headers: &mut HeaderMap, is_unwanted: impl Fn(&str) -> bool) {
    // Most heads have few or none, and one pass finds that out sooner than a lookup for each.
    let mut has_options = false;
    let mut has_coding = false;
    let mut others = Vec::new();
    for name in headers.keys() {
        match name.as_str() {
            "connection" => has_options = true,
            "transfer-encoding" => has_coding = true,
            text if is_unwanted(text) => others.push(name.clone()),
            _ => {}
        }
    }
    if has_options {
        remove_options(headers);
    }
    for name in others {
        headers.remove(name);
    }
    // Chunking is undone and redone. Any other coding is still on the body, and must stay named.
    if has_coding {
        headers.remove(header::CONTENT_LENGTH);
        if elements(headers, &header::TRANSFER_ENCODING)
            .all(|coding| coding.eq_ignore_ascii_case(b"chunked"))
        {
            headers.remove(header::TRANSFER_ENCODING);
        }
    }
}

/// Removes `Connection` and the headers that it names.
fn remove_options(headers: &mut HeaderMap) {
    let mut named = Vec::new();
    for option in elements(headers, &header::CONNECTION)
        .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"))
    {
        named.extend(HeaderName::from_bytes(option));
    }
    // Naming these must not change where a request goes or how it is framed, nor hide its path.
    named.retain(|name| {
        !matches!(
            name.as_str(),
            "host" | "content-length" | "transfer-encoding" | "cdn-loop" | "x-forwarded-for"
        )
    });
    for name in named {
        headers.remove(name);
    }
    headers.remove(header::CONNECTION);
}

/// Whether a request's `Upgrade` is meant, and is passed on. One to HTTP/2 or TLS is not: clients offer
/// those on ordinary reads, and through such a tunnel they could purge past a gateway's guard.
pub(crate) fn may_tunnel(headers: &HeaderMap) -> bool {
    let is_http = |protocol: &[u8]| {
        let protocol = protocol.to_ascii_lowercase();
        (["h2", "http", "tls"].iter()).any(|start| protocol.starts_with(start.as_bytes()))
    };
    elements(headers, &header::CONNECTION).any(|option| option.eq_ignore_ascii_case(b"upgrade"))
        && !elements(headers, &header::UPGRADE).any(is_http)
}

/// Whether a 101 switches only to protocols that the request offered.
pub(crate) fn grants_offer(asked: &HeaderMap, granted: &HeaderMap) -> bool {
    let is_offered = |protocol: &[u8]| {
        elements(asked, &header::UPGRADE).any(|offer| offer.eq_ignore_ascii_case(protocol))
    };
    granted.contains_key(header::UPGRADE) && elements(granted, &header::UPGRADE).all(is_offered)
}

/// Puts back the two headers that ask for a tunnel, or grant one.
pub(crate) fn upgrade_to(headers: &mut HeaderMap, protocols: HeaderValue) {
    headers.remove(header::TE);
    headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(header::UPGRADE, protocols);
}
