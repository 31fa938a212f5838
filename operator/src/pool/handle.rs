//! The way in to a pool's task.

use std::sync::Arc;

use hitlane_routing::Control;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::round::Summary;

/// What others may touch of a pool that is being planned.
#[derive(Default)]
pub struct Handle {
    /// Signalled when something that the plan depends on has changed.
    pub wake: Notify,
    /// Where reports go.
    pub control: Mutex<Control>,
    /// The result of the last round that is in status.
    pub summary: watch::Sender<Option<Arc<Summary>>>,
}
