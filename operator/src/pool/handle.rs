//! The way in to a pool's task.

use std::sync::Arc;

use hitlane_control::{Controller, Reach};
use hitlane_routing::PoolName;
use tokio::sync::watch;

use super::round::Summary;

/// What others may touch of a pool that is being planned.
pub struct Handle {
    /// Where reports and purges go.
    pub controller: Controller,
    /// The result of the last round that is in status.
    pub summary: watch::Sender<Option<Arc<Summary>>>,
}

impl Handle {
    pub fn new(pool: PoolName) -> Self {
        Self {
            controller: Controller::new(pool, Reach::Network),
            summary: watch::Sender::default(),
        }
    }
}
