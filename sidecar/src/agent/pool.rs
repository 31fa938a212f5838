//! What an agent keeps for one pool.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use hitlane_routing::fill::AgentReport;
use hitlane_routing::fill::gate::Gate;
use hitlane_routing::fill::invalidation::{Invalidation, Log, Recent};
use hitlane_routing::purge::PurgeRecord;
use hitlane_routing::{Member, MemberId, PoolName, Report, Table};
use hitlane_upstream::agent::{AgentClient, AgentDialer};
use hitlane_upstream::{Dialing, Reach, TlsError, Upstream, Upstreams};
use hitlane_xds::{ClientConfig, ClientState, Handed};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::cache::{Cache, now};
use super::metrics::Metrics;
use super::peer::Peer;
use super::reload::Reloader;
use crate::fill::cipher::Cipher;
use crate::follow::{Follower, Resumable, Subscriber};
use crate::purge::forwarder::PurgeForwarder;
use crate::state::table::{Fallback, Stored};

/// Where an agent finds and keeps files.
#[derive(Clone, Default)]
pub struct AgentOptions {
    /// The folder for its indexes. With none, they are in memory and small.
    pub index: Option<PathBuf>,
    /// Where it sees what nginx has at `/`.
    pub root: Option<PathBuf>,
    /// Set if the operator runs the cache.
    pub reloader: Option<Arc<Reloader>>,
}

/// All that changes with a table.
pub(super) struct View {
    pub(super) table: Arc<Table>,
    pub(super) upstreams: Upstreams,
    /// Set if the pool has fill, and the agents' secret is known.
    pub(super) fill: Option<Keys>,
}

pub(super) struct Keys {
    pub(super) cipher: Cipher,
    pub(super) secret: String,
    dialer: AgentDialer,
    /// In the order of the table's members.
    agents: Vec<Arc<AgentClient>>,
}

impl View {
    /// A member's agent. Only members and their agents are ever connected to.
    pub(super) fn agent(&self, member: MemberId) -> Option<Arc<AgentClient>> {
        let keys = self.fill.as_ref()?;
        keys.agents.get(self.table.position(member)?).cloned()
    }

    pub(super) fn upstream(&self, member: MemberId) -> Option<Arc<Upstream>> {
        self.upstreams
            .members
            .get(self.table.position(member)?)
            .cloned()
    }

    pub(super) fn may_fill(&self, member: MemberId) -> bool {
        (self.table.position(member)).is_some_and(|index| self.table.may_fill(index as u32))
    }
}

/// An agent's side of one pool.
pub struct PoolAgent {
    pub(super) name: PoolName,
    pub(super) options: AgentOptions,
    view: Mutex<Option<Arc<View>>>,
    /// From the operator, which keeps it out of the table.
    secret: Mutex<String>,
    pub(super) changed: Arc<Notify>,
    /// The members beside it. Each has a cache while the pool has fill.
    pub(super) beside: Mutex<BTreeMap<String, Option<Arc<Cache>>>>,
    pub(super) peers: Mutex<HashMap<String, Arc<Peer>>>,
    pub(super) gate: Mutex<Gate>,
    pub(super) recent: Mutex<Recent>,
    pub(super) log: Mutex<Log>,
    /// The end of the log, and of the part of it that somebody waits for.
    pub(super) logged: watch::Sender<(u64, u64)>,
    /// Tells its log from that of an earlier start.
    pub(super) run: u64,
    pub(super) started: Instant,
    pub(super) forwarder: Arc<PurgeForwarder>,
    pub(super) metrics: Metrics,
    pub(super) is_deleted: AtomicBool,
}

impl PoolAgent {
    pub(super) fn new(name: PoolName, options: AgentOptions, changed: Arc<Notify>) -> Self {
        Self {
            name,
            options,
            view: Mutex::default(),
            secret: Mutex::default(),
            changed,
            beside: Mutex::default(),
            peers: Mutex::default(),
            gate: Mutex::default(),
            recent: Mutex::default(),
            log: Mutex::default(),
            logged: watch::Sender::default(),
            run: rand::random(),
            started: Instant::now(),
            forwarder: Arc::default(),
            metrics: Metrics::default(),
            is_deleted: false.into(),
        }
    }

    /// Subscribes to its pool.
    pub fn follow(self: Arc<Self>, config: ClientConfig, fallback: Fallback) -> Follower {
        Follower::start(self, config, fallback)
    }

