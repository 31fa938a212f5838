//! What one pool's requests share.

use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use hitlane_routing::{Millis, PoolName, Router, Table, sizing::Top};
use hitlane_upstream::{Dialing, TlsError, Upstreams};
use http::HeaderValue;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::sync::Semaphore;

use super::{
    doubts::Doubts, metrics::Metrics, options::Options, routing::Routing, waiting::Waiting,
};
use crate::{fill::courier::Agents, message::error::LocalReply, purge::forwarder::PurgeForwarder};

/// The most copies under way.
const MAX_COPIES: usize = 128;

/// The most purges under way. More wait their turn, so that a burst leaves room for reads.
const MAX_PURGES: usize = 32;

pub(crate) struct Pool {
    pub(crate) name: PoolName,
    pub(crate) options: Options,
    /// This proxy's mark in `CDN-Loop`.
    pub(crate) mark: HeaderValue,
    pub(crate) metrics: Metrics,
    pub(crate) is_draining: AtomicBool,
    pub(crate) copies: Arc<Semaphore>,
    pub(crate) purges: Arc<Semaphore>,
    pub(crate) forwarder: Arc<PurgeForwarder>,
    pub(crate) waiting: Waiting,
    /// They may take half of the connections, so that they cannot crowd out requests.
    pub(crate) tunnels: Arc<Semaphore>,
    /// When a bad request may next be logged.
    pub(crate) next_local_reply_log: AtomicU64,
    pub(crate) operator: Mutex<OperatorState>,
    /// One for each `hitlane top` that is watching.
    pub(crate) tops: Mutex<Vec<Weak<Mutex<Top>>>>,
    /// It is locked before `routing`.
    pub(super) doubts: Mutex<Doubts>,
    routing: Mutex<Option<Routing>>,
    started: Instant,
}

/// What is known of the operator.
#[derive(Default)]
pub(crate) struct OperatorState {
    pub(crate) zone: Option<String>,
    pub(crate) problem: Option<String>,
    pub(crate) last_heard: Option<Instant>,
    /// Tables that were malformed.
    pub(crate) malformed: u64,
    /// Tables that were well formed, but whose TLS settings could not be used.
    pub(crate) unusable: u64,
    /// Why the newest table could not be used, if so.
    pub(crate) unusable_because: Option<String>,
}

impl Pool {
    pub(crate) fn new(name: PoolName, options: Options) -> Self {
        let mark = format!("hitlane-{:012x}", rand::random::<u64>() >> 16);
        Self {
            tunnels: Arc::new(Semaphore::new(options.max_connections.div_ceil(2) as usize)),
            next_local_reply_log: 0.into(),
            waiting: Waiting::new(options.max_connections),
            name,
            options,
            mark: HeaderValue::try_from(mark).unwrap_or(HeaderValue::from_static("hitlane")),
            metrics: Metrics::default(),
            is_draining: AtomicBool::new(false),
            copies: Arc::new(Semaphore::new(MAX_COPIES)),
            purges: Arc::new(Semaphore::new(MAX_PURGES)),
            forwarder: Arc::default(),
            operator: Mutex::default(),
            tops: Mutex::default(),
            doubts: Mutex::default(),
            routing: Mutex::new(None),
            started: Instant::now(),
        }
    }

    /// Routes by `table` from now on.
    pub(super) fn use_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let result = self.install(table);
        let mut operator = self.operator.lock();
        operator.unusable += u64::from(result.is_err());
        operator.unusable_because = result.as_ref().err().map(ToString::to_string);
        result
    }

    fn install(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let zone = self.zone();
        let agents = Agents::of(&table, self.agents().as_deref()).map(Arc::new);
        let mut routing = self.routing.lock();
        let old = (routing.as_ref()).map(|old| (&old.upstreams, &**old.router.table()));
        let dialing = Dialing {
            may_batch: !self.options.plain_io,
            ..Dialing::default()
        };
        let upstreams = Upstreams::new(&table, old, dialing)?;
        if let Some(routing) = &mut *routing {
            routing.router.set_table(table);
            routing.upstreams = upstreams;
            routing.agents = agents;
        } else {
            tracing::info!(pool = %self.name, members = table.members().len(), "ready");
            let router = Router::new(table, zone, self.options.seed.unwrap_or_else(rand::random));
            *routing = Some(Routing {
                router,
                upstreams,
                agents,
            });
        }
        Ok(())
    }

    pub(crate) fn note_operator(&self, state: &hitlane_xds::ClientState) {
        {
            let mut operator = self.operator.lock();
            operator.zone = state.zone.clone();
            operator.problem = state.problem.clone();
            operator.last_heard = state.last_heard;
            operator.malformed = state.refused;
        }
        let zone = self.zone();
        if let Some(mut routing) = self
            .routing()
            .filter(|routing| routing.router.zone() != zone.as_deref())
        {
            routing.router.set_zone(zone);
        }
    }

    fn zone(&self) -> Option<String> {
        (self.options.zone.clone()).or_else(|| self.operator.lock().zone.clone())
    }

    /// Locks the routing state, if there is a table. Never hold it across an await.
    pub(crate) fn routing(&self) -> Option<MappedMutexGuard<'_, Routing>> {
        MutexGuard::try_map(self.routing.lock(), Option::as_mut).ok()
    }

    /// Set if the pool has fill.
    pub(crate) fn agents(&self) -> Option<Arc<Agents>> {
        self.routing()?.agents.clone()
    }

    /// As [`Self::routing`], or why there is no table.
    pub(crate) fn ready(&self) -> Result<MappedMutexGuard<'_, Routing>, LocalReply> {
        self.routing().ok_or_else(|| {
            let operator = self.operator.lock();
            let why = (operator.unusable_because.as_ref()).or(operator.problem.as_ref());
            let why = why.map_or("waiting for the operator", String::as_str);
            LocalReply::NoTable(self.name.clone(), why.into())
        })
    }

    /// Whether over this part of the clients' connections are open.
    pub(crate) fn has_connections_over(&self, part: f32) -> bool {
        self.metrics.open_connections() as f32 > part * self.options.max_connections as f32
    }

    /// A moment on the router's clock.
    pub(crate) fn clock(&self, moment: Instant) -> Millis {
        hitlane_routing::millis(moment.saturating_duration_since(self.started))
    }

    /// The reverse. "Never" becomes 35 years.
    pub(crate) fn instant(&self, moment: Millis) -> Instant {
        self.started + Duration::from_millis(moment.min(1 << 40))
    }
}
