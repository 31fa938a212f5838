//! The wall clock, by which plans are stored.

use std::time::SystemTime;

use hitlane_routing::{Millis, millis};

/// The time on the clock that plans are stored by.
pub fn now() -> Millis {
    since_epoch(SystemTime::now())
}

/// A moment on that clock.
pub fn since_epoch(time: SystemTime) -> Millis {
    millis(
        time.duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default(),
    )
}
