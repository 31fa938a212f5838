//! An agent's counters.

use prometheus_client::metrics::counter::Counter;

/// What an agent made of a client's miss, in the order of [`FILL_RESULTS`].
#[derive(Clone, Copy)]
pub(super) enum FillResult {
    Filled,
    Fetched,
    Missed,
    Failed,
    Refused,
}

pub(super) const FILL_RESULTS: [&str; 5] = ["filled", "fetched", "missed", "failed", "refused"];

#[derive(Default)]
pub(super) struct Metrics {
    pub(super) fills: [Counter; FILL_RESULTS.len()],
    /// When the operator last confirmed the table.
    pub(super) confirmed: parking_lot::Mutex<Option<std::time::Instant>>,
    pub(super) bytes: Counter,
    pub(super) transferred: Counter,
    pub(super) invalidated: Counter,
}

impl Metrics {
    pub(super) fn count(&self, result: FillResult) {
        self.fills[result as usize].inc();
    }
}
