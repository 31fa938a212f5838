//! The origin's usual load, in requests for each of the clients', and what a handoff adds to it.

use std::collections::VecDeque;

use crate::{Counts, Millis};

/// The usual load is the median over this many periods, each at least so long and so busy. An outage
/// or a crowd just before a handoff then does not set it.
const PERIODS: usize = 15;
const PERIOD: Millis = 2000;
const PERIOD_REQUESTS: u64 = 200;

/// The share of their hits that keys lose just after they move. A popular object misses only once.
const LOST_HITS: f64 = 0.5;

#[derive(Debug, Default)]
pub(super) struct OriginLoad {
    periods: VecDeque<f64>,
    counts: Counts,
    since: Millis,
}

impl OriginLoad {
    /// Takes in traffic from a time with no handoff.
    pub(super) fn record(&mut self, counts: &Counts, now: Millis) {
        self.counts.add(counts);
        if self.counts.requests >= PERIOD_REQUESTS && now.abs_diff(self.since) >= PERIOD {
            self.periods
                .extend(std::mem::take(&mut self.counts).origin_ratio());
            self.since = now;
            if self.periods.len() > PERIODS {
                self.periods.pop_front();
            }
        }
    }

    fn usual(&self) -> Option<f64> {
        let mut loads = Vec::from(self.periods.clone());
        loads.sort_by(f64::total_cmp);
        loads.get(loads.len().checked_sub(1)? / 2).copied()
    }

    /// The share of all keys that can move without taking the load of `sample` over the usual one.
    pub(super) fn room(&self, sample: &Counts) -> Option<f64> {
        let load = sample.origin_ratio()?.min(1.0);
        let noise = (load * (1.0 - load) / sample.requests as f64).sqrt();
        // A pool that was still warming up has left the median behind.
        let usual = self.usual()?.min(*self.periods.back()?);
        let room = usual.min(1.0) - load - noise;
        (room > 0.0).then(|| room / (LOST_HITS * (1.0 - load)))
    }

    /// Whether a member that has just got keys back is as good with them as the pool usually is. `due` is
    /// its share of the pool's requests, and stands in for its own where one hot key has swollen those.
    pub(super) fn is_usual(&self, member: &Counts, due: f64) -> bool {
        let requests = member.requests as f64;
        let load = member
            .origin_ratio()
            .map(|it| it * requests / requests.min(due));
        load.zip(self.usual()).is_some_and(|(load, usual)| {
            load <= usual + f64::min(0.25 * usual, 0.1 * (1.0 - usual)) + 0.02
        })
    }
}
