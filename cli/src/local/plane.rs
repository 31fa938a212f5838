//! The operator's job without Kubernetes: members and reports in, tables out.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hitlane_control::purge::ADMIT_ANNOTATION;
use hitlane_control::{Controller, Inputs, Planner, Reach, TICK, clock::now};
use hitlane_crds::{ContentPool, conditions::HEALTHY};
use hitlane_routing::control::Stats;
use hitlane_routing::plan::Headroom;
use hitlane_routing::purge::{self, Cache, PurgeRecord, Store};
use hitlane_routing::settings::Fill;
use hitlane_routing::{Address, Plan, PoolName, Report, Table, TableSpec};
use hitlane_sidecar::{Agent, Proxy, Subscriber};
use hitlane_xds::{Denied, Grant, Handed, Host, Server, Undelivered};
use kube::ResourceExt;
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;
use tracing::{error, info, warn};

use super::changes::{
    DRAINED, SliceMismatches, States, log_changes, log_health, log_slice_mismatches,
    log_unavailable,
};
use super::health::Health;
use super::journal::Files;
use super::manifests::Objects;
use super::{Pool, Pools};

/// Runs a [`Controller`] for each of some pools, and publishes their tables on an xDS server.
#[derive(Clone)]
pub struct Plane {
    live_pools: Arc<LivePools>,
    server: Server,
    /// The folder for the journals of purges.
    journals: Option<PathBuf>,
    /// Signalled when the set of pools has changed.
    changed: Arc<Notify>,
}

/// With the agent of all members, if that is in this process, and where it listens.
#[derive(Default)]
struct LivePools(Mutex<BTreeMap<PoolName, Live>>, OnceLock<(Agent, Address)>);

struct Live {
    pool: Pool,
    controller: Arc<Controller>,
    plan: Plan,
    health: Health,
    /// Those in this process, which need no wire.
    subscribers: Vec<Arc<dyn Subscriber>>,
    /// The keys for fill, which last as long as this process.
    keys: Fill,
    /// What has been logged of each member.
    states: States,
    /// With their status. A pool that is not from a manifest has none.
    objects: Option<Objects>,
    /// The members that have been logged as not storing stripes.
    slice_mismatches: SliceMismatches,
}

impl Plane {
    /// Plans `pools` from nothing. They serve at once.
    pub fn new(pools: Pools) -> Self {
        let plane = Self::empty(None);
        plane.apply(pools);
        plane
    }

    /// Carries on from the `plans` of an earlier run, with the journals of purges in the folder `journals`.
    pub(super) fn resume(
        pools: Pools,
        mut plans: BTreeMap<PoolName, Plan>,
        journals: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let plane = Self::empty(journals);
        for name in pools.keys() {
            let mut live = plane.live(name);
            plane.files(name).open(&live.controller.journal)?;
            live.plan = plans.remove(name).unwrap_or_default();
            plane.live_pools.0.lock().insert(name.clone(), live);
        }
        plane.apply(pools);
        Ok(plane)
    }

    fn empty(journals: Option<PathBuf>) -> Self {
        let live_pools = Arc::<LivePools>::default();
        Self {
            server: Server::new(live_pools.clone()),
            live_pools,
            journals,
            changed: Arc::default(),
        }
    }

    fn files(&self, name: &PoolName) -> Files {
        Files::of(self.journals.as_deref(), name)
    }

    fn live(&self, name: &PoolName) -> Live {
        let new_key = || format!("{:032x}", rand::random::<u128>());
        let mut live = Live {
            pool: Pool::default(),
            controller: Arc::new(Controller::new(name.clone(), Reach::Machine)),
            plan: Plan::default(),
            health: Health::default(),
            subscribers: Vec::new(),
            keys: Fill {
                key: new_key(),
                secret: new_key(),
                agent: None,
            },
            states: States::new(),
            objects: None,
            slice_mismatches: SliceMismatches::new(),
        };
        self.give_to_agent(name, &mut live);
        live
    }

