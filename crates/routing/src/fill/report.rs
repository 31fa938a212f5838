//! What clients and fill listeners report of fill.

use serde::{Deserialize, Serialize};

/// The part of a [`crate::TrafficReport`] that is about fill.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Searches {
    /// Whether all of the client's reads could have a hint. Those of Envoy's picker cannot.
    pub gives_hints: bool,
    /// The misses at an owner that had a former owner to ask.
    pub searches: u64,
    /// Of those, the fills.
    pub finds: u64,
}

/// A fill listener's report: the members beside it, and whether each is configured.
pub type Checks = Vec<(String, bool)>;
