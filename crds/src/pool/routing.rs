//! The parts of a pool's spec that decide which member gets a request.

use hitlane_routing::settings;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::steered::{Fuzzy, Lyapunov};
use super::transport::TOKEN;
use crate::Span;

/// What counts as one key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Key {
    /// Leave the host out. Its port and letter case never count.
    pub ignore_host: bool,
    /// Which query parameters count. By default all do.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub query: Option<Query>,
    /// Route several URLs as one key, by exactly one of these. A request that does not match
    /// is keyed by its URL.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Group>,
}

/// Which query parameters count.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.ignore) != has(self.keep)",
    "message": "needs exactly one of ignore and keep",
}]))]
pub struct Query {
    /// All but these. A name that ends in `*` is a prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    pub ignore: Option<Vec<String>>,
    /// Only these, so `[]` drops the query. A name that ends in `*` is a prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), inner(length(max = 256)))]
    pub keep: Option<Vec<String>>,
}

/// A way to make one key of several URLs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.pathSegments), has(self.regex), has(self.header), has(self.hostLabel) && self.hostLabel].exists_one(given, given)",
    "message": "needs exactly one of pathSegments, regex, header and hostLabel",
}]))]
pub struct Group {
    /// The path's prefix of this many segments: 2 makes `/video/42` of `/video/42/seg7.ts`.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 32))]
    pub path_segments: Option<u8>,
    /// The first capture of this regular expression over the path, or else its whole match.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 1024), extend("x-kubernetes-validations" = [{
        "rule": "''.find(self) == ''",
        "message": "must be a regular expression",
    }]))]
    pub regex: Option<String>,
    /// The value of this request header.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 256), pattern(TOKEN))]
    pub header: Option<String>,
    /// The first label of the host, which is how Polaris DNS names content.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub host_label: bool,
}

/// How a sidecar chooses among a key's candidates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.strategy == 'MaxBitRate') == has(self.targetBitRate)",
    "fieldPath": ".targetBitRate",
    "message": "is needed by the strategy MaxBitRate, and by no other",
}, {
    "rule": "self.strategy == 'Fuzzy' || !has(self.fuzzy)",
    "fieldPath": ".fuzzy",
    "message": "needs the strategy Fuzzy",
}, {
    "rule": "(self.strategy == 'Lyapunov') == has(self.lyapunov)",
    "fieldPath": ".lyapunov",
    "message": "is needed, with a capacity, by the strategy Lyapunov, and by no other",
}, {
    "rule": "self.trials != 'Always' || !(self.strategy in ['Fuzzy', 'Lyapunov'])",
    "fieldPath": ".trials",
    "message": "Fuzzy and Lyapunov hold no trials, so this cannot be Always",
}]))]
pub struct Selection {
    /// `GoWithTheWinner`: a trial is won by hits. `MaxBitRate`: by responses that arrive at
    /// `targetBitRate`. `Fuzzy`: each sidecar prefers near and lightly loaded members. `Lyapunov`:
    /// the operator weighs delay against hit ratio, within each member's capacity.
    pub strategy: Strategy,
    /// When a key is sent to several candidates to find the best. `WhenNeeded`: when its member
    /// shows signs of being overbooked, within a budget. `Always`: from its first request.
    pub trials: Trials,
    /// The candidates in a trial.
    #[schemars(range(min = 1, max = settings::MAX_SPREAD))]
    pub spread: u8,
    /// The good responses in a row that win a trial.
    #[schemars(range(min = 1, max = 64))]
    pub window: u8,
    /// The bits a second that one stream needs.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000_000_u64))]
    pub target_bit_rate: Option<u64>,
    /// The settings of the strategy `Fuzzy`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fuzzy: Option<Fuzzy>,
    /// The settings of the strategy `Lyapunov`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lyapunov: Option<Lyapunov>,
}

impl Default for Selection {
    fn default() -> Self {
        let defaults = settings::Selection::default();
        Self {
            strategy: Strategy::GoWithTheWinner,
            trials: defaults.trials.into(),
            spread: defaults.spread,
            window: defaults.window,
            target_bit_rate: None,
            fuzzy: None,
            lyapunov: None,
        }
    }
}

/// What makes one candidate better than another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[allow(missing_docs, reason = "the field that holds it explains the variants")]
pub enum Strategy {
    GoWithTheWinner,
    MaxBitRate,
    Fuzzy,
    Lyapunov,
}

mirror_enum! {
    /// When a key goes on trial.
    Trials <=> settings::Trials { #[default] WhenNeeded, Always, Never }
}

/// How a popular key is spread.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Hot {
    /// `Share`: over as many candidates as its share of the sidecar's requests calls for.
    /// `PopularityWindow`: to the next candidate on every repeat within the window.
    pub mode: HotMode,
    /// The longest that a request counts towards its key's popularity.
    pub window: Span,
    /// Under `Share`, a key stays with its owner until it reaches either of these rates in the
    /// whole pool.
    pub min_rate: MinRate,
}

impl Default for Hot {
    fn default() -> Self {
        Self {
            mode: HotMode::default(),
            window: "150s".into(),
            min_rate: MinRate::default(),
        }
    }
}

/// A floor on one key's rate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MinRate {
    /// Requests a second. The ranges of one download count as one.
    #[schemars(range(max = settings::MAX_MIN_REQUESTS))]
    pub requests: u32,
    /// Bytes a second.
    #[schemars(range(max = settings::MAX_MIN_BYTES))]
    pub bytes: u64,
}

impl Default for MinRate {
    fn default() -> Self {
        let settings::MinRate { requests, bytes } = settings::MinRate::default();
        Self { requests, bytes }
    }
}

mirror_enum! {
    /// A method of spreading popular content.
    HotMode <=> settings::HotMode { #[default] Share, PopularityWindow, Disabled }
}

/// How members join and leave.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Handoff {
    /// The longest that a change takes. It ends sooner if the origin has less load than usual.
    /// `0s` switches at once.
    #[schemars(schema_with = "Span::or_zero")]
    pub duration: Span,
}

impl Default for Handoff {
    fn default() -> Self {
        Self {
            duration: "5m".into(),
        }
    }
}

/// Which keys are served in the client's zone.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.mode == 'Popular' || !has(self.homeZone)",
    "fieldPath": ".homeZone",
    "message": "needs the mode Popular",
}]))]
pub struct Locality {
    /// `Popular`: keys that a sidecar has seen again within the window (Zebra). `Always`: all
    /// keys, so that every zone caches for itself.
    pub mode: LocalityMode,
    /// Under `Popular`, the zone that serves the rest. By default the whole pool does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub home_zone: Option<String>,
    /// Under `Popular`, how long a sidecar remembers having seen a key.
    pub window: Span,
}

impl Default for Locality {
    fn default() -> Self {
        Self {
            mode: LocalityMode::default(),
            home_zone: None,
            window: "17m".into(),
        }
    }
}

mirror_enum! {
    /// How much content is served in the client's zone.
    LocalityMode <=> settings::LocalityMode { #[default] Disabled, Popular, Always }
}

/// Peer fill, which has nothing to set.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Fill {}
