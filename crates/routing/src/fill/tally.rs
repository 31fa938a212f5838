//! What has come of one client's hints.

use super::{note::Sampler, report::Searches, stale::StaleCopies};
use crate::{Millis, Table, signal::Staleness};

/// What has come of one client's hints.
#[derive(Default)]
pub(crate) struct Tally {
    has_unhinted_reads: bool,
    counts: Searches,
    stale_copies: StaleCopies,
    pub(crate) sampler: Sampler,
}

impl Tally {
    pub(crate) fn note_unhinted_read(&mut self) {
        self.has_unhinted_reads = true;
    }

    pub(super) fn note_search(&mut self, is_found: bool) {
        self.counts.searches += 1;
        self.counts.finds += u64::from(is_found);
    }

    /// See [`StaleCopies::is_stuck`].
    pub(super) fn is_stuck(&mut self, copy: u64, said: Option<Staleness>, now: Millis) -> bool {
        self.stale_copies.is_stuck(copy, said, now)
    }

    pub(crate) fn take_report(&mut self, table: &Table) -> Searches {
        let report = Searches {
            gives_hints: !std::mem::take(&mut self.has_unhinted_reads),
            ..std::mem::take(&mut self.counts)
        };
        (table.settings().fill.as_ref()).map_or_else(Searches::default, |_| report)
    }
}
