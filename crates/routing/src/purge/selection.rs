//! What a purge is for, as far as its request shows.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::request::VOLATILE;
use crate::fill::{Blob, RequestHead, Url};
use crate::settings::Purge;

/// The headers that give a response's tags, and name them in a purge.
pub const TAG_HEADERS: [&str; 9] = [
    "cache-tag",
    "cache-tags",
    "purge-cache-tags",
    "surrogate-key",
    "x-cache-tags",
    "x-magento-tags",
    "x-magento-tags-pattern",
    "xkey",
    "xkey-purge",
];

/// No cache's rules take what to purge from a header whose name starts so.
const ORDINARY: [&str; 11] = [
    "accept",
    "authorization",
    "connection",
    "content-",
    "cookie",
    "hitlane-",
    "host",
    "keep-alive",
    "user-agent",
    "x-forwarded-",
    "x-real-ip",
];

/// What stands for every tag.
const ALL_TAGS: &[u8] = b".*";

/// The objects that a purge names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Selection {
    /// What nginx's agent takes it for.
    pub scope: Scope,
    /// Whether a cache's own rules could take it for anything else.
    is_open: bool,
}

/// A kind of purge.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// One URL, with its variants and stripes.
    Url(Url),
    /// Every URL of a site that starts so. The purge's target ends with `*`.
    Prefix(Url),
    /// Every object that has one of these.
    Tags(Vec<Blob>),
    /// It is a ban by a rule that only the user's configuration knows.
    Unknown,
}

impl Selection {
    /// Reads a purge's head.
    pub fn of(purge: &RequestHead, settings: &Purge) -> Self {
        let whole = purge.target();
        let after = |prefix: &String| whole.strip_prefix(prefix.trim_end_matches('/').as_bytes());
        let mut rests = settings.paths.iter().filter_map(after);
        let target = rests.find(|rest| rest.starts_with(b"/")).unwrap_or(whole);
        let is_ordinary = |name: &[u8]| {
            let name = name.to_ascii_lowercase();
            (ORDINARY.iter().chain(&VOLATILE)).any(|start| name.starts_with(start.as_bytes()))
        };
        let has_more = purge.values(b"content-length").any(|it| it != b"0")
            || !purge.headers().all(|(name, _)| is_ordinary(name));
        let is_ban = purge.method() != b"PURGE" && target == whole;
        let tags = split_tags(
            TAG_HEADERS
                .iter()
                .flat_map(|name| purge.values(name.as_bytes())),
        );
        let prefix = (target.strip_suffix(b".*").or(target.strip_suffix(b"*")))
            .map(|start| Url::new(purge.host(), start));
        let scope = match prefix {
            _ if !tags.is_empty() => Scope::Tags(tags),
            Some(prefix) => Scope::Prefix(prefix),
            None if is_ban && has_more => Scope::Unknown,
            None => Scope::Url(Url::new(purge.host(), target)),
        };
        let is_pattern = target.iter().any(|byte| b"^$*+|()[]\\".contains(byte));
        Self {
            scope,
            is_open: has_more || is_ban || is_pattern,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        match &self.scope {
            Scope::Url(url) | Scope::Prefix(url) => url.host.len() + url.target.len(),
            Scope::Tags(tags) => tags.iter().map(|it| it.len() + 8).sum(),
            Scope::Unknown => 0,
        }
    }

    /// Whether any cache could take it to cover an object with this [`Url::path`].
    pub fn may_cover(&self, path: &[u8]) -> bool {
        self.is_open || self.covers(path, &[])
    }

    /// Whether it names an object with this path and these tags. Some rules take any URL for a prefix.
    pub fn covers(&self, path: &[u8], tags: &[Blob]) -> bool {
        match &self.scope {
            Scope::Url(url) | Scope::Prefix(url) => path.starts_with(&url.path()),
            Scope::Tags(named) => has_any(tags, named),
            Scope::Unknown => true,
        }
    }
}

/// A response's tags.
pub fn tags_of(headers: &HeaderMap) -> Vec<Blob> {
    let lines = TAG_HEADERS.iter().flat_map(|name| headers.get_all(*name));
    split_tags(lines.map(|line| line.as_bytes()))
}

/// Whether an object with `tags` is among those that a purge has `named`.
pub fn has_any(tags: &[Blob], named: &[Blob]) -> bool {
    (named.iter()).any(|it| **it == *ALL_TAGS || tags.contains(it))
}

/// This also takes the tags out of the patterns that Magento, Drupal and FOSHttpCache make of them.
fn split_tags<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Vec<Blob> {
    let words = lines.flat_map(|line| line.split(|byte| b" \t,|()^$".contains(byte)));
    let unescaped = |word: &[u8]| Blob(word.iter().copied().filter(|&it| it != b'\\').collect());
    words.filter(|it| !it.is_empty()).map(unescaped).collect()
}
