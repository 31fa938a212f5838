//! Keeps a proxy or an agent in step with the operator: tables in, and reports out.

use std::sync::Arc;

use hitlane_routing::{PoolName, Report, Table};
use hitlane_upstream::TlsError;
use hitlane_xds::{ClientConfig, ClientState, Subscription};
use tokio_util::task::AbortOnDropHandle;

/// One pool's proxy or agent.
pub trait Subscriber: Send + Sync + 'static {
    /// Its pool.
    fn pool(&self) -> &PoolName;

    /// Swaps in a table. Requests under way finish where they are, and on an error the last table stays.
    fn set_table(&self, table: Arc<Table>) -> Result<(), TlsError>;

    /// What it has to say since the last report.
    fn take_report(&self) -> Report;

    /// Takes in what is known of the operator.
    fn note_operator(&self, _state: &ClientState) {}
}

/// A subscription to a pool. Dropping it leaves the subscriber with its last table.
pub struct Follower {
    subscription: Subscription,
    _applier: AbortOnDropHandle<()>,
}

impl Follower {
    /// Subscribes.
    pub fn start(subscriber: Arc<dyn Subscriber>, config: ClientConfig) -> Self {
        let reporter = subscriber.clone();
        let pool = subscriber.pool().clone();
        let subscription = hitlane_xds::subscribe(config, pool, move || reporter.take_report());
        let mut updates = subscription.watch();
        let applier = tokio::spawn(async move {
            let mut offered = None;
            loop {
                let state = updates.borrow_and_update().clone();
                subscriber.note_operator(&state);
                let is_new = |table: &Arc<Table>| {
                    offered
                        .as_ref()
                        .is_none_or(|last| !Arc::ptr_eq(last, table))
                };
                if let Some(table) = state.table.filter(is_new) {
                    if let Err(error) = subscriber.set_table(table.clone()) {
                        tracing::warn!(pool = %subscriber.pool(), %error, "refused a table");
                    }
                    offered = Some(table);
                }
                if updates.changed().await.is_err() {
                    return;
                }
            }
        });
        Self {
            subscription,
            _applier: AbortOnDropHandle::new(applier),
        }
    }

    /// Sends a last report, and ends the subscription.
    pub async fn close(self) {
        self.subscription.close().await;
    }
}
