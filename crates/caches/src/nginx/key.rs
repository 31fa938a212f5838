//! The user's `proxy_cache_key`, and what it says of the URL that a key was made from.

use std::str::FromStr;

use hitlane_routing::fill::Url;
use memchr::memmem;

/// These name the agent on a request that has a hint, and the origin on any other.
const OF_THE_UPSTREAM: [&str; 2] = ["proxy_host", "proxy_port"];
const OF_THE_PATH: [&str; 4] = ["request_uri", "hitlane_target", "uri", "document_uri"];
const OF_THE_HOST: [&str; 2] = ["host", "http_host"];
const OF_THE_RANGE: [&str; 2] = ["hitlane_stripe", "slice_range"];

/// An expression that can stand between double quotes in nginx's configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Key {
    text: String,
    parts: Vec<Part>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Variable(String),
}

impl Part {
    fn is(&self, names: &[&str]) -> bool {
        matches!(self, Self::Variable(name) if names.contains(&name.as_str()))
    }

    /// What it is for `url`, if that alone says.
    fn value(&self, url: &Url) -> Option<Vec<u8>> {
        Some(match self {
            Self::Text(text) => text.as_bytes().into(),
            Self::Variable(name) => match name.as_str() {
                "request_uri" | "hitlane_target" => url.target.to_vec(),
                "uri" | "document_uri" => url.path(),
                "args" | "query_string" => url.query().into(),
                "is_args" => Vec::from_iter(url.query().first().map(|_| b'?')),
                _ => return None,
            },
        })
    }
}

impl FromStr for Key {
    type Err = String;

    /// Takes it as it stands in nginx.conf, with any quotes around it and the semicolon after it.
    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let text = text.strip_suffix(';').unwrap_or(text).trim_end();
        let within = |quote: char| text.strip_prefix(quote)?.strip_suffix(quote);
        let text = within('"').or(within('\'')).unwrap_or(text);
        let key = Self {
            text: text.into(),
            parts: parts(text),
        };
        if !text.contains('$') {
            Err(
                "it has no variable: put it in single quotes, so that the shell leaves it alone"
                    .into(),
            )
        } else if text.contains(|it: char| it.is_control() || matches!(it, '"' | '\\')) {
            Err("a key for fill cannot hold a quote, a backslash or a line break".into())
        } else if let Some(name) = OF_THE_UPSTREAM.into_iter().find(|name| key.has(&[name])) {
            Err(format!(
                "${name} changes during a fill: set a proxy_cache_key without it, such as $scheme$host$request_uri"
            ))
        } else {
            Ok(key)
        }
    }
}

fn parts(text: &str) -> Vec<Part> {
    let mut pieces = text.split('$');
    let mut parts = Vec::from_iter(pieces.next().map(|start| Part::Text(start.into())));
    for piece in pieces {
        let is_end = |it: char| !it.is_ascii_alphanumeric() && it != '_';
        let braced = piece.strip_prefix('{').and_then(|it| it.split_once('}'));
        let (name, rest) =
            braced.unwrap_or_else(|| piece.split_at(piece.find(is_end).unwrap_or(piece.len())));
        parts.push(Part::Variable(name.to_ascii_lowercase()));
        parts.push(Part::Text(rest.into()));
    }
    parts.retain(|part| *part != Part::Text(String::new()));
    parts
}

impl Key {
    /// As it was given.
    pub fn text(&self) -> &str {
        &self.text
    }

    fn has(&self, variables: &[&str]) -> bool {
        self.parts.iter().any(|part| part.is(variables))
    }

    /// With stripes, the real key must end with their variable. Without it, a stripe would be a whole object.
    pub fn for_stripes(self) -> Self {
        let text = match self.has(&["hitlane_stripe"]) {
            true => self.text,
            false => self.text + "$hitlane_stripe",
        };
        Self {
            parts: parts(&text),
            text,
        }
    }

    /// Whether nginx stores every object in slices, which only a request for all of it brings along.
    pub fn has_slices(&self) -> bool {
        self.has(&["slice_range"])
    }

