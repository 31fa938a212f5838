//! A sidecar's decisions: what to hand over, and what to tell the client.

use http::StatusCode;
use serde::Serialize;

use super::Fate;
use crate::settings::Purge;

/// What a member made of a purge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    /// It has no such object now.
    Done,
    /// It will not do it, and would say the same again.
    Refused,
    /// It took the request, and failed or said nothing.
    Troubled,
    /// It cannot be connected to.
    Away,
}

impl Reply {
    /// Reads a member's status. Varnish says 200 of an object that it did not hold, Squid and Traffic
    /// Server 404, and `ngx_cache_purge` 404 or 412.
    pub fn of(status: StatusCode, settings: &Purge) -> Self {
        match status.as_u16() {
            200..300 | 404 | 412 => Self::Done,
            status if settings.not_held.contains(&status) => Self::Done,
            408 | 429 | 500 | 502.. => Self::Troubled,
            _ => Self::Refused,
        }
    }

    /// Whether the member is to get the purge again from the operator.
    pub fn is_missed(self) -> bool {
        matches!(self, Self::Troubled | Self::Away)
    }
}

/// Whether a purge is handed over and, if so, whether it is vouched for.
///
/// One that no member took, though some were there, is a bad request or a client that may not purge.
/// Queuing it would hold the whole pool back, and lend that client the operator's address.
pub fn handover(replies: impl Iterator<Item = Reply> + Clone) -> Option<bool> {
    let is_vouched = replies.clone().any(|reply| reply == Reply::Done);
    (is_vouched || { replies }.all(|reply| reply == Reply::Away)).then_some(is_vouched)
}

/// What the client is told of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It has had the purge.
    Done,
    /// It serves nobody until it has.
    Queued,
    /// Neither.
    Failed,
}

impl From<Fate> for Outcome {
    fn from(fate: Fate) -> Self {
        match fate {
            Fate::Replayed => Self::Done,
            Fate::Queued | Fate::QueuedForReturn => Self::Queued,
            Fate::Refused | Fate::Overflowed | Fate::Unsecured => Self::Failed,
        }
    }
}

/// Whether the operator has checked that no member was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    /// It has.
    Given,
    /// No operator is planning the pool, so no member can have joined.
    Moot,
    /// One may be, and it did not say.
    Missing,
}

/// The status of the response. `outcomes` leave out the members that a purge is queued for the return of.
pub fn status(
    outcomes: impl Iterator<Item = Outcome>,
    confirmation: Confirmation,
    settings: &Purge,
) -> StatusCode {
    match outcomes.max() {
        _ if confirmation == Confirmation::Missing => StatusCode::BAD_GATEWAY,
        Some(Outcome::Done) => StatusCode::OK,
        Some(Outcome::Queued) if settings.accept_queued => StatusCode::ACCEPTED,
        _ => StatusCode::BAD_GATEWAY,
    }
}
