//! What a table says beside its intervals that is no mere advice, and the JSON that carries both.

use serde::{Deserialize, Serialize};

use super::{moves::Moves, steering::Steering};
use crate::{Plan, fill, purge};

/// The parts of a [`Plan`] that clients need, other than its intervals.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Records {
    /// See [`Plan::moves`].
    #[serde(skip_serializing_if = "Moves::is_empty")]
    pub moves: Moves,
    /// See [`Plan::fill`].
    #[serde(skip_serializing_if = "fill::History::is_empty")]
    pub fill: fill::History,
    /// See [`Plan::purges`].
    #[serde(skip_serializing_if = "purge::Holds::is_empty")]
    pub purges: purge::Holds,
}

impl Records {
    /// Those of `plan`.
    pub fn of(plan: &Plan) -> Self {
        Self {
            moves: plan.moves.clone(),
            fill: plan.fill.clone(),
            purges: plan.purges.clone(),
        }
    }
}

/// The one JSON object that holds both, in status and over xDS. This is a format.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Annex {
    /// The advice.
    #[serde(flatten)]
    pub steering: Steering,
    /// The rest.
    #[serde(flatten)]
    pub records: Records,
}

impl Annex {
    /// Each part is read by itself, as serde cannot flatten a map whose keys are numbers.
    pub fn read(json: &str) -> serde_json::Result<Self> {
        Ok(Self {
            steering: serde_json::from_str(json)?,
            records: serde_json::from_str(json)?,
        })
    }
}
