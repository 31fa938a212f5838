//! What a sidecar hands over, and what the operator says has become of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Address, Millis, hash};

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
