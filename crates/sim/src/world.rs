//! A pool of exact LRU caches, run by the product's own [`Control`] and [`Router`]s.
//!
//! It stands in for the network only: responses take no time, and reports and tables arrive at once.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hitlane_routing::address::AddressError;
use hitlane_routing::health::{HealthCheck, Step};
use hitlane_routing::table::TableError;
use hitlane_routing::{
    Control, Key, MemberSpec, Millis, Plan, Router, Settings, Steering, Table, TableSpec,
};
use http::{HeaderMap, HeaderValue, header};

use crate::lru::Lru;

mod exchange;
mod fill;
mod health_checks;

/// The headers of every response: objects never change.
pub(crate) static HEADERS: LazyLock<HeaderMap> = LazyLock::new(|| {
    let lines = [
        (header::ETAG, "\"1\""),
        (header::CACHE_CONTROL, "max-age=31536000"),
    ];
    HeaderMap::from_iter(lines.map(|(name, value)| (name, HeaderValue::from_static(value))))
});

/// Why a world cannot be set up.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A cache's name is not a DNS name.
    #[error(transparent)]
    Name(#[from] AddressError),
    /// The settings or the members make no valid table.
    #[error(transparent)]
    Table(#[from] TableError),
}

/// One cache.
#[derive(Debug)]
pub struct Cache {
    /// How the operator sees it. Changes take effect at the next [`World::tick`].
    pub spec: MemberSpec,
    /// Its contents.
    pub store: Lru,
    /// The requests that it got, with copies.
    pub load: u64,
    /// Whether its answers say hit or miss.
    pub has_signal: bool,
    /// Whether it has an agent and its configuration, should the pool have fill.
    pub can_fill: bool,
    /// What is wrong with it, unknown to the operator.
    pub outage: Option<Outage>,
}

/// A way for a cache to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outage {
    /// It refuses connections.
    Refusing,
    /// It responds to nothing.
    Frozen,
    /// It responds to pings, and to nothing else.
    Stuck,
    /// It gives 503 to everything.
    Failing,
}

/// What responses say of their objects' lifetimes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetimes {
    /// The truth.
    Told,
    /// Nothing.
    Hidden,
}

/// What came of one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Served {
    /// The position in [`World::caches`] of the cache whose answer the client got.
    pub cache: usize,
    /// Whether that was a hit.
    pub hit: bool,
    /// Whether it was a fill.
    pub fill: bool,
    /// The origin fetches that the request and its copies caused.
    pub fetches: u64,
}

/// A pool, its operator and its clients.
pub struct World {
    /// The pool's caches. Changes take effect at the next [`World::tick`].
    pub caches: Vec<Cache>,
    /// The clients.
    pub routers: Vec<Router>,
    /// The operator's memory of the pool.
    pub control: Control,
    /// The stored plan.
    pub plan: Plan,
    /// Set if the clients sample their traffic, which takes time.
    pub sampling: Option<Lifetimes>,
    settings: Settings,
    table: Arc<Table>,
    /// For each member of the table, its position in `caches`.
    places: Vec<usize>,

    /// The time since it began.
    age: Duration,
    health_checks: Vec<Running>,
}

