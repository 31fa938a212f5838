//! One pool's state in the proxy: its router, and the way to each member.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use hitlane_routing::{MemberId, Millis, PoolName, Report, Route, Router, Table, budget::Budget};
use http::HeaderValue;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use crate::{
    Gateway, TlsError,
    error::Refusal,
    metrics::Metrics,
    upstream::{Upstream, Upstreams},
};

pub(crate) const DEFAULT_MAX_CONNECTIONS: u32 = 4096;

/// What the process decides for a pool. All else comes with the pool's table.
#[derive(Clone, Debug)]
pub struct Options {
    /// The client's zone. It wins over the one that the operator knows.
    pub zone: Option<String>,
    /// Set if the clients are other hosts.
    pub gateway: Option<Gateway>,
    /// Whether to log every request.
    pub access_log: bool,
    /// The most client connections.
    pub max_connections: u32,
    /// Seeds the router, for a run that can be repeated. By default the seed is random.
    pub seed: Option<u64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            zone: None,
            gateway: None,
            access_log: false,
            max_connections: DEFAULT_MAX_CONNECTIONS,
            seed: None,
        }
    }
}

/// The proxy for one pool. Clones share everything.
#[derive(Clone)]
pub struct Proxy(Arc<Shared>);

struct Shared {
    pool: PoolName,
    options: Options,
    /// This proxy's mark in `CDN-Loop`.
    mark: HeaderValue,
    started: Instant,
    routing: Mutex<Option<Routing>>,
    operator: Mutex<OperatorState>,
    draining: AtomicBool,
    /// One past the time of the last response that was no server error, or 0.
    served: AtomicU64,
    metrics: Metrics,
}

/// What is known of the operator.
#[derive(Clone, Default)]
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

/// All that changes with a table, under one lock so that it changes as one.
pub(crate) struct Routing {
    pub(crate) router: Router,
    pub(crate) upstreams: Upstreams,
    pub(crate) retries: Budget,
}

/// A member or the origin, to send a request to.
#[derive(Clone)]
pub(crate) struct Target {
    /// `None` for the origin.
    pub(crate) member: Option<MemberId>,
    pub(crate) upstream: Arc<Upstream>,
    /// Whether it is known to be in another zone than the client.
    pub(crate) cross_zone: bool,
}

impl Routing {
    pub(crate) fn target(&self, member: MemberId) -> Option<Target> {
        let table = self.router.table();
        let index = table.position(member)?;
        let zones = self
            .router
            .zone()
            .zip(table.members()[index].zone.as_deref());
        let cross_zone = zones.is_some_and(|(client, member)| client != member);
        Some(Target {
            member: Some(member),
            upstream: self.upstreams.members[index].clone(),
            cross_zone,
        })
    }

    /// Whether `upstream` is still the way to `member`, which may have left or moved.
    pub(crate) fn is_current(&self, member: MemberId, upstream: &Arc<Upstream>) -> bool {
        self.target(member)
            .is_some_and(|current| Arc::ptr_eq(&current.upstream, upstream))
    }

    pub(crate) fn origin(&self) -> Option<Target> {
        Some(Target {
            member: None,
            upstream: self.upstreams.origin.clone()?,
            cross_zone: false,
        })
    }

    /// Where a request goes after `tried`: its next candidate, and when none is left the origin.
    pub(crate) fn fallback(&self, route: Option<&Route>, tried: &[MemberId]) -> Option<Target> {
        let member = route.and_then(|route| self.router.failover(route, tried));
        member
            .and_then(|member| self.target(member))
            .or_else(|| self.origin())
    }

    /// How many members are in service, and how many of those are ejected.
    pub(crate) fn census(&self) -> (usize, usize) {
        let serving = self.router.table().line().holders();
        (
            serving.len(),
            serving
                .iter()
                .filter(|holder| self.router.is_ejected(holder.member))
                .count(),
        )
    }

    /// Why no request can be routed.
    pub(crate) fn no_member(&self) -> Refusal {
        let table = self.router.table();
        let why = match (table.members().len(), self.census().0) {
            (0, _) => "has no members".into(),
            (members, 0) => format!("has no member in service: all {members} are down or drained"),
            (_, serving) => {
                format!("has no reachable member: all {serving} in service fail to answer")
            }
        };
        Refusal::NoMember(table.spec().pool.clone(), why)
    }
}

