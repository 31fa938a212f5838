//! All that a client learns about keys, by which a read may leave its owner.

use std::time::Duration;

use rand::{SeedableRng, rngs::Xoshiro256PlusPlus};

use super::demand::Demand;
use super::fetches::Fetches;
use super::hot::Popularity;
use super::moves::Writes;
use super::scope::Scopes;
use super::trial::{Judgement, Trials};
use super::versions::Versions;
use crate::report::ContentReport;
use crate::route::{Sequence, Side};
use crate::settings::Strategy;
use crate::table::moves::Proposal;
use crate::{MemberId, Millis, Route, Settings, Table};

/// Shorter bodies fit in socket buffers, and say nothing of a member's throughput.
const LEAST_BYTES_FOR_A_RATE: u64 = 16 << 10;

/// `redirect` routes by it, and `inspect` teaches it.
pub(crate) struct Selector {
    pub(super) popularity: Popularity,
    pub(super) demand: Demand,
    pub(super) trials: Trials,
    pub(super) writes: Writes,
    pub(super) fetches: Fetches,
    pub(super) versions: Versions,
    pub(super) rng: Xoshiro256PlusPlus,
    /// The number and the time of the last request.
    pub(super) sequence: Sequence,
    now: Millis,
}

impl Selector {
    pub(crate) fn new(table: &Table, seed: u64) -> Self {
        Self {
            popularity: Popularity::new(&table.settings().hot),
            demand: Demand::new(),
            trials: Trials::new(&table.settings().selection),
            writes: Writes::default(),
            fetches: Fetches::new(),
            versions: Versions::new(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            sequence: Sequence::default(),
            now: 0,
        }
    }

    pub(crate) fn set_table(&mut self, last: &Table, next: &Table) {
        let old = last.settings();
        let new = next.settings();
        if (old.hot.mode, old.hot.window) != (new.hot.mode, new.hot.window) {
            self.popularity = Popularity::new(&new.hot);
        }
        if old.selection != new.selection {
            self.trials = Trials::new(&new.selection);
        }
        self.trials.forget_leavers(next);
        (self.writes).follow(last, next, self.now, |case| self.trials.restart(case));
    }

    /// Numbers a request.
    #[inline]
    pub(crate) fn advance(&mut self, now: Millis) -> Sequence {
        self.now = now;
        self.sequence.advance();
        self.sequence
    }

    /// A write goes to the owner alone, so no copy and no winner is to be trusted after it. This is
    /// called as it leaves and again as it is answered, as the owner may act on it at either time.
    pub(crate) fn note_write(&mut self, scopes: &Scopes, route: &Route, now: Millis) {
        if !route.is_unsafe {
            return;
        }
        self.versions.forget(route, self.sequence);
        for side in [Side::Home, Side::Local] {
            let case = scopes.case(route.key.content, side);
            self.trials.forget(case);
            self.writes.note(case, now);
        }
    }

    pub(crate) fn note_purge(&mut self) {
        self.versions.purge(self.sequence);
        self.fetches.purge(self.sequence);
    }

    /// See [`crate::Router::finished`].
    #[inline]
    pub(crate) fn note_body(
        &mut self,
        settings: &Settings,
        route: &Route,
        member: MemberId,
        bytes: u64,
        waited: Option<Duration>,
        now: Millis,
    ) {
        if route.is_metered && member == route.member {
            (self.demand).count(route.key.content, 0.0, bytes, &settings.hot.min_rate, now);
        }
        let Strategy::MaxBitRate { bits_per_second } = settings.selection.strategy else {
            return;
        };
        let is_fast =
            |time: Duration| bytes as f64 * 8.0 >= bits_per_second as f64 * time.as_secs_f64();
        let judgement = match waited {
            Some(_) if bytes < LEAST_BYTES_FOR_A_RATE => return,
            Some(time) if is_fast(time) => Judgement::Good,
            _ => Judgement::Strike,
        };
        self.trials.record(route, member, judgement, now);
    }

    pub(crate) fn take_proposals(&mut self, table: &Table) -> Vec<Proposal> {
        self.writes.proposals(table, self.trials.take_rulings())
    }

    pub(crate) fn take_demand(&mut self, table: &Table) -> Vec<ContentReport> {
        self.demand.take_report(&table.settings().hot.min_rate)
    }
}

/// Whether a winner becomes the owner for every client. Otherwise it takes the owner's place for this
/// client alone, as in the paper: a stream needs bandwidth, which no one member has for all of them.
#[inline]
pub(super) fn shares_winners(table: &Table) -> bool {
    table.settings().selection.strategy == Strategy::GoWithTheWinner
}
