//! Reads what a member says of a raw object, and readies that for the member that asked.
//!
//! A raw object is one as it is stored, before any step of delivery. A response is taken for one only
//! if it has [`ACK`], which the configuration from `hitlane cache-config` adds.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};

use super::{HEADER, Outcome};
use crate::response::{elements, max_age, number};

/// `varnish HITS TTL GRACE KEEP ESI UNCACHEABLE STREAMING HASH`, `nginx STATUS VALID keyed`, or
/// `miss`. An nginx that lacks the last word has looked up a key of its own making.
pub const ACK: HeaderName = HeaderName::from_static("hitlane-fill-raw");

const X_VARNISH: HeaderName = HeaderName::from_static("x-varnish");
const ACCEL_EXPIRES: HeaderName = HeaderName::from_static("x-accel-expires");

/// The seconds that a copy's lifetime is cut by, for its time on the way.
const IN_TRANSIT: f64 = 0.05;

/// Varnish finds an object only if it was fresh at its birth for some time, however short.
const LEAST_LIFETIME: f64 = 0.001;

/// Three thousand years. Varnish reads a duration of over twelve digits as none.
const MAX_SECONDS: f64 = 1e11;

/// nginx takes header lines of up to 8 KiB.
const MAX_KEY: usize = 8000;

/// The member that wants an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker<'a> {
    /// Varnish, with the hash that it will store the object under.
    Varnish(&'a str),
    /// nginx, with the key that it will store the object under.
    Nginx(NginxKey<'a>),
}

/// A value of `proxy_cache_key`, as nginx passes it on: `ID KEY ID`.
///
/// nginx escapes nothing in a header, so a client can put a line break in a key that has `$uri`. The
/// part before that could be another visitor's key. No client knows the request's id, so a line that
/// ends as it began is whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NginxKey<'a>(&'a [u8]);

impl<'a> NginxKey<'a> {
    /// `None` if a line is not whole, or is more than another nginx is sure to take.
    pub fn new(line: &'a [u8]) -> Option<Self> {
        let (id, rest) = line.split_at(memchr::memchr(b' ', line)?);
        let key = rest
            .strip_prefix(b" ")?
            .strip_suffix(id)?
            .strip_suffix(b" ")?;
        (1..=MAX_KEY).contains(&key.len()).then_some(Self(line))
    }

    /// The line, for the nginx that is to look it up.
    pub fn line(self) -> &'a [u8] {
        self.0
    }
}

/// A response that the asker may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    /// Whether it was held, or fetched for this request.
    pub outcome: Outcome,
    /// Whether its body comes at the origin's pace.
    pub is_streaming: bool,
    /// Whether the asker will store it. If not, it was fetched for this one client.
    pub is_storable: bool,
    /// Whether it is one of several variants, beside those of its encoding and its stripes.
    pub varies: bool,
}

/// Why a response is not passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    /// The member does not hold the object.
    #[error("it does not hold the object")]
    Miss,
    /// The member is not set up as the asker is.
    #[error("it gives no raw objects of this kind of cache: see `hitlane cache-config`")]
    Unacknowledged,
    /// The member would not have given the asker's client this object.
    #[error("it stores this request under another hash")]
    OtherKey,
    /// A copy could outlive it.
    #[error("the object's lifetime is not known")]
    NoLifetime,
}

/// Turns the headers of a member's response into those that `asker` is to store.
pub fn adopt(
    asker: Asker<'_>,
    status: StatusCode,
    headers: &mut HeaderMap,
    now: SystemTime,
) -> Result<Object, Unusable> {
    let ack = headers.remove(ACK).ok_or(Unusable::Unacknowledged)?;
    let words: Vec<_> = ack.to_str().unwrap_or_default().split(' ').collect();
    let object = match (asker, &words[..]) {
        (_, ["miss"]) => Err(Unusable::Miss),
        (Asker::Varnish(key), ["varnish", facts @ .., hash]) if key == *hash => {
            from_varnish(facts, headers)
        }
        (Asker::Varnish(_), ["varnish", ..]) => Err(Unusable::OtherKey),
        (Asker::Nginx(_), ["nginx", "HIT", valid, "keyed"]) => {
            from_nginx(valid, status, headers, now)
        }
        (Asker::Nginx(_), ["nginx", status, _, "keyed"]) if !status.is_empty() => {
            Err(Unusable::Miss)
        }
        _ => Err(Unusable::Unacknowledged),
    }?;
    headers.insert(HEADER, HeaderValue::from_static(object.outcome.as_str()));
    Ok(object)
}

