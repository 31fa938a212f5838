//! The operator's job without Kubernetes: members and reports in, tables out.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use hitlane_routing::control::Stats;
use hitlane_routing::fill::Lack;
use hitlane_routing::plan::Evidence;
use hitlane_routing::{Control, Millis, Phase, Plan, PoolName, Report, Table, TableSpec, millis};
use hitlane_sidecar::{FillListener, Proxy};
use hitlane_xds::{Denied, Grant, Host, Server};
use tokio::time::MissedTickBehavior;
use tracing::{error, info, warn};

use super::health::Health;
use super::{Pool, Pools};

/// Plans some pools with routing's [`Control`], and publishes their tables on an xDS server.
#[derive(Clone)]
pub struct Plane {
    live_pools: Arc<LivePools>,
    server: Server,
    fill: Arc<OnceLock<FillListener>>,
}

#[derive(Default)]
struct LivePools(Mutex<BTreeMap<PoolName, Live>>);

#[derive(Default)]
struct Live {
    pool: Pool,
    control: Control,
    plan: Plan,
    health: Health,
    /// Those in this process, which need no wire.
    proxies: Vec<Proxy>,
    /// Set once the pool has been there with fill.
    fill_key: Option<String>,
}

impl Plane {
    /// Plans `pools` from nothing. They serve at once.
    pub fn new(pools: Pools) -> Self {
        Self::resume(pools, BTreeMap::new())
    }

    /// Carries on from the `plans` of an earlier run.
    pub fn resume(pools: Pools, plans: BTreeMap<PoolName, Plan>) -> Self {
        let resumed = plans.into_iter().map(|(name, plan)| {
            (
                name,
                Live {
                    plan,
                    ..Live::default()
                },
            )
        });
        let live_pools = Arc::new(LivePools(Mutex::new(resumed.collect())));
        let plane = Self {
            server: Server::new(live_pools.clone()),
            live_pools,
            fill: Arc::default(),
        };
        plane.apply(pools);
        plane
    }

    /// Replaces the pools. Members that stay keep their keys, and the rest are handed off.
    pub fn apply(&self, pools: Pools) {
        let mut live_pools = self.live_pools.lock();
        for (name, _) in live_pools.extract_if(.., |name, _| !pools.contains_key(name)) {
            self.server.withdraw(&name);
            self.fill.get().inspect(|fill| fill.remove(&name));
        }
        for (name, pool) in pools {
            let live = live_pools.entry(name.clone()).or_insert_with(|| Live {
                proxies: Vec::from_iter(self.fill.get().map(|fill| fill.add(name.clone()))),
                ..Live::default()
            });
            live.pool = pool;
            self.reconcile(&name, live);
        }
    }

    /// Gives a proxy in this process its pool's tables, and takes its reports, for as long as the pool exists.
    pub fn attach(&self, proxy: &Proxy) {
        if let Some(live) = self.live_pools.lock().get_mut(proxy.pool()) {
            live.proxies.push(proxy.clone());
            self.server
                .table(proxy.pool())
                .inspect(|table| hand(table, proxy));
        }
    }

    /// Has a fill listener in this process serve every pool. Gives its side of those that are there now.
    pub fn attach_fill(&self, fill: FillListener) -> Vec<Proxy> {
        let fill = self.fill.get_or_init(|| fill);
        let pools: Vec<_> = self.live_pools.lock().keys().cloned().collect();
        let fillers: Vec<_> = pools.into_iter().map(|pool| fill.add(pool)).collect();
        fillers.iter().for_each(|filler| self.attach(filler));
        fillers
    }

    /// Whether a fill listener has found a member to be configured.
    pub fn can_fill(&self, pool: &PoolName, member: &str) -> bool {
        (self.live_pools.lock().get(pool)).is_some_and(|live| live.control.can_fill(member))
    }

