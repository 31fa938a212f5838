//! Adds up the clients' demand for each content, to find those that only together make it hot.

use std::collections::{BTreeMap, HashMap};

use crate::{
    Millis, Report, millis,
    report::{ContentReport, report_interval},
    settings::{Hot, HotMode},
};

/// The most contents that a table names as hot.
const MAX_HOT: usize = 64;

/// Each change is a new table for every client. So a content is named until it has been under
/// `COOL` of the floor for `COOL_FOR`.
const COOL: f64 = 0.5;
const COOL_FOR: Millis = 15_000;

/// A client's last report, and the time that it covers.
#[derive(Debug)]
struct Sample {
    contents: Vec<ContentReport>,
    at: Millis,
    seconds: f64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Sum {
    readers: f64,
    bytes: f64,
    /// Whether some client is under the floor by itself, and so has to be told.
    has_quiet_client: bool,
}

#[derive(Debug, Default)]
pub(super) struct Demand {
    /// By client. [`super::clients::Clients`] bounds their number.
    samples: HashMap<String, Sample>,
    summed_at: Millis,
    /// The contents that reached the floor in the last round of reports.
    rising: Vec<u64>,
    /// With the time when each was last not cool.
    hot: BTreeMap<u64, Millis>,
}

impl Demand {
    pub(super) fn record(&mut self, client: &str, report: &Report, clients: usize, now: Millis) {
        let last = self.samples.remove_entry(client);
        if report.contents.is_empty() {
            return;
        }
        let passed = last
            .as_ref()
            .map_or(0, |(_, last)| now.saturating_sub(last.at));
        let sample = Sample {
            contents: report.contents.clone(),
            at: now,
            seconds: passed.max(millis(report_interval(clients))) as f64 / 1000.0,
        };
        let client = last.map_or_else(|| client.to_owned(), |(client, _)| client);
        self.samples.insert(client, sample);
    }

    pub(super) fn disconnect(&mut self, client: &str) {
        self.samples.remove(client);
    }

    /// The contents to name in the table, in order. They change at most once a round of reports.
    pub(super) fn hot(&mut self, settings: &Hot, clients: usize, now: Millis) -> Vec<u64> {
        let round = millis(report_interval(clients));
        if settings.mode != HotMode::Share {
            *self = Self::default();
        // A caller that ticks once a round is now and then a little early.
        } else if now.abs_diff(self.summed_at) >= round * 9 / 10 {
            self.summed_at = now;
            self.samples
                .retain(|_, sample| now.abs_diff(sample.at) <= 2 * round);
            self.update(settings, now);
        }
        self.hot.keys().copied().collect()
    }

    fn update(&mut self, settings: &Hot, now: Millis) {
        let floor = &settings.min_rate;
        let mut sums = HashMap::<u64, Sum>::new();
        for sample in self.samples.values() {
            for report in &sample.contents {
                let readers = report.readers as f64 / sample.seconds;
                let bytes = report.bytes as f64 / sample.seconds;
                let sum = sums.entry(report.content).or_default();
                (sum.readers, sum.bytes) = (sum.readers + readers, sum.bytes + bytes);
                sum.has_quiet_client |= !floor.is_reached_by(readers, bytes);
            }
        }
        let load = |sum: &Sum| floor.multiple(sum.readers, sum.bytes);
        self.hot.retain(|content, warm| {
            if sums.get(content).is_some_and(|sum| load(sum) >= COOL) {
                *warm = now;
            }
            now.saturating_sub(*warm) < COOL_FOR
        });
        let mut rising: Vec<_> = (sums.iter())
            .filter(|(content, sum)| sum.has_quiet_client && !self.hot.contains_key(content))
            .map(|(&content, sum)| (content, load(sum)))
            .filter(|&(_, load)| load >= 1.0)
            .collect();
        rising.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        rising.truncate(MAX_HOT - self.hot.len());
        // One round just over the floor may be chance, or a report that came late.
        let is_sure =
            |&&(content, load): &&(u64, f64)| load >= 2.0 || self.rising.contains(&content);
        self.hot.extend(
            rising
                .iter()
                .filter(is_sure)
                .map(|&(content, _)| (content, now)),
        );
        self.rising = rising.into_iter().map(|(content, _)| content).collect();
    }
}
