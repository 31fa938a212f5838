//! From a request to the key that it is routed by.

use http::{HeaderMap, header};
use regex::Regex;
use smallvec::SmallVec;

use crate::hash;
use crate::settings::{Group, KeySettings, Query, SettingsError, compile};

/// The seed of keys that are a bare name: a header's value or a host label.
const NAME_SEED: u64 = 1;

/// What a request is routed by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    /// The unit of routing: a URL, or a group of URLs.
    pub content: u64,
    /// The unit of caching. A second miss on one object tells more than misses on two.
    pub object: u64,
    /// The class of content, for Lyapunov routing: the first is 1, and 0 is everything else.
    pub class: u8,
}

impl Key {
    /// The key of a content that is one object, known by an arbitrary name.
    pub fn of_name(name: &[u8]) -> Self {
        let content = hash::bytes(name, NAME_SEED);
        Self {
            content,
            object: content,
            class: 0,
        }
    }

    /// The key of a DNS label, in any letter case. A pool grouped by host label gives the same
    /// content to every request whose host starts with it.
    pub fn of_label(label: &[u8]) -> Self {
        lower_case(label, Self::of_name)
    }
}

/// A pool's key settings, ready to apply.
#[derive(Debug)]
pub struct KeyRule {
    settings: KeySettings,
    regex: Option<Regex>,
    classes: Vec<String>,
}

impl KeyRule {
    /// Compiles the settings.
    pub fn new(settings: &KeySettings) -> Result<Self, SettingsError> {
        let regex = match &settings.group {
            Some(Group::Regex(pattern)) => Some(compile(pattern)?),
            _ => None,
        };
        Ok(Self {
            settings: settings.clone(),
            regex,
            classes: Vec::new(),
        })
    }

    /// Sorts keys into classes by these path prefixes.
    pub(crate) fn with_classes(self, prefixes: &[String]) -> Self {
        Self {
            classes: prefixes.to_vec(),
            ..self
        }
    }

    /// The key of a request. `authority` is its Host, and `target` its path and query.
    pub fn key(&self, authority: &[u8], target: &str, headers: &HeaderMap) -> Key {
        self.key_and_url(authority, target, headers).0
    }

    /// The key, and the hash of the URL alone.
    #[inline]
    pub(crate) fn key_and_url(
        &self,
        authority: &[u8],
        target: &str,
        headers: &HeaderMap,
    ) -> (Key, u64) {
        let host = without_port(authority);
        let (path, query) = split_target(target);
        let host_hash = lower_case(host, |host| hash::bytes(host, 0));
        let url = hash_url(host_hash, path, parameters(query));

        let seed = if self.settings.ignore_host {
            0
        } else {
            host_hash
        };
        let content = match self.group(host, path, headers) {
            Some(Name::Label(label)) => Key::of_label(label).content,
            Some(Name::Value(value)) => Key::of_name(value).content,
            Some(Name::Path(part)) => hash::bytes(part.as_bytes(), seed),
            None if seed == host_hash && self.settings.query == Query::All => url,
            None => hash_url(
                seed,
                path,
                parameters(query).filter(|pair| self.counts(pair)),
            ),
        };
        // A cache that stores slices misses once on each.
        let range = headers.get(header::RANGE);
        let class = self
            .classes
            .iter()
            .position(|prefix| path.starts_with(prefix));
        let key = Key {
            content,
            class: class.map_or(0, |index| index as u8 + 1),
            object: range.map_or(url, |range| hash::bytes(range.as_bytes(), url)),
        };
        (key, url)
    }

    /// The text that [`Self::key`] makes the content of, for people to read.
    pub fn describe(&self, authority: &[u8], target: &str, headers: &HeaderMap) -> String {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let host = without_port(authority);
        let (path, query) = split_target(target);
        let prefix = if self.settings.ignore_host {
            String::new()
        } else {
            text(host).to_ascii_lowercase()
        };
        match self.group(host, path, headers) {
            Some(Name::Label(label)) => text(label).to_ascii_lowercase(),
            Some(Name::Value(value)) => text(value),
            Some(Name::Path(part)) => prefix + part,
            None => {
                let kept: Vec<_> = parameters(query).filter(|pair| self.counts(pair)).collect();
                let mark = if kept.is_empty() { "" } else { "?" };
                format!("{prefix}{path}{mark}{}", kept.join("&"))
            }
        }
    }

    fn group<'a>(&self, host: &'a [u8], path: &'a str, headers: &'a HeaderMap) -> Option<Name<'a>> {
        match self.settings.group.as_ref()? {
            Group::PathSegments(count) => {
                let (end, _) = path.match_indices('/').nth(usize::from(*count))?;
                Some(Name::Path(&path[..end]))
            }
            Group::Regex(_) => {
                let captures = self.regex.as_ref()?.captures(path)?;
                let first = captures
                    .iter()
                    .skip(1)
                    .flatten()
                    .next()
                    .or(captures.get(0))?;
                (!first.is_empty()).then(|| Name::Path(first.as_str()))
            }
            Group::Header(name) => {
                let value = headers
                    .get(name.as_str())
                    .filter(|value| !value.is_empty())?;
                Some(Name::Value(value.as_bytes()))
            }
            Group::HostLabel => host
                .split(|&byte| byte == b'.')
                .next()
                .filter(|label| !label.is_empty())
                .map(Name::Label),
        }
    }

    fn counts(&self, pair: &str) -> bool {
        let name = pair.split_once('=').map_or(pair, |(name, _)| name);
        let listed = |list: &[String]| {
            list.iter().any(|entry| {
                entry
                    .strip_suffix('*')
                    .map_or(name == entry, |prefix| name.starts_with(prefix))
            })
        };
        match &self.settings.query {
            Query::All => true,
            Query::Ignore(names) => !listed(names),
            Query::Keep(names) => listed(names),
        }
    }
}

/// What a group of URLs is known by.
enum Name<'a> {
    Label(&'a [u8]),
    Value(&'a [u8]),
    Path(&'a str),
}

/// The path and the query.
pub(crate) fn split_target(target: &str) -> (&str, &str) {
    memchr::memchr(b'?', target.as_bytes())
        .map_or((target, ""), |at| (&target[..at], &target[at + 1..]))
}

pub(crate) fn parameters(query: &str) -> impl Iterator<Item = &str> {
    // Most URLs have no query, and setting up a search of nothing is not free.
    let pairs = (!query.is_empty()).then(|| query.split('&'));
    pairs.into_iter().flatten().filter(|pair| !pair.is_empty())
}

/// Hashes piece by piece, so that a setting which drops parameters moves only URLs that have them.
fn hash_url<'a>(seed: u64, path: &str, parameters: impl Iterator<Item = &'a str>) -> u64 {
    parameters.fold(hash::bytes(path.as_bytes(), seed), |seed, pair| {
        hash::bytes(pair.as_bytes(), seed)
    })
}

/// Clients reach one pool through different ports, and must still agree on owners.
pub(crate) fn without_port(authority: &[u8]) -> &[u8] {
    let digits = authority
        .iter()
        .rev()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    authority[..authority.len() - digits]
        .strip_suffix(b":")
        .unwrap_or(authority)
}

fn lower_case<T>(text: &[u8], then: impl FnOnce(&[u8]) -> T) -> T {
    if text.iter().any(u8::is_ascii_uppercase) {
        then(
            &text
                .iter()
                .map(u8::to_ascii_lowercase)
                .collect::<SmallVec<[u8; 256]>>(),
        )
    } else {
        then(text)
    }
}
