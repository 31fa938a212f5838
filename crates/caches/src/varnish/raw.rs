//! Reads what Varnish says to its agent, and readies a raw object for the member that asked.
//!
//! A raw object is one as it is stored, before any step of delivery.

use hitlane_routing::fill::note::{STORED, Stored};
use hitlane_routing::fill::{HEADER, Outcome};
use hitlane_routing::{MemberId, Millis, response::elements};
use http::{HeaderMap, HeaderName, HeaderValue, header};

/// On every response to the agent. For a raw object it is `varnish HITS TTL GRACE KEEP ESI UNCACHEABLE
/// STREAMING HASH`, and otherwise a [`Said`].
pub const ACK: HeaderName = HeaderName::from_static("hitlane-fill-raw");

const X_VARNISH: HeaderName = HeaderName::from_static("x-varnish");

/// The seconds that a copy's lifetime is cut by, for its time on the way.
const IN_TRANSIT: f64 = 0.05;

/// Varnish finds an object only if it was fresh at its birth for some time, however short.
const LEAST_LIFETIME: f64 = 0.001;

/// Three thousand years. Varnish reads a duration of over twelve digits as none.
const MAX_SECONDS: f64 = 1e11;

/// What has come of a request that gives no object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Said {
    /// It holds none, or the user's rules do not look one up.
    Miss,
    /// It held the object. One from before this configuration says nothing of itself.
    Held(Option<Stored>),
    /// It has taken the object from its agent.
    Stored(Option<Stored>),
    /// It has purged the hash with this [`Stored::id`].
    Purged(u64),
}

impl Said {
    /// `None` if the configuration has not taken the request for its agent's.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let ack = headers.get(ACK)?.to_str().ok()?;
        let (word, rest) = ack.split_once(' ').unwrap_or((ack, ""));
        match word {
            "miss" => Some(Self::Miss),
            "held" => Some(Self::Held(Stored::read(rest))),
            "stored" => Some(Self::Stored(Stored::read(rest))),
            "purged" => Stored::id_of(rest.as_bytes()).map(Self::Purged),
            _ => None,
        }
    }
}

/// The seconds for which an object that is [`Said::Held`] stays fresh.
pub fn ttl_of(headers: &HeaderMap) -> Option<f64> {
    headers
        .get(ACK)?
        .to_str()
        .ok()?
        .rsplit(' ')
        .nth(1)?
        .parse()
        .ok()
}

/// The ban of every object.
pub const BAN_OF_ALL: &str = "obj.status != 0";

/// The ban of the objects with this [`Stored::id`].
pub fn ban_of(id: u64) -> String {
    let plain = |byte: u8| match byte.is_ascii_alphanumeric() {
        true => char::from(byte),
        false => '.',
    };
    let start = String::from_iter(id.to_be_bytes().map(plain));
    format!("obj.http.Hitlane-Fill-Stored ~ ^:{start}")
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
    /// See [`Stored::stamp`].
    pub stamp: Millis,
}

/// Turns the headers of a response from `source` into those to store under `hash`. `None` if it is no raw
/// object, or if the source stores this request under another hash.
pub fn adopt(hash: &str, source: MemberId, headers: &mut HeaderMap) -> Option<Object> {
    let ack = headers.remove(ACK)?;
    let words: Vec<_> = ack.to_str().ok()?.split(' ').collect();
    let [
        "varnish",
        hits,
        ttl,
        grace,
        keep,
        esi,
        uncacheable,
        streaming,
        held,
    ] = words[..]
    else {
        return None;
    };
    (held == hash).then_some(())?;
    let seconds = |text: &str| {
        let seconds = text.parse::<f64>().ok().filter(|it| it.is_finite());
        seconds.map(|it| it.clamp(-MAX_SECONDS, MAX_SECONDS))
    };
    // An object in grace has a TTL below zero, down to its age. What is overdrawn comes out of the next.
    let age = (headers.get(header::AGE)).and_then(|age| seconds(age.to_str().ok()?));
    let left = seconds(ttl)? - IN_TRANSIT;
    let ttl = left.max(LEAST_LIFETIME - age.unwrap_or(0.0).max(0.0));
    let grace = seconds(grace)? + left - ttl;
    let keep = seconds(keep)? + grace.min(0.0);
    let [grace, keep] = [grace, keep].map(|seconds| seconds.max(0.0));
    let esi = esi == "true";
    let uncacheable = uncacheable != "false";
    let terms = format!(
        "ttl={ttl:.3}s grace={grace:.3}s keep={keep:.3}s esi={esi} uncacheable={uncacheable}"
    );
    let stamp = Stored::of(headers).map_or(0, |it| it.stamp);
    let stored = format!("{hash} {:.3} {}", stamp as f64 / 1000.0, u64::from(source));
    let outcome = match hits {
        "0" => Outcome::Fetched,
        _ => Outcome::Filled,
    };
    headers.insert(ACK, terms.try_into().ok()?);
    headers.insert(STORED, stored.try_into().ok()?);
    headers.insert(HEADER, HeaderValue::from_static(outcome.as_str()));
    // Delivery adds these before any VCL runs, and the asker will add its own.
    drop_last(headers, X_VARNISH);
    drop_last(headers, header::VIA);
    Some(Object {
        outcome,
        is_streaming: streaming == "true",
        is_storable: !uncacheable,
        varies: varies(headers),
        stamp,
    })
}

/// Whether a stored object has no header but those that were `fetched` for this visitor.
pub fn is_own_fetch(stored: &HeaderMap, fetched: &HeaderMap) -> bool {
    let of_delivery = [
        header::ACCEPT_RANGES,
        header::AGE,
        header::CONTENT_LENGTH,
        ACK,
        HEADER,
    ];
    (stored.iter()).all(|(name, line)| {
        of_delivery.contains(name) || fetched.get_all(name).iter().any(|it| it == line)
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
