//! The headers `Range` and `Content-Range`, by RFC 9110, section 14.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, header};

use crate::response::number;

/// The one range that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    /// The first byte and the last.
    Span(u64, u64),
    /// So many at the end.
    Suffix(u64),
}

impl Wanted {
    /// `None` for several ranges, another unit, or nonsense.
    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let (unit, span) = split(value, b'=')?;
        unit.eq_ignore_ascii_case(b"bytes").then_some(())?;
        match split(span.trim_ascii(), b'-')? {
            ([], length) => number(length).map(Self::Suffix),
            (first, []) => Some(Self::Span(number(first)?, u64::MAX)),
            (first, last) => {
                let first = number(first)?;
                let last = number(last)?;
                (first <= last).then_some(Self::Span(first, last))
            }
        }
    }

    /// Its bytes in an object of this length. They are none if it cannot be satisfied.
    pub(super) fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::Span(first, last) => first..last.saturating_add(1).min(length),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        }
    }
}

/// What a 206 holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Part {
    pub(super) bytes: Range<u64>,
    /// Of the whole object.
    pub(super) length: u64,
}

impl Part {
    /// `None` unless the headers name one range of an object of known length, and agree on its size. With
    /// no `Content-Length` a cache may be changing the body, which only the whole object can bear.
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let part = Self::parse(headers.get(header::CONTENT_RANGE)?.as_bytes())?;
        let size = part.bytes.end - part.bytes.start;
        (content_length(headers).unwrap_or(part.length) == size).then_some(part)
    }

    /// Reads a value of `Content-Range`.
    pub(super) fn parse(value: &[u8]) -> Option<Self> {
        let (span, length) = split(value.strip_prefix(b"bytes ")?, b'/')?;
        let (first, last) = split(span, b'-')?;
        let first = number(first)?;
        let last = number(last)?;
        let length = number(length)?;
        (first <= last && last < length).then(|| Self {
            bytes: first..last + 1,
            length,
        })
    }
}

pub(super) fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(headers.get(header::CONTENT_LENGTH)?.as_bytes())
}

/// A header's value, from text that was made here.
pub(super) fn text(text: String) -> HeaderValue {
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

fn split(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    let place = memchr::memchr(at, text)?;
    Some((&text[..place], &text[place + 1..]))
}
