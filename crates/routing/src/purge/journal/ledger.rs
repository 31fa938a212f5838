//! What a journal knows of each member. What is serialised here is a format.

use std::{collections::BTreeMap, ops::Range};

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::{Address, Millis};

/// All that must be stored beside the purges.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Ledger {
    /// The members that can come back with their contents, whether or not they are here now.
    pub(super) keepers: BTreeMap<String, Persistent>,
    #[serde(rename = "debts")]
    pub(super) queues: BTreeMap<String, PendingPurges>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Persistent {
    pub(super) store: Store,
    pub(super) is_replaceable: bool,
    pub(super) absent_since: Option<Millis>,
    /// Where it last listened, if that is all that is known of its store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) address: Option<Address>,
}

pub(super) struct Present {
    pub(super) address: Address,
    pub(super) mark: u64,
    pub(super) store: Store,
    pub(super) is_replaceable: bool,
    /// Since when it has been ready.
    pub(super) up_since: Option<Millis>,
    /// Whether it can have served clients from this store.
    pub(super) has_served: bool,
    /// Covers the purges that it has lately refused, and that were dropped.
    pub(super) refused: Range<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct PendingPurges {
    /// The numbers of the purges that it is yet to get. `None` once some have been lost.
    pub(super) owed: Option<Range<u64>>,
    /// When it missed the first.
    pub(super) since: Millis,
    /// The store that it had served from when it missed the last.
    pub(super) stale_in: Option<Store>,
    /// Set while it serves because no other member can. A new leader must not take the pool out again.
    #[serde(default)]
    pub(super) is_last_resort: bool,
    /// Set if every purge that it owes has failed for its client. Only then can it be a last resort.
    #[serde(default)]
    pub(super) is_unpromised: bool,
    /// Set while it stays in service, because its replay should take only a moment.
    #[serde(skip)]
    pub(super) is_spared: bool,
    /// The purges before this number may be on their way to it.
    #[serde(skip)]
    pub(super) sent: u64,
    /// Why the last replay failed, and when it began.
    #[serde(skip)]
    pub(super) replay_error: Option<(ReplayError, Millis)>,
}

impl PendingPurges {
    pub(super) fn owes(&self, number: u64) -> bool {
        (self.owed.as_ref()).is_none_or(|owed| owed.contains(&number))
    }
}

/// Where a member keeps its objects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Store {
    /// Nobody knows, as for a cache outside the cluster. It is taken to last.
    Unknown,
    /// Volumes that outlast its pod, by name.
    Volumes(String),
    /// Its pod or its container. With any other value, it has started empty.
    Transient(String),
}

/// Why a replay failed. It is shown to readers of the pool, so it holds nothing of the request.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayError {
    /// With the cause.
    #[error("the replay gets no response: {0}")]
    Unanswered(String),
    /// It responded, and did not purge.
    #[error("it responds to the replay with {0}")]
    Status(StatusCode),
}
