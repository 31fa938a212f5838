//! Load balancers that know nothing of hits.

use hitlane_routing::Millis;
use maglev::{ConsistentHasher, Maglev};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::Ketama;

/// The size of Envoy's table.
const MAGLEV_ENTRIES: usize = 65_537;

/// Picks among caches that are numbered from 0. It is resized before its first pick.
pub(super) trait Balancer: Send {
    fn resize(&mut self, servers: usize);
    fn pick(&mut self, content: u64, now: Millis) -> usize;
}

/// Each client keeps its own turn. One shared turn would give every URL of a repeated list the
/// same cache each time, which no Service does.
pub(super) struct RoundRobin {
    servers: usize,
    turns: Vec<usize>,
    rng: Xoshiro256PlusPlus,
}

impl RoundRobin {
    pub fn new(servers: usize, clients: usize) -> Self {
        Self {
            servers,
            turns: vec![0; clients],
            rng: Xoshiro256PlusPlus::seed_from_u64(0),
        }
    }
}

impl Balancer for RoundRobin {
    fn resize(&mut self, servers: usize) {
        *self = Self::new(servers, self.turns.len());
    }

    fn pick(&mut self, _: u64, _: Millis) -> usize {
        let client = self.rng.random_range(..self.turns.len());
        self.turns[client] = (self.turns[client] + 1) % self.servers;
        self.turns[client]
    }
}

impl Balancer for Ketama {
    fn resize(&mut self, servers: usize) {
        *self = Self::new(servers);
    }

    fn pick(&mut self, content: u64, _: Millis) -> usize {
        Self::pick(self, &content.to_le_bytes())
    }
}

#[derive(Default)]
pub(super) struct MaglevTable(Option<Maglev<usize>>);

impl Balancer for MaglevTable {
    fn resize(&mut self, servers: usize) {
        self.0 = Some(Maglev::with_capacity(0..servers, MAGLEV_ENTRIES));
    }

    fn pick(&mut self, content: u64, _: Millis) -> usize {
        let cache = self.0.as_ref().and_then(|table| table.get(&content));
        cache.copied().unwrap_or(0)
    }
}
