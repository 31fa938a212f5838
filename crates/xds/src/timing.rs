//! How long either side may be silent.

use std::time::Duration;

/// The longest that a server leaves one of Hitlane's own clients without a message.
pub const HEARTBEAT: Duration = Duration::from_secs(5);

/// How long a peer may be silent before its stream is replaced: three missed heartbeats.
pub const STALL: Duration = Duration::from_secs(15);
