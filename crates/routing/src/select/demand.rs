//! Whether a popular content is in enough demand to be worth spreading: `hot.minRate`.
//!
//! A client that sees that rate by itself needs nobody's word. Others report what they see, and
//! the operator adds it up.

use crate::Millis;
use crate::report::{ContentReport, MAX_REPORTED_CONTENTS};
use crate::settings::MinRate;
use crate::slots::Slots;

/// The most contents whose rates are measured. Only popular ones are.
const MEASURED: usize = 1024;

/// A request's weight in a rate falls by a factor of e in this time.
const DECAY: f32 = 1000.0;

/// A content stays busy for this long after its rate was last at the floor.
const BUSY_FOR: Millis = 2000;

#[derive(Default)]
struct Rates {
    /// Requests, readers and bytes a second, as of `at`.
    requests: f32,
    readers: f32,
    bytes: f32,
    at: Millis,
    busy_until: Millis,
    unreported_requests: u64,
    unreported_readers: f32,
    unreported_bytes: u64,
}

pub(super) struct Demand(Slots<Rates>);

impl Demand {
    pub(super) fn new() -> Self {
        Self(Slots::new(MEASURED))
    }

    /// Counts a request for a content, if it has `readers`, or else bytes. Gives its requests a second if
    /// this client alone makes it busy.
    pub(super) fn count(
        &mut self,
        content: u64,
        readers: f32,
        bytes: u64,
        floor: &MinRate,
        now: Millis,
    ) -> Option<f32> {
        let rates = self.0.get_or_default(content);
        if now > rates.at {
            let kept = libm::expf(-((now - rates.at) as f32) / DECAY);
            rates.requests *= kept;
            rates.readers *= kept;
            rates.bytes *= kept;
            rates.at = now;
        }
        if readers > 0.0 {
            rates.requests += 1.0;
            rates.unreported_requests += 1;
        }
        rates.readers += readers;
        rates.bytes += bytes as f32;
        rates.unreported_readers += readers;
        rates.unreported_bytes = rates.unreported_bytes.saturating_add(bytes);
        if floor.is_reached_by(rates.readers.into(), rates.bytes.into()) {
            rates.busy_until = rates.at.saturating_add(BUSY_FOR);
        }
        (now < rates.busy_until).then_some(rates.requests)
    }

    /// The demand for the busiest contents since the last report.
    pub(super) fn take_report(&mut self, floor: &MinRate) -> Vec<ContentReport> {
        let mut contents = Vec::new();
        for (content, rates) in self.0.entries() {
            let readers = rates.unreported_readers.floor();
            let bytes = std::mem::take(&mut rates.unreported_bytes);
            let requests = std::mem::take(&mut rates.unreported_requests);
            rates.unreported_readers -= readers;
            if readers > 0.0 || bytes > 0 {
                contents.push(ContentReport {
                    content,
                    requests,
                    readers: readers as u64,
                    bytes,
                });
            }
        }
        let load = |of: &ContentReport| floor.multiple(of.readers as f64, of.bytes as f64);
        contents.sort_by(|a, b| load(b).total_cmp(&load(a)));
        contents.truncate(MAX_REPORTED_CONTENTS);
        contents
    }
}
