//! The bytes that a client gets, and whether a response may be a part of them.

use std::ops::Range;

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::range::{Part, content_length, text};
use super::{Trouble, extent};
use crate::{hash, response::elements};

/// Some bytes of one version of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Download {
    /// Never empty.
    pub bytes: Range<u64>,
    pub(super) size: u64,
    pub(super) length: u64,
    /// The hash of its validator.
    pub(super) version: u64,
    /// Whether the client has asked for a range.
    pub(super) is_partial: bool,
    /// Whether the caches serve a part of a stripe from the stripe that they store.
    pub(super) takes_any_range: bool,
    /// Whether the cache did not store the first stripe.
    pub(super) is_private: bool,
}

/// The bytes of a download that lie in one stripe.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// The stripe's number.
    pub index: u64,
    /// Their places in the object.
    pub bytes: Range<u64>,
}

impl Download {
    /// Whether the object has more than one stripe.
    pub fn is_striped(&self) -> bool {
        self.length > self.size
    }

    /// Whether it has all of the object's bytes.
    pub fn is_whole(&self) -> bool {
        self.bytes == (0..self.length)
    }

    /// Whether a later stripe's status shows that its link worked only once. A stored object that is not
    /// found has simply been deleted.
    pub fn is_spent(&self, status: StatusCode) -> bool {
        match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => true,
            StatusCode::RANGE_NOT_SATISFIABLE => false,
            _ => status.is_client_error() && self.is_private,
        }
    }

    /// Stands for its version.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The piece that begins at this byte, or `None` at the end.
    pub fn piece_at(&self, start: u64) -> Option<Piece> {
        let index = start / self.size;
        let bytes = start..extent(self.size, index).end.min(self.bytes.end);
        (!bytes.is_empty()).then_some(Piece { index, bytes })
    }

    /// The range to ask a member for. Any other than the whole stripe is another object to a cache
    /// that has `Range` in its key.
    pub fn range_for(&self, piece: &Piece) -> Range<u64> {
        match self.takes_any_range {
            true => piece.bytes.clone(),
            false => extent(self.size, piece.index),
        }
    }

    /// How many bytes of a response come before `piece`, if it has that piece in this version.
    pub fn check(
        &self,
        piece: &Piece,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> Result<u64, Trouble> {
        match status {
            StatusCode::PARTIAL_CONTENT if !is_encoded(headers) => {}
            // The object has gone, or has become shorter.
            StatusCode::NOT_FOUND | StatusCode::GONE | StatusCode::RANGE_NOT_SATISFIABLE => {
                return Err(Trouble::OtherVersion);
            }
            _ => return Err(Trouble::Unusable),
        }
        let Part { bytes, length } = Part::of(headers).ok_or(Trouble::Unusable)?;
        if (length, version_of(headers)) != (self.length, Some(self.version)) {
            return Err(Trouble::OtherVersion);
        }
        let has_all = bytes.start <= piece.bytes.start && piece.bytes.end <= bytes.end;
        (has_all.then(|| piece.bytes.start - bytes.start)).ok_or(Trouble::Unusable)
    }

    /// Whether a response that is no stripe of this version may be of the same bytes all the same, as from
    /// an origin whose replicas differ in their ETags, or that has ignored or refused a range. Only a
    /// client that gets the whole object has no other bytes of it, which might differ.
    pub fn may_have_same_bytes(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        let is_as_long = Part::of(headers).is_some_and(|part| part.length == self.length);
        let is_refused = status == StatusCode::RANGE_NOT_SATISFIABLE
            && (headers.get(header::CONTENT_RANGE))
                .is_none_or(|range| range == &format!("bytes */{}", self.length));
        !self.is_partial && (status == StatusCode::OK || is_as_long || is_refused)
    }

    /// Whether a response to the client's own request has as many bytes as the download.
    pub fn fits(&self, status: StatusCode, headers: &HeaderMap) -> bool {
        status == StatusCode::OK
            && content_length(headers) == Some(self.length)
            && !is_encoded(headers)
    }

    /// Turns the headers of a stripe into the client's, and gives its status.
    pub fn respond(&self, headers: &mut HeaderMap) -> StatusCode {
        let Range { start, end } = self.bytes;
        if self.is_striped() || !self.is_whole() {
            // These are of the stripe's bytes.
            for name in ["content-md5", "content-digest"] {
                headers.remove(name);
            }
        }
        headers.insert(header::CONTENT_LENGTH, (end - start).into());
        if self.is_partial {
            let range = format!("bytes {start}-{}/{}", end - 1, self.length);
            headers.insert(header::CONTENT_RANGE, text(range));
            return StatusCode::PARTIAL_CONTENT;
        }
        headers.remove(header::CONTENT_RANGE);
        // nginx leaves it out of a 206.
        (headers.entry(header::ACCEPT_RANGES)).or_insert(HeaderValue::from_static("bytes"));
        StatusCode::OK
    }
}

/// The hash of a validator that covers every byte, as a weak ETag does not.
pub(super) fn version_of(headers: &HeaderMap) -> Option<u64> {
    let validator = match headers.get(header::ETAG) {
        Some(tag) => Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/")),
        None => headers.get(header::LAST_MODIFIED),
    };
    validator.map(|value| hash::bytes(value.as_bytes(), 0))
}

pub(super) fn is_encoded(headers: &HeaderMap) -> bool {
    elements(headers, &header::CONTENT_ENCODING)
        .any(|coding| !coding.eq_ignore_ascii_case(b"identity"))
}
