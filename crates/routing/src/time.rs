//! Time, which callers pass in, and how often clients report.

use std::time::Duration;

/// A moment, in milliseconds. A [`Plan`] outlives its process, so [`Control`] counts from the Unix
/// epoch. A [`Router`] takes any clock that does not run backwards.
pub type Millis = u64;

/// The length of `duration` in whole milliseconds.
pub fn millis(duration: std::time::Duration) -> Millis {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// The longest that a client is asked to wait between reports.
pub const MAX_REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// How often each of a pool's clients should report: together about 200 times a second at most.
pub fn report_interval(clients: usize) -> Duration {
    Duration::from_millis((clients as u64).saturating_mul(5))
        .clamp(Duration::from_secs(1), MAX_REPORT_INTERVAL)
}