    /// Whether a `rewrite` or a `set` can make it differ from the URL that a client has asked for.
    pub fn may_hide_url(&self) -> bool {
        !self.has(&["request_uri"])
    }

    /// The parts before the path, and those from it on. A key that is made elsewhere shows none.
    fn split(&self) -> (&[Part], &[Part]) {
        let place = self.parts.iter().position(|part| part.is(&OF_THE_PATH));
        place.map_or((&[], &[]), |place| self.parts.split_at(place))
    }

    /// A key from its path on.
    pub fn rest<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        let slashes = |part: &Part| match part {
            Part::Text(text) => text.matches('/').count(),
            Part::Variable(_) => 0,
        };
        let skipped = match self.split() {
            (_, []) => {
                2 * usize::from(
                    memmem::find(key, b"://") == memchr::memchr(b':', key) && key.contains(&b':'),
                )
            }
            (before, _) => before.iter().map(slashes).sum(),
        };
        &key[memchr::memchr_iter(b'/', key).nth(skipped).unwrap_or(0)..]
    }

    /// What [`Self::rest`] starts with, in every key of `url`.
    pub fn stem(&self, url: &Url) -> Vec<u8> {
        match self.split().1 {
            [] => url.target.to_vec(),
            tail => (tail.iter().map_while(|it| it.value(url)).flatten()).collect(),
        }
    }

    /// The same for every URL that starts with `prefix`.
    pub fn stem_of_prefix(&self, prefix: &Url) -> Vec<u8> {
        let first = self.split().1.first().and_then(|it| it.value(prefix));
        first.unwrap_or_else(|| prefix.target.to_vec())
    }

    /// How much of a key's rest is its stem. `None` if a variable follows that could pass for more of the URL.
    pub fn stem_length(&self, rest: &[u8]) -> Option<usize> {
        let tail = self.split().1;
        let known = (tail.iter()).take_while(|it| it.value(&Url::default()).is_some());
        match tail.split_at(known.count()) {
            ([], _) => None,
            (_, []) => Some(rest.len()),
            (_, [last]) if last.is(&OF_THE_RANGE) => {
                let range = memmem::rfind(rest, b"bytes=").filter(|&at| {
                    (rest[at + 6..].iter()).all(|it| it.is_ascii_digit() || *it == b'-')
                });
                Some(range.map_or(rest.len(), |at| rest[..at].trim_ascii_end().len()))
            }
            // No target has a space.
            ([first, .., Part::Text(text)], _)
                if first.is(&["request_uri"]) && text.starts_with(' ') =>
            {
                Some((memchr::memchr(b' ', rest)? + text.len()).min(rest.len()))
            }
            _ => None,
        }
    }

    /// Whether a key can be of this site.
    pub fn is_of_site(&self, key: &[u8], host: &[u8]) -> bool {
        let key = key.to_ascii_lowercase();
        let is_whole = |at: usize| at == 0 || key[at - 1] != b'.';
        !self.has(&OF_THE_HOST) || memmem::find_iter(&key, host).any(is_whole)
    }

    /// The URL of a key that holds nothing else, but for a scheme and a method.
    pub fn url(&self, key: &[u8]) -> Option<Url> {
        let ([before @ .., host], [path, after @ ..]) = self.split() else {
            return None;
        };
        let is_plain = host.is(&OF_THE_HOST) && path.is(&["request_uri", "hitlane_target"]);
        let rest = self.rest(key);
        (is_plain && after.iter().all(|it| it.is(&["hitlane_stripe"]))).then_some(())?;
        let mut start = &key[..key.len() - rest.len()];
        for part in before {
            let values: &[&str] = match part {
                Part::Text(text) => &[text],
                _ if part.is(&["scheme"]) => &["https", "http"],
                _ if part.is(&["request_method"]) => &["GET"],
                Part::Variable(_) => &[],
            };
            start = (values.iter()).find_map(|it| start.strip_prefix(it.as_bytes()))?;
        }
        let is_safe = |text: &[u8]| text.iter().all(|&byte| byte > b' ' && byte != 0x7f);
        (is_safe(start) && is_safe(rest)).then(|| Url::new(start, rest))
    }
}
