//! How far one member is with this agent's log.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tokio::sync::watch;

pub(super) struct Peer {
    /// The number of the first entry that it has not had.
    pub(super) cursor: watch::Sender<u64>,
    /// The first that it has been sent.
    start: AtomicU64,
    /// Set while it is slow. No write waits for it then.
    pub(super) is_lagging: AtomicBool,
}

impl Peer {
    pub(super) fn starting_at(start: u64) -> Self {
        Self {
            cursor: watch::Sender::new(start),
            start: start.into(),
            is_lagging: false.into(),
        }
    }

    /// A member can owe what it has missed under another name.
    pub(super) fn start_by(&self, number: u64) {
        if self.start.fetch_min(number, Relaxed) > number {
            self.cursor.send_replace(number);
        }
    }

    /// Ends once it has had all before `end`.
    pub(super) async fn reaches(&self, end: u64) {
        self.cursor.subscribe().wait_for(|it| *it >= end).await.ok();
    }
}
