//! Hashing as a careful user runs it: with slow start and bounded load, as HAProxy and Envoy offer.

use std::collections::VecDeque;

use hitlane_routing::Millis;

use super::{SlowStart, balancer::Balancer};

/// No cache gets more than this many times its share of the requests under way.
const BOUND: f64 = 1.5;

/// A log does not say how many are under way. With fewer, chance alone would push keys off their caches.
const UNDER_WAY_PER_CACHE: usize = 32;

/// After so many caches that are full, a request stays at the last.
const MAX_STEPS: u64 = 8;

pub(super) struct Careful {
    ring: SlowStart,
    now: Millis,
    under_way: VecDeque<usize>,
    loads: Vec<usize>,
}

impl Careful {
    pub fn new(slow_start: Millis) -> Self {
        Self {
            ring: SlowStart::new(0, slow_start),
            now: 0,
            under_way: VecDeque::new(),
            loads: Vec::new(),
        }
    }
}

impl Balancer for Careful {
    fn resize(&mut self, servers: usize) {
        self.ring.resize(servers, self.now);
        self.under_way = VecDeque::new();
        self.loads = vec![0; servers];
    }

    fn pick(&mut self, content: u64, now: Millis) -> usize {
        self.now = now;
        if self.under_way.len() == UNDER_WAY_PER_CACHE * self.loads.len()
            && let Some(ended) = self.under_way.pop_front()
        {
            self.loads[ended] -= 1;
        }
        let mut cache = 0;
        for step in 0..MAX_STEPS {
            cache = self.ring.pick(content.wrapping_add(step), now);
            let limit = BOUND * self.ring.share(cache, now) * UNDER_WAY_PER_CACHE as f64;
            if (self.loads[cache] as f64) < limit {
                break;
            }
        }
        self.loads[cache] += 1;
        self.under_way.push_back(cache);
        cache
    }
}
