//! Purges that last: a member that misses one gets it replayed before it serves again.
//!
//! ```text
//! client ─► sidecar ─► every member in its table
//!              └─ PurgeRecord ─► operator: Journal ─► replay to those that missed it
//!                   Receipt ◄─┘            └─ State, in the table: who is held back
//! ```
//!
//! Every purge is handed over, since only the operator knows whether a sidecar's table has every member.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::{Address, MemberSpec, Millis, hash};

mod copies;
mod journal;
mod log;
mod outcome;
mod path;
mod request;

pub(crate) use copies::CopyFetches;
pub use copies::{CopyFetch, Repeats};
pub use journal::{Backlog, Batch, Cache, Journal, Ledger, ReplayError, Store};
pub use log::{Entry, MAX_BYTES, MAX_PURGES};
pub use outcome::{Delivery, Outcome, Reply, record, status};
pub(crate) use path::has_prefix;
pub use request::{MAX_BODY, MAX_REQUEST, is_purge};

/// A purge that a sidecar has sent to the members that it knows.
#[derive(Clone, PartialEq, Eq)]
pub struct PurgeRecord {
    /// The request as members get it, with its body. It can hold secrets.
    pub request: Arc<[u8]>,
    /// Whether a member took it from this client, which shows that the client may purge.
    pub is_authorized: bool,
    /// The [`mark`] of each member that is to have no replay, in ascending order.
    pub settled: Vec<u64>,
    /// How long ago it was first sent.
    pub age: Millis,
}

/// Stands for a member at an address. One that has moved since may be another cache.
pub fn mark(name: &str, address: &Address) -> u64 {
    let seed = hash::bytes(name.as_bytes(), address.port().into());
    hash::bytes(address.host().as_bytes(), seed)
}

/// What the operator has made of a purge for a member that missed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DeliveryStatus {
    /// The member has had it by now.
    Replayed,
    /// It is stored, and the member is held back.
    Queued,
    /// It is stored for a member that has left with its contents, and that no client can reach.
    QueuedForReturn,
    /// No member had taken it, and this one has refused it.
    Refused,
    /// The journal is full. The member is held back.
    Overflowed,
    /// It could not be stored, or the member could not be held back.
    Unsecured,
}

/// The members that missed a purge.
pub type Receipt = Vec<(String, DeliveryStatus)>;

/// What the operator publishes with the table. It holds nothing of the purges themselves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct State {
    /// The members that are held back. With `true`, a purge need not wait to find it unreachable.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub held: BTreeMap<String, bool>,
    /// The members that have left with their contents, and as `NAME/ADDRESS` the addresses that members
    /// have left. Purges are queued for their return.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub absent: BTreeSet<String>,
}

impl State {
    /// Whether there is nothing to publish.
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.absent.is_empty()
    }

    /// Whether a member's purges go straight to the journal.
    pub fn skips(&self, member: &str) -> bool {
        self.held.get(member) == Some(&true)
    }

    /// What stands while the journal cannot be read: nobody who may owe a purge is let in.
    pub fn without_journal<'a>(&self, members: impl Iterator<Item = &'a MemberSpec>) -> Self {
        let mut state = Self {
            held: self.held.keys().map(|name| (name.clone(), false)).collect(),
            absent: self.absent.clone(),
        };
        let left: Vec<_> = self
            .absent
            .iter()
            .filter_map(|it| former_address(it))
            .collect();
        for member in members {
            let is_at_left = member.address.as_ref().is_some_and(|it| left.contains(it));
            if state.absent.remove(&member.name) || is_at_left {
                state.held.insert(member.name.clone(), false);
            }
        }
        state
    }
}

/// Names, among the absent, the cache at an address that a member has left.
fn name_at(member: &str, former_address: &Address) -> String {
    format!("{member}/{former_address}")
}

/// The member that one of the absent stands for.
fn member_of(name: &str) -> &str {
    name.split_once('/').map_or(name, |(member, _)| member)
}

fn former_address(name: &str) -> Option<Address> {
    name.split_once('/')?.1.parse().ok()
}
