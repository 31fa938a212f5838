//! A sidecar's decisions: what to hand over, and what to tell the client.

use http::StatusCode;
use serde::Serialize;

use super::DeliveryStatus;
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
    /// Server 404, and `ngx_cache_purge` 404 or 412. An nginx says 421 while its agent is down.
    pub fn of(status: StatusCode, settings: &Purge) -> Self {
        match status.as_u16() {
            200..300 | 404 | 412 => Self::Done,
            status if settings.not_held.contains(&status) => Self::Done,
            408 | 421 | 429 | 500 | 502.. => Self::Troubled,
            _ => Self::Refused,
        }
    }

    /// Whether the member is to get the purge again from the operator.
    pub fn is_missed(self) -> bool {
        matches!(self, Self::Troubled | Self::Away)
    }
}

/// Whether a purge is handed over and, if so, whether it is authorized.
///
/// One that no member took, though some were there, is a bad request or a client that may not purge.
/// Queuing it would hold the whole pool back, and lend that client the operator's address.
pub fn record(replies: impl Iterator<Item = Reply> + Clone) -> Option<bool> {
    let is_authorized = replies.clone().any(|reply| reply == Reply::Done);
    (is_authorized || { replies }.all(|reply| reply == Reply::Away)).then_some(is_authorized)
}

/// What the client is told of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum PurgeResult {
    /// It has had the purge.
    Done,
    /// It serves nobody until it has.
    Queued,
    /// Neither.
    Failed,
}

impl From<DeliveryStatus> for PurgeResult {
    fn from(delivery: DeliveryStatus) -> Self {
        match delivery {
            DeliveryStatus::Replayed => Self::Done,
            DeliveryStatus::Queued | DeliveryStatus::QueuedForReturn => Self::Queued,
            DeliveryStatus::Refused | DeliveryStatus::Overflowed | DeliveryStatus::Unsecured => {
                Self::Failed
            }
        }
    }
}

/// What has come of a purge on one member that clients can reach.
#[derive(Clone, Copy, Debug)]
pub struct PurgedMember {
    /// What the client is told of it.
    pub result: PurgeResult,
    /// What it said to the sidecar.
    pub status: Option<StatusCode>,
}

/// The status of the response. Only the operator can confirm that no member was left out: one may have
/// joined since the sidecar got its table, even if the operator is away now.
pub fn status(deliveries: &[PurgedMember], is_confirmed: bool, settings: &Purge) -> StatusCode {
    let results = || deliveries.iter().map(|it| it.result);
    let said = || deliveries.iter().filter_map(|it| it.status);
    // A 404 can also mean that the caches take no purges, or that the URL is wrong. The client can tell.
    let theirs = said().min().filter(|_| !said().any(|it| it.is_success()));
    match (results().min(), results().max()) {
        (Some(PurgeResult::Failed), _) => theirs.unwrap_or(StatusCode::BAD_GATEWAY),
        _ if !is_confirmed => StatusCode::BAD_GATEWAY,
        (_, Some(PurgeResult::Done)) => theirs.unwrap_or(StatusCode::OK),
        // One that no member has taken may yet be refused.
        (Some(PurgeResult::Done), Some(PurgeResult::Queued)) if settings.accept_queued => {
            theirs.unwrap_or(StatusCode::ACCEPTED)
        }
        _ => StatusCode::BAD_GATEWAY,
    }
}