    fn give_to_agent(&self, name: &PoolName, live: &mut Live) {
        if let Some((agent, address)) = self.live_pools.1.get() {
            let (agent, controller) = (agent.add(name.clone()), live.controller.clone());
            agent.hand_purges_to(move |purges| {
                let controller = controller.clone();
                async move { controller.journal.hand_over(purges).await }
            });
            live.keys.agent = Some(address.clone());
            live.subscribers.push(agent);
        }
    }

    /// Takes in the objects that the pools were read from.
    pub(super) fn set_objects(&self, mut objects: BTreeMap<PoolName, Objects>) {
        for (name, live) in self.live_pools.0.lock().iter_mut() {
            let old = std::mem::replace(&mut live.objects, objects.remove(name));
            if let Some((old, new)) = old.zip(live.objects.as_mut()) {
                new.pool.status = old.pool.status;
            }
            self.reconcile(name, live);
            live.controller.wake();
        }
    }

    /// Those objects with their status, as `kubectl get -o json` prints them.
    pub(super) fn status(&self) -> String {
        let live_pools = self.live_pools.0.lock();
        let all = || live_pools.values().filter_map(|it| it.objects.as_ref());
        let servers = all().flat_map(|it| &it.servers).map(|it| json!(it));
        let items = Vec::from_iter(all().map(|it| json!(it.pool)).chain(servers));
        json!({"apiVersion": "v1", "kind": "List", "items": items}).to_string()
    }

    /// Replaces the pools. Members that stay keep their keys, and the rest are handed off.
    pub fn apply(&self, pools: Pools) {
        let mut live_pools = self.live_pools.0.lock();
        for (name, _) in live_pools.extract_if(.., |name, _| !pools.contains_key(name)) {
            self.server.withdraw(&name);
            self.live_pools.1.get().inspect(|it| it.0.remove(&name));
        }
        for (name, pool) in pools {
            let live = (live_pools.entry(name.clone())).or_insert_with(|| {
                let live = self.live(&name);
                if let Err(error) = self.files(&name).open(&live.controller.journal) {
                    error!(pool = %name, "{error:#}");
                }
                live
            });
            live.pool = pool;
            self.reconcile(&name, live);
        }
        self.changed.notify_one();
    }

    /// Gives a proxy in this process its pool's tables, and takes its reports and purges, for as long as the pool exists.
    pub fn attach(&self, proxy: &Proxy) {
        if let Some(controller) = self.live_pools.controller(proxy.pool()) {
            proxy.hand_purges_to(move |purges| {
                let controller = controller.clone();
                async move { controller.journal.hand_over(purges).await }
            });
        }
        self.subscribe(Arc::new(proxy.clone()));
    }

    fn subscribe(&self, subscriber: Arc<dyn Subscriber>) {
        if let Some(live) = self.live_pools.0.lock().get_mut(subscriber.pool()) {
            let table = self.server.table(subscriber.pool());
            table.inspect(|table| hand(table, &*subscriber));
            live.subscribers.push(subscriber);
        }
    }

    /// Has an agent in this process, which listens on `address`, serve every pool.
    pub fn attach_agent(&self, agent: Agent, mut address: SocketAddr) -> anyhow::Result<()> {
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        self.live_pools.1.set((agent, address.try_into()?)).ok();
        for (name, live) in self.live_pools.0.lock().iter_mut() {
            self.give_to_agent(name, live);
            self.reconcile(name, live);
            let table = self.server.table(name);
            (table.iter().zip(live.subscribers.last()))
                .for_each(|(table, agent)| hand(table, &**agent));
        }
        Ok(())
    }

