//! The public face of one pool's proxy.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hitlane_routing::{PoolName, Report, Table, TrafficReport, purge::PurgeRecord, vetting::Looks};
use hitlane_upstream::TlsError;
use hitlane_xds::{ClientConfig, ClientState, Handed};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::downstream::listener;
use crate::follow::{Follower, Resumable, Subscriber};
use crate::pool::options::Options;
use crate::pool::state::Pool;
use crate::purge::{fan_out, forwarder::PurgeForwarder};
use crate::state::table::{Fallback, Stored};

/// The proxy for one pool. Clones share everything.
#[derive(Clone)]
pub struct Proxy(pub(crate) Arc<Pool>);

impl Proxy {
    /// A proxy with no table yet. It responds with 503 until it has one.
    pub fn new(pool: PoolName, options: Options) -> Self {
        Self(Arc::new(Pool::new(pool, options)))
    }

    /// The table in use.
    pub fn table(&self) -> Option<Arc<Table>> {
        Some(self.0.routing()?.router.table().clone())
    }

    /// Subscribes to its pool, and hands its purges to the operator.
    pub fn follow(&self, config: ClientConfig, fallback: Fallback) -> Follower {
        Follower::start(Arc::new(self.clone()), config, fallback)
    }

    /// Gives it a way to the operator's journal, as [`Self::follow`] does. With none, no purge is queued.
    pub fn hand_purges_to<F>(&self, journal: impl Fn(Vec<PurgeRecord>) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Handed> + Send + 'static,
    {
        self.0.forwarder.connect(journal);
    }

    /// Fails readiness and asks clients to close their connections, but keeps serving.
    pub fn begin_draining(&self) {
        self.0.is_draining.store(true, Relaxed);
    }

    /// Ends once members' agents have had its notes.
    pub(crate) async fn flush(&self) {
        if let Some(agents) = self.0.agents() {
            agents.flush().await;
        }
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

impl Subscriber for Proxy {
    fn pool(&self) -> &PoolName {
        &self.0.name
    }

    fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError> {
        self.0.set_table(table)
    }

    fn take_report(&self) -> Report {
        let now = self.0.clock(Instant::now());
        let traffic = self.0.routing().map(|mut it| it.router.take_report(now));
        Report::from(TrafficReport {
            responses: self.0.metrics.take_responses(),
            ..traffic.unwrap_or_default()
        })
    }

    fn note_operator(&self, state: &ClientState) {
        self.0.note_operator(state);
        self.0
            .note_confirmed(state.table.is_some() && state.problem.is_none());
    }
}

impl Resumable for Proxy {
    fn forwarder(&self) -> (Arc<PurgeForwarder>, bool) {
        (self.0.forwarder.clone(), false)
    }

    async fn resume(&self, stored: &Stored) {
        self.0.resume(stored).await;
    }

    fn owe(&self, purges: &[PurgeRecord]) {
        self.0.owe(purges);
    }

    fn looks(&self) -> Looks {
        self.0.looks()
    }

    async fn watch(&self) {
        tokio::join!(
            self.0.watch_members(),
            self.0.replay_purges(),
            fan_out::resend(&self.0)
        );
    }
}
