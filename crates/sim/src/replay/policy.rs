//! The ways of spreading requests over caches that a replay compares.

use std::{collections::BTreeMap, time::Duration};

use hitlane_routing::{CacheStatus, Millis, Settings, millis};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;

use super::balancer::{Balancer, MaglevTable, RoundRobin};
use super::careful::Careful;
use super::request::Request;
use super::{Capacity, Ketama, Setup};
use crate::lru::{Lru, Object};
use crate::world::{Error, Lifetimes, World};

/// A way of spreading requests over caches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Each cache in turn, as behind a plain Service.
    RoundRobin,
    /// A ring, as in nginx's `hash ... consistent`.
    Ketama,
    /// Maglev hashing, as in Envoy.
    Maglev,
    /// The ring with slow start and bounded load, as in HAProxy.
    CarefulHashing,
    /// Hitlane's own routers and planner.
    Hitlane,
    /// Hitlane with peer fill. A fill is neither a hit nor a fetch.
    HitlaneWithFill,
    /// One cache as large as all of them together, for the objects that fit in one of them.
    OneBigCache,
}

impl Policy {
    /// Every policy, in the order of a report.
    pub const ALL: [Self; 7] = [
        Self::RoundRobin,
        Self::Ketama,
        Self::Maglev,
        Self::CarefulHashing,
        Self::Hitlane,
        Self::HitlaneWithFill,
        Self::OneBigCache,
    ];

    /// The one that is taken to have written a log.
    pub fn of_log(input: &hitlane_logs::Summary) -> Self {
        if input.is_own {
            Self::Hitlane
        } else {
            Self::RoundRobin
        }
    }

    /// Its name for people.
    pub fn title(self) -> &'static str {
        match self {
            Self::RoundRobin => "Round robin",
            Self::Ketama => "Ketama ring",
            Self::Maglev => "Maglev",
            Self::CarefulHashing => "Careful hashing",
            Self::Hitlane => "Hitlane",
            Self::HitlaneWithFill => "Hitlane with fill",
            Self::OneBigCache => "One big cache",
        }
    }
}

/// What came of one request.
pub(super) struct Lookup {
    pub hit: bool,
    pub fetches: u64,
}

/// Caches, and a policy in front of them.
pub(super) trait Pool: Send {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error>;
    /// New caches are empty.
    fn resize(&mut self, servers: usize) -> Result<(), Error>;
    /// The requests that each cache got since the last call, with copies.
    fn take_loads(&mut self) -> Vec<u64>;
    /// The size that its status would mostly have recommended.
    fn recommended(&self) -> Option<u32> {
        None
    }
    /// How much of a handoff is done, while one is under way.
    fn handoff_percent(&self) -> Option<u32> {
        None
    }
}

/// With `advises`, Hitlane samples its traffic as a live pool does.
pub(super) fn pool(policy: Policy, setup: &Setup, advises: bool) -> Result<Box<dyn Pool>, Error> {
    let (Capacity::Objects(capacity) | Capacity::Bytes(capacity)) = setup.cache;
    let balanced = |balancer: Box<dyn Balancer>| {
        Box::new(Balanced {
            balancer,
            caches: Vec::new(),
            capacity,
        })
    };
    let mut pool: Box<dyn Pool> = match policy {
        Policy::RoundRobin => balanced(Box::new(RoundRobin::new(setup.servers, setup.clients))),
        Policy::Ketama => balanced(Box::new(Ketama::new(setup.servers))),
        Policy::Maglev => balanced(Box::<MaglevTable>::default()),
        Policy::CarefulHashing => balanced(Box::new(Careful::new(millis(
            setup.settings.handoff.duration,
        )))),
        Policy::OneBigCache => Box::new(OneBigCache {
            store: Lru::new(0),
            capacity,
        }),
        Policy::Hitlane | Policy::HitlaneWithFill => Box::new(Hitlane {
            world: World::uniform(
                Settings {
                    fill: (policy == Policy::HitlaneWithFill).then(Default::default),
                    ..setup.settings.clone()
                },
                setup.servers,
                capacity,
                setup.clients,
                0,
            )?,
            rng: Xoshiro256PlusPlus::seed_from_u64(0),
            capacity,
            last: 0,
            advises: advises && policy == Policy::Hitlane,
            advice: BTreeMap::new(),
        }),
    };
    pool.resize(setup.servers)?;
    Ok(pool)
}

