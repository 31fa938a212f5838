//! The pool's request rate, as no single client can inflate it.

use std::collections::HashMap;

use crate::Millis;

/// Each client reports several times in this.
const PERIOD: Millis = 30_000;

/// The busiest client counts as no busier than the next, if that has so many requests a second.
const WITNESS: f64 = 10.0;

#[derive(Debug, Default)]
pub(super) struct Rates {
    requests: HashMap<String, u64>,
    since: Option<Millis>,
    last: Option<f64>,
}

impl Rates {
    /// Only clients that have been admitted are counted, which bounds the table.
    pub(super) fn record(&mut self, client: &str, requests: u64) {
        match self.requests.get_mut(client) {
            Some(sum) => *sum = sum.saturating_add(requests),
            None if requests > 0 => _ = self.requests.insert(client.into(), requests),
            None => {}
        }
    }

    /// Requests a second, in the last whole period.
    pub(super) fn rate(&mut self, now: Millis) -> Option<f64> {
        let passed = now.saturating_sub(*self.since.get_or_insert(now));
        if passed >= PERIOD {
            let counts = std::mem::take(&mut self.requests).into_values();
            let mut rates = Vec::from_iter(counts.map(|it| it as f64 * 1000.0 / passed as f64));
            rates.sort_by(f64::total_cmp);
            if let [.., next, busiest] = &mut rates[..]
                && *next >= WITNESS
            {
                *busiest = *next;
            }
            (self.since, self.last) = (Some(now), Some(rates.iter().sum()));
        }
        self.last
    }
}
