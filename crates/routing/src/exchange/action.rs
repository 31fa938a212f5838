//! What passes between an exchange and whoever carries it out.

use http::Method;

use crate::{
    MemberId,
    health::{Cause, HealthCheck},
};

/// What a request is sent to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    /// One of the pool's caches.
    Member(MemberId),
    /// The pool's `origin`.
    Origin,
}

impl Peer {
    /// The member, if it is one.
    pub fn member(self) -> Option<MemberId> {
        match self {
            Self::Member(member) => Some(member),
            Self::Origin => None,
        }
    }
}

/// Whether a request can be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It is idempotent, and has no body.
    Replayable,
    /// It goes to another member only if the last one cannot have seen it.
    Once,
    /// Another proxy makes the first attempt and any retries, and passes the response on as it comes.
    Delegated,
}

impl Mode {
    /// A body or a tunnel is streamed and not kept, so such a request cannot be sent twice.
    pub fn of(method: &Method, is_streamed: bool) -> Self {
        match method.is_idempotent() && !is_streamed {
            true => Self::Replayable,
            false => Self::Once,
        }
    }
}

/// Numbers an exchange's attempts from 0, in the order in which they are sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AttemptId(pub usize);

impl AttemptId {
    /// The attempt on the member that the request was routed to.
    pub const FIRST: Self = Self(0);
}

/// Why an attempt got no response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Nothing was sent. With no cause, it was the client's own process that ran out of something.
    Unreachable(Option<Cause>),
    /// The connection broke, or carried nonsense.
    Broken,
    /// An idle connection was closed as the request went out. Its member is not to blame.
    Stale,
    /// Nothing came within `timeouts.response`.
    TimedOut,
    /// The request was taken from a member that will not respond to it.
    Hung,
    /// The response's head is too large. That is the object's fault, so every member would give it.
    HeadTooLarge,
    /// The request's body broke off or stalled.
    Upload,
}

/// A step for the caller to take.
#[derive(Debug)]
pub enum Action {
    /// Send the request.
    Send {
        /// Names this attempt from now on.
        id: AttemptId,
        /// Where to.
        to: Peer,
        /// Whether it may be [abandoned](super::Exchange::abandon) when too many are under way.
        is_copy: bool,
    },
    /// Let go of an attempt that has no response yet, or one that only says what came of its hint.
    Cancel(AttemptId),
    /// Give the client this attempt's response.
    Deliver(AttemptId),
    /// Give this attempt's response to nobody.
    Discard {
        /// The attempt.
        id: AttemptId,
        /// Whether to read its body all the same.
        read_out: bool,
    },
    /// Give the client an error. This attempt was the last.
    Fail(AttemptId, Fault),
    /// Carry this out in the background.
    Check(Box<HealthCheck>),
}