impl Proxy {
    /// A proxy with no table yet. It answers 503 until it has one.
    pub fn new(pool: PoolName, options: Options) -> Self {
        let mark = format!("hitlane-{:012x}", rand::random::<u64>() >> 16);
        Self(Arc::new(Shared {
            pool,
            options,
            mark: HeaderValue::try_from(mark).unwrap_or(HeaderValue::from_static("hitlane")),
            started: Instant::now(),
            routing: Mutex::new(None),
            operator: Mutex::default(),
            draining: AtomicBool::new(false),
            served: AtomicU64::new(0),
            metrics: Metrics::default(),
        }))
    }

    /// The pool that it serves.
    pub fn pool(&self) -> &PoolName {
        &self.0.pool
    }

    /// The table in use.
    pub fn table(&self) -> Option<Arc<Table>> {
        self.routing().map(|routing| routing.router.table().clone())
    }

    /// Swaps in a table. Requests under way finish where they are, and on an error the last table
    /// stays.
    pub fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let result = self.install(table);
        let mut operator = self.0.operator.lock();
        operator.unusable += u64::from(result.is_err());
        operator.unusable_because = result.as_ref().err().map(ToString::to_string);
        result
    }

    fn install(&self, table: Arc<Table>) -> Result<(), TlsError> {
        let zone = self.zone();
        let mut routing = self.0.routing.lock();
        let upstreams = Upstreams::new(
            &table,
            routing
                .as_ref()
                .map(|old| (&old.upstreams, &**old.router.table())),
        )?;
        let Some(routing) = &mut *routing else {
            tracing::info!(pool = %self.pool(), members = table.members().len(), "ready");
            let retries = hitlane_routing::retry::budget();
            *routing = Some(Routing {
                router: Router::new(
                    table,
                    zone,
                    self.0.options.seed.unwrap_or_else(rand::random),
                ),
                upstreams,
                retries,
            });
            return Ok(());
        };
        routing.router.set_table(table.clone());
        for (index, upstream) in (0..).zip(&upstreams.members) {
            routing
                .router
                .set_ejected(table.id(index), upstream.health.lock().ejected().is_some());
        }
        routing.upstreams = upstreams;
        Ok(())
    }

    /// The traffic since the last report.
    pub fn take_report(&self) -> Report {
        self.routing()
            .map(|mut routing| routing.router.take_report())
            .unwrap_or_default()
    }

    /// Fails readiness and asks clients to close their connections, but keeps serving.
    pub fn begin_draining(&self) {
        self.0.draining.store(true, Relaxed);
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.0.draining.load(Relaxed)
    }

    pub(crate) fn note_served(&self, now: Millis) {
        self.0.served.store(now + 1, Relaxed);
    }

    /// When a member last gave a response that was no server error.
    pub(crate) fn last_served(&self) -> Option<Millis> {
        self.0.served.load(Relaxed).checked_sub(1)
    }

    pub(crate) fn note_operator(&self, state: &hitlane_xds::State) {
        {
            let mut operator = self.0.operator.lock();
            (operator.zone, operator.problem) = (state.zone.clone(), state.problem.clone());
            (operator.last_heard, operator.malformed) = (state.last_heard, state.refused);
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
        self.0
            .options
            .zone
            .clone()
            .or_else(|| self.0.operator.lock().zone.clone())
    }

    pub(crate) fn operator(&self) -> OperatorState {
        self.0.operator.lock().clone()
    }

    /// Locks the routing state, if there is a table. Never hold it across an await.
    pub(crate) fn routing(&self) -> Option<MappedMutexGuard<'_, Routing>> {
        MutexGuard::try_map(self.0.routing.lock(), Option::as_mut).ok()
    }

    /// The same, or why there is no table.
    pub(crate) fn ready(&self) -> Result<MappedMutexGuard<'_, Routing>, Refusal> {
        self.routing().ok_or_else(|| {
            let operator = self.operator();
            let why = operator.unusable_because.or(operator.problem);
            Refusal::NoTable(
                self.pool().clone(),
                why.unwrap_or_else(|| "waiting for the operator".into()),
            )
        })
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(crate) fn mark(&self) -> &HeaderValue {
        &self.0.mark
    }

    pub(crate) fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }

    /// A moment on the router's clock.
    pub(crate) fn clock(&self, moment: Instant) -> Millis {
        hitlane_routing::millis(moment.saturating_duration_since(self.0.started))
    }
}
