//! What clients and agents report of fill.

use serde::{Deserialize, Serialize};

/// The part of a [`crate::TrafficReport`] that is about fill.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Searches {
    /// Whether all of the client's reads could have a hint. Those of Envoy's picker cannot.
    #[serde(rename = "hints")]
    pub gives_hints: bool,
    /// The misses at an owner that had a former owner to ask.
    pub searches: u64,
    /// Of those, the fills.
    pub finds: u64,
}

/// What an agent says of a member beside it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AgentReport {
    /// The member's name.
    pub member: String,
    /// Whether it fills.
    pub ability: Ability,
    /// The entries of its index.
    #[serde(default)]
    pub objects: u64,
    /// Set while it drains.
    pub transfer: Option<Progress>,
    /// Set if the operator runs it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config: Option<ConfigReport>,
}

/// Which version of the user's files a managed cache has.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ConfigReport {
    /// The one that runs. It has none before its first.
    pub active: Option<String>,
    /// The last that has failed.
    pub refused: Option<Refusal>,
}

/// A version that a cache cannot load.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    /// Which.
    pub version: String,
    /// What its compiler has said.
    pub message: String,
}

/// How far a member's transfer has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Progress {
    /// The entries of its index that are dealt with.
    pub done: u64,
    /// All of them.
    pub total: u64,
    /// Whether stopping the member loses nothing that can move.
    pub is_over: bool,
}

impl Progress {
    /// It is 100 only at the end.
    pub fn percent(self) -> u32 {
        match self.is_over {
            true => 100,
            false => (self.done.saturating_mul(100) / self.total.max(1)).min(99) as u32,
        }
    }
}

/// Whether a cache fills.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Ability {
    /// It has stored an object that its agent gave it.
    Proven,
    /// It has yet to. It gets hints, so that a cache which lets no anonymous request in can show it too.
    #[default]
    Unproven,
    /// It does not.
    Unable(Problem),
}

/// Why a cache does not fill. Each says what to do.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error,
)]
pub enum Problem {
    /// nginx's configuration was made without the two things that it needs.
    #[error(
        "nginx's key or cache path is not known. Mount nginx.conf from a ConfigMap, with one proxy_cache_path and one \
         proxy_cache_key that has no $proxy_host, or include what `hitlane cache-config nginx --key KEY --cache-path DIR` prints"
    )]
    NoKey,
    /// A test request has not come back to the agent.
    #[error(
        "no location has passed a miss to the agent. Include the location file in each location that caches"
    )]
    NoLocation,
    /// nginx's folder cannot be opened or watched.
    #[error(
        "the agent cannot read nginx's cache folder. Put proxy_cache_path on a volume, and run the agent as nginx's worker user"
    )]
    NoFolder,
    /// nginx has stored a fill under another key.
    #[error("nginx stores under another key than --key. Print its configuration again")]
    OtherKey,
    /// nginx writes another format.
    #[error("nginx writes cache files in a format that this release does not know")]
    OtherFormat,
    /// A test object has reached the cache, and is not in it.
    #[error(
        "a test object was not stored. In VCL, put the include before your subroutines. For nginx, see that --cache-path is this location's cache"
    )]
    NotStored,
    /// The cache does not pass a greeting on to its agent.
    #[error(
        "it lacks this release's configuration. Include the files that the agent writes, or what `hitlane cache-config` prints, and reload it"
    )]
    #[serde(other)]
    Unconfigured,
}
