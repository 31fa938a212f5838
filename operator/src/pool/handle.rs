//! The way in to a pool's task.

use std::sync::Arc;

use hitlane_control::{Controller, Reach};
use hitlane_routing::PoolName;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{conditions::TierFindings, round::Summary};

/// What others may touch of a pool that is being planned.
pub struct Handle {
    /// Where reports and purges go.
    pub controller: Controller,
    /// The result of the last round that is in status.
    pub summary: watch::Sender<Option<Arc<Summary>>>,
    /// What the task that runs its pods has last found.
    pub tier: Mutex<TierFindings>,
    /// What [`super::port`] has last found.
    pub is_port_open: Mutex<Option<bool>>,
}

impl Handle {
    pub fn new(pool: PoolName) -> Self {
        Self {
            controller: Controller::new(pool, Reach::Network),
            summary: watch::Sender::default(),
            tier: Mutex::default(),
            is_port_open: Mutex::default(),
        }
    }
}
