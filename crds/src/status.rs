//! What the operator writes about pools and members.

use hitlane_routing::control::Traffic;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::sizing::{Culprit, Misses, Sizing};
use crate::{Phase, StoredTable, Tuned};

/// What the operator has made of the pool.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ContentPoolStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// Members that can serve requests.
    pub ready_servers: u32,
    /// All members.
    pub servers: u32,
    /// The pods of `spec.cache`, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u32>,
    /// How many of them `spec.cache.autoscale` has chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub desired_replicas: Option<u32>,
    /// Their label selector, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Sidecars and gateways that report on the pool, through any replica of the operator.
    pub clients: u32,
    /// The pool's traffic.
    #[serde(flatten)]
    pub figures: Figures,
    /// The share of requests that got a 5xx in the last 30 seconds, purges apart. Absent while there
    /// are no requests.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_ratio: Option<f64>,
    /// Why requests reach the origin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub misses: Option<Misses>,
    /// The causes that you can mend, the worst first. `kubectl hitlane check` gives the fixes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub culprits: Vec<Culprit>,
    /// What the pool would hit at other sizes, and the size to have.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sizing: Option<Sizing>,
    /// When clients last reported traffic, to ten seconds. The figures are as old as this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub figures_time: Option<Time>,
    /// Where the operator that writes this status has its Lease.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator_namespace: Option<String>,
    /// `Healthy`: clients are not getting errors. `Ready`: a member serves keys.
    /// `Accepted`: the spec is valid. `Resolved`: the selector
    /// and port match pods, and no member is misconfigured. `HitSignal`: responses say hit or miss.
    /// `Settled`: no handoff is under way. `Purged`: no member is held back for purges that it has
    /// missed. `Fill`, in a pool with fill: every member can fill. `Stripes`, in a pool with
    /// stripes: no member stores anything else. `Deployed`, with `cache` or `gateway`: their pods are
    /// current and ready. `Configured`, with `cache`: every member runs the current `config`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The interval table, with all else that clients route by. It is the source of truth: every
    /// replica of the operator serves what stands here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub table: Option<StoredTable>,
}

impl ContentPoolStatus {
    /// The condition of one of the types in [`crate::conditions`].
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions
            .iter()
            .find(|condition| condition.type_ == kind)
    }
}

/// What the operator has made of the member.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CacheServerStatus {
    /// The generation of the spec that this status describes.
    pub observed_generation: i64,
    /// `Warming`: it is taking over its keys. `Active`: it has them all. `Draining`: it is giving
    /// them up, or has. `Down`: it cannot respond.
    pub phase: Phase,
    /// How much of its handoff is done, such as `40%`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub progress: Option<String>,
    /// Why it is down, or what is wrong with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// Set while most busy sidecars and gateways do not use it, though it is in service.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub ejected: bool,
    /// About how long it would take to hand over what it holds, if it has an agent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transfer_seconds: Option<u64>,
    /// The pod behind it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<String>,
    /// Where clients reach it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Its zone.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<String>,
    /// Its weight, before tuning.
    pub weight: u32,
    /// What tuning has made of the weight.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tuned: Option<Tuned>,
    /// The cells of the line that it serves, such as `0-100000,300000-350000`.
    pub intervals: String,
    /// The fraction of all keys that it serves.
    pub share: f64,
    /// The header by which its responses say hit or miss.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_signal: Option<String>,
    /// The version of the pool's `cache.config` that it runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub config: Option<String>,
    /// The purges that it has missed and is yet to get.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub queued_purges: Option<u64>,
    /// The member's traffic.
    #[serde(flatten)]
    pub figures: Figures,
}

/// Traffic, as clients report it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Figures {
    /// Hits over hits, fills and misses, from 0 to 1, in the last minute that had traffic. Absent while
    /// no response has said which it was.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hit_ratio: Option<f64>,
    /// Fills over the same. Absent while there is none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill_ratio: Option<f64>,
    /// Requests that reached the origin over all requests, in the same minute. It counts misses,
    /// copies that missed, writes and what is uncacheable.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub origin_ratio: Option<f64>,
    /// Requests a second, over the last 20 seconds.
    pub request_rate: f64,
    /// Traffic between a client and a member in different zones. Absent while there is none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cross_zone: Option<CrossZone>,
}

/// Traffic that crosses zones.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct CrossZone {
    /// Its fraction of all requests, in the last minute that had traffic.
    pub request_ratio: f64,
    /// Its fraction of all bytes, likewise.
    pub byte_ratio: f64,
    /// Requests a second, over the last 20 seconds.
    pub request_rate: f64,
    /// Bytes a second, likewise.
    pub byte_rate: f64,
}

impl From<&Traffic> for Figures {
    fn from(traffic: &Traffic) -> Self {
        let round = |value: f64, scale: f64| (value * scale).round() / scale;
        let ratio = |part: u64, whole: u64| round(part as f64 / whole.max(1) as f64, 1000.0);
        Self {
            hit_ratio: traffic.hit_ratio().map(|ratio| round(ratio, 1000.0)),
            fill_ratio: (traffic.counts.fill_ratio())
                .filter(|&ratio| ratio > 0.0)
                .map(|ratio| round(ratio, 1000.0)),
            origin_ratio: (traffic.counts.origin_ratio()).map(|ratio| round(ratio, 1000.0)),
            request_rate: round(traffic.request_rate, 10.0),
            cross_zone: (traffic.cross_zone_requests > 0).then(|| CrossZone {
                request_ratio: ratio(traffic.cross_zone_requests, traffic.counts.requests),
                byte_ratio: ratio(traffic.cross_zone_bytes, traffic.counts.bytes),
                request_rate: round(traffic.cross_zone_request_rate, 10.0),
                byte_rate: traffic.cross_zone_byte_rate.round(),
            }),
        }
    }
}
