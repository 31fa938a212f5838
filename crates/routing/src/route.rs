//! The router's decisions, as its callers see them.

use std::time::Duration;

use arrayvec::ArrayVec;

use crate::{CacheStatus, Key, MemberId, RequestKind, settings::MAX_SPREAD};

/// Why a request goes where it does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The member is the content's first usable candidate.
    Owner,
    /// The content is popular, and spread over several candidates.
    Hot,
    /// The content is on trial.
    Trial,
    /// The member won the content's trial, and is not its owner yet.
    Winner,
}

/// Where one request goes.
#[derive(Clone, Debug)]
pub struct Route {
    /// The request's key.
    pub key: Key,
    /// Its kind.
    pub kind: RequestKind,
    /// The member to ask.
    pub member: MemberId,
    /// Why that one.
    pub reason: Reason,
    /// Members to ask at the same time. See [`Inspection::ends_trial`].
    pub rivals: ArrayVec<MemberId, { MAX_SPREAD - 1 }>,
    /// The member whose version counts: the owner, or under `MaxBitRate` the client's own winner.
    pub(crate) home: MemberId,
    /// What trials know the content by.
    pub(crate) case: u64,
    /// Whether it is a write that may change the object, as `OPTIONS` does not.
    pub(crate) is_unsafe: bool,
    pub(crate) url: u64,
    pub(crate) is_head: bool,

    pub(crate) has_copies: bool,
    /// Whether its bytes count towards `hot.minRate`.
    pub(crate) is_metered: bool,
    pub(crate) side: Side,
    pub(crate) sequence: Sequence,
}

impl Route {
    /// Whether it is a write that may change the object.
    pub fn is_unsafe(&self) -> bool {
        self.is_unsafe
    }

    /// Whether its responses are compared by version, which a short body helps with.
    pub fn compares_versions(&self) -> bool {
        self.has_copies
    }

    /// Sends it to `member` alone, whose response the caller checks by itself.
    pub(crate) fn pin_to(&mut self, member: MemberId) {
        self.member = member;
        self.home = member;
        self.reason = Reason::Owner;
        self.has_copies = false;
        self.rivals.clear();
    }

    /// Whether its member's response may have to give way to the owner's.
    pub(crate) fn goes_to_copy(&self) -> bool {
        self.member != self.home
    }

    /// What versions know the URL by. A client's zone has an owner of its own.
    pub(crate) fn url_on(&self, side: Side) -> u64 {
        self.url ^ side as u64
    }
}

/// What to do with a response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inspection {
    /// Set if the client must not get it. This member is to be asked in its place.
    pub ask_instead: Option<MemberId>,
    /// Whether it is of another version than the owner's.
    pub disagrees: bool,
    /// Whether the client gets it at once in a trial. If no response does that, the client gets
    /// that of [`Route::member`].
    pub ends_trial: bool,
}

/// What became of a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The client got it.
    Delivered,
    /// It was a copy, and was thrown away.
    Copy,
}

/// Where a content is served from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    /// The pool's home zone, or the whole pool.
    Home,
    /// The client's zone.
    Local,
}

/// Numbers a client's requests in the order in which they are routed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub(crate) u64);

impl Sequence {
    #[inline]
    pub(crate) fn advance(&mut self) {
        self.0 += 1;
    }
}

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

/// A response, once it is known who gets it.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// Who gave it.
    pub member: MemberId,
    /// What became of it.
    pub role: Role,
    /// What it says of that member's cache.
    pub cache_status: CacheStatus,
    /// The time from the request to its start.
    pub latency: Duration,
}
