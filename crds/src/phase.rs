//! What status says of a member, in the table and by itself.

use hitlane_routing as routing;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What tuning has made of a weight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tuned {
    /// The weight in force, in percent of the given one.
    pub percent: u32,
    /// The reason for the last step: the member's misses for its weight, in percent of the pool's.
    pub misses_percent: u32,
}

impl From<routing::plan::Tuned> for Tuned {
    fn from(tuned: routing::plan::Tuned) -> Self {
        Self {
            percent: tuned.percent,
            misses_percent: tuned.misses_percent,
        }
    }
}

mirror_enum! {
    /// Where a member is in its life.
    Phase <=> routing::Phase { Warming, Active, Draining, #[default] Down }
}
