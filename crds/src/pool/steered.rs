//! The settings of the two strategies that follow load.

use std::sync::Arc;

use hitlane_routing::{fuzzy::RuleBase, settings};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{FieldError, Span};

/// The highest capacity of a member, in requests a second.
pub(crate) const MAX_CAPACITY: u32 = 10_000_000;

/// The settings of fuzzy selection.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Fuzzy {
    /// A member that responds this much later than the quickest one is far. At most `1m`.
    #[schemars(schema_with = "Span::short")]
    pub far_rtt: Span,
    /// A member with this many requests in flight is full.
    #[schemars(range(min = 1, max = 100_000))]
    pub queue_limit: u32,
    /// A rule base as `hitlane train` writes it, in place of the shipped one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32768))]
    pub rules: Option<String>,
}

impl Default for Fuzzy {
    fn default() -> Self {
        Self {
            far_rtt: "50ms".into(),
            queue_limit: settings::Fuzzy::default().queue_limit,
            rules: None,
        }
    }
}

impl Fuzzy {
    pub(super) fn settings(&self) -> Result<settings::Fuzzy, FieldError> {
        let rules = self
            .rules
            .as_deref()
            .map(str::parse::<RuleBase>)
            .transpose();
        Ok(settings::Fuzzy {
            far_rtt: self.far_rtt.parse("spec.selection.fuzzy.farRtt")?,
            queue_limit: self.queue_limit,
            rules: rules
                .map_err(|error| FieldError::new("spec.selection.fuzzy.rules", error))?
                .map(Arc::new),
        })
    }
}

/// The settings of Lyapunov routing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.preset) && has(self.v))",
    "fieldPath": ".v",
    "message": "contradicts preset",
}]))]
pub struct Lyapunov {
    /// The requests a second that a member can carry, unless its CacheServer has a `capacity`.
    #[schemars(range(min = 1, max = MAX_CAPACITY))]
    pub capacity: u32,
    /// The highest mean time to the start of a response. At most `1m`.
    #[serde(default = "default_delay_bound")]
    #[schemars(schema_with = "Span::short")]
    pub delay_bound: Span,
    /// Path prefixes, each of which makes a class of content. The first that matches counts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = settings::MAX_CLASSES), inner(length(max = 256), pattern("^/")))]
    pub classes: Vec<String>,
    /// How much hit ratio counts against delay: a `v` of 0.15, 0.55 or 1. By default `Balanced`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preset: Option<Preset>,
    /// How much hit ratio counts against delay, as a number in place of `preset`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 2))]
    pub v: Option<f64>,
}

fn default_delay_bound() -> Span {
    "100ms".into()
}

/// One of the paper's three values of V.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the field that holds it explains the variants")]
pub enum Preset {
    Delay,
    Balanced,
    HitRatio,
}

impl Lyapunov {
    pub(super) fn settings(&self) -> Result<settings::Lyapunov, FieldError> {
        let one = self.preset.is_none() || self.v.is_none();
        FieldError::unless(one, "spec.selection.lyapunov.v", "contradicts preset")?;
        let preset = match self.preset {
            Some(Preset::Delay) => settings::Lyapunov::DELAY,
            Some(Preset::Balanced) | None => settings::Lyapunov::BALANCED,
            Some(Preset::HitRatio) => settings::Lyapunov::HIT_RATIO,
        };
        Ok(settings::Lyapunov {
            capacity: self.capacity,
            delay_bound: self
                .delay_bound
                .parse("spec.selection.lyapunov.delayBound")?,
            v: self.v.unwrap_or(preset),
            classes: self.classes.clone(),
        })
    }
}
