//! One policy's way through the log, and the figures that come of it.

use std::collections::VecDeque;

use serde::Serialize;

use super::policy::{self, Policy, Pool};
use super::request::Request;
use super::{Caveat, Scale, Setup};
use crate::world::Error;

/// A timeline has from half this many windows to this many, however long the log.
const MAX_WINDOWS: usize = 100;
const SHORTEST_WINDOW: u64 = 100;

/// How a policy did over a whole log, from empty caches.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    /// Hits per request.
    pub hit_ratio: f64,
    /// Bytes of hits per byte, if the log has sizes.
    pub byte_hit_ratio: Option<f64>,
    /// Origin fetches per request, with those that copies caused.
    pub origin_ratio: f64,
    /// The busiest cache's requests over the mean, with copies.
    pub peak_to_mean: f64,
    /// The lowest hit ratio of a window after the first change of size, if there was one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lowest_hit_ratio_after_scale: Option<f64>,
    /// The ratios over the second half of the log, when the caches have filled.
    pub warm: Warm,
    /// Equal stretches of the log, in order.
    #[serde(skip)]
    pub timeline: Vec<Window>,
}

/// How a policy did once its caches had filled. A log of under 200 requests counts whole.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Warm {
    /// Hits per request.
    pub hit_ratio: f64,
    /// Origin fetches per request.
    pub origin_ratio: f64,
}

/// One stretch of a log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Window {
    /// The requests up to its end.
    pub end: u64,
    /// Its hits per request.
    pub hit_ratio: f64,
    /// Its origin fetches per request.
    pub origin_ratio: f64,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    requests: u64,
    hits: u64,
    fetches: u64,
}

pub(super) struct Run {
    pool: Box<dyn Pool>,
    servers: usize,
    scale: VecDeque<Scale>,
    first_scale: Option<u64>,
    /// The log's requests so far. The totals count each stripe.
    lines: u64,
    totals: Totals,
    bytes: u128,
    hit_bytes: u128,
    /// The busiest cache's load and the mean, each summed over the sizes that the pool has had.
    peak: f64,
    mean: f64,
    /// The totals at the start and after every `window` requests.
    marks: Vec<Totals>,
    window: u64,
}

impl Run {
    pub fn new(policy: Policy, setup: &Setup, advises: bool) -> Result<Self, Error> {
        Ok(Self {
            pool: policy::pool(policy, setup, advises)?,
            servers: setup.servers,
            scale: setup.scale.iter().copied().collect(),
            first_scale: None,
            lines: 0,
            totals: Totals::default(),
            bytes: 0,
            hit_bytes: 0,
            peak: 0.0,
            mean: 0.0,
            marks: vec![Totals::default()],
            window: SHORTEST_WINDOW,
        })
    }

    pub fn play(&mut self, batch: &[Request]) -> Result<(), Error> {
        for request in batch {
            while let Some(scale) = self.scale.pop_front_if(|scale| scale.after <= self.lines) {
                self.first_scale.get_or_insert(self.totals.requests);
                self.weigh_loads();
                self.servers = scale.servers;
                self.pool.resize(scale.servers)?;
            }
            let outcome = self.pool.request(request)?;
            self.lines += u64::from(request.is_last);
            self.totals.requests += 1;
            self.totals.hits += u64::from(outcome.hit);
            self.totals.fetches += outcome.fetches;
            self.bytes += u128::from(request.bytes);
            self.hit_bytes += u128::from(if outcome.hit { request.bytes } else { 0 });
            if self.totals.requests == self.window * self.marks.len() as u64 {
                self.mark();
            }
        }
        Ok(())
    }

    fn mark(&mut self) {
        self.marks.push(self.totals);
        if self.marks.len() > MAX_WINDOWS {
            self.marks = self.marks.iter().copied().step_by(2).collect();
            self.window *= 2;
        }
    }

    fn weigh_loads(&mut self) {
        let loads = self.pool.take_loads();
        self.peak += loads.iter().copied().max().unwrap_or(0) as f64;
        // A leaver that still drains is one more cache to share the load.
        let sharing = loads
            .iter()
            .filter(|&&load| load > 0)
            .count()
            .max(self.servers);
        self.mean += loads.iter().sum::<u64>() as f64 / sharing as f64;
    }

    pub fn recommended(&self) -> Option<u32> {
        self.pool.recommended()
    }

    /// A change of size that has not taken its full effect yet.
    pub fn caveat(&self) -> Option<Caveat> {
        let percent_done = self.first_scale.and(self.pool.handoff_percent())?;
        Some(Caveat::UnfinishedHandoff { percent_done })
    }

    pub fn finish(mut self) -> Figures {
        self.weigh_loads();
        let timeline: Vec<_> = self
            .marks
            .windows(2)
            .map(|pair| pair[1].since(pair[0]))
            .collect();
        let after_scale = timeline
            .iter()
            .filter(|window| self.first_scale.is_some_and(|after| window.end > after));
        let whole = self.totals.since(Totals::default());
        let warm = self.totals.since(self.marks[(self.marks.len() - 1) / 2]);
        Figures {
            warm: Warm {
                hit_ratio: warm.hit_ratio,
                origin_ratio: warm.origin_ratio,
            },
            hit_ratio: whole.hit_ratio,
            byte_hit_ratio: (self.bytes > 0).then(|| self.hit_bytes as f64 / self.bytes as f64),
            origin_ratio: whole.origin_ratio,
            peak_to_mean: if self.mean > 0.0 {
                self.peak / self.mean
            } else {
                1.0
            },
            lowest_hit_ratio_after_scale: after_scale
                .map(|window| window.hit_ratio)
                .min_by(f64::total_cmp),
            timeline,
        }
    }
}

impl Totals {
    fn since(self, earlier: Self) -> Window {
        let requests = (self.requests - earlier.requests).max(1) as f64;
        Window {
            end: self.requests,
            hit_ratio: (self.hits - earlier.hits) as f64 / requests,
            origin_ratio: (self.fetches - earlier.fetches) as f64 / requests,
        }
    }
}
