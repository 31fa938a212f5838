//! Why a pool misses and how large it should be, in status; and the limits of autoscaling, in the spec.

use hitlane_routing::{millis, sizing};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{FieldError, Span};

const DISORDERED: &str = "must be at least min";

/// The limits within which the operator sets the number of members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.max >= self.min",
    "fieldPath": ".max",
    "message": DISORDERED,
}]))]
pub struct Autoscale {
    /// The fewest members.
    #[serde(default = "fewest")]
    #[schemars(range(min = 1, max = 999))]
    pub min: u32,
    /// The most members.
    #[schemars(range(min = 1, max = 999))]
    pub max: u32,
    /// The share of all requests that a member must keep from the origin to be worth having. 0.01 is one point.
    #[serde(default = "least_gain")]
    #[schemars(range(min = 0.0001, max = 0.5))]
    pub min_gain: f64,
    /// The requests a second that one member is to get at most.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1))]
    pub max_request_rate: Option<u32>,
    /// For how long fewer members must have been enough, before each step down.
    #[serde(default = "patience")]
    pub shrink_after: Span,
}

fn fewest() -> u32 {
    2
}

fn least_gain() -> f64 {
    sizing::MIN_GAIN
}

fn patience() -> Span {
    "10m".into()
}

impl Autoscale {
    /// As the autoscaler takes them.
    pub fn limits(&self) -> Result<sizing::Limits, FieldError> {
        FieldError::unless(self.max >= self.min, "spec.cache.autoscale.max", DISORDERED)?;
        Ok(sizing::Limits {
            min: self.min,
            max: self.max,
            max_request_rate: self.max_request_rate.map(Into::into),
            shrink_after: millis(
                self.shrink_after
                    .parse("spec.cache.autoscale.shrinkAfter")?,
            ),
        })
    }
}

/// What the pool would hit at other sizes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Sizing {
    /// How much is known: `Measuring`, `NotFull`, `Full`, `Futile`, `Scan` or `Disputed`.
    pub reason: String,
    /// The same in words.
    pub message: String,
    /// When it was measured, to ten seconds. The last curve stays until there is a new one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// The predicted `hitRatio` at the sizes that are known, of members like the present ones.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub curve: Vec<Point>,
    /// The smallest size past which another member saves less than `minGain`, by default one point of origin load.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recommended_servers: Option<u32>,
    /// The hit ratio with unlimited memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<f64>,
    /// What one member has been found to hold, with 1 KiB counted for each object.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member_bytes: Option<u64>,
}

/// One size of the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Point {
    /// Its members.
    pub servers: u32,
    /// Its hit ratio once it is warm.
    pub hit_ratio: f64,
}

/// The share of all requests that reach the origin for each cause.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Misses {
    /// Nobody had asked for the object.
    pub first: f64,
    /// More memory would have held it.
    pub evicted: f64,
    /// It had expired, or been purged.
    pub expired: f64,
    /// The caches do not store it, or it is a write.
    pub uncacheable: f64,
}

impl Misses {
    /// Each share with its field's name.
    pub fn shares(&self) -> [(&'static str, f64); 4] {
        [
            ("first", self.first),
            ("evicted", self.evicted),
            ("expired", self.expired),
            ("uncacheable", self.uncacheable),
        ]
    }
}

/// A cause of misses that you can mend.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Culprit {
    /// `Parameter`, `Host` or `Vary` splits an object. `Cookie` or `SetCookie` keeps it out of the caches.
    pub cause: String,
    /// The names of those parameters, headers or cookies.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub names: Vec<String>,
    /// The share of all requests that it sends to the origin, at least.
    pub gain: f64,
}
