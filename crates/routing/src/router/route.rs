//! The router's decisions, as its callers see them.

use arrayvec::ArrayVec;

use super::{fetches::Sequence, scope::Side};
use crate::{Key, RequestKind, request::MismatchPolicy, settings::MAX_SPREAD};

/// Names a member across table changes. [`crate::Table::member`] looks it up.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct MemberId {
    pub(crate) index: u32,
    pub(crate) tag: u64,
}

impl PartialEq for MemberId {
    fn eq(&self, other: &Self) -> bool {
        self.tag == other.tag
    }
}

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
    pub(super) home: MemberId,
    /// What trials know the content by.
    pub(super) case: u64,
    /// Whether it is a write that may change the object, as `OPTIONS` does not.
    pub(super) is_unsafe: bool,
    pub(super) url: u64,
    pub(super) is_head: bool,
    pub(super) mismatch_policy: MismatchPolicy,
    pub(super) has_copies: bool,
    /// Whether its bytes count towards `hot.minRate`.
    pub(super) is_metered: bool,
    pub(super) side: Side,
    pub(super) sequence: Sequence,
}

impl Route {
    /// The hash of its URL, which is the same for every method and range.
    pub fn url(&self) -> u64 {
        self.url
    }

    /// Whether its responses are compared by version, which a short body helps with.
    pub fn compares_versions(&self) -> bool {
        self.has_copies
    }

    /// Whether its member's response may have to give way to the owner's.
    pub(crate) fn goes_to_copy(&self) -> bool {
        self.member != self.home
    }

    /// What versions know the URL by. A client's zone has an owner of its own.
    pub(super) fn url_on(&self, side: Side) -> u64 {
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
