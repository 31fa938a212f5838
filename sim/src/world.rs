//! A pool of exact LRU caches, run by the product's own [`Control`] and [`Router`]s.
//!
//! It stands in for the network only: requests take no time, and reports and tables arrive at once.

use std::{sync::Arc, time::Duration};

use arrayvec::ArrayVec;
use hitlane_routing::{
    Control, Inspection, Key, MemberId, MemberSpec, Millis, Plan, Request, RequestKind, Response,
    Router, Settings, Steering, Table, TableSpec, Verdict, address::AddressError, router::Role,
    settings::MAX_SPREAD, table::TableError,
};
use http::{HeaderMap, HeaderValue, StatusCode, header};

use crate::lru::Lru;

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
}

/// What came of one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Served {
    /// The position in [`World::caches`] of the cache whose answer the client got.
    pub cache: usize,
    /// Whether that was a hit.
    pub hit: bool,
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
    settings: Settings,
    table: Arc<Table>,
    /// For each member of the table, its position in `caches`.
    places: Vec<usize>,
    /// Those of every response: objects neither change nor expire.
    headers: HeaderMap,
    /// The time since it began.
    age: Duration,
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
            settings,
            table,
            places: Vec::new(),
            headers: HeaderMap::from_iter([
                (header::ETAG, HeaderValue::from_static("\"1\"")),
                (
                    header::CACHE_CONTROL,
                    HeaderValue::from_static("max-age=31536000"),
                ),
            ]),
            age: Duration::ZERO,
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
        });
        Ok(&mut self.caches[index])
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
    }

    fn now(&self) -> Millis {
        hitlane_routing::millis(self.age)
    }

    /// Lets time pass. Then the clients report, the operator plans, and the clients get its table.
    pub fn tick(&mut self, elapsed: Duration) -> Result<(), Error> {
        self.wait(elapsed);
        let now = self.now();
        for (client, router) in self.routers.iter_mut().enumerate() {
            // The operator ignores a report of more traffic than a proxy can carry, and so does this.
            self.control
                .record(&client.to_string(), &router.take_report(), now)
                .ok();
        }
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
    /// means that no cache is in service.
    pub fn request(&mut self, client: usize, key: Key, cost: u64) -> Option<Served> {
        self.request_stored_as(client, key, key.object, cost)
    }

    /// As [`Self::request`], to caches that know the object by an id of their own, as when they
    /// ignore a part of its URL.
    pub fn request_stored_as(
        &mut self,
        client: usize,
        key: Key,
        object: u64,
        cost: u64,
    ) -> Option<Served> {
        let (now, router) = (self.now(), self.routers.get_mut(client)?);
        let route = router.decide(&Request::of_key(key, RequestKind::Copyable), now)?;
        let mut fetches = 0;
        let mut fetch = |member: MemberId| {
            let place = self.places[self.table.position(member)?];
            let cache = self.caches.get_mut(place)?;
            let hit = cache.store.request(object, cost);
            cache.load += 1;
            fetches += u64::from(!hit);
            let verdict = match (cache.has_signal, hit) {
                (false, _) => Verdict::Unknown,
                (true, true) => Verdict::Hit,
                (true, false) => Verdict::Miss,
            };
            Some(Answer {
                member,
                place,
                hit,
                verdict,
                inspection: Inspection::default(),
            })
        };
        let inspect = |router: &mut Router, answer: Answer| {
            let response = Response {
                status: StatusCode::OK,
                headers: &self.headers,
                body: None,
                verdict: answer.verdict,
                latency: Duration::ZERO,
            };
            let inspection =
                router.inspect(&route, &HeaderMap::new(), answer.member, &response, now);
            Answer {
                inspection,
                ..answer
            }
        };
        let count = |router: &mut Router, answer: Answer, role: Role| {
            router.answered(
                &route,
                answer.member,
                role,
                answer.verdict,
                Duration::ZERO,
                now,
            );
            router.finished(&route, answer.member, cost, Duration::ZERO, now);
        };

        let asked = std::iter::once(&route.member).chain(&route.rivals);
        let mut answers: ArrayVec<_, MAX_SPREAD> =
            asked.filter_map(|&member| fetch(member)).collect();
        // Hits arrive first.
        answers.sort_by_key(|answer| !answer.hit);
        (answers.iter_mut()).for_each(|answer| *answer = inspect(router, *answer));
        let first_hit = answers
            .iter()
            .position(|answer| answer.inspection.ends_trial);
        let own = || {
            answers
                .iter()
                .position(|answer| answer.member == route.member)
        };
        let mut delivered = answers.remove(first_hit.or_else(own)?);
        if let Some(owners) = delivered.inspection.ask_instead.and_then(&mut fetch) {
            answers.push(std::mem::replace(&mut delivered, inspect(router, owners)));
        }
        count(router, delivered, Role::Delivered);
        let copy = delivered.inspection.copy_to.and_then(fetch);
        let copy = copy.map(|copy| inspect(router, copy));
        (answers.into_iter().chain(copy)).for_each(|copy| count(router, copy, Role::Copy));
        Some(Served {
            cache: delivered.place,
            hit: delivered.hit,
            fetches,
        })
    }
}

#[derive(Clone, Copy)]
struct Answer {
    member: MemberId,
    place: usize,
    hit: bool,
    verdict: Verdict,
    inspection: Inspection,
}