    /// Plans once a second, for ever.
    pub async fn run(self) {
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            seconds.tick().await;
            for (name, live) in self.live_pools.lock().iter_mut() {
                self.reconcile(name, live);
            }
        }
    }

    /// The xDS server, which has every pool's table. It serves once it is given a listener.
    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Each pool's members and settings, with its plan.
    pub fn plans(&self) -> BTreeMap<PoolName, (Pool, Plan)> {
        let live_pools = self.live_pools.lock();
        live_pools
            .iter()
            .map(|(name, live)| (name.clone(), (live.pool.clone(), live.plan.clone())))
            .collect()
    }

    /// A pool's recent traffic, as its clients have reported it.
    pub fn stats(&self, pool: &PoolName) -> Option<Stats> {
        Some(self.live_pools.lock().get(pool)?.control.stats(now()))
    }

    /// The same for every pool.
    pub(super) fn all_stats(&self) -> BTreeMap<PoolName, Stats> {
        let live_pools = self.live_pools.lock();
        live_pools
            .iter()
            .map(|(name, live)| (name.clone(), live.control.stats(now())))
            .collect()
    }

    /// Tries a connection to every member, and takes those that keep refusing out of the tables.
    pub(super) async fn check_health(&self) {
        let targets = self
            .live_pools
            .lock()
            .values()
            .flat_map(|live| Health::targets(&live.pool))
            .collect();
        let answers = Health::probe(targets).await;
        for live in self.live_pools.lock().values_mut() {
            live.health.record(&live.pool, &answers, now());
        }
    }

    fn reconcile(&self, name: &PoolName, live: &mut Live) {
        for (number, proxy) in live.proxies.iter().enumerate() {
            record(
                &mut live.control,
                name,
                &format!("hitlane-local-{number}"),
                &proxy.take_report(),
            );
        }
        let (members, settings, now) = (&live.pool.members, &live.pool.settings, now());
        // With fill a member returns at once either way, and its stand-ins must be on record.
        let planned = match settings.fill {
            Some(_) => live.health.for_table(members, &live.plan),
            None => live.health.for_plan(members, now),
        };
        let outcome = live.control.reconcile(&live.plan, &planned, settings, now);
        log_lacks(name, &live.plan, &outcome.plan);
        let mut settings = settings.clone();
        if let Some(fill) = &mut settings.fill {
            let new_key = || format!("{:032x}", rand::random::<u128>());
            fill.key = live.fill_key.get_or_insert_with(new_key).clone();
        }
        for step in &outcome.adjustments {
            let (from, to, misses) = (step.from_percent, step.to.percent, step.to.misses_percent);
            info!(pool = %name, member = %step.member, "weight tuned from {from}% to {to}%: it has {misses}% of the pool's misses for its weight");
        }
        live.plan = outcome.plan;
        let members = live.health.for_table(members, &live.plan);
        let spec = TableSpec::assemble(
            name.clone(),
            &live.plan,
            &members,
            settings,
            outcome.steering,
        );
        let last = self.server.table(name);
        if last.as_ref().is_some_and(|last| *last.spec() == spec) {
            return;
        }
        match Table::new(spec) {
            Ok(table) => {
                log_changes(last.as_deref(), &table);
                let table = Arc::new(table);
                live.proxies.iter().for_each(|proxy| hand(&table, proxy));
                self.server.publish(name, table);
            }
            Err(error) => error!(pool = %name, "keeping the last good table: {error}"),
        }
    }
}

fn record(control: &mut Control, pool: &PoolName, client: &str, report: &Report) {
    if let Err(error) = control.record(client, report, now()) {
        warn!(%pool, client, "ignoring a report: {error}");
    }
}

fn hand(table: &Arc<Table>, proxy: &Proxy) {
    if let Err(error) = proxy.set_table(table.clone()) {
        error!(pool = %proxy.pool(), "the proxy keeps its last good table: {error}");
    }
}

/// The plan that `pool` gets from `plan` with no handoff.
pub(super) fn settled(plan: &Plan, pool: &Pool) -> Plan {
    plan.next(&pool.members, &pool.settings, Evidence::Finish, now())
}

fn log_lacks(pool: &PoolName, before: &Plan, after: &Plan) {
    let lacks = after.fill.lacks.iter();
    for (member, lack) in lacks.filter(|(name, lack)| before.fill.lacks.get(*name) != Some(lack)) {
        // A listener names the members that lack their configuration itself.
        if *lack == Lack::Listener {
            warn!(%pool, "member {member} cannot fill: no fill listener runs on its machine");
        }
    }
}

fn log_changes(last: Option<&Table>, table: &Table) {
    let pool = &table.spec().pool;
    let Some(last) = last else {
        return info!(%pool, members = table.members().len(), "planned");
    };
    let states = |table: &Table| -> HashMap<String, &str> {
        let state = |member: &hitlane_routing::Member| match member.phase {
            Phase::Warming => "warming",
            Phase::Active => "active",
            Phase::Draining if member.intervals.is_empty() => "drained",
            Phase::Draining => "draining",
            Phase::Down => "down",
        };
        table
            .members()
            .iter()
            .map(|member| (member.name.clone(), state(member)))
            .collect()
    };
    let mut before = states(last);
    for (member, state) in states(table) {
        if before.remove(&member) != Some(state) {
            info!(%pool, "member {member} is {state}");
        }
    }
    for member in before.keys() {
        info!(%pool, "member {member} is gone");
    }
}

impl LivePools {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<PoolName, Live>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Host for LivePools {
    /// The server listens on loopback only, and whoever is there is trusted.
    async fn authorize(&self, _token: Option<&str>, _pool: &PoolName) -> Result<Grant, Denied> {
        Ok(Grant::default())
    }

    fn report(&self, pool: &PoolName, client: &str, report: Report) {
        if let Some(live) = self.lock().get_mut(pool) {
            record(&mut live.control, pool, client, &report);
        }
    }

    fn disconnected(&self, pool: &PoolName, client: &str) {
        if let Some(live) = self.lock().get_mut(pool) {
            live.control.disconnect(client);
        }
    }
}

fn now() -> Millis {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, millis)
}
