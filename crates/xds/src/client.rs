//! The client: follows one pool's table and reports on it, across any number of connections.

mod config;
pub(crate) mod connection;
mod purge;
mod session;

use std::sync::Arc;
use std::time::{Duration, Instant};

use hitlane_routing::{PoolName, Report, Table};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

pub use config::{Ca, ClientConfig, ConfigError, OperatorUrl};
pub use purge::{Handed, PurgeClient, Undelivered};

/// What a client knows of its pool.
#[derive(Clone, Default)]
pub struct State {
    /// The last good table. It is never taken away, and is the same `Arc` until it changes.
    pub table: Option<Arc<Table>>,
    /// The client's zone, if the operator knows it.
    pub zone: Option<String>,
    /// Why the table is missing or may be out of date.
    pub problem: Option<String>,
    /// When the operator last confirmed the table: by sending it, or by a heartbeat while there
    /// was no problem.
    pub last_heard: Option<Instant>,
    /// How many malformed tables were refused.
    pub refused: u64,
}

/// A running subscription. Dropping it ends it.
pub struct Subscription {
    state: watch::Receiver<State>,
    closing: CancellationToken,
    task: AbortOnDropHandle<()>,
}

/// Follows `pool` until the subscription is dropped, and sends what `take_report` returns at the
/// interval that the operator asks for.
///
/// Must be called inside a tokio runtime.
pub fn subscribe(
    config: ClientConfig,
    pool: PoolName,
    take_report: impl FnMut() -> Report + Send + 'static,
) -> Subscription {
    let problem = Some(format!(
        "no response yet from the operator at {}",
        config.operator
    ));
    let (sender, state) = watch::channel(State {
        problem,
        ..State::default()
    });
    let closing = CancellationToken::new();
    let task = session::run(config, pool, sender, Box::new(take_report), closing.clone());
    Subscription {
        state,
        closing,
        task: AbortOnDropHandle::new(tokio::spawn(task)),
    }
}

impl Subscription {
    /// The pool's state. It also changes at each heartbeat, so compare tables with [`Arc::ptr_eq`].
    pub fn watch(&self) -> watch::Receiver<State> {
        self.state.clone()
    }

    /// Sends a last report, so that a short-lived client is counted, and ends the subscription.
    /// Takes at most a second.
    pub async fn close(self) {
        self.closing.cancel();
        let _ = tokio::time::timeout(Duration::from_secs(1), self.task).await;
    }
}
