//! One pool of the demo: its own origin and caches, and a policy in front of them.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use hitlane_routing::{Key, millis};
use hitlane_sim::replay::SlowStart;
use hitlane_xds::ClientConfig;
use serde::Serialize;

use super::setup::{CACHES_AFTER, CACHES_BEFORE, SIDECARS, Setup};
use crate::harness::{Cache, Client, Operator, Origin, Sidecar, Tally};

/// With fill a cache stops as soon as it has handed its objects over, and at the latest after this time.
const TRANSFER_WITHIN: Duration = Duration::from_secs(30);

/// Requests in flight to one pool. With more, one object would often be missed twice at once.
const CONCURRENCY: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Policy {
    RoundRobin,
    PlainHashing,
    SlowStart,
    Hitlane,
    HitlaneWithFill,
}

impl Policy {
    pub const ALL: [Self; 5] = [
        Self::RoundRobin,
        Self::PlainHashing,
        Self::SlowStart,
        Self::Hitlane,
        Self::HitlaneWithFill,
    ];

    pub fn title(self) -> &'static str {
        match self {
            Self::RoundRobin => "Round robin",
            Self::PlainHashing => "Plain hashing",
            Self::SlowStart => "Slow start",
            Self::Hitlane => "Hitlane",
            Self::HitlaneWithFill => "With fill",
        }
    }
}

/// What came of some requests, as the client and the origin each counted it.
pub(super) struct Sample {
    pub tally: Tally,
    pub fetches: u64,
    /// The requests that each cache in the pool got.
    pub loads: Vec<u64>,
}

pub(super) struct Lane {
    origin: Origin,
    /// The pool is the first `size` of these.
    caches: Vec<Cache>,
    size: usize,
    /// Those that have been replaced, and still run.
    leaving: Vec<Cache>,
    client: Client,
    front: Front,
}

/// The first two stand for a load balancer, and cost no hop: the client itself picks the cache.
enum Front {
    Turns,
    /// With the start of its clock.
    Ring(SlowStart, Instant),
    Hitlane(Box<Hitlane>),
}

struct Hitlane {
    operator: Operator,
    sidecars: Vec<Sidecar>,
}

impl Sample {
    /// Origin fetches for each request.
    pub fn origin_ratio(&self) -> f64 {
        self.fetches as f64 / self.tally.requests as f64
    }
}

impl Lane {
    pub async fn start(policy: Policy, setup: &Setup) -> anyhow::Result<Self> {
        let origin = Origin::start().await?;
        let caches = Cache::start_many(&origin, CACHES_AFTER, setup.cache_objects).await?;
        let ring = |slow_start| {
            Front::Ring(
                SlowStart::new(CACHES_BEFORE, millis(slow_start)),
                Instant::now(),
            )
        };
        let front = match policy {
            Policy::RoundRobin => Front::Turns,
            Policy::PlainHashing => ring(Duration::ZERO),
            Policy::SlowStart => ring(setup.handoff),
            Policy::Hitlane | Policy::HitlaneWithFill => {
                let has_fill = policy == Policy::HitlaneWithFill;
                Front::Hitlane(Box::new(
                    Hitlane::start(&caches, setup.handoff, has_fill).await?,
                ))
            }
        };
        Ok(Self {
            origin,
            caches,
            size: CACHES_BEFORE,
            leaving: Vec::new(),
            client: Client::new(),
            front,
        })
    }

    pub fn scale_out(&mut self) -> anyhow::Result<()> {
        self.size = CACHES_AFTER;
        match &mut self.front {
            Front::Turns => {}
            Front::Ring(ring, start) => ring.resize(self.size, millis(start.elapsed())),
            Front::Hitlane(it) => it.change(&self.caches[CACHES_BEFORE..], &[], Duration::ZERO)?,
        }
        Ok(())
    }

