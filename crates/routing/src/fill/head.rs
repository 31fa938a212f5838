//! The head of a request, kept as it was sent so that it can be sent again.

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::{Blob, Url};
use crate::{hash, response::elements, stripes};

/// Caches hash these, or redirect by them, with no word of that in `Vary`.
const OF_THE_SITE: [&str; 5] = [
    "host",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-forwarded-scheme",
];

/// A header with one of these in its name is taken for a credential.
const SECRET: [&str; 9] = [
    "auth",
    "cookie",
    "credential",
    "jwt",
    "key",
    "secret",
    "session",
    "signature",
    "token",
];

const CONDITIONS: [&str; 5] = [
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
];

/// An HTTP/1.1 head, with its blank line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestHead(pub Blob);

impl RequestHead {
    /// A GET with no header but Host.
    pub fn of(url: &Url) -> Self {
        let parts: [&[u8]; 5] = [
            b"GET ",
            &url.target,
            b" HTTP/1.1\r\nHost: ",
            &url.host,
            b"\r\n\r\n",
        ];
        Self(Blob(parts.concat()))
    }

    /// The least GET that finds the object which a request got with these `response` headers. It has
    /// no credential, so it does not find an object that is keyed on one.
    pub fn anonymous(target: &[u8], asked: &HeaderMap, response: &HeaderMap) -> Self {
        let varying = elements(response, &header::VARY).flat_map(str::from_utf8);
        let mut names: Vec<_> = varying.map(str::to_ascii_lowercase).collect();
        names.retain(|name| {
            !SECRET.iter().any(|word| name.contains(word))
                && !CONDITIONS.contains(&name.as_str())
                && !["range", "content-length", "transfer-encoding"].contains(&name.as_str())
                && !name.starts_with("hitlane-")
        });
        names.extend(OF_THE_SITE.map(String::from));
        names.sort_unstable();
        names.dedup();
        let mut bytes = [b"GET ", target, b" HTTP/1.1\r\n"].concat();
        let mut add = |name: &str, value: &[u8]| {
            bytes.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        };
        for name in &names {
            (asked.get_all(name).iter()).for_each(|value| add(name, value.as_bytes()));
        }
        if let Some(stripe) = asked.get(stripes::HEADER) {
            add("range", stripe.as_bytes());
            add(stripes::HEADER.as_str(), stripe.as_bytes());
        }
        bytes.extend(b"\r\n");
        Self(Blob(bytes))
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        let lines = self.0.split_inclusive(|&byte| byte == b'\n');
        lines.skip(1).take_while(|line| *line != b"\r\n")
    }

    fn word(&self, place: usize) -> &[u8] {
        (self.0.split(|&byte| byte == b' ').nth(place)).unwrap_or_default()
    }

    /// Its method.
    pub fn method(&self) -> &[u8] {
        self.word(0)
    }

    /// Its path and query.
    pub fn target(&self) -> &[u8] {
        self.word(1)
    }

    /// Its Host, as it was sent.
    pub fn host(&self) -> &[u8] {
        self.values(b"host").next().unwrap_or_default()
    }

    /// What it asks for.
    pub fn url(&self) -> Url {
        Url::new(self.host(), self.target())
    }

    /// The name and the value of each header line.
    pub fn headers(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.lines().map(split)
    }

    /// The lines of one header.
    pub fn values<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let named = self.headers().filter(|it| it.0.eq_ignore_ascii_case(name));
        named.map(|(_, value)| value)
    }

    /// The range of the stripe that it is for, if it is for one.
    pub fn stripe(&self) -> Option<&[u8]> {
        self.values(b"hitlane-stripe").next()
    }

    /// The hash of what tells it from others with the same [`Url::slot`], variants apart.
    pub fn part(&self) -> u64 {
        let stripe = self.stripe().unwrap_or_default();
        hash::bytes(stripe, self.url().id())
    }

    /// The hash of all of it.
    pub fn id(&self) -> u64 {
        hash::bytes(&self.0, 0)
    }

    /// A GET for the whole object, or the whole stripe, under no condition.
    pub fn for_whole_object(&self) -> Self {
        let range = self.stripe().map(|it| [b"Range: ", it, b"\r\n"].concat());
        let dropped = [&CONDITIONS[..], &["range"]].concat();
        self.rebuilt(self.target(), &dropped, &range.unwrap_or_default())
    }

    /// A GET for another target.
    pub fn for_target(&self, target: &[u8]) -> Self {
        self.rebuilt(target, &[], b"")
    }

    /// A GET that announces no body.
    pub fn without_body(&self) -> Self {
        self.rebuilt(self.target(), &["content-length"], b"")
    }

    /// A GET with `more` lines.
    pub fn with(&self, more: &[u8]) -> Self {
        self.rebuilt(self.target(), &[], more)
    }

    fn rebuilt(&self, target: &[u8], dropped: &[&str], more: &[u8]) -> Self {
        let is_kept = |line: &&[u8]| {
            let name = split(line).0;
            (dropped.iter()).all(|it| !name.eq_ignore_ascii_case(it.as_bytes()))
        };
        let start: [&[u8]; 3] = [b"GET ", target, b" HTTP/1.1\r\n"];
        let all = (start.into_iter().chain(self.lines().filter(is_kept))).chain([more, b"\r\n"]);
        Self(Blob(all.collect::<Vec<_>>().concat()))
    }
}

fn split(line: &[u8]) -> (&[u8], &[u8]) {
    let colon = memchr::memchr(b':', line).unwrap_or(0);
    (&line[..colon], line[colon + 1..].trim_ascii())
}
