//! Whether a request is sent a second time, and how.

use http::StatusCode;

use crate::{MemberId, RequestKind, budget::Budget, health::Cause, settings::Retry};

/// The most members that one request tries to connect to. Each failure ejects one for the others.
const MAX_MEMBERS_TRIED: usize = 16;

/// The most times that a request is sent again, so that one that crashes caches spares the rest.
const MAX_RESENDS: usize = 2;

/// Retries of requests that were sent: enough for all that a dying member has under way, and then
/// one for every five requests.
const BURST_RETRIES: u32 = 1000;
const RETRIES_PER_THOUSAND: u32 = 200;

/// A client's budget for sending requests again.
pub fn budget() -> Budget {
    Budget::new(BURST_RETRIES, RETRIES_PER_THOUSAND)
}

impl Retry {
    /// Whether this response sends a request on to the next candidate.
    pub fn covers(&self, kind: RequestKind, status: StatusCode) -> bool {
        kind != RequestKind::Write && self.on.contains(&status.as_u16())
    }
}

/// What becomes of a request that waits for a member which has been found to hang.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rescue {
    /// The next candidate is asked too, and the first response wins.
    Race,
    /// Its connection is closed, and only then is the next candidate asked.
    Replace,
}

impl Rescue {
    /// `None` if the request is to go on waiting. One with credentials is never raced, and is taken
    /// from a member only when that is sure not to be working on it.
    pub fn of(kind: RequestKind, cause: Cause) -> Option<Self> {
        match (kind, cause) {
            (RequestKind::Write, _) | (_, Cause::Failing) => None,
            (RequestKind::Copyable, _) => Some(Self::Race),
            (RequestKind::Read, Cause::Silent | Cause::Stuck) => Some(Self::Replace),
            // A cache that is shutting down refuses connections, and finishes what it has.
            (RequestKind::Read, Cause::Refusing | Cause::Lagging) => None,
        }
    }
}

/// The attempts that one request has used up.
#[derive(Debug, Default)]
pub struct Attempts {
    members: Vec<MemberId>,
    has_tried_origin: bool,
    resends: usize,
}

impl Attempts {
    /// Notes an attempt on a member, or with `None` on the origin.
    pub fn note(&mut self, member: Option<MemberId>) {
        self.has_tried_origin |= member.is_none();
        self.members
            .extend(member.filter(|member| !self.members.contains(member)));
    }

    /// The members that have been asked.
    pub fn members(&self) -> &[MemberId] {
        &self.members
    }

    /// Uses up one more attempt, if the limits allow it. `was_sent` says that the last one may have
    /// reached its member.
    pub fn take_another(&mut self, was_sent: bool, budget: &mut Budget) -> bool {
        let is_allowed = !self.has_tried_origin
            && self.members.len() < MAX_MEMBERS_TRIED
            && (!was_sent || (self.resends < MAX_RESENDS && budget.spend(1)));
        self.resends += usize::from(is_allowed && was_sent);
        is_allowed
    }
}
