//! What one request to the origin shows by itself, and the usual suspects among its parts.

use http::{HeaderMap, StatusCode, header};

use super::sample::varies_by;
use crate::key::{parameters, split_target, without_port};
use crate::signal::storable;
use crate::{RequestKind, Response, hash};

/// How parameters begin that only a page's scripts read.
const TRACKERS: [&str; 20] = [
    "utm_", "gclid", "gclsrc", "gbraid", "wbraid", "gad_", "dclid", "fbclid", "msclkid", "ttclid",
    "twclid", "yclid", "srsltid", "igshid", "mc_cid", "mc_eid", "mtm_", "_ga", "_gl", "_hs",
];

/// Likewise, cookies.
const ANALYTICS: [&str; 16] = [
    "_ga", "_gid", "_gcl", "__utm", "__gads", "_fbp", "_fbc", "_hj", "_pk_", "_uet", "_clck",
    "_clsk", "_ttp", "__hs", "ajs_", "Optanon",
];

/// Nearly every visitor has a value of their own for these.
const WIDE: [&str; 2] = ["user-agent", "referer"];

/// A parameter, cookie or header with one of these in its name may say who can have the response.
const CREDENTIALS: [&str; 16] = [
    "sig",
    "token",
    "key",
    "auth",
    "expire",
    "policy",
    "credential",
    "hmac",
    "hash",
    "md5",
    "secret",
    "sess",
    "login",
    "logged",
    "user_id",
    "origin",
];

/// A shorter body, such as an empty list, is equal by chance.
const TELLING_BYTES: usize = 256;

/// A request that has reached the origin.
pub struct Fetch<'a> {
    /// Its `Host`.
    pub host: &'a [u8],
    /// Its path and query.
    pub target: &'a str,
    /// Its headers.
    pub asked: &'a HeaderMap,
    /// Its kind.
    pub kind: RequestKind,
    /// What came back.
    pub response: &'a Response<'a>,
    /// As much of its body as has come.
    pub start: &'a [u8],
}

/// A parameter with no `=` is all value, and so is one that only ends in it, as Base64 does.
pub(super) fn name(pair: &str) -> Option<&str> {
    let (name, value) = pair.split_once('=')?;
    (!value.trim_start_matches('=').is_empty()).then_some(name)
}

pub(super) fn is_tracker(pair: &&str) -> bool {
    TRACKERS.iter().any(|it| pair.starts_with(it))
}

pub(super) fn is_credential(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    CREDENTIALS.iter().any(|it| name.contains(it))
}

impl Fetch<'_> {
    pub(super) fn parameters(&self) -> impl Iterator<Item = &str> {
        parameters(split_target(self.target).1)
    }

    pub(super) fn cookies(&self) -> impl Iterator<Item = &str> {
        let lines = self.asked.get_all(header::COOKIE).into_iter();
        let pairs = lines.flat_map(|it| it.to_str().unwrap_or("?=?").split(';'));
        pairs.filter_map(|it| name(it.trim()))
    }

    pub(super) fn has_only_analytics(&self) -> bool {
        (self.cookies()).all(|name| ANALYTICS.iter().any(|it| name.starts_with(it)))
    }

    /// The headers in its `Vary` that split an object for no reason.
    pub(super) fn wide_headers(&self) -> impl Iterator<Item = &str> {
        varies_by(self.response.headers).filter(|name| {
            WIDE.iter().any(|it| it.eq_ignore_ascii_case(name))
                || (name.eq_ignore_ascii_case("cookie") && self.has_only_analytics())
        })
    }

    /// Whether only a cookie, or a rule of the cache's, could keep it from being stored.
    pub(super) fn is_public(&self) -> bool {
        !self.asked.contains_key(header::AUTHORIZATION)
            && storable(self.response.status, self.response.headers)
    }

    /// Of its URL, less the trackers.
    pub(super) fn page_key(&self) -> u64 {
        let rest = self.parameters().filter(|it| !is_tracker(it));
        let seed = hash::bytes(without_port(self.host), 0);
        (rest.chain([split_target(self.target).0]))
            .fold(seed, |seed, it| hash::bytes(it.as_bytes(), seed))
    }

    /// What two equal responses have in common. Some sites give every page the same `ETag`.
    pub(super) fn content(&self) -> Option<u64> {
        let line = |name| Some(self.response.headers.get(name)?.as_bytes());
        let parts = match self.response.body {
            Some(body) => [body, line(header::CONTENT_TYPE).unwrap_or_default()],
            None => [line(header::ETAG)?, line(header::CONTENT_LENGTH)?],
        };
        let start = hash::bytes(self.start.get(..TELLING_BYTES)?, 0);
        (self.response.status == StatusCode::OK)
            .then(|| parts.iter().fold(start, |seed, it| hash::bytes(it, seed)))
    }
}
