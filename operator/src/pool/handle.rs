//! The way in to a pool's task.

use std::sync::Arc;

use hitlane_routing::{Control, PoolName};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::round::Summary;
use crate::purge::{Keeper, Reach};

/// What others may touch of a pool that is being planned.
pub struct Handle {
    /// Signalled when something that the plan depends on has changed.
    pub wake: Arc<Notify>,
    /// Where reports go.
    pub control: Mutex<Control>,
    /// Where purges go.
    pub purges: Keeper,
    /// The result of the last round that is in status.
    pub summary: watch::Sender<Option<Arc<Summary>>>,
}

impl Handle {
    pub fn new(pool: PoolName) -> Self {
        let wake = Arc::<Notify>::default();
        Self {
            purges: Keeper::new(pool, Reach::Network, wake.clone()),
            wake,
            control: Mutex::default(),
            summary: watch::Sender::default(),
        }
    }
}
