//! Whether a popular content is in enough demand to be worth spreading: `hot.minRate`.
//!
//! A client that sees that rate by itself needs nobody's word. Others report what they see, and
//! the operator adds it up.

use crate::{
    Millis,
    report::{ContentReport, MAX_REPORTED_CONTENTS},
    settings::MinRate,
    slots::Slots,
};

/// The most contents whose rates are measured. Only popular ones are.
const MEASURED: usize = 1024;

/// A request's weight in a rate falls by a factor of e in this time.
const DECAY: f32 = 1000.0;

/// A content stays busy for this long after its rate was last at the floor.
const BUSY_FOR: Millis = 2000;

#[derive(Default)]
struct Rates {
    /// Readers and bytes a second, as of `at`.
    readers: f32,
    bytes: f32,
    at: Millis,
    busy_until: Millis,
    unreported_readers: f32,
    unreported_bytes: u64,
}

pub(super) struct Demand(Slots<Rates>);

impl Demand {
    pub(super) fn new() -> Self {
        Self(Slots::new(MEASURED))
    }

    /// Counts readers and bytes of a content. Says whether this client alone makes it busy.
    pub(super) fn count(
        &mut self,
        content: u64,
        readers: f32,
        bytes: u64,
        floor: &MinRate,
        now: Millis,
    ) -> bool {
        let rates = self.0.get_or_default(content);
        if now > rates.at {
            let kept = libm::expf(-((now - rates.at) as f32) / DECAY);
            (rates.readers, rates.bytes) = (rates.readers * kept, rates.bytes * kept);
            rates.at = now;
        }
        rates.readers += readers;
        rates.bytes += bytes as f32;
        rates.unreported_readers += readers;
        rates.unreported_bytes = rates.unreported_bytes.saturating_add(bytes);
        if floor.is_reached_by(rates.readers.into(), rates.bytes.into()) {
            rates.busy_until = rates.at.saturating_add(BUSY_FOR);
        }
        now < rates.busy_until
    }

    /// The demand for the busiest contents since the last report.
    pub(super) fn take_report(&mut self, floor: &MinRate) -> Vec<ContentReport> {
        let mut contents = Vec::new();
        for (content, rates) in self.0.entries() {
            let readers = rates.unreported_readers.floor();
            let bytes = std::mem::take(&mut rates.unreported_bytes);
            rates.unreported_readers -= readers;
            if readers > 0.0 || bytes > 0 {
                contents.push(ContentReport {
                    content,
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