    /// Runs each pool's loop, for ever.
    pub async fn run(self) {
        let mut tasks = Vec::<(Arc<Controller>, AbortOnDropHandle<()>)>::new();
        loop {
            let mut running = std::mem::take(&mut tasks);
            for (name, live) in self.live_pools.0.lock().iter() {
                let known = running
                    .extract_if(.., |it| Arc::ptr_eq(&it.0, &live.controller))
                    .next();
                tasks.push(
                    known.unwrap_or_else(|| (live.controller.clone(), self.start(name, live))),
                );
            }
            drop(running);
            self.changed.notified().await;
        }
    }

    fn start(&self, name: &PoolName, live: &Live) -> AbortOnDropHandle<()> {
        let controller = live.controller.clone();
        let planner = PoolPlanner(self.clone(), name.clone());
        let files = self.files(name);
        AbortOnDropHandle::new(tokio::spawn(
            async move { controller.run(planner, files).await },
        ))
    }

    /// The xDS server, which has every pool's table. It serves once it is given a listener.
    pub fn server(&self) -> &Server {
        &self.server
    }

    /// Each pool's members and settings, with its plan.
    pub fn plans(&self) -> BTreeMap<PoolName, (Pool, Plan)> {
        let live_pools = self.live_pools.0.lock();
        live_pools
            .iter()
            .map(|(name, live)| (name.clone(), (live.pool.clone(), live.plan.clone())))
            .collect()
    }

    /// Whether stopping a member loses nothing.
    pub fn is_drained(&self, pool: &PoolName, member: &str) -> bool {
        let live_pools = self.live_pools.0.lock();
        live_pools.get(pool).and_then(|it| it.states.get(member)) == Some(&DRAINED)
    }

    /// Every pool's traffic.
    pub(super) fn all_stats(&self) -> BTreeMap<PoolName, Stats> {
        let live_pools = self.live_pools.0.lock();
        live_pools
            .iter()
            .map(|(name, live)| (name.clone(), live.controller.stats(now())))
            .collect()
    }

    /// Tries a connection to every member, and takes those that keep refusing out of the tables.
    pub(super) async fn check_health(&self) {
        let targets = self
            .live_pools
            .0
            .lock()
            .values()
            .flat_map(|live| Health::targets(&live.pool))
            .collect();
        let answers = Health::probe(targets).await;
        for live in self.live_pools.0.lock().values_mut() {
            live.health.record(&live.pool, &answers, now());
        }
    }

    /// Plans a pool, and says whether its clients have the result.
    fn reconcile(&self, name: &PoolName, live: &mut Live) -> bool {
        for (number, subscriber) in live.subscribers.iter().enumerate() {
            let client = format!("hitlane-local-{number}");
            record(&live.controller, name, &client, &subscriber.take_report());
        }
        let members = &live.pool.members;
        let mut settings = live.pool.settings.clone();
        settings.fill = settings.fill.map(|_| live.keys.clone());
        let now = now();
        let last = self.server.table(name);
        let probed = live.health.as_probed(members);
        let caches = probed.iter().map(|spec| Cache {
            spec,
            store: Store::Unknown,
        });
        // With fill a member returns at once either way, and its stand-ins must be on record.
        let planned = |holds: &purge::Holds| match settings.fill {
            Some(_) => holds.apply(live.health.for_table(members, &live.plan)),
            None => live.health.for_plan(members, now),
        };
        let tickets =
            (live.objects.as_ref()).and_then(|it| it.pool.annotations().get(ADMIT_ANNOTATION));
        let inputs = Inputs {
            stored: &live.plan,
            settings: &settings,
            caches: caches.collect(),
            survives: &|_| false,
            tickets: tickets.map_or("", String::as_str),
            given: Default::default(),
            planned: &planned,
        };
        let outcome = live.controller.plan(inputs, now);
        log_unavailable(name, &live.plan, &outcome.plan);
        let slice_mismatches = outcome.slice_mismatches.clone().unwrap_or_default();
        log_slice_mismatches(name, &live.slice_mismatches, &slice_mismatches);
        live.slice_mismatches = slice_mismatches;
        for step in &outcome.adjustments {
            let from = step.from_percent;
            let to = step.to.percent;
            let misses = step.to.misses_percent;
            info!(pool = %name, member = %step.member, "weight tuned from {from}% to {to}%: it has {misses}% of the pool's misses for its weight");
        }
        live.plan = outcome.plan.clone();
        let members = live
            .plan
            .purges
            .apply(live.health.for_table(members, &live.plan));
        let spec = TableSpec::assemble(
            name.clone(),
            &live.plan,
            &members,
            settings,
            outcome.steering.clone(),
        );
        log_changes(&mut live.states, last.is_none(), &spec, &outcome.agents);
        if let Some(objects) = &mut live.objects {
            let health = |pool: &ContentPool| pool.status.as_ref()?.condition(HEALTHY).cloned();
            let before = health(&objects.pool);
            hitlane_operator::describe(
                &mut objects.pool,
                &mut objects.servers,
                &probed,
                outcome,
                now,
            );
            log_health(name, before, health(&objects.pool));
        }
        if last.as_ref().is_some_and(|last| *last.spec() == spec) {
            return true;
        }
        let table = Table::new(spec)
            .inspect_err(|error| error!(pool = %name, "keeping the last good table: {error}"));
        let Ok(table) = table.map(Arc::new) else {
            return false;
        };
        (live.subscribers.iter()).for_each(|it| hand(&table, &**it));
        self.server.publish(name, table);
        true
    }
}

