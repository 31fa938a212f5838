//! What a log shows of itself: its clock, its own hit ratio, and whether its keys make sense.

use std::collections::HashMap;

use hitlane_routing::Millis;

use hitlane_logs::Logged;

use super::Caveat;

/// Lines are written as their responses end, so they are a little out of order. A time that is further
/// back begins another server's log.
const DISORDER: Millis = 120_000;

/// Turns a log's times into a clock that starts at 0 and never runs backwards.
#[derive(Default)]
pub(super) struct Clock {
    pub now: Millis,
    latest: Option<Millis>,
    /// How often the log has gone back in time.
    pub restarts: u64,
}

impl Clock {
    pub fn follow(&mut self, time: Option<Millis>) {
        match (time, self.latest) {
            (Some(time), Some(latest)) if time + DISORDER >= latest => {
                self.now += time.saturating_sub(latest);
                self.latest = Some(latest.max(time));
            }
            (Some(time), latest) => {
                self.restarts += u64::from(latest.is_some());
                self.latest = Some(time);
            }
            (None, _) => {}
        }
    }
}

/// Keys are judged by so many requests, and by no fewer than the least.
const JUDGED: u64 = 200_000;
const LEAST_JUDGED: u64 = 10;
const NEARLY_ALL: f64 = 0.95;

/// The requests for each key at the start of a log.
#[derive(Default)]
pub(super) struct Keys {
    counts: HashMap<u64, u32>,
    requests: u64,
}

impl Keys {
    pub fn count(&mut self, key: u64) {
        if self.requests < JUDGED {
            self.requests += 1;
            *self.counts.entry(key).or_default() += 1;
        }
    }

    pub fn caveat(&self) -> Option<Caveat> {
        let requests = self.requests;
        let keys = self.counts.len() as u64;
        let most = u64::from(*self.counts.values().max()?);
        let is_doubtful = keys.max(most) as f64 >= NEARLY_ALL * requests as f64;
        (requests >= LEAST_JUDGED && is_doubtful).then_some(Caveat::DoubtfulKeys { requests, keys })
    }
}

/// The hits that the log itself reports.
#[derive(Default)]
pub(super) struct Hits {
    judged: u64,
    pub hits: u64,
}

impl Hits {
    pub fn count(&mut self, logged: Option<Logged>) {
        self.judged += u64::from(logged.is_some());
        self.hits += u64::from(logged == Some(Logged::Hit));
    }

    /// Among all `requests`, if most have a cache status. nginx gives none to what it does not look up.
    pub fn ratio(&self, requests: u64) -> Option<f64> {
        (self.judged * 2 > requests).then(|| self.hits as f64 / requests as f64)
    }
}
