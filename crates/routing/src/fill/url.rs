//! A URL, as agents compare and index it.

use http::{HeaderMap, StatusCode, Uri, header};
use serde::{Deserialize, Serialize};

use super::Blob;
use crate::{hash, key::without_port};

/// A site and a target. Clients reach one pool through different ports, so it has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Url {
    /// In lower case.
    pub host: Blob,
    /// The path and the query, as they were sent.
    pub target: Blob,
}

impl Url {
    /// `authority` is a request's Host.
    pub fn new(authority: &[u8], target: &[u8]) -> Self {
        Self {
            host: Blob(without_port(authority).to_ascii_lowercase()),
            target: target.into(),
        }
    }

    /// The URLs that a write to this one has outdated, by its response: RFC 9111, section 4.4.
    pub fn outdated(self, status: StatusCode, headers: &HeaderMap) -> Vec<Self> {
        if !status.is_success() && !status.is_redirection() {
            return Vec::new();
        }
        let named = [header::LOCATION, header::CONTENT_LOCATION].map(|name| headers.get(name));
        let others = (named.into_iter().flatten()).filter_map(|it| self.resolve(it.as_bytes()));
        let mut urls: Vec<_> = others.filter(|url| *url != self).collect();
        urls.push(self);
        urls
    }

    /// `None` for a reference to another site.
    fn resolve(&self, reference: &[u8]) -> Option<Self> {
        let reference = reference.split(|&byte| byte == b'#').next()?;
        let start = reference.split(|byte| b"/?".contains(byte)).next()?;
        let path = &self.target[..self.path_length()];
        let target = match reference {
            [b'/', b'/', ..] => return self.resolve(&[b"http:", reference].concat()),
            [b'/', ..] => reference.into(),
            [b'?', ..] => [path, reference].concat(),
            _ if start.ends_with(b":") => {
                let uri = Uri::try_from(reference).ok()?;
                let query = uri.query().map(|it| format!("?{it}")).unwrap_or_default();
                let target = format!("{}{query}", uri.path());
                let url = Self::new(uri.host()?.as_bytes(), target.as_bytes());
                return (url.host == self.host).then_some(url);
            }
            _ => within(parent(path), reference),
        };
        Some(Self::new(&self.host, &target))
    }

    fn path_length(&self) -> usize {
        memchr::memchr(b'?', &self.target).unwrap_or(self.target.len())
    }

    /// What follows the question mark.
    pub fn query(&self) -> &[u8] {
        self.target
            .get(self.path_length() + 1..)
            .unwrap_or_default()
    }

    /// The path, decoded and with no empty or dot segments.
    pub fn path(&self) -> Vec<u8> {
        let encoded = &self.target[..self.path_length()];
        let decoded: Vec<_> = percent_encoding::percent_decode(encoded).collect();
        let mut path = Vec::with_capacity(decoded.len());
        let mut segments = decoded.split(|&byte| byte == b'/').skip(1).peekable();
        while let Some(segment) = segments.next() {
            match segment {
                b".." => path.truncate(memchr::memrchr(b'/', &path).unwrap_or(0)),
                b"" | b"." => {}
                name => {
                    path.push(b'/');
                    path.extend_from_slice(name);
                    continue;
                }
            }
            path.extend(segments.peek().is_none().then_some(b'/'));
        }
        path
    }

    /// The hash of all of it.
    pub fn id(&self) -> u64 {
        hash::bytes(&self.target, hash::bytes(&self.host, 0))
    }

    /// The hash of its target, whose high half depends on the path alone. An index that is sorted by
    /// this has all queries of a path side by side.
    pub fn slot(&self) -> u64 {
        (hash::bytes(&self.path(), 0) << 32) | (hash::bytes(self.query(), 0) >> 32)
    }
}

fn parent(path: &[u8]) -> &[u8] {
    &path[..memchr::memrchr(b'/', path).unwrap_or(0)]
}

/// The target that a relative reference names. `folder` has no slash at its end.
fn within<'a>(mut folder: &'a [u8], mut reference: &'a [u8]) -> Vec<u8> {
    loop {
        (folder, reference) = match reference {
            [b'.', b'/', rest @ ..] => (folder, rest),
            [b'.', b'.', b'/', rest @ ..] => (parent(folder), rest),
            _ => return [folder, b"/", reference].concat(),
        };
    }
}
