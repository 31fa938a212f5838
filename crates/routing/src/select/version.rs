//! Tells whether two responses are of one version of an object.

use std::num::NonZeroU64;

use http::{HeaderValue, StatusCode, header};

use crate::{Response, hash, response::number};

/// How two versions compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Likeness {
    Same,
    Different,
    /// They have too little in common to tell, as a bare 304 and a body have.
    Unknown,
}

/// All that a response shows of its object's version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    /// 200 for a 206 or a 304 too, as they stand for one.
    status: StatusCode,
    /// Whether it was a plain response to a GET, and not a part, a HEAD's or a 304.
    is_whole: bool,
    /// Whether the validator stands for the body. A cache that assembles a page, by ESI or SSI, gives the
    /// template's validator, as a weak one and with no length.
    is_validated: bool,
    /// Whether the validator covers every byte, as a weak ETag does not.
    covers_ranges: bool,
    /// The hash of the ETag, or else of Last-Modified.
    validator: Option<NonZeroU64>,
    digest: Option<NonZeroU64>,
    /// Of the whole object.
    length: Option<u64>,
}

impl Version {
    /// `None` for a response that is about the request and not about the object.
    pub(crate) fn of(response: &Response<'_>, is_head: bool) -> Option<Self> {
        let value = |name| response.headers.get(name).map(HeaderValue::as_bytes);
        let stated_length = || value(header::CONTENT_LENGTH).and_then(number);
        let (status, is_whole, length) = match response.status {
            StatusCode::PRECONDITION_FAILED | StatusCode::RANGE_NOT_SATISFIABLE => return None,
            StatusCode::NOT_MODIFIED => (StatusCode::OK, false, None),
            StatusCode::PARTIAL_CONTENT => {
                let whole = |range: &[u8]| number(range.rsplit(|&byte| byte == b'/').next()?);
                let length = value(header::CONTENT_RANGE).and_then(whole);
                (StatusCode::OK, false, length)
            }
            status if is_head => (status, false, stated_length()),
            status => {
                let counted = response.body.map(|body| body.len() as u64);
                (status, true, counted.or_else(stated_length))
            }
        };
        let etag = value(header::ETAG);
        let modified = value(header::LAST_MODIFIED);
        let is_strong = etag.is_some_and(|etag| !etag.starts_with(b"W/"));
        // A date, or a weak ETag, can stay the same while the bytes change.
        let body = response.body.filter(|_| is_whole && !is_strong);
        let location = value(header::LOCATION).map_or(0, |to| hash::bytes(to, 0));
        let has_length = length.is_some() && (!is_whole || stated_length().is_some());
        let is_dated = etag.is_none() && modified.is_some() && !response.is_just_modified();
        let is_tagged = etag.is_some() && response.status != StatusCode::PARTIAL_CONTENT;
        let mark = |hash: u64| NonZeroU64::MIN | hash;
        Some(Self {
            status,
            is_whole,
            is_validated: is_strong || (has_length && (is_tagged || is_dated)),
            covers_ranges: is_strong || (has_length && is_dated),
            validator: etag.or(modified).map(|text| mark(hash::bytes(text, 0))),
            digest: body.map(|body| mark(hash::bytes(body, location))),
            length,
        })
    }

    pub(crate) fn compare(&self, other: &Self) -> Likeness {
        fn equal<T: PartialEq>(a: Option<T>, b: Option<T>) -> Option<bool> {
            Some(a? == b?)
        }
        let validators = equal(self.validator, other.validator);
        let digests = equal(self.digest, other.digest);
        let lengths = equal(self.length, other.length);
        let both_whole = self.is_whole && other.is_whole;
        if self.status != other.status
            || [validators, digests, lengths].contains(&Some(false))
            || (both_whole && self.has_validator() != other.has_validator())
        {
            Likeness::Different
        } else if digests.is_some()
            || (validators.is_some() && (self.is_validated || other.is_validated))
        {
            Likeness::Same
        } else {
            Likeness::Unknown
        }
    }

    /// Adds what another response of the same version shows.
    pub(crate) fn complete(&mut self, same: &Self) {
        self.is_whole |= same.is_whole;
        self.is_validated |= same.is_validated;
        self.covers_ranges |= same.covers_ranges;
        self.digest = self.digest.or(same.digest);
        self.length = self.length.or(same.length);
    }

    /// A number that two whole responses share if they are of one version.
    pub(crate) fn mark(&self) -> u64 {
        let known = self.digest.or(self.validator).map_or(0, NonZeroU64::get);
        hash::stream(known, self.length.unwrap_or(0))
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.is_whole
    }

    pub(crate) fn has_validator(&self) -> bool {
        self.validator.is_some()
    }

    pub(crate) fn has_digest(&self) -> bool {
        self.digest.is_some()
    }

    pub(crate) fn covers_ranges(&self) -> bool {
        self.covers_ranges
    }

    pub(crate) fn is_validated(&self) -> bool {
        self.is_validated
    }
}
