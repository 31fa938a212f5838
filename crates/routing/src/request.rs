//! What routing needs to know of a request.

use http::{HeaderMap, Method, header};

use crate::{Key, hash, key::KeyRule};

/// What may be done with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    /// A read that may go to any candidate, and to several at once.
    Copyable,
    /// A read that may go to any candidate, but only to one at a time.
    Read,
    /// Anything else. It goes to the key's owner.
    Write,
}

impl RequestKind {
    /// Only a GET or HEAD with neither a body nor credentials is ever copied.
    pub fn of(method: &Method, headers: &HeaderMap, has_body: bool) -> Self {
        if method != Method::GET && method != Method::HEAD {
            Self::Write
        } else if has_body
            || headers.contains_key(header::AUTHORIZATION)
            || headers.contains_key(header::COOKIE)
        {
            Self::Read
        } else {
            Self::Copyable
        }
    }
}

/// What the caller can do about a response that has the wrong version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum MismatchPolicy {
    /// Drop it, and ask the owner.
    AskOwner,
    /// Nothing: the response goes to the client as it comes.
    None,
}

/// What a request has to do with stripes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Unstriped,
    Stripe,
    /// It asks the first stripe for the object's version and length. That is no reader of the stripe,
    /// and only its owner's word counts.
    Head,
}

/// A request, for [`crate::Router::decide`].
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub(crate) key: Key,
    pub(crate) kind: RequestKind,
    /// The hash of its URL. Unlike [`Key::object`], it is the same for every range.
    pub(crate) url: u64,
    pub(crate) is_head: bool,
    /// Whether its method may change the object.
    pub(crate) is_unsafe: bool,
    pub(crate) mismatch_policy: MismatchPolicy,
    pub(crate) headers: Option<&'a HeaderMap>,
    pub(crate) part: Part,
}

impl<'a> Request<'a> {
    /// An HTTP request. `authority` is its Host, and `target` its path and query.
    #[inline]
    pub fn new(
        rule: &KeyRule,
        method: &Method,
        authority: &[u8],
        target: &str,
        headers: &'a HeaderMap,
        has_body: bool,
    ) -> Self {
        let (key, url) = rule.key_and_url(authority, target, headers);
        Self {
            key,
            kind: RequestKind::of(method, headers, has_body),
            url,
            is_head: method == Method::HEAD,
            is_unsafe: !method.is_safe(),
            // A body is not kept, so it cannot be sent to a second member.
            mismatch_policy: if has_body {
                MismatchPolicy::None
            } else {
                MismatchPolicy::AskOwner
            },
            headers: Some(headers),
            part: Part::Unstriped,
        }
    }

    /// A request with no headers, for a whole object.
    pub fn of_key(key: Key, kind: RequestKind) -> Self {
        Self {
            key,
            kind,
            url: key.object,
            is_head: false,
            is_unsafe: kind == RequestKind::Write,
            mismatch_policy: MismatchPolicy::AskOwner,
            headers: None,
            part: Part::Unstriped,
        }
    }

    /// Marks the request as from a caller that cannot take a response back. It leaves its owner only
    /// for an object that never changes.
    pub fn without_version_check(self) -> Self {
        Self {
            mismatch_policy: MismatchPolicy::None,
            ..self
        }
    }

    /// Marks a request that asks to switch protocols, which goes to the owner alone.
    pub fn for_upgrade(self) -> Self {
        Self {
            kind: RequestKind::Write,
            ..self
        }
    }

    /// A client's read, for one stripe of its object. The first has the object's own owner. This hash
    /// is a format, as a key's is.
    pub fn for_stripe(self, index: u64, is_head: bool) -> Self {
        let of = |whole: u64| match index {
            0 => whole,
            _ => hash::stream(whole, index),
        };
        Self {
            key: Key {
                content: of(self.key.content),
                // It is a range even if the client's request is not.
                object: hash::stream(self.key.object, !index),
                ..self.key
            },
            url: of(self.url),
            is_head,
            part: if is_head { Part::Head } else { Part::Stripe },
            ..self
        }
    }

    /// What it is routed by.
    pub fn key(&self) -> Key {
        self.key
    }

    pub(crate) fn is_range(&self) -> bool {
        self.url != self.key.object
    }
}