/// Caches behind a load balancer.
struct Balanced {
    balancer: Box<dyn Balancer>,
    caches: Vec<(Lru, u64)>,
    capacity: u64,
}

impl Pool for Balanced {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error> {
        let cache = self.balancer.pick(request.key.content, request.at);
        let (store, load) = &mut self.caches[cache];
        *load += 1;
        Ok(ask(store, request.object, request.at))
    }

    fn resize(&mut self, servers: usize) -> Result<(), Error> {
        self.caches
            .resize_with(servers, || (Lru::new(self.capacity), 0));
        self.balancer.resize(servers);
        Ok(())
    }

    fn take_loads(&mut self) -> Vec<u64> {
        self.caches
            .iter_mut()
            .map(|(_, load)| std::mem::take(load))
            .collect()
    }
}

struct OneBigCache {
    store: Lru,
    capacity: u64,
}

impl Pool for OneBigCache {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error> {
        // It stands for the best that the pool could do, and no member could hold such an object.
        let fits = request.object.cost <= self.capacity;
        let cost = if fits { request.object.cost } else { u64::MAX };
        Ok(ask(
            &mut self.store,
            Object {
                cost,
                ..request.object
            },
            request.at,
        ))
    }

    fn resize(&mut self, servers: usize) -> Result<(), Error> {
        self.store
            .resize(self.capacity.saturating_mul(servers as u64));
        Ok(())
    }

    fn take_loads(&mut self) -> Vec<u64> {
        Vec::new()
    }
}

fn ask(store: &mut Lru, object: Object, now: Millis) -> Lookup {
    let hit = store.ask(object, now) == CacheStatus::Hit;
    Lookup {
        hit,
        fetches: u64::from(!hit),
    }
}

struct Hitlane {
    world: World,
    rng: Xoshiro256PlusPlus,
    capacity: u64,
    /// The time of the last request.
    last: Millis,
    advises: bool,
    /// The seconds for which each size was recommended.
    advice: BTreeMap<u32, u64>,
}

impl Pool for Hitlane {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error> {
        let last = std::mem::replace(&mut self.last, request.at);
        self.world.wait(Duration::from_millis(request.at - last));
        if request.at / 1000 > last / 1000 {
            self.world.tick(Duration::ZERO)?;
            if let Some(size) = self.world.control.estimate().recommended {
                *self.advice.entry(size).or_default() += 1;
            }
        }
        self.world.sampling = self.advises.then_some(Lifetimes::Told);
        let client = self.rng.random_range(0..self.world.routers.len());
        let served = self
            .world
            .request_object(client, request.key, request.object);
        Ok(served.map_or(
            Lookup {
                hit: false,
                fetches: 1,
            },
            |served| Lookup {
                hit: served.hit,
                fetches: served.fetches,
            },
        ))
    }

    fn resize(&mut self, servers: usize) -> Result<(), Error> {
        self.world.resize(servers, self.capacity)
    }

    fn recommended(&self) -> Option<u32> {
        let mut left = self.advice.values().sum::<u64>() / 2;
        let median = self.advice.iter().find(|it| {
            let is_past = *it.1 > left;
            left = left.saturating_sub(*it.1);
            is_past
        });
        Some(*median?.0)
    }

    fn take_loads(&mut self) -> Vec<u64> {
        self.world
            .caches
            .iter_mut()
            .map(|cache| std::mem::take(&mut cache.load))
            .collect()
    }

    fn handoff_percent(&self) -> Option<u32> {
        let members = self.world.plan.members.iter();
        members.filter_map(|member| member.progress_percent()).min()
    }
}
