//! The settings of the two strategies that follow load.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::fuzzy::RuleBase;

/// The most content classes that a pool can name. All other content is one more.
pub const MAX_CLASSES: usize = 7;

/// The settings of fuzzy selection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Fuzzy {
    /// A member that answers this much later than the quickest one is "far".
    pub far_rtt: Duration,
    /// A member with this many requests in flight is full.
    pub queue_limit: u32,
    /// The pool's own rule base, in place of the shipped one.
    pub rules: Option<Arc<RuleBase>>,
}

impl Default for Fuzzy {
    fn default() -> Self {
        Self {
            far_rtt: Duration::from_millis(50),
            queue_limit: 100,
            rules: None,
        }
    }
}

/// The settings of Lyapunov routing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Lyapunov {
    /// The requests a second that a member can carry, unless it has a capacity of its own. There is
    /// no sensible default, so the zero here is refused.
    pub capacity: u32,
    /// The highest mean time to the start of an answer.
    pub delay_bound: Duration,
    /// How much hit ratio counts against delay.
    pub v: f64,
    /// Path prefixes, each of which makes a class of content. The first that matches counts.
    pub classes: Vec<String>,
}

impl Lyapunov {
    /// The paper's V for the least delay.
    pub const DELAY: f64 = 0.15;
    /// Its V for a trade-off.
    pub const BALANCED: f64 = 0.55;
    /// Its V for the highest hit ratio.
    pub const HIT_RATIO: f64 = 1.0;
}

impl Default for Lyapunov {
    fn default() -> Self {
        Self {
            capacity: 0,
            delay_bound: Duration::from_millis(100),
            v: Self::BALANCED,
            classes: Vec::new(),
        }
    }
}
