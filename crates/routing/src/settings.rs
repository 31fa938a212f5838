//! Everything that a pool's owner can choose, with defaults and limits.
//!
//! These types travel to clients as JSON. Fields that are missing take their default and unknown
//! ones are ignored, so that releases can run side by side.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Address;

mod error;
mod steered;
mod stripes;
mod validate;

pub use error::SettingsError;
pub(crate) use error::compile;
pub use steered::{Fuzzy, Lyapunov, MAX_CLASSES};
pub use stripes::Stripes;

/// The most candidates in one trial.
pub const MAX_SPREAD: usize = 6;

/// The largest [`MinRate::requests`].
pub const MAX_MIN_REQUESTS: u32 = 1_000_000_000;

/// The largest [`MinRate::bytes`].
pub const MAX_MIN_BYTES: u64 = 1_000_000_000_000;

/// A pool's settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Settings {
    /// What counts as one content.
    pub key: KeySettings,
    /// How a client chooses among a content's candidates.
    pub selection: Selection,
    /// How a popular content is spread.
    pub hot: Hot,
    /// How members join and leave.
    pub handoff: Handoff,
    /// Set if members that miss ask each other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<Fill>,
    /// Set if large objects are routed in pieces.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripes: Option<Stripes>,
    /// Which content is served in the client's zone.
    pub locality: Locality,
    /// Weights from reported misses. `None` leaves weights as they are given.
    pub tuning: Option<Tuning>,
    /// Which response header says hit or miss.
    pub signal: Signal,
    /// Which requests go to every member.
    pub purge: Purge,
    /// How long a client waits for a member.
    pub timeouts: Timeouts,
    /// Which responses send a request on to the next candidate.
    #[serde(skip_serializing_if = "is_default")]
    pub retry: Retry,
    /// Where requests go when no member is left.
    pub origin: Option<Origin>,
    /// Set if members speak https.
    pub tls: Option<Tls>,
    /// Whether answers carry `Hitlane-Server`.
    pub server_header: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            key: KeySettings::default(),
            selection: Selection::default(),
            hot: Hot::default(),
            handoff: Handoff::default(),
            fill: None,
            stripes: None,
            locality: Locality::default(),
            tuning: None,
            signal: Signal::Auto,
            purge: Purge::default(),
            timeouts: Timeouts::default(),
            retry: Retry::default(),
            origin: None,
            tls: None,
            server_header: true,
        }
    }
}

/// A setting that is left out while it has its default keeps a table's bytes the same.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// What counts as one content. This shapes the key only: requests go out as they came.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct KeySettings {
    /// Leave the host out. Its port and letter case never count.
    pub ignore_host: bool,
    /// Which query parameters count.
    pub query: Query,
    /// Route several URLs as one content. A request that does not match is keyed by its URL.
    pub group: Option<Group>,
}

/// Which query parameters are part of a key.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Query {
    /// All of them.
    #[default]
    All,
    /// All but these. A name that ends in `*` is a prefix.
    Ignore(Vec<String>),
    /// Only these, so an empty list drops the query. A name that ends in `*` is a prefix.
    Keep(Vec<String>),
}

/// A way to make one content of several URLs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Group {
    /// The path's prefix of this many segments: 2 makes `/video/42` of `/video/42/seg7.ts`.
    PathSegments(u8),
    /// The first capture of a regular expression over the path, or else its whole match.
    Regex(String),
    /// The value of a request header.
    Header(String),
    /// The first label of the host, which is how Polaris DNS names content.
    HostLabel,
}

/// How a client chooses among a content's candidates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Selection {
    /// What makes one candidate better than another.
    pub strategy: Strategy,
    /// When a content goes on trial.
    pub trials: Trials,
    /// The candidates in a trial, from 1 to [`MAX_SPREAD`].
    pub spread: u8,
    /// The good answers in a row that win a trial, from 1 to 64.
    pub window: u8,
}

impl Default for Selection {
    fn default() -> Self {
        Self {
            strategy: Strategy::GoWithTheWinner,
            trials: Trials::WhenNeeded,
            spread: 2,
            window: 11,
        }
    }
}

/// What makes one candidate better than another.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all_fields = "camelCase")]
pub enum Strategy {
    /// A good answer is a hit.
    GoWithTheWinner,
    /// A good answer arrives at the target rate or faster.
    MaxBitRate {
        /// The rate that one stream needs.
        bits_per_second: u64,
    },
    /// A good member is near and lightly loaded, as each client infers by fuzzy rules.
    Fuzzy(Fuzzy),
    /// The operator weighs delay against hit ratio, within each member's capacity.
    Lyapunov(Lyapunov),
}

/// When a content goes on trial.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trials {
    /// When its member shows signs of being overbooked, and within a budget.
    WhenNeeded,
    /// From its first request until a candidate wins, as in the paper.
    Always,
    /// Never.
    Never,
}

/// How a popular content is spread.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Hot {
    /// The method.
    pub mode: HotMode,
    /// The longest that a request counts towards its content's popularity.
    pub window: Duration,
    /// Under `Share`, the rate below which a content stays with its owner.
    #[serde(skip_serializing_if = "is_default")]
    pub min_rate: MinRate,
}

impl Default for Hot {
    fn default() -> Self {
        Self {
            mode: HotMode::Share,
            window: Duration::from_secs(150),
            min_rate: MinRate::default(),
        }
    }
}

/// A floor on one content's rate in the whole pool. Either figure reaches it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MinRate {
    /// Requests a second. The ranges of one download count as one.
    pub requests: u32,
    /// Body bytes a second.
    pub bytes: u64,
}