/// The plan that `pool` gets from `plan` with no handoff.
pub(super) fn settled(plan: &Plan, pool: &Pool) -> Plan {
    plan.next(&pool.members, &pool.settings, Headroom::Finish, now())
}

struct PoolPlanner(Plane, PoolName);

impl Planner for PoolPlanner {
    const MIN_GAP: Duration = Duration::from_millis(50);

    async fn round(&mut self) -> Option<Duration> {
        let Self(plane, name) = self;
        let mut live_pools = plane.live_pools.0.lock();
        plane
            .reconcile(name, live_pools.get_mut(name)?)
            .then_some(TICK)
    }
}

fn record(controller: &Controller, pool: &PoolName, client: &str, report: &Report) {
    if let Err(error) = controller.record(client, report, now()) {
        warn!(%pool, client, "ignoring a report: {error}");
    }
}

fn hand(table: &Arc<Table>, subscriber: &dyn Subscriber) {
    if let Err(error) = subscriber.set_table(table.clone()) {
        error!(pool = %subscriber.pool(), "the proxy keeps its last good table: {error}");
    }
}

impl LivePools {
    fn controller(&self, pool: &PoolName) -> Option<Arc<Controller>> {
        Some(self.0.lock().get(pool)?.controller.clone())
    }
}

impl Host for LivePools {
    /// The server listens on loopback only, and whoever is there is trusted. With no agent in this process, any
    /// of them may be one.
    async fn authorize(&self, _token: Option<&str>, pool: &PoolName) -> Result<Grant, Denied> {
        let secret = self.0.lock().get(pool).map(|it| it.keys.secret.clone());
        Ok(Grant {
            agent_secret: secret.filter(|_| self.1.get().is_none()),
            ..Grant::default()
        })
    }

    async fn hand_over(&self, pool: &PoolName, purges: Vec<PurgeRecord>) -> Handed {
        let away = || Undelivered::Away(format!("there is no pool {pool}"));
        let controller = self.controller(pool).ok_or_else(away)?;
        controller.journal.hand_over(purges).await
    }

    fn report(&self, pool: &PoolName, client: &str, report: Report) {
        if let Some(controller) = self.controller(pool) {
            record(&controller, pool, client, &report);
        }
    }

    fn disconnected(&self, pool: &PoolName, client: &str) {
        self.controller(pool).inspect(|it| it.disconnect(client));
    }
}
