//! The signals that end the process.

use tokio::signal::unix::{SignalKind, signal};

/// Completes on SIGTERM or SIGINT. They are caught from this call on, not from the first poll.
pub fn terminated() -> impl Future<Output = ()> + Send {
    let signals = [SignalKind::terminate(), SignalKind::interrupt()].map(signal);
    async move {
        match signals {
            [Ok(mut terminate), Ok(mut interrupt)] => tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            },
            // With no handler, the signal's default action ends the process.
            _ => std::future::pending().await,
        }
    }
}