impl Default for MinRate {
    fn default() -> Self {
        Self {
            requests: 50,
            bytes: 10_000_000,
        }
    }
}

impl MinRate {
    /// How many times the floor these rates are.
    pub(crate) fn multiple(&self, requests: f64, bytes: f64) -> f64 {
        let over = |rate: f64, floor: f64| if floor > 0.0 { rate / floor } else { f64::MAX };
        over(requests, self.requests.into()).max(over(bytes, self.bytes as f64))
    }

    pub(crate) fn is_reached_by(&self, requests: f64, bytes: f64) -> bool {
        self.multiple(requests, bytes) >= 1.0
    }
}

/// A method of spreading popular content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HotMode {
    /// Over as many candidates as its share of the client's requests calls for.
    Share,
    /// To the next candidate on every repeat within the window, as in the SPOCA paper.
    PopularityWindow,
    /// Not at all.
    Disabled,
}

/// How members join and leave.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Handoff {
    /// The longest that a change takes. Zero switches at once.
    pub duration: Duration,
}

impl Default for Handoff {
    fn default() -> Self {
        Self {
            duration: Duration::from_secs(300),
        }
    }
}

/// Peer fill. See [`crate::fill`].
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Fill {
    /// What the pool's clients seal hints with, and show to agents. Whoever publishes the table adds
    /// these three, so none is stored.
    #[serde(rename = "clientKey")]
    pub key: String,
    /// What agents and the operator show to agents. No table on the wire has it.
    #[serde(skip)]
    pub secret: String,
    /// Where the one agent of all members is, if each has none of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub agent: Option<crate::Address>,
}

impl std::fmt::Debug for Fill {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Fill").finish_non_exhaustive()
    }
}

/// Which content is served in the client's zone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Locality {
    /// None, popular content, or all.
    pub mode: LocalityMode,
    /// Under `Popular`, the zone that serves the rest. By default the whole pool does.
    pub home_zone: Option<String>,
    /// Under `Popular`, a content is popular when a client sees it twice within this time.
    pub window: Duration,
}

impl Default for Locality {
    fn default() -> Self {
        Self {
            mode: LocalityMode::Disabled,
            home_zone: None,
            window: Duration::from_secs(17 * 60),
        }
    }
}

/// See [`Locality::mode`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LocalityMode {
    /// Zones play no part.
    Disabled,
    /// Zebra: content is served locally once it has been seen again.
    Popular,
    /// Every zone caches all content for itself.
    Always,
}

/// Weights from reported misses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Tuning {
    /// The least time over which misses are counted for one step.
    pub interval: Duration,
    /// The lowest that a weight may go, in percent of the given one.
    pub min_percent: u32,
    /// The highest.
    pub max_percent: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(60),
            min_percent: 20,
            max_percent: 200,
        }
    }
}

/// Which response header says hit or miss.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Signal {
    /// Whichever of the known ones the answer has.
    Auto,
    /// `Cache-Status` of RFC 9211.
    CacheStatus,
    /// `X-Varnish`.
    Varnish,
    /// Traffic Server's codes in `Via`.
    Via,
    /// This header, with words such as `HIT` and `MISS`.
    Header(String),
}

/// Which requests go to every member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Purge {
    /// Methods that purge, beside `PURGE` and `BAN`.
    pub methods: Vec<String>,
    /// How long all members together may take.
    pub timeout: Duration,
    /// Prefixes of the paths that purge, whatever the method.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<String>,
    /// Statuses that mean "not held", beside 404 and 412.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub not_held: Vec<u16>,
    /// Whether a purge that is queued for some member gets a 202, and not a 502.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accept_queued: bool,
}

impl Default for Purge {
    fn default() -> Self {
        Self {
            methods: Vec::new(),
            timeout: Duration::from_secs(5),
            paths: Vec::new(),
            not_held: Vec::new(),
            accept_queued: false,
        }
    }
}

impl Purge {
    /// Whether requests with this method go to every member.
    pub fn covers(&self, method: &str) -> bool {
        matches!(method, "PURGE" | "BAN") || self.methods.iter().any(|named| named == method)
    }

    /// Whether a request does, by its method or its path.
    #[inline]
    pub fn covers_request(&self, method: &str, target: &str) -> bool {
        self.covers(method)
            || (!self.paths.is_empty() && crate::purge::has_prefix(target, &self.paths))
    }
}

/// How long a client waits for a member. None of these limits the length of a transfer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Timeouts {
    /// For a connection, and for the answer to a liveness ping.
    pub connect: Duration,
    /// How long a member may answer nothing while requests wait, before it is pinged.
    pub silence: Duration,
    /// For the start of an answer, and for each further piece of its body.
    pub response: Duration,
    /// How long a WebSocket or another tunnel may carry nothing, before it is closed.
    pub tunnel: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(1),
            silence: Duration::from_secs(1),
            response: Duration::from_secs(60),
            tunnel: Duration::from_secs(3600),
        }
    }
}

/// Which responses send a request on to the next candidate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Retry {
    /// Statuses from 400 to 599. Only a GET or HEAD with no body is sent again for one.
    pub on: Vec<u16>,
}

/// Where requests go when no member is left.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Origin {
    /// Where it listens.
    pub address: Address,
    /// Set if it speaks https.
    #[serde(default)]
    pub tls: Option<Tls>,
    /// The `Host` that it is asked under, if not the client's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
}

/// How to verify an https peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Tls {
    /// The name in its certificate. By default, the host of its address.
    pub server_name: Option<String>,
    /// The certificates to trust, in PEM. By default, the public web's.
    pub ca_pem: Option<String>,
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
