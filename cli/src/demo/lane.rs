//! One pool of the demo: its own origin and caches, and a policy in front of them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Context;
use hitlane_routing::{Key, MemberSpec, PoolName, Settings, millis};
use hitlane_sidecar::Agent;
use hitlane_sim::replay::SlowStart;
use hitlane_xds::ClientConfig;
use serde::Serialize;
use tokio::{net::TcpListener, task::JoinSet};
use tokio_util::sync::CancellationToken;

use super::setup::{CACHES_AFTER, CACHES_BEFORE, SIDECARS, Setup};
use crate::harness::{Cache, Client, Origin, Sidecar, Tally};
use crate::local::{Plane, Pool};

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
    pool: PoolName,
    settings: Settings,
    plane: Plane,
    sidecars: Vec<Sidecar>,
    _tasks: JoinSet<()>,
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
            client: Client::new(),
            front,
        })
    }

    pub fn resize(&mut self, size: usize) -> anyhow::Result<()> {
        self.size = size;
        match &mut self.front {
            Front::Turns => {}
            Front::Ring(ring, start) => ring.resize(size, millis(start.elapsed())),
            Front::Hitlane(hitlane) => hitlane.apply(&self.caches[..size])?,
        }
        Ok(())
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
        let (_, plan) = hitlane.plane.plans().remove(&hitlane.pool)?;
        plan.members
            .iter()
            .filter_map(|member| member.progress_percent())
            .min()
    }
}

impl Hitlane {
    async fn start(caches: &[Cache], handoff: Duration, has_fill: bool) -> anyhow::Result<Self> {
        let mut settings = Settings::default();
        settings.handoff.duration = handoff;
        let plane = Plane::new([].into());
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await
            .context("cannot listen on loopback")?;
        let operator = format!("http://{}", listener.local_addr()?);
        let server = plane.server().clone();
        let mut tasks = JoinSet::new();
        tasks.spawn(async move { server.serve_tcp(listener, CancellationToken::new()).await });
        tasks.spawn(plane.clone().run());
        if has_fill {
            settings.fill = Some(Default::default());
            let agent = Agent::default();
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            let address = listener.local_addr()?;
            caches.iter().for_each(|cache| cache.fill_through(address));
            plane.attach_agent(agent.clone(), address)?;
            tasks.spawn(agent.serve(listener, CancellationToken::new()));
        }

        let mut hitlane = Self {
            pool: "demo".parse()?,
            settings,
            plane,
            sidecars: Vec::new(),
            _tasks: tasks,
        };
        hitlane.apply(&caches[..CACHES_BEFORE])?;
        for number in 0..SIDECARS {
            let config = ClientConfig::new(operator.parse()?, format!("sidecar-{number}"));
            hitlane
                .sidecars
                .push(Sidecar::start(config, hitlane.pool.clone()).await?);
        }
        Ok(hitlane)
    }

    fn apply(&self, caches: &[Cache]) -> anyhow::Result<()> {
        let mut members = Vec::new();
        for (number, cache) in caches.iter().enumerate() {
            members.push(MemberSpec::new(
                format!("cache-{number}"),
                cache.address().try_into()?,
            ));
        }
        self.plane.apply(
            [(
                self.pool.clone(),
                Pool {
                    settings: self.settings.clone(),
                    members,
                },
            )]
            .into(),
        );
        Ok(())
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
