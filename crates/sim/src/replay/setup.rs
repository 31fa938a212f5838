//! What a replay simulates, and what it has had to assume.

use std::time::Duration;

use hitlane_routing::{Settings, settings::SettingsError};
use serde::Serialize;

use crate::world;

/// The most caches in a replayed pool. Building Maglev's table takes half a megabyte for each.
pub const MAX_SERVERS: usize = 512;

/// The size of one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Capacity {
    /// A number of objects, whatever their sizes.
    Objects(u64),
    /// A number of bytes.
    Bytes(u64),
}

/// A change of the pool's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Scale {
    /// How many requests come before it.
    pub after: u64,
    /// The number of caches from then on.
    pub servers: usize,
}

/// What to simulate. Every number of caches is from 1 to [`MAX_SERVERS`].
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    /// The number of caches at the start.
    pub servers: usize,
    /// The size of each.
    pub cache: Capacity,
    /// How many sidecars share the requests, at random.
    pub clients: usize,
    /// Requests a second, for a log whose own times are not used.
    pub rate: u64,
    /// Changes of size, in order.
    pub scale: Vec<Scale>,
    /// Other numbers of caches to try, each with no change of size.
    #[serde(skip)]
    pub sweep: Vec<usize>,
    /// The pool's settings. The hashing policies use its key too.
    #[serde(skip)]
    pub settings: Settings,
}

/// What is known of the time in a log. The rest comes from the log itself.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Timing {
    /// How long after its fetch every object expires.
    pub ttl: Option<Duration>,
    /// Whether requests come at [`Setup::rate`], even if the log has times.
    pub ignores_times: bool,
    /// The number of caches behind round robin that wrote the log. By default, [`Setup::servers`].
    pub logged_servers: Option<usize>,
}

/// Where objects' lifetimes come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Expiry {
    /// Nowhere, so nothing expires.
    Never,
    /// [`Timing::ttl`].
    Given,
    /// The log's own hits and misses.
    Estimated,
}

/// What a replay has taken from the log, beside its requests.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Model {
    /// The time that the log covers, if its times were used.
    pub seconds: Option<f64>,
    /// Where lifetimes come from.
    pub expiry: Expiry,
    /// The requests whose HTTP status or cache status keeps their response out of a cache.
    pub uncacheable_requests: u64,
    /// The hits per request that the log itself reports.
    pub logged_hit_ratio: Option<f64>,
}

/// Something about a log and a setup that a reader of the figures has to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(
    tag = "kind",
    rename_all = "camelCase",
    rename_all_fields = "camelCase"
)]
pub enum Caveat {
    /// Objects are larger than one cache, so they miss under every policy.
    Oversized {
        /// How many. In a log of millions of objects, one may be counted again.
        objects: u64,
        /// The requests for them.
        requests: u64,
        /// The bytes of the largest.
        largest: u64,
    },
    /// The log has 206s with no range, of objects that it never shows whole. They may hit far less.
    UnknownRanges {
        /// How many.
        requests: u64,
    },
    /// The log ends during Hitlane's handoff, so its figures are partly those of the earlier pool.
    UnfinishedHandoff {
        /// How far the member that is furthest behind has come.
        percent_done: u32,
    },
    /// Nearly every request has a key of its own, or nearly all have one: the wrong field may have been read.
    DoubtfulKeys {
        /// The requests that were judged, from the first.
        requests: u64,
        /// Their keys.
        keys: u64,
    },
    /// The log goes back in time, as when those of several servers are put one after another.
    OutOfOrder {
        /// How often.
        times: u64,
    },
    /// Objects expire by [`Setup::rate`], as the log's times are not used.
    NoTimes,
    /// Round robin is far from the log's own hit ratio, so the simulated caches are not like the real ones.
    UnlikeTheLog,
}

/// Why a replay failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The log cannot be read.
    #[error(transparent)]
    Log(#[from] hitlane_logs::Error),
    /// One of several logs cannot be read.
    #[error("{0}: {1}")]
    InFile(String, hitlane_logs::Error),
    /// The caches are sized in bytes, and the log has none, or only zeros.
    #[error(
        "it has no response sizes above zero; size the caches with --cache-objects, or name the field with --size-field"
    )]
    NoSizes,
    /// A change of size comes after the last request.
    #[error("it has {requests} requests, so the pool cannot be scaled after {after}")]
    ScaleAfterEnd {
        /// The requests in the log.
        requests: u64,
        /// See [`Scale::after`].
        after: u64,
    },
    /// The pool's settings are wrong.
    #[error(transparent)]
    Settings(#[from] SettingsError),
    /// The simulated pool cannot be set up.
    #[error(transparent)]
    World(#[from] world::Error),
}
