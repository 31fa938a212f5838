//! Notices a scan: many more new objects than usual, which nobody asks for again.
//!
//! It pushes other objects out, so more members would help while it lasts. They would be too late, and left over.

use super::tally::{Miss, Tally};
use crate::Millis;

const FEWEST_SAMPLES: f64 = 200.0;

/// So many more of the requests are first ones, and under a tenth of those get a second.
const SURGE: f64 = 0.05;
const REUSED: f64 = 0.1;

/// What is usual follows the traffic this slowly, in milliseconds. A scan that never ends becomes usual too.
const FOLLOWS_IN: f64 = 600_000.0;
const FOLLOWS_A_SCAN_IN: f64 = 43_200_000.0;

/// For how many periods a scan still shows in the misses.
const LINGERS: u8 = 10;

#[derive(Debug, Default)]
pub(super) struct Scans {
    /// The shares of first and of second requests.
    usual: Option<[f64; 2]>,
    lingers: u8,
}

fn shares(tally: &Tally) -> Option<[f64; 2]> {
    let counts = [tally.misses[Miss::First as usize], tally.seconds];
    (tally.samples >= FEWEST_SAMPLES).then(|| counts.map(|it| it / tally.judged()))
}

impl Scans {
    fn is_scan(&self, period: &Tally) -> bool {
        (shares(period).zip(self.usual)).is_some_and(|(now, usual)| {
            let surge = now[0] - usual[0];
            // A scan thins the usual second requests out.
            surge > SURGE && now[1] - usual[1] * (1.0 - surge) < REUSED * surge
        })
    }

    pub(super) fn close(&mut self, period: &Tally, length: Millis) {
        let is_scan = self.is_scan(period);
        self.lingers = if is_scan {
            LINGERS
        } else {
            self.lingers.saturating_sub(1)
        };
        let Some(now) = shares(period) else {
            return;
        };
        let usual = self.usual.get_or_insert(now);
        let step = match is_scan {
            true => length as f64 / FOLLOWS_A_SCAN_IN,
            // As while the sample fills.
            false if now[0] < usual[0] => 0.5,
            false => length as f64 / FOLLOWS_IN,
        };
        *usual = [0, 1].map(|it| usual[it] + (now[it] - usual[it]) * step.min(0.5));
    }

    /// `period` is the one under way.
    pub(super) fn is_recent(&self, period: &Tally) -> bool {
        self.lingers > 0 || self.is_scan(period)
    }
}
