//! What the operator tells clients about load, beside the intervals.

use serde::{Deserialize, Serialize};

/// Advice that changes with load. It travels with the table.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Steering {}
