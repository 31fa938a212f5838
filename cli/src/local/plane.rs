//! The operator's job without Kubernetes: members and reports in, tables out.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use hitlane_routing::control::Stats;
use hitlane_routing::plan::Evidence;
use hitlane_routing::purge::{Cache, PurgeRecord, Store};
use hitlane_routing::{
    Control, MemberSpec, Millis, Plan, PoolName, Report, Table, TableSpec, millis,
};
use hitlane_sidecar::{FillListener, Proxy};
use hitlane_xds::{Denied, Grant, Handed, Host, Server, Undelivered};
use tokio::sync::Notify;
use tokio::time::{MissedTickBehavior, sleep};
use tracing::{error, info, warn};

use super::changes::{Misfits, log_changes, log_lacks, log_misfits};
use super::health::Health;
use super::journal::Journal;
use super::{Pool, Pools};

/// The shortest time between two tables that purges cause.
const MIN_GAP: Duration = Duration::from_millis(50);

/// Plans some pools with routing's [`Control`], and publishes their tables on an xDS server.
#[derive(Clone)]
pub struct Plane {
    live_pools: Arc<LivePools>,
    server: Server,
    fill: Arc<OnceLock<FillListener>>,
    /// The folder for the journals of purges.
    journals: Option<PathBuf>,
    /// Signalled when a journal has news for a table.
    wake: Arc<Notify>,
}

#[derive(Default)]
struct LivePools(Mutex<BTreeMap<PoolName, Live>>);

struct Live {
    pool: Pool,
    control: Control,
    plan: Plan,
    health: Health,
    /// Those in this process, which need no wire.
    proxies: Vec<Proxy>,
    /// Set once the pool has been there with fill.
    fill_key: Option<String>,
    journal: Journal,
    /// The pool's annotation for letting members in.
    tickets: String,
    /// The members that have been logged as not storing stripes.
    misfits: Misfits,
}

impl Plane {
    /// Plans `pools` from nothing. They serve at once.
    pub fn new(pools: Pools) -> Self {
        Self::resume(pools, BTreeMap::new())
    }

    /// Carries on from the `plans` of an earlier run.
    pub fn resume(pools: Pools, plans: BTreeMap<PoolName, Plan>) -> Self {
        let plane = Self::empty(None);
        plane.start(pools, plans);
        plane
    }

    /// Resumes from stored plans, with the journals of purges in the folder `journals`.
    pub(super) fn resume_with(
        pools: Pools,
        plans: BTreeMap<PoolName, Plan>,
        journals: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let plane = Self::empty(journals);
        (pools.keys()).try_for_each(|name| plane.journal(name).open())?;
        plane.start(pools, plans);
        Ok(plane)
    }

    fn empty(journals: Option<PathBuf>) -> Self {
        let live_pools = Arc::<LivePools>::default();
        Self {
            server: Server::new(live_pools.clone()),
            live_pools,
            fill: Arc::default(),
            journals,
            wake: Arc::default(),
        }
    }

    fn start(&self, pools: Pools, plans: BTreeMap<PoolName, Plan>) {
        for (name, plan) in plans {
            let live = Live {
                plan,
                ..self.live(&name)
            };
            self.live_pools.lock().insert(name, live);
        }
        self.apply(pools);
    }

    fn journal(&self, name: &PoolName) -> Journal {
        Journal::new(self.journals.as_deref(), name, self.wake.clone())
    }

    fn live(&self, name: &PoolName) -> Live {
        let journal = self.journal(name);
        if let Err(error) = journal.open() {
            error!(pool = %name, "{error:#}");
        }
        Live {
            pool: Pool::default(),
            control: Control::default(),
            plan: Plan::default(),
            health: Health::default(),
            proxies: Vec::from_iter(self.fill.get().map(|fill| fill.add(name.clone()))),
            fill_key: None,
            journal,
            tickets: String::new(),
            misfits: Misfits::new(),
        }
    }

    /// Takes in each pool's annotation for letting members in.
    pub(super) fn admit(&self, mut tickets: BTreeMap<PoolName, String>) {
        for (name, live) in self.live_pools.lock().iter_mut() {
            live.tickets = tickets.remove(name).unwrap_or_default();
        }
        self.wake.notify_one();
    }

    /// Replaces the pools. Members that stay keep their keys, and the rest are handed off.
    pub fn apply(&self, pools: Pools) {
        let mut live_pools = self.live_pools.lock();
        for (name, _) in live_pools.extract_if(.., |name, _| !pools.contains_key(name)) {
            self.server.withdraw(&name);
            self.fill.get().inspect(|fill| fill.remove(&name));
        }
        for (name, pool) in pools {
            let live = (live_pools.entry(name.clone())).or_insert_with(|| self.live(&name));
            live.pool = pool;
            self.reconcile(&name, live);
        }
    }