fn from_varnish(facts: &[&str], headers: &mut HeaderMap) -> Result<Object, Unusable> {
    let &[hits, ttl, grace, keep, esi, uncacheable, streaming] = facts else {
        return Err(Unusable::Unacknowledged);
    };
    let seconds = |text: &str| {
        let seconds = text.parse::<f64>().ok().filter(|it| it.is_finite());
        (seconds.map(|it| it.clamp(-MAX_SECONDS, MAX_SECONDS))).ok_or(Unusable::Unacknowledged)
    };
    // An object in grace has a TTL below zero, down to its age. What is overdrawn comes out of the next.
    let age = headers
        .get(header::AGE)
        .and_then(|age| number(age.as_bytes()));
    let left = seconds(ttl)? - IN_TRANSIT;
    let ttl = left.max(LEAST_LIFETIME - age.unwrap_or(0) as f64);
    let grace = seconds(grace)? + left - ttl;
    let keep = seconds(keep)? + grace.min(0.0);
    let [grace, keep] = [grace, keep].map(|seconds| seconds.max(0.0));
    let esi = esi == "true";
    let uncacheable = uncacheable != "false";
    let terms = format!(
        "ttl={ttl:.3}s grace={grace:.3}s keep={keep:.3}s esi={esi} uncacheable={uncacheable}"
    );
    let terms = HeaderValue::try_from(terms).map_err(|_| Unusable::Unacknowledged)?;
    headers.insert(ACK, terms);
    // Delivery adds these before any VCL runs, and the asker will add its own.
    drop_last(headers, X_VARNISH);
    drop_last(headers, header::VIA);
    Ok(Object {
        outcome: match hits {
            "0" => Outcome::Fetched,
            _ => Outcome::Filled,
        },
        is_streaming: streaming == "true",
        is_storable: !uncacheable,
        varies: varies(headers),
    })
}

fn varies(headers: &HeaderMap) -> bool {
    let is_settled = |name: &[u8]| {
        name.eq_ignore_ascii_case(b"accept-encoding")
            || name.eq_ignore_ascii_case(b"hitlane-stripe")
    };
    !elements(headers, &header::VARY).all(is_settled)
}

/// Removes the last element of a list.
fn drop_last(headers: &mut HeaderMap, name: HeaderName) {
    let mut lines: Vec<_> = headers.get_all(&name).iter().cloned().collect();
    let rest = lines.pop().and_then(|last| {
        let comma = memchr::memrchr(b',', last.as_bytes())?;
        HeaderValue::from_bytes(&last.as_bytes()[..comma]).ok()
    });
    headers.remove(&name);
    for line in lines.into_iter().chain(rest) {
        headers.append(&name, line);
    }
}

/// nginx does not say when an object expires, so that is worked out as nginx did, from the origin's
/// `Date`. `valid` are the seconds of `proxy_cache_valid`, or 0. After `=`, nginx goes by nothing else.
fn from_nginx(
    valid: &str,
    status: StatusCode,
    headers: &mut HeaderMap,
    now: SystemTime,
) -> Result<Object, Unusable> {
    let seconds = |time: SystemTime| {
        let since = time.duration_since(SystemTime::UNIX_EPOCH);
        since.unwrap_or(Duration::ZERO).as_secs()
    };
    let date = |name| {
        let text = headers.get(name)?.to_str().ok()?;
        httpdate::parse_http_date(text).ok().map(seconds)
    };
    let now = seconds(now);
    let after = |lifetime: u64| Some(date(header::DATE)?.min(now).saturating_add(lifetime));
    let is_only = valid.starts_with('=');
    let valid = valid.trim_start_matches('=');
    let by_default =
        number(valid.as_bytes()).filter(|&valid| valid > 0 && matches!(status.as_u16(), 200 | 206));
    let expires = match headers.get(ACCEL_EXPIRES).map(HeaderValue::as_bytes) {
        Some([b'@', moment @ ..]) => number(moment),
        Some(lifetime) => number(lifetime).and_then(after),
        None if is_only => by_default.and_then(after),
        None => match max_age(headers) {
            Some(lifetime) => after(lifetime),
            None => date(header::EXPIRES).or_else(|| after(by_default?)),
        },
    };
    // It is a hit, so a time in the past shows that nginx has gone by something else.
    let expires = (expires.filter(|&expires| expires >= now)).ok_or(Unusable::NoLifetime)?;
    let value = HeaderValue::try_from(format!("@{expires}")).map_err(|_| Unusable::NoLifetime)?;
    headers.insert(ACCEL_EXPIRES, value);
    Ok(Object {
        outcome: Outcome::Filled,
        is_streaming: false,
        is_storable: true,
        varies: varies(headers),
    })
}
