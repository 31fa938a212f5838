//! The public face of one pool's proxy.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use hitlane_routing::{PoolName, Report, Table, purge::PurgeRecord};
use hitlane_xds::Handed;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    downstream::listener,
    fill::listener::FillListener,
    pool::{options::Options, state::Pool},
    upstream::dial::TlsError,
};

/// The proxy for one pool. Clones share everything.
#[derive(Clone)]
pub struct Proxy(pub(crate) Arc<Pool>);

impl Proxy {
    /// A proxy with no table yet. It responds with 503 until it has one.
    pub fn new(pool: PoolName, options: Options) -> Self {
        Self(Arc::new(Pool::new(pool, options)))
    }

    /// The pool that it serves.
    pub fn pool(&self) -> &PoolName {
        &self.0.name
    }

    /// The table in use.
    pub fn table(&self) -> Option<Arc<Table>> {
        Some(self.0.routing()?.router.table().clone())
    }

    /// Swaps in a table. Requests under way finish where they are, and on an error the last table
    /// stays.
    pub fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        self.0.set_table(table)
    }

    /// The traffic since the last report.
    pub fn take_report(&self) -> Report {
        if let Some(checks) = &self.0.checks {
            let mut report = Report::default();
            report.fill.checks = Some(checks.lock().clone().into_iter().collect());
            return report;
        }
        (self.0.routing()).map_or_else(Report::default, |mut it| Report {
            copy_fetches: it.router.take_copy_fetches(self.0.clock(Instant::now())),
            ..it.router.take_report()
        })
    }

    /// Gives it a way to the operator's journal, as [`Self::follow`] does. With none, no purge is queued.
    pub fn hand_purges_to<F>(&self, journal: impl Fn(Vec<PurgeRecord>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Handed> + Send + 'static,
    {
        (self.0.forwarder).connect(Arc::new(move |purges| Box::pin(journal(purges))));
    }

    /// Fails readiness and asks clients to close their connections, but keeps serving.
    pub fn begin_draining(&self) {
        self.0.is_draining.store(true, Relaxed);
    }

    /// Serves `listener` until `stop`, and then until the requests under way have ended.
    pub fn serve(
        &self,
        listener: TcpListener,
        stop: CancellationToken,
    ) -> impl Future<Output = ()> + Send + use<> {
        listener::serve(self.0.clone(), listener, None, stop)
    }
}

impl FillListener {
    /// Adds a pool. The result is to be given its tables and asked for reports, and serves no clients.
    pub fn add(&self, pool: PoolName) -> Proxy {
        Proxy(self.add_pool(pool))
    }
}
