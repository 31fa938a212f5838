//! Keeps a proxy in step with the operator: tables in, reports and purges out.

use std::sync::Arc;

use hitlane_xds::{ClientConfig, PurgeClient, Subscription};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::proxy::Proxy;

/// A proxy's subscription to its pool. Dropping it leaves the proxy with its last table.
pub struct Follower {
    subscription: Subscription,
    _applier: AbortOnDropHandle<()>,
}

impl Follower {
    /// Sends a last report, and ends the subscription.
    pub async fn close(self) {
        self.subscription.close().await;
    }
}

impl Proxy {
    /// Subscribes to this proxy's pool.
    pub fn follow(&self, config: ClientConfig) -> Follower {
        let journal = Arc::new(Mutex::new(PurgeClient::new(config.clone(), self.pool())));
        self.hand_purges_to(move |purges| {
            let journal = journal.clone();
            async move { journal.lock().await.hand_over(&purges).await }
        });
        let reporter = self.clone();
        let subscription =
            hitlane_xds::subscribe(config, self.pool().clone(), move || reporter.take_report());
        let proxy = self.clone();
        let mut updates = subscription.watch();
        let applier = tokio::spawn(async move {
            let mut offered = None;
            loop {
                let state = updates.borrow_and_update().clone();
                proxy.0.note_operator(&state);
                if let Some(table) = state.table.filter(|table| {
                    offered
                        .as_ref()
                        .is_none_or(|last| !Arc::ptr_eq(last, table))
                }) {
                    if let Err(error) = proxy.set_table(table.clone()) {
                        tracing::warn!(pool = %proxy.pool(), %error, "refused a table");
                    }
                    offered = Some(table);
                }
                if updates.changed().await.is_err() {
                    return;
                }
            }
        });
        Follower {
            subscription,
            _applier: AbortOnDropHandle::new(applier),
        }
    }
}