    /// Gives it a way to the operator's journal, as [`Self::follow`] does. With none, no member is held back.
    pub fn hand_purges_to<F>(&self, journal: impl Fn(Vec<PurgeRecord>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Handed> + Send + 'static,
    {
        self.forwarder.connect(journal);
    }

    pub(super) fn view(&self) -> Option<Arc<View>> {
        self.view.lock().clone()
    }

    pub(super) fn member(&self, id: MemberId) -> Option<Member> {
        self.view()?.table.member(id).cloned()
    }

    pub(super) fn caches(&self) -> Vec<Arc<Cache>> {
        self.beside.lock().values().flatten().cloned().collect()
    }

    pub(super) fn cache(&self, id: MemberId) -> Option<Arc<Cache>> {
        let beside = self.beside.lock();
        beside.values().flatten().find(|it| it.id == id).cloned()
    }

    /// Has every member told.
    pub(super) fn announce(&self, invalidation: Invalidation) {
        self.recent.lock().note(&invalidation, now());
        let mut log = self.log.lock();
        log.push(invalidation);
        self.logged.send_modify(|it| it.0 = log.end());
    }

    /// Leaves a member that has failed alone for a while.
    pub(super) fn shun(&self, id: MemberId, why: &dyn std::fmt::Display) {
        if let Some(member) = self.member(id).filter(|_| self.gate.lock().shun(id, now())) {
            tracing::warn!(pool = %self.name, member = member.name, %why, "cannot fill from a member");
        }
    }

    fn keys(&self, table: &Table, old: Option<&View>) -> Option<Keys> {
        let given = &table.settings().fill.as_ref()?.secret;
        let secret = Some(given.clone()).filter(|it| !it.is_empty());
        let secret = secret.unwrap_or_else(|| self.secret.lock().clone());
        let dialer = AgentDialer::new(&self.name, table.settings(), &secret, Reach::Machine)?;
        let old = old.filter(|it| it.fill.as_ref().is_some_and(|it| it.dialer == dialer));
        let agents = (0..).zip(table.members()).map(|(index, member)| {
            let id = table.id(index);
            let is_same = |it: &&View| {
                it.table
                    .member(id)
                    .is_some_and(|it| it.address == member.address)
            };
            let kept = old.filter(is_same).and_then(|it| it.agent(id));
            kept.or_else(|| dialer.to(&member.name, &member.address).map(Arc::new))
        });
        Some(Keys {
            cipher: Cipher::of(table)?,
            agents: agents.collect::<Option<_>>()?,
            secret,
            dialer,
        })
    }
}

impl Subscriber for PoolAgent {
    fn pool(&self) -> &PoolName {
        &self.name
    }

    fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let old = self.view();
        if old.is_none() {
            tracing::info!(pool = %self.name, members = table.members().len(), "ready");
        }
        let known = old.as_ref().map(|it| (&it.upstreams, &*it.table));
        let view = View {
            upstreams: Upstreams::new(&table, known, Dialing::default())?,
            fill: self.keys(&table, old.as_deref()),
            table,
        };
        self.gate.lock().follow(&view.table);
        *self.view.lock() = Some(Arc::new(view));
        self.changed.notify_one();
        Ok(())
    }

    fn take_report(&self) -> Report {
        let report = |cache: &Arc<Cache>| AgentReport {
            member: cache.name.clone(),
            ability: *cache.ability.lock(),
            objects: cache.objects.load(Relaxed),
            transfer: *cache.progress.lock(),
            config: self.options.reloader.as_ref().map(|it| it.report()),
        };
        Report::Agent(self.caches().iter().map(report).collect())
    }

    fn note_operator(&self, state: &ClientState) {
        self.is_deleted.store(state.is_missing, Relaxed);
        *self.metrics.confirmed.lock() = state.last_heard;
        let secret = state.agent_secret.clone().unwrap_or_default();
        if std::mem::replace(&mut *self.secret.lock(), secret.clone()) != secret {
            self.view().map(|view| self.set_table(view.table.clone()));
        }
    }
}

/// It uses an old table as it is. Fills follow clients' hints, and clients leave out the members in doubt.
impl Resumable for PoolAgent {
    fn forwarder(&self) -> (Arc<PurgeForwarder>, bool) {
        (self.forwarder.clone(), true)
    }

    async fn resume(&self, stored: &Stored) {
        self.set_table(stored.table.clone()).ok();
    }
}
