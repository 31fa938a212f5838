//! Reads from an answer's headers whether the member held the body.
//!
//! Caches append to these headers, so the last value is that of the cache nearest the client.

use http::{HeaderMap, HeaderName, StatusCode, header};

use crate::settings::Signal;

mod forms;

static X_VARNISH: HeaderName = HeaderName::from_static("x-varnish");
static X_CHECK_CACHEABLE: HeaderName = HeaderName::from_static("x-check-cacheable");

/// What an answer says about the member's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It held the body, be it fresh, stale or revalidated.
    Hit,
    /// It did not.
    Miss,
    /// It held a copy that was too old. That is a miss, but the routing was right.
    Expired,
    /// No cache would have held it.
    Uncacheable,
    /// The answer does not say.
    Unknown,
}

impl Verdict {
    /// The verdict in lower case, for labels and logs.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Expired => "expired",
            Self::Uncacheable => "uncacheable",
            Self::Unknown => "unknown",
        }
    }
}

/// The verdict on a member's answer to a GET or HEAD.
pub fn read(signal: &Signal, status: StatusCode, headers: &HeaderMap) -> Verdict {
    let said = match signal {
        Signal::Auto => detect(headers),
        Signal::CacheStatus => last(headers, &header::CACHE_STATUS).map(forms::cache_status),
        Signal::Varnish => last(headers, &X_VARNISH).map(forms::varnish),
        Signal::Via => last(headers, &header::VIA).and_then(forms::traffic_server),
        Signal::Header(name) => headers
            .get_all(name.as_str())
            .iter()
            .next_back()
            .map(|line| forms::words(line.as_bytes())),
    };
    match said.unwrap_or(Verdict::Unknown) {
        // Most caches say "miss" of an answer that they were never going to store.
        Verdict::Miss | Verdict::Expired if !storable(status, headers) => Verdict::Uncacheable,
        verdict => verdict,
    }
}

/// Caches replay their origin's headers, so this goes from the least to the most often replayed.
fn detect(headers: &HeaderMap) -> Option<Verdict> {
    // One pass costs less than six lookups. Of a header's lines, the last one stays.
    let [mut via, mut varnish, mut standard] = [None; 3];
    let mut words = [None; 3];
    for (name, line) in headers {
        let slot = match name.as_str() {
            "via" => &mut via,
            "x-varnish" => &mut varnish,
            "cache-status" => &mut standard,
            "cf-cache-status" => &mut words[0],
            "x-cache-status" => &mut words[1],
            "x-cache" => &mut words[2],
            _ => continue,
        };
        *slot = Some(line.as_bytes());
    }
    let varnish = || varnish.filter(|_| !via.is_some_and(forms::is_squid));
    via.and_then(forms::traffic_server)
        .or_else(|| varnish().map(forms::varnish))
        .or_else(|| standard.map(forms::cache_status))
        .or_else(|| words.into_iter().flatten().next().map(forms::words))
}

fn last<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a [u8]> {
    headers
        .get_all(name)
        .iter()
        .next_back()
        .map(|line| line.as_bytes())
}

fn storable(status: StatusCode, headers: &HeaderMap) -> bool {
    // The statuses that RFC 9110 lets a cache store unasked, and 304, which stands for one of them.
    let by_status = matches!(
        status.as_u16(),
        200 | 203 | 204 | 206 | 300 | 301 | 304 | 308 | 404 | 405 | 410 | 414 | 501
    );
    let directives = || {
        let lines = headers.get_all(header::CACHE_CONTROL).into_iter();
        lines
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii)
    };
    let says =
        |word: &str| directives().any(|directive| directive.eq_ignore_ascii_case(word.as_bytes()));
    let is_fresh_for = |name: &str| {
        directives().find_map(|directive| {
            let (start, seconds) = directive.split_at_checked(name.len())?;
            start
                .eq_ignore_ascii_case(name.as_bytes())
                .then_some(seconds != b"0")
        })
    };
    is_fresh_for("s-maxage=")
        .or_else(|| is_fresh_for("max-age="))
        .unwrap_or(by_status)
        && !["no-store", "no-cache", "private"].into_iter().any(says)
        && !headers.contains_key(header::SET_COOKIE)
        && last(headers, &header::VARY) != Some(b"*")
        && !last(headers, &X_CHECK_CACHEABLE)
            .is_some_and(|answer| answer.eq_ignore_ascii_case(b"no"))
}
