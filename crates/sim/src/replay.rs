//! Replaying an access log against simulated pools, one for each policy, in one pass.
//!
//! ```text
//! Log ─► Request (key, size) ─► batches ─► threads ─► Run (a Pool and its counts) ─► Comparison
//! ```

mod balancer;
mod careful;
mod evidence;
mod ketama;
mod lifetimes;
mod merge;
mod policy;
mod requests;
mod run;
mod sizes;
mod slow_start;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use hitlane_routing::Settings;
use hitlane_routing::settings::SettingsError;
use serde::Serialize;

pub use self::ketama::Ketama;
use self::merge::Merge;
pub use self::policy::Policy;
use self::requests::{Request, Requests};
use self::run::Run;
pub use self::run::{Figures, Warm, Window};
pub use self::slow_start::SlowStart;
use crate::world;
use hitlane_logs::Log;

/// The most caches in a replayed pool. Building Maglev's table takes half a megabyte for each.
pub const MAX_SERVERS: usize = 512;

/// A simulated hit ratio that is further than this from the real one is questioned.
const UNLIKE: f64 = 0.05;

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

/// The result of a replay.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    /// How each policy did, over the whole log.
    pub policies: BTreeMap<Policy, Figures>,
    /// The policies' figures at each size of the sweep.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sweep: Vec<PoolSize>,
    /// What was read.
    pub input: hitlane_logs::Summary,
    /// What was simulated.
    pub setup: Setup,
    /// What else the log has given.
    pub model: Model,
    /// Why the figures may mislead.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub caveats: Vec<Caveat>,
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

/// One size of a sweep.
#[derive(Clone, Debug, Serialize)]
pub struct PoolSize {
    /// The number of caches.
    pub servers: usize,
    /// How each policy did.
    pub policies: BTreeMap<Policy, Figures>,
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

/// Replays `log` to its end. Memory depends on the caches' sizes, and not on the log's length.
pub fn replay(log: Log<'_>, setup: Setup) -> Result<Comparison, Error> {
    replay_all(vec![(String::new(), log)], setup, &Timing::default())
}

/// Replays several logs, each with its name, merged by their times.
pub fn replay_all(
    logs: Vec<(String, Log<'_>)>,
    setup: Setup,
    timing: &Timing,
) -> Result<Comparison, Error> {
    let sweep = setup.sweep.iter().map(|&servers| Setup {
        servers,
        scale: Vec::new(),
        ..setup.clone()
    });
    let setups: Vec<_> = std::iter::once(setup.clone()).chain(sweep).collect();
    let mut runs = Vec::new();
    for setup in &setups {
        for policy in Policy::ALL {
            runs.push(Run::new(policy, setup)?);
        }
    }
    let mut requests = Requests::new(Merge::new(logs), &setup, timing)?;
    play(&mut requests, &mut runs)?;
    let (input, model, mut caveats) = requests.finish()?;
    caveats.extend(runs.iter().find_map(Run::caveat));

    if let Some(late) = setup
        .scale
        .iter()
        .find(|scale| scale.after >= input.requests)
    {
        return Err(Error::ScaleAfterEnd {
            requests: input.requests,
            after: late.after,
        });
    }
    let mut figures = runs.into_iter().map(Run::finish);
    let mut next_pool = || Policy::ALL.into_iter().zip(figures.by_ref()).collect();
    let policies: BTreeMap<_, _> = next_pool();
    // The real caches may have been warm from the start, or empty.
    let turns = &policies[&Policy::RoundRobin];
    let near = turns.hit_ratio - UNLIKE..=turns.warm.hit_ratio.max(turns.hit_ratio) + UNLIKE;
    let is_that_pool =
        setup.scale.is_empty() && timing.logged_servers.is_none_or(|it| it == setup.servers);
    if is_that_pool && model.logged_hit_ratio.is_some_and(|it| !near.contains(&it)) {
        caveats.push(Caveat::UnlikeTheLog);
    }
    let sweep = setup
        .sweep
        .iter()
        .map(|&servers| PoolSize {
            servers,
            policies: next_pool(),
        })
        .collect();
    Ok(Comparison {
        policies,
        sweep,
        input,
        setup,
        model,
        caveats,
    })
}

/// Reads on this thread, and deals the runs out to the others.
fn play(requests: &mut Requests<'_>, runs: &mut [Run]) -> Result<(), Error> {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    thread::scope(|scope| {
        let (senders, workers): (Vec<_>, Vec<_>) = runs
            .chunks_mut(runs.len().div_ceil(threads))
            .map(|runs| {
                let (sender, batches) = mpsc::sync_channel::<Arc<[Request]>>(2);
                let mut play = move |batch: Arc<[Request]>| {
                    runs.iter_mut().try_for_each(|run| run.play(&batch))
                };
                (
                    sender,
                    scope.spawn(move || batches.into_iter().try_for_each(&mut play)),
                )
            })
            .unzip();
        loop {
            let batch = requests.next_batch()?;
            if batch.is_empty()
                || senders
                    .iter()
                    .any(|sender| sender.send(batch.clone()).is_err())
            {
                break;
            }
        }
        drop(senders);
        for worker in workers {
            worker
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    })
}
