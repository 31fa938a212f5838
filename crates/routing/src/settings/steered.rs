//! The settings of the two strategies that follow load.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use super::{LocalityMode, Settings, SettingsError, Strategy, Trials, validate::within};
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

impl Strategy {
    /// Whether it routes by usable fractions, and holds no trials.
    pub fn is_steered(&self) -> bool {
        matches!(self, Self::Fuzzy(_) | Self::Lyapunov(_))
    }

    /// The path prefixes of the content classes, if it has any.
    pub fn classes(&self) -> &[String] {
        match self {
            Self::Lyapunov(lyapunov) => &lyapunov.classes,
            _ => &[],
        }
    }
}

fn refuse_if(wrong: bool, field: &'static str, problem: &str) -> Result<(), SettingsError> {
    if wrong {
        Err(SettingsError {
            field,
            problem: problem.into(),
        })
    } else {
        Ok(())
    }
}

impl Settings {
    pub(super) fn validate_steering(&self) -> Result<(), SettingsError> {
        let delays = || Duration::from_millis(1)..=Duration::from_secs(60);
        match &self.selection.strategy {
            Strategy::GoWithTheWinner | Strategy::MaxBitRate { .. } => return Ok(()),
            Strategy::Fuzzy(fuzzy) => {
                within("selection.fuzzy.farRtt", fuzzy.far_rtt, delays())?;
                within("selection.fuzzy.queueLimit", fuzzy.queue_limit, 1..=100_000)?;
            }
            Strategy::Lyapunov(lyapunov) => {
                within(
                    "selection.lyapunov.capacity",
                    lyapunov.capacity,
                    1..=10_000_000,
                )?;
                within(
                    "selection.lyapunov.delayBound",
                    lyapunov.delay_bound,
                    delays(),
                )?;
                within("selection.lyapunov.v", lyapunov.v, 0.0..=2.0)?;
                let field = "selection.lyapunov.classes";
                let classes = &lyapunov.classes;
                within(field, classes.len(), 0..=MAX_CLASSES)?;
                let is_prefix = |class: &String| class.starts_with('/') && class.len() <= 256;
                refuse_if(
                    !classes.iter().all(is_prefix),
                    field,
                    "a class is a path prefix: it starts with / and has at most 256 bytes",
                )?;
                refuse_if(
                    self.locality.mode != LocalityMode::Disabled,
                    "locality.mode",
                    "Lyapunov routing chooses zones itself, so this must be Disabled",
                )?;
            }
        }
        refuse_if(
            self.selection.trials == Trials::Always,
            "selection.trials",
            "Fuzzy and Lyapunov hold no trials, so this cannot be Always",
        )
    }
}
