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
mod request;
mod requests;
mod run;
mod setup;
mod sizes;
mod slow_start;
mod stripes;

use merge::Merge;
use request::Request;
use requests::Requests;
use run::Run;

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::thread;

use hitlane_logs::Log;
use hitlane_routing::sizing::{MIN_GAIN, advise};
use serde::Serialize;

#[cfg(test)]
mod tests;

pub use self::ketama::Ketama;
pub use self::policy::Policy;
pub use self::run::{Figures, Warm, Window};
pub use self::slow_start::SlowStart;
pub use setup::{Capacity, Caveat, Error, Expiry, MAX_SERVERS, Model, Scale, Setup, Timing};

/// A simulated hit ratio that is further than this from the real one is questioned.
const UNLIKE: f64 = 0.05;

/// The result of a replay.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    /// How each policy did, over the whole log.
    pub policies: BTreeMap<Policy, Figures>,
    /// The policies' figures at each size of the sweep.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sweep: Vec<PoolSize>,
    /// The size to have: of the sweep's, or else as the pool's own status would say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub recommended_servers: Option<u32>,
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

/// One size of a sweep.
#[derive(Clone, Debug, Serialize)]
pub struct PoolSize {
    /// The number of caches.
    pub servers: usize,
    /// How each policy did.
    pub policies: BTreeMap<Policy, Figures>,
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
    for each in &setups {
        for policy in Policy::ALL {
            runs.push(Run::new(policy, each, setup.sweep.is_empty())?);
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
    let live = runs.iter().find_map(Run::recommended);
    let mut figures = runs.into_iter().map(Run::finish);
    let mut next_pool = || Policy::ALL.into_iter().zip(figures.by_ref()).collect();
    let policies: BTreeMap<_, _> = next_pool();
    // The real caches may have been warm from the start, or empty.
    let turns = &policies[&Policy::of_log(&input)];
    let near = turns.hit_ratio - UNLIKE..=turns.warm.hit_ratio.max(turns.hit_ratio) + UNLIKE;
    let is_that_pool =
        setup.scale.is_empty() && timing.logged_servers.is_none_or(|it| it == setup.servers);
    if is_that_pool && model.logged_hit_ratio.is_some_and(|it| !near.contains(&it)) {
        caveats.push(Caveat::UnlikeTheLog);
    }
    let sweep: Vec<_> = setup
        .sweep
        .iter()
        .map(|&servers| PoolSize {
            servers,
            policies: next_pool(),
        })
        .collect();
    let load = |it: &PoolSize| {
        (
            it.servers as u32,
            it.policies[&Policy::Hitlane].warm.origin_ratio,
        )
    };
    Ok(Comparison {
        recommended_servers: advise(sweep.iter().map(load), MIN_GAIN).or(live),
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
