//! A fill listener's counters.

use prometheus_client::metrics::counter::Counter;

/// What a fill listener made of a miss, in the order of [`FILL_RESULTS`].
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
pub(super) struct FillMetrics {
    pub(super) fills: [Counter; FILL_RESULTS.len()],
    pub(super) bytes: Counter,
}

impl FillMetrics {
    pub(super) fn count(&self, result: FillResult) {
        self.fills[result as usize].inc();
    }
}
