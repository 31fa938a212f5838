//! What the client of a purge is told.

use std::{collections::BTreeMap, sync::Arc};

use hitlane_routing::Table;
use hitlane_routing::purge::{self, DeliveryStatus, PurgeResult, PurgedMember, Receipt, Reply};
use hitlane_upstream::Upstream;
use hitlane_xds::Undelivered;
use http::{Response, StatusCode};
use serde::Serialize;

use crate::message::error::own_response;

/// A member that this sidecar sent the purge to.
pub(super) struct Asked {
    pub(super) member: Arc<Upstream>,
    pub(super) reply: Reply,
    pub(super) result: Result<StatusCode, String>,
}

#[derive(Serialize)]
pub(super) struct Summary {
    #[serde(skip)]
    pub(super) status: StatusCode,
    ok: bool,
    members: Vec<MemberResult>,
    /// The members that have left with their contents, and that it is queued for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    absent: Vec<String>,
    /// Why the operator has not got it.
    #[serde(skip_serializing_if = "Option::is_none")]
    unconfirmed: Option<String>,
}

#[derive(Serialize)]
struct MemberResult {
    name: String,
    ok: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    result: PurgeResult,
}

impl MemberResult {
    fn unasked(name: String, result: PurgeResult) -> Self {
        Self {
            name,
            ok: result == PurgeResult::Done,
            status: None,
            error: None,
            result,
        }
    }

    fn delivery(&self) -> PurgedMember {
        PurgedMember {
            result: self.result,
            status: self.status.and_then(|it| StatusCode::from_u16(it).ok()),
        }
    }

    fn take_delivery_status(&mut self, delivery: DeliveryStatus) {
        self.result = delivery.into();
        self.ok = delivery == DeliveryStatus::Replayed;
        let why = match delivery {
            DeliveryStatus::Replayed => return (self.status, self.error) = (None, None),
            DeliveryStatus::Queued | DeliveryStatus::QueuedForReturn => return,
            DeliveryStatus::Refused => "it has refused the operator's replay",
            DeliveryStatus::Overflowed => "the journal has overflowed for it",
            DeliveryStatus::Unsecured => {
                "the operator could not store the purge, or hold the member back"
            }
        };
        let before = self.error.take().map(|error| error + "; ");
        self.error = Some(before.unwrap_or_default() + why);
    }
}

impl From<Asked> for MemberResult {
    fn from(asked: Asked) -> Self {
        let result = match asked.reply {
            Reply::Done => PurgeResult::Done,
            _ => PurgeResult::Failed,
        };
        Self {
            status: asked.result.as_ref().ok().map(StatusCode::as_u16),
            error: asked.result.err(),
            ..Self::unasked(asked.member.name.clone(), result)
        }
    }
}

impl Summary {
    /// `receipt` is `None` if the purge was not handed over.
    pub(super) fn new(
        asked: Vec<Asked>,
        receipt: Option<Result<Receipt, Undelivered>>,
        table: &Table,
    ) -> Self {
        let named = |asked: Asked| (asked.member.name.clone(), MemberResult::from(asked));
        let mut members: BTreeMap<_, _> = asked.into_iter().map(named).collect();
        let is_confirmed = matches!(receipt, Some(Ok(_)));
        let (deliveries, unconfirmed) = match receipt.transpose() {
            Ok(deliveries) => (deliveries.unwrap_or_default(), None),
            Err(why) => (Vec::new(), Some(why)),
        };
        let mut absent = Vec::new();
        for (name, delivery) in deliveries {
            // A member that has just left may still have been in this sidecar's table, and taken the purge.
            if delivery == DeliveryStatus::QueuedForReturn
                && members.get(&name).is_none_or(|it| it.ok)
            {
                absent.push(name);
            } else {
                let unasked = MemberResult::unasked(name.clone(), PurgeResult::Failed);
                members
                    .entry(name)
                    .or_insert(unasked)
                    .take_delivery_status(delivery);
            }
        }
        let deliveries: Vec<_> = members.values().map(MemberResult::delivery).collect();
        let status = purge::status(&deliveries, is_confirmed, &table.settings().purge);
        Self {
            status,
            ok: status == StatusCode::OK,
            members: members.into_values().collect(),
            absent,
            unconfirmed: unconfirmed.map(|why| why.to_string()),
        }
    }

    /// Whether no member holds the object now, though none may have held it before.
    pub(super) fn is_done(&self) -> bool {
        self.unconfirmed.is_none() && self.members.iter().all(|member| member.ok)
    }

    pub(super) fn is_only_queued(&self) -> bool {
        self.members.iter().map(|member| member.result).max() == Some(PurgeResult::Queued)
    }

    pub(super) fn response(&self) -> Response<String> {
        let text = serde_json::to_string(self).unwrap_or_default() + "\n";
        own_response(self.status, "application/json", text)
    }
}