    /// Puts empty caches in these places. On a ring each takes over its place at once, which costs the fewest fetches.
    pub async fn replace(&mut self, places: Range<usize>, setup: &Setup) -> anyhow::Result<()> {
        let new = Cache::start_many(&self.origin, places.len(), setup.cache_objects).await?;
        let old: Vec<_> = self.caches.splice(places.clone(), new).collect();
        if let Front::Hitlane(hitlane) = &mut self.front {
            let grace = match hitlane.operator.agent {
                Some(_) => TRANSFER_WITHIN,
                None => setup.handoff / 5,
            };
            hitlane.change(&self.caches[places], &old, grace)?;
            self.leaving.extend(old);
        }
        Ok(())
    }

    /// Whether all the caches that it has replaced may stop.
    pub fn is_drained(&self) -> bool {
        let Front::Hitlane(hitlane) = &self.front else {
            return true;
        };
        (self.leaving.iter()).all(|it| hitlane.operator.is_drained(it.address()))
    }

    pub fn stop_replaced(&mut self) {
        if let Front::Hitlane(hitlane) = &mut self.front {
            (self.leaving.drain(..)).for_each(|it| hitlane.operator.remove(it.address()));
        }
    }

    pub async fn send(&self, paths: &[String]) -> Sample {
        let loads = || {
            self.caches[..self.size]
                .iter()
                .map(|cache| cache.counts().requests)
        };
        let fetches = self.origin.fetches();
        let before = loads().collect::<Vec<_>>();
        let requests = paths
            .iter()
            .enumerate()
            .map(|(turn, path)| (self.pick(turn, path), path.clone()));
        let tally = self.client.load(CONCURRENCY, requests).await;
        let loads = loads()
            .zip(before)
            .map(|(now, before)| now - before)
            .collect();
        Sample {
            tally,
            fetches: self.origin.fetches() - fetches,
            loads,
        }
    }

    fn pick(&self, turn: usize, path: &str) -> SocketAddr {
        match &self.front {
            Front::Turns => self.caches[turn % self.size].address(),
            Front::Ring(ring, start) => {
                let content = Key::of_name(path.as_bytes()).content;
                self.caches[ring.pick(content, millis(start.elapsed()))].address()
            }
            Front::Hitlane(hitlane) => hitlane.sidecars[turn % SIDECARS].address(),
        }
    }

    /// How much of Hitlane's handoff is done, in percent, while there is one.
    pub fn handoff(&self) -> Option<u32> {
        let Front::Hitlane(hitlane) = &self.front else {
            return None;
        };
        let plan = hitlane.operator.plan()?;
        plan.members
            .iter()
            .filter_map(|member| member.progress_percent())
            .min()
    }
}

impl Hitlane {
    async fn start(caches: &[Cache], handoff: Duration, has_fill: bool) -> anyhow::Result<Self> {
        let mut hitlane = Self {
            operator: Operator::start(handoff, has_fill).await?,
            sidecars: Vec::new(),
        };
        hitlane.change(&caches[..CACHES_BEFORE], &[], Duration::ZERO)?;
        let Operator { xds, pool, .. } = &hitlane.operator;
        for number in 0..SIDECARS {
            let config = ClientConfig::new(
                format!("http://{xds}").parse()?,
                format!("sidecar-{number}"),
            );
            (hitlane.sidecars).push(Sidecar::start(config, pool.clone()).await?);
        }
        Ok(hitlane)
    }

    fn change(&mut self, new: &[Cache], old: &[Cache], grace: Duration) -> anyhow::Result<()> {
        if let Some(agent) = self.operator.agent {
            new.iter().for_each(|cache| cache.fill_through(agent));
        }
        let [new, old] = [new, old].map(|it| Vec::from_iter(it.iter().map(Cache::address)));
        self.operator.change(&new, &old, grace)
    }
}

/// One second of a race: a sample for each of [`Policy::ALL`].
pub(super) struct Second {
    /// Seconds from the scale-out to its end.
    pub(super) time: f64,
    pub(super) samples: Vec<Sample>,
    /// How much of Hitlane's handoff is done, in percent, while there is one.
    pub(super) handoff: Option<u32>,
}
