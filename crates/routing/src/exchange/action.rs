//! What passes between an exchange and whoever carries it out.

use http::Method;

use crate::health::{Fault, HealthCheck};
use crate::route::Peer;
use crate::{CacheStatus, MemberId};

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

/// What an exchange has made of a response.
#[derive(Clone, Copy, Debug)]
pub struct Assessment {
    /// What its member says, or else that it is a fill.
    pub cache_status: CacheStatus,
    /// Whether it is of another version than the owner's.
    pub disagrees: bool,
    /// The member whose agent is to get a [`crate::fill::note::Sighting`] of it, if any.
    pub holder: Option<MemberId>,
}