    /// Gives a proxy in this process its pool's tables, and takes its reports and purges, for as long as the pool exists.
    pub fn attach(&self, proxy: &Proxy) {
        if let Some(live) = self.live_pools.lock().get_mut(proxy.pool()) {
            live.proxies.push(proxy.clone());
            let keeper = live.journal.keeper.clone();
            proxy.hand_purges_to(move |purges| {
                let keeper = keeper.clone();
                async move { keeper.hand_over(purges).await }
            });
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

    /// Plans once a second, and keeps the journals of purges, for ever.
    pub async fn run(self) {
        let mut seconds = tokio::time::interval(Duration::from_secs(1));
        seconds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = seconds.tick() => {}
                () = self.wake.notified() => sleep(MIN_GAP).await,
            }
            for (name, live) in self.live_pools.lock().iter_mut() {
                live.journal.start();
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

    /// Every pool's traffic.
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
        let reports: Vec<_> = live.proxies.iter().map(Proxy::take_report).collect();
        for (number, report) in reports.iter().enumerate() {
            record(live, name, &format!("hitlane-local-{number}"), report);
        }
        let members = &live.pool.members;
        let settings = &live.pool.settings;
        let now = now();
        let last = self.server.table(name);
        let probed = live.health.as_probed(members);
        let caches = probed.iter().map(|spec| Cache {
            spec,
            store: Store::Unknown,
        });
        let caches = caches.collect();
        let published = &live.plan.purges;
        let holds =
            (live.journal.keeper).follow(caches, |_| false, settings, &live.tickets, published);
        let hold = |mut members: Vec<MemberSpec>| {
            (members.iter_mut())
                .for_each(|it| it.ready &= !holds.state.held.contains_key(&it.name));
            members
        };
        // With fill a member returns at once either way, and its stand-ins must be on record.
        let planned = match settings.fill {
            Some(_) => hold(live.health.for_table(members, &live.plan)),
            None => live.health.for_plan(members, now),
        };
        let mut outcome = live.control.reconcile(&live.plan, &planned, settings, now);
        outcome.steering.purges = holds.state.clone();
        outcome.plan.purges = holds.state.clone();
        log_lacks(name, &live.plan, &outcome.plan);
        let misfits = live.control.misfits(now).unwrap_or_default();
        log_misfits(name, &live.misfits, &misfits);
        live.misfits = misfits;
        let mut settings = settings.clone();
        if let Some(fill) = &mut settings.fill {
            let new_key = || format!("{:032x}", rand::random::<u128>());
            fill.key = live.fill_key.get_or_insert_with(new_key).clone();
        }
        for step in &outcome.adjustments {
            let from = step.from_percent;
            let to = step.to.percent;
            let misses = step.to.misses_percent;
            info!(pool = %name, member = %step.member, "weight tuned from {from}% to {to}%: it has {misses}% of the pool's misses for its weight");
        }
        live.plan = outcome.plan;
        let members = hold(live.health.for_table(members, &live.plan));
        let spec = TableSpec::assemble(
            name.clone(),
            &live.plan,
            &members,
            settings,
            outcome.steering,
        );
        if last.as_ref().is_some_and(|last| *last.spec() == spec) {
            return live.journal.keeper.published();
        }
        match Table::new(spec) {
            Ok(table) => {
                log_changes(last.as_deref(), &table);
                let table = Arc::new(table);
                live.proxies.iter().for_each(|proxy| hand(&table, proxy));
                self.server.publish(name, table);
                live.journal.keeper.published();
            }
            Err(error) => error!(pool = %name, "keeping the last good table: {error}"),
        }
    }
}

fn record(live: &mut Live, pool: &PoolName, client: &str, report: &Report) {
    match live.control.record(client, report, now()) {
        Ok(()) => live.journal.keeper.note_copies(&report.copy_fetches),
        Err(error) => warn!(%pool, client, "ignoring a report: {error}"),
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

    async fn hand_over(&self, pool: &PoolName, purges: Vec<PurgeRecord>) -> Handed {
        let keeper = self
            .lock()
            .get(pool)
            .map(|live| live.journal.keeper.clone());
        let keeper = keeper.ok_or_else(|| Undelivered::Away(format!("there is no pool {pool}")))?;
        keeper.hand_over(purges).await
    }

    fn report(&self, pool: &PoolName, client: &str, report: Report) {
        if let Some(live) = self.lock().get_mut(pool) {
            record(live, pool, client, &report);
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
