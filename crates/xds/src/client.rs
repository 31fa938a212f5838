//! The client: follows one pool's table and reports on it, across any number of connections.

mod config;
pub(crate) mod connection;
mod session;
mod state;

use std::time::Duration;

use hitlane_routing::{PoolName, Report};
use tokio::sync::watch;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub use config::{Ca, ClientConfig, ConfigError, OperatorUrl};

pub use state::ClientState;

/// A running subscription. Dropping it ends it.
pub struct Subscription {
    state: watch::Receiver<ClientState>,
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
    let (sender, state) = watch::channel(ClientState {
        problem,
        ..ClientState::default()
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
    pub fn watch(&self) -> watch::Receiver<ClientState> {
        self.state.clone()
    }

    /// Sends a last report, so that a short-lived client is counted, and ends the subscription.
    /// Takes at most a second.
    pub async fn close(self) {
        self.closing.cancel();
        let _ = tokio::time::timeout(Duration::from_secs(1), self.task).await;
    }
}
