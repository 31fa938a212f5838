//! The fields of a stored table. This is a format.

use std::collections::HashMap;

use hitlane_routing::plan::{Pace, Tuned};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Phase;

/// The stored table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StoredTable {
    /// The last valid spec, as JSON.
    pub spec: String,
    /// Counts the changes of what members serve.
    pub step: u64,
    /// The members, present or briefly absent.
    pub members: Vec<StoredMember>,
    /// As JSON: the hot keys, those that trials have moved, former owners for fill, purges' holds, and what the `Fuzzy` and `Lyapunov` strategies need.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub steering: Option<String>,
}

/// One member of the stored table. What has its usual value is left out, to keep the object small.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct StoredMember {
    /// Its identity.
    pub name: String,
    /// Where it listens.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its zone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// Its phase.
    pub phase: Phase,
    /// The cells that it serves.
    pub intervals: String,
    /// The cells that are its own, if they differ.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reserved: Option<String>,
    /// The schedule of its handoff.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<HashMap<String, u64>>")]
    pub pace: Option<Pace>,
    /// What tuning has made of its weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<crate::Tuned>")]
    pub tuned: Option<Tuned>,
    /// When it vanished, in milliseconds since the epoch.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub absent_since: Option<u64>,
    /// Whether a newcomer may inherit its cells once it is going.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub replaceable: bool,
}