impl World {
    /// A pool with no caches and no clients.
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let plan = Plan::default();
        let spec = TableSpec::assemble(
            "world".parse()?,
            &plan,
            &[],
            settings.clone(),
            Steering::default(),
        );
        let table = Arc::new(Table::new(spec)?);
        Ok(Self {
            caches: Vec::new(),
            routers: Vec::new(),
            control: Control::default(),
            plan,
            sampling: None,
            settings,
            table,
            places: Vec::new(),
            age: Duration::ZERO,
            health_checks: Vec::new(),
        })
    }

    /// A pool of equal caches and clients with no zone, ready to serve.
    pub fn uniform(
        settings: Settings,
        caches: usize,
        capacity: u64,
        clients: usize,
        seed: u64,
    ) -> Result<Self, Error> {
        let mut world = Self::new(settings)?;
        for _ in 0..caches {
            world.add_cache(capacity)?;
        }
        for client in 0..clients as u64 {
            world.add_client(None, seed.wrapping_add(client << 32));
        }
        world.tick(Duration::ZERO)?;
        Ok(world)
    }

    /// Adds an empty cache, named `cache-N` by its position.
    pub fn add_cache(&mut self, capacity: u64) -> Result<&mut Cache, Error> {
        let index = self.caches.len();
        let name = format!("cache-{index}");
        let spec = MemberSpec::new(&name, format!("{name}:80").parse()?);
        self.caches.push(Cache {
            spec,
            store: Lru::new(capacity),
            load: 0,
            has_signal: true,
            can_fill: true,
            outage: None,
        });
        Ok(&mut self.caches[index])
    }

    /// Leavers are drained. One that is wanted again after it has emptied is a new pod.
    pub fn resize(&mut self, servers: usize, capacity: u64) -> Result<(), Error> {
        while self.caches.len() < servers {
            self.add_cache(capacity)?;
        }
        for (index, cache) in self.caches.iter_mut().enumerate() {
            cache.spec.drain = index >= servers;
            if (self.plan.member(&cache.spec.name)).is_some_and(|it| it.serving.is_empty()) {
                cache.store = Lru::new(capacity);
            }
        }
        self.tick(Duration::ZERO)
    }

    /// Adds a client.
    pub fn add_client(&mut self, zone: Option<&str>, seed: u64) {
        self.routers.push(Router::new(
            self.table.clone(),
            zone.map(str::to_owned),
            seed,
        ));
    }

    /// The table that the clients have.
    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// Lets time pass between two requests, with no report and no new table.
    pub fn wait(&mut self, elapsed: Duration) {
        self.age += elapsed;
        self.run_health_checks();
    }

    /// The time since it began. It passes during a request only while that waits for a cache.
    pub fn now(&self) -> Millis {
        hitlane_routing::millis(self.age)
    }

    /// Lets time pass. Then the clients report, the operator plans, and the clients get its table.
    pub fn tick(&mut self, elapsed: Duration) -> Result<(), Error> {
        self.wait(elapsed);
        let now = self.now();
        for (client, router) in self.routers.iter_mut().enumerate() {
            // The operator ignores a report of more traffic than a proxy can carry, and so does this.
            let report = router.take_report(now);
            (self
                .control
                .record_traffic(&client.to_string(), &report, now))
            .ok();
        }
        self.report_checks();
        let members: Vec<_> = self.caches.iter().map(|cache| cache.spec.clone()).collect();
        let outcome = self
            .control
            .reconcile(&self.plan, &members, &self.settings, now);
        self.plan = outcome.plan;
        let pool = self.table.spec().pool.clone();
        let spec = TableSpec::assemble(
            pool,
            &self.plan,
            &members,
            self.settings.clone(),
            outcome.steering,
        );
        if spec != *self.table.spec() {
            self.table = Arc::new(Table::new(spec)?);
            self.routers
                .iter_mut()
                .for_each(|router| router.set_table(self.table.clone()));
        }
        let place = |name: &str| members.iter().position(|member| member.name == name);
        self.places = self
            .table
            .members()
            .iter()
            .filter_map(|member| place(&member.name))
            .collect();
        Ok(())
    }

    /// Sends a GET through a client, for an object that takes `cost` of a cache's capacity. `None`
    /// means that the client gets an error.
    pub fn request(&mut self, client: usize, key: Key, cost: u64) -> Option<Served> {
        self.request_stored_as(client, key, key.object, cost)
    }
}

/// A health check that waits until `due`.
struct Running {
    client: usize,
    health_check: HealthCheck,
    due: Millis,
    /// The ping or the probe that times out then.
    unanswered: Option<Step>,
}
