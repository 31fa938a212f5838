//! The paper's model: users who each ask for one content, again and again, of servers of their own.

use std::sync::Arc;

use hitlane_routing::route::Reason;
use hitlane_routing::settings::{HotMode, Strategy, Trials};
use hitlane_routing::{Key, Request, RequestKind, Route, Router, Settings, Table};
use rand::{RngExt, rngs::Xoshiro256PlusPlus};
use rand_distr::Exp1;

use crate::experiments::Run;
use crate::experiments::measures::{lowest, share};
use crate::experiments::pool::{Call, table};
use crate::lru::Lru;
use crate::workload::{Zipf, key_of};
use crate::world::Error;

const USERS: usize = 1000;

/// A router forgets trials when its table of them is crowded, and the paper's users never do.
const USERS_PER_ROUTER: usize = 64;

/// Routers for any number of users. Each user's key is a content of its own, which gives it
/// independent candidates and its own trial, while caches see the object that users share.
pub(in crate::experiments) struct Routers(Vec<Router>);

impl Routers {
    /// The paper's settings: every content starts on trial, and nothing is spread for being hot.
    pub fn table(
        strategy: Strategy,
        servers: usize,
        spread: u8,
        window: u8,
    ) -> Result<Arc<Table>, Error> {
        let mut settings = Settings::default();
        settings.hot.mode = HotMode::Disabled;
        let selection = &mut settings.selection;
        selection.strategy = strategy;
        selection.trials = Trials::Always;
        selection.spread = spread;
        selection.window = window;
        table(settings, vec![100; servers])
    }

    pub fn new(table: &Arc<Table>, users: usize) -> Self {
        let routers = 0..users.div_ceil(USERS_PER_ROUTER) as u64;
        Self(
            routers
                .map(|seed| Router::new(table.clone(), None, seed))
                .collect(),
        )
    }

    pub fn of(&mut self, user: usize) -> &mut Router {
        &mut self.0[user / USERS_PER_ROUTER]
    }
}

#[derive(Clone, Copy)]
pub(super) struct Setting {
    /// Caches grow with this, so that the load stays one half.
    pub users_per_server: usize,
    pub spread: u8,
    pub window: u8,
    pub skew: f64,
    /// The share of users who have only one server.
    pub single: f64,
    /// How long to go on after every user has decided.
    pub at_least: usize,
}

/// One run. Time is in mean gaps between a user's requests.
#[derive(Default)]
pub(super) struct History {
    /// At each whole time: the share of users who are undecided.
    pub undecided: Vec<f64>,
    /// At each whole time: the worst user's hit rate over its last window at its best server.
    pub minmax: Vec<f64>,
    /// When the last user decided.
    pub converged: Option<f64>,
    /// Whether some server ended with more contents than it can hold.
    pub overbooked: bool,
    /// Each user's hit rate in the last quarter of [`Setting::at_least`], from the worst.
    pub hit_rates: Vec<f64>,
}

struct User {
    key: Key,
    /// What caches know its content by.
    object: u64,
    /// Its servers, and a bit for each of their latest answers: set for a hit.
    servers: Vec<(usize, u64)>,
    is_single: bool,
    decided: bool,
    late_hits: Vec<bool>,
}

/// A run that has not converged by then never will, but by luck.
pub(super) const HORIZON: usize = 400;

impl Setting {
    pub fn runs(&self, run: &Run<'_>, count: u64) -> Result<Vec<History>, Error> {
        let servers = USERS / self.users_per_server;
        let table = Routers::table(Strategy::GoWithTheWinner, servers, self.spread, self.window)?;
        Ok((0..count)
            .map(|part| self.once(&table, run.rng(part), run.seed_of(part)))
            .collect())
    }

    fn once(&self, table: &Arc<Table>, mut rng: Xoshiro256PlusPlus, seed: u64) -> History {
        let capacity = 2 * self.users_per_server;
        let mut caches: Vec<_> = table
            .members()
            .iter()
            .map(|_| Lru::new(capacity as u64))
            .collect();
        let mut routers = Routers::new(table, USERS);
        let user = |(index, object): (usize, u64)| User {
            key: key_of(rng.random()),
            object,
            servers: Vec::new(),
            is_single: (index as f64) < self.single * USERS as f64,
            decided: false,
            late_hits: Vec::new(),
        };
        let mut users: Vec<_> = Zipf::new(USERS, self.skew, seed)
            .take(USERS)
            .enumerate()
            .map(user)
            .collect();

        let mut history = History::default();
        let mut time = 0.0;
        let mut undecided = USERS;
        while time < self.at_least as f64 || (undecided > 0 && time < HORIZON as f64) {
            if time >= history.undecided.len() as f64 {
                history.undecided.push(undecided as f64 / USERS as f64);
                history
                    .minmax
                    .push(lowest(users.iter().map(|user| user.best_rate(self.window))));
            }
            time += rng.sample::<f64, _>(Exp1) / USERS as f64;
            let index = rng.random_range(0..USERS);
            let user = &mut users[index];
            let router = routers.of(index);
            let hit = user.request(router, &mut caches);
            if time * 4.0 >= self.at_least as f64 * 3.0 && time < self.at_least as f64 {
                user.late_hits.push(hit);
            }
            if !user.decided
                && user
                    .route(router)
                    .is_some_and(|route| route.reason != Reason::Trial)
            {
                user.decided = true;
                undecided -= 1;
                history.converged = (undecided == 0).then_some(time);
            }
        }
        history.undecided.push(undecided as f64 / USERS as f64);

        let booking = |(index, user): (usize, &User)| {
            Some((
                table.position(user.route(routers.of(index))?.member)?,
                user.object,
            ))
        };
        let mut bookings: Vec<_> = users.iter().enumerate().filter_map(booking).collect();
        bookings.sort_unstable();
        bookings.dedup();
        history.overbooked = bookings
            .chunk_by(|a, b| a.0 == b.0)
            .any(|contents| contents.len() > capacity);
        history.hit_rates = users
            .into_iter()
            .map(|user| share(user.late_hits))
            .collect();
        history.hit_rates.sort_by(f64::total_cmp);
        history
    }
}

impl User {
    fn kind(&self) -> RequestKind {
        match self.is_single {
            true => RequestKind::Read,
            false => RequestKind::Copyable,
        }
    }

    fn route(&self, router: &mut Router) -> Option<Route> {
        router.decide(&Request::of_key(self.key, self.kind()), 0)
    }

    /// Asks every server on the route, and says whether any had the content.
    fn request(&mut self, router: &mut Router, caches: &mut [Lru]) -> bool {
        let Some(mut call) = Call::start(router, self.key, self.kind(), 0) else {
            return false;
        };
        let has_rivals = call.route().is_some_and(|route| !route.rivals.is_empty());
        let mut any_hit = false;
        call.finish(router, 0, |server| {
            let hit = caches[server].request(self.object, 1);
            match self.servers.iter_mut().find(|known| known.0 == server) {
                Some((_, answers)) => *answers = *answers << 1 | u64::from(hit),
                None => self.servers.push((server, u64::from(hit))),
            }
            self.servers.retain(|known| has_rivals || known.0 == server);
            any_hit |= hit;
            hit
        });
        any_hit
    }

    fn best_rate(&self, window: u8) -> f64 {
        let hits = self
            .servers
            .iter()
            .map(|(_, answers)| (answers << (64 - window)).count_ones());
        f64::from(hits.max().unwrap_or(0)) / f64::from(window)
    }
}
