//! Keeps the spelling of header names, which [`HeaderMap`] forgets.
//!
//! Heads are written in Title-Case, as most names are spelt, and the others are then put right.
//! hyper's own `preserve_header_case` builds a second map for every head, which adds about 6% to the
//! CPU of a request.

use http::HeaderMap;
use memchr::{memchr, memchr_iter};

/// The room for one head's names, past which they take Title-Case. Each line is compared with all.
const MAX_BYTES: usize = 2 << 10;

/// The names of one head that are not in Title-Case, each after a line feed. Every line with such a
/// name takes its first spelling.
#[derive(Clone, Default)]
pub struct HeaderCaseMap(Vec<u8>);

/// What a byte of a name is in Title-Case, after this other byte.
#[inline]
fn title_case(previous: u8, byte: u8) -> u8 {
    match previous {
        b'-' => byte.to_ascii_uppercase(),
        _ => byte.to_ascii_lowercase(),
    }
}

impl HeaderCaseMap {
    /// Takes in a name as it came.
    #[inline]
    pub fn note(&mut self, name: &[u8]) {
        let mut previous = b'-';
        let is_usual =
            |&byte: &u8| byte == title_case(std::mem::replace(&mut previous, byte), byte);
        if !name.iter().all(is_usual) && self.0.len() + name.len() < MAX_BYTES {
            self.0.reserve(name.len().max(31) + 1);
            self.0.push(b'\n');
            self.0.extend_from_slice(name);
        }
    }

    /// Whether every name is in Title-Case.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.0.split(|&byte| byte == b'\n').skip(1)
    }

    /// Puts the names in a written head right. Its length stays.
    pub fn apply(&self, head: &mut [u8]) {
        if self.is_empty() {
            return;
        }
        let mut rest = head;
        while let Some(end) = memchr(b'\n', rest) {
            rest = &mut rest[end + 1..];
            let is_here = |name: &&[u8]| {
                rest.get(name.len()) == Some(&b':') && rest[..name.len()].eq_ignore_ascii_case(name)
            };
            if let Some(name) = self.names().find(is_here) {
                rest[..name.len()].copy_from_slice(name);
            }
        }
    }

    /// The spellings in the header lines of a head.
    pub fn of(lines: &[u8]) -> Self {
        let mut header_case = Self::default();
        for line in memchr_iter(b'\n', lines).map(|end| &lines[end + 1..]) {
            if let Some(colon) = line.iter().position(|&byte| byte == b':') {
                header_case.note(&line[..colon]);
            }
        }
        header_case
    }

    /// Ends a head with these headers and a blank line.
    pub fn write(&self, headers: &HeaderMap, head: &mut Vec<u8>) {
        for (name, value) in headers {
            let mut previous = b'-';
            let name = name.as_str().bytes();
            head.extend(name.map(|byte| title_case(std::mem::replace(&mut previous, byte), byte)));
            head.extend_from_slice(b": ");
            head.extend_from_slice(value.as_bytes());
            head.extend_from_slice(b"\r\n");
        }
        head.extend_from_slice(b"\r\n");
        self.apply(head);
    }
}
