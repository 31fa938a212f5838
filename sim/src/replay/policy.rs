//! The ways of spreading requests over caches that a replay compares.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use hitlane_routing::Settings;
use maglev::{ConsistentHasher, Maglev};
use pingora_ketama::{Bucket, Continuum};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use serde::Serialize;

use super::{Capacity, Request, Setup};
use crate::lru::Lru;
use crate::world::{Error, World};

/// The size of Envoy's table.
const MAGLEV_ENTRIES: usize = 65_537;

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
    /// Hitlane's own routers and planner.
    Hitlane,
    /// The same, with peer fill. A fill is neither a hit nor a fetch.
    HitlaneWithFill,
    /// One cache as large as all of them together, for the objects that fit in one of them.
    OneBigCache,
}

impl Policy {
    /// Every policy, in the order of a report.
    pub const ALL: [Self; 6] = [
        Self::RoundRobin,
        Self::Ketama,
        Self::Maglev,
        Self::Hitlane,
        Self::HitlaneWithFill,
        Self::OneBigCache,
    ];

    /// Its name for people.
    pub fn title(self) -> &'static str {
        match self {
            Self::RoundRobin => "Round robin",
            Self::Ketama => "Ketama ring",
            Self::Maglev => "Maglev",
            Self::Hitlane => "Hitlane",
            Self::HitlaneWithFill => "Hitlane with fill",
            Self::OneBigCache => "One big cache",
        }
    }
}

/// nginx's consistent hash over caches numbered from 0.
pub struct Ketama(Continuum);

impl Ketama {
    /// The ring hashes addresses, so each cache gets one. Nothing is sent there.
    const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

    /// A ring of `servers` equal caches.
    pub fn new(servers: usize) -> Self {
        let addresses = (Self::FIRST_ADDRESS.to_bits()..)
            .take(servers)
            .map(Ipv4Addr::from_bits);
        let buckets: Vec<_> = addresses
            .map(|ip| Bucket::new((ip, 80).into(), 1))
            .collect();
        Self(Continuum::new(&buckets))
    }

    /// The cache that owns `key`.
    pub fn pick(&self, key: &[u8]) -> usize {
        match self.0.node(key) {
            Some(SocketAddr::V4(address)) => {
                (address.ip().to_bits() - Self::FIRST_ADDRESS.to_bits()) as usize
            }
            _ => 0,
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
    /// How much of a handoff is done, while one is under way.
    fn handoff_percent(&self) -> Option<u32> {
        None
    }
}

pub(super) fn pool(policy: Policy, setup: &Setup) -> Result<Box<dyn Pool>, Error> {
    let (Capacity::Objects(capacity) | Capacity::Bytes(capacity)) = setup.cache;
    let balanced = |balancer| {
        Box::new(Balanced {
            balancer,
            clients: setup.clients,
            pick: Box::new(|_| 0),
            caches: Vec::new(),
            capacity,
        })
    };
    let mut pool: Box<dyn Pool> = match policy {
        Policy::RoundRobin => balanced(round_robin),
        Policy::Ketama => balanced(ketama),
        Policy::Maglev => balanced(maglev),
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
            rate: setup.rate,
            this_second: 0,
        }),
    };
    pool.resize(setup.servers)?;
    Ok(pool)
}

/// From a content to a cache.
type Pick = Box<dyn FnMut(u64) -> usize + Send>;

/// Each client keeps its own turn. One shared turn would give every URL of a repeated list the
/// same cache each time, which no Service does.
fn round_robin(servers: usize, clients: usize) -> Pick {
    let mut turns = vec![0; clients];
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    Box::new(move |_| {
        let turn = &mut turns[rng.random_range(..clients)];
        *turn = (*turn + 1) % servers;
        *turn
    })
}

fn ketama(servers: usize, _clients: usize) -> Pick {
    let ring = Ketama::new(servers);
    Box::new(move |content| ring.pick(&content.to_le_bytes()))
}

fn maglev(servers: usize, _clients: usize) -> Pick {
    let table = Maglev::with_capacity(0..servers, MAGLEV_ENTRIES);
    Box::new(move |content| table.get(&content).copied().unwrap_or(0))
}

/// A load balancer that knows nothing of hits, and switches at once.
struct Balanced {
    balancer: fn(usize, usize) -> Pick,
    clients: usize,
    pick: Pick,
    caches: Vec<(Lru, u64)>,
    capacity: u64,
}

impl Pool for Balanced {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error> {
        let (store, load) = &mut self.caches[(self.pick)(request.key.content)];
        *load += 1;
        Ok(ask(store, request.stored_as, request.cost))
    }

    fn resize(&mut self, servers: usize) -> Result<(), Error> {
        self.caches
            .resize_with(servers, || (Lru::new(self.capacity), 0));
        self.pick = (self.balancer)(servers, self.clients);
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
        let fits = request.cost <= self.capacity;
        let cost = if fits { request.cost } else { u64::MAX };
        Ok(ask(&mut self.store, request.stored_as, cost))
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

fn ask(store: &mut Lru, object: u64, cost: u64) -> Lookup {
    let hit = store.request(object, cost);
    Lookup {
        hit,
        fetches: u64::from(!hit),
    }
}

struct Hitlane {
    world: World,
    rng: Xoshiro256PlusPlus,
    capacity: u64,
    rate: u64,
    this_second: u64,
}

impl Pool for Hitlane {
    fn request(&mut self, request: &Request) -> Result<Lookup, Error> {
        if self.this_second == self.rate {
            self.this_second = 0;
            self.world.tick(Duration::ZERO)?;
        }
        let after = |requests: u64| Duration::from_secs_f64(requests as f64 / self.rate as f64);
        self.world
            .wait(after(self.this_second + 1) - after(self.this_second));
        self.this_second += 1;
        let client = self.rng.random_range(0..self.world.routers.len());
        let served =
            self.world
                .request_stored_as(client, request.key, request.stored_as, request.cost);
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

    /// Leavers are drained. One that is wanted again after it has emptied is a new pod.
    fn resize(&mut self, servers: usize) -> Result<(), Error> {
        while self.world.caches.len() < servers {
            self.world.add_cache(self.capacity)?;
        }
        for (index, cache) in self.world.caches.iter_mut().enumerate() {
            cache.spec.drain = index >= servers;
            if self
                .world
                .plan
                .member(&cache.spec.name)
                .is_some_and(|cells| cells.serving.is_empty())
            {
                cache.store = Lru::new(self.capacity);
            }
        }
        self.world.tick(Duration::ZERO)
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
