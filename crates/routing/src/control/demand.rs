//! Adds up the clients' demand for each content, as no client knows by itself how hot one is in the pool.

use std::collections::{BTreeMap, HashMap};

use crate::report::ContentReport;
use crate::settings::{Hot, HotMode, MinRate};
use crate::{Millis, TrafficReport, millis, report_interval};

/// The most contents that a table names as hot.
const MAX_HOT: usize = 64;

/// Each change is a new table for every client. So a content is named until it has been under
/// `COOL` of the floor for `COOL_FOR`.
const COOL: f64 = 0.5;
const COOL_FOR: Millis = 15_000;

/// A content with this share is spread as far as any, so a larger one need not be published.
const FULL_SHARE: f64 = 0.1;

/// A published figure stands until the true one is this many times as high, or half as high for
/// `COOL_FOR`.
const SLACK: f64 = 1.25;

/// A client's last report, and the time that it covers.
#[derive(Debug)]
struct Sample {
    requests: u64,
    contents: Vec<ContentReport>,
    at: Millis,
    seconds: f64,
}

/// A content's rates.
#[derive(Clone, Copy, Debug, Default)]
struct Sum {
    requests: f64,
    readers: f64,
    bytes: f64,
}

/// A figure in the table, which follows the true one in few steps.
#[derive(Clone, Copy, Debug, Default)]
struct Published {
    value: f64,
    /// When it was last not far too high.
    fitted: Millis,
}

impl Published {
    fn follow(&mut self, value: f64, now: Millis) {
        if value > SLACK * self.value || now.saturating_sub(self.fitted) >= COOL_FOR {
            self.value = value;
        }
        if value >= COOL * self.value {
            self.fitted = now;
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Demand {
    /// By client. [`super::clients::Clients`] bounds their number.
    samples: HashMap<String, Sample>,
    summed_at: Millis,
    request_rate: Published,
    /// The contents that reached the floor in the last round of reports.
    rising: Vec<u64>,
    /// With its share, and the time when each was last not cool.
    hot: BTreeMap<u64, (Published, Millis)>,
}

impl Demand {
    pub(super) fn record(
        &mut self,
        client: &str,
        report: &TrafficReport,
        clients: usize,
        now: Millis,
    ) {
        let last = self.samples.remove_entry(client);
        let requests = report.members.iter().map(|member| member.counts.requests);
        let requests = requests.fold(0, u64::saturating_add);
        if requests == 0 {
            return;
        }
        let passed = last
            .as_ref()
            .map_or(0, |(_, last)| now.saturating_sub(last.at));
        let sample = Sample {
            requests,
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

    /// [`crate::Steering::hot_shares`].
    pub(super) fn hot_shares(&self) -> BTreeMap<u64, u32> {
        let millionths = |share: &Published| (share.value * 1e6) as u32;
        let hot = self.hot.iter();
        hot.map(|(&content, (share, _))| (content, millionths(share)))
            .collect()
    }

    /// [`crate::Steering::request_rate`].
    pub(super) fn request_rate(&self) -> u64 {
        (SLACK * self.request_rate.value) as u64
    }

    /// Sums the reports, at most once a round of them.
    pub(super) fn update(&mut self, settings: &Hot, clients: usize, now: Millis) {
        let round = millis(report_interval(clients));
        if settings.mode != HotMode::Share {
            *self = Self::default();
        // A caller that ticks once a round is now and then a little early.
        } else if now.abs_diff(self.summed_at) >= round * 9 / 10 {
            self.summed_at = now;
            self.samples
                .retain(|_, sample| now.abs_diff(sample.at) <= 2 * round);
            let rates = (self.samples.values()).map(|it| it.requests as f64 / it.seconds);
            let rate = rates.sum();
            // A pool that is too quiet to spread anything must cause no new tables.
            if rate >= settings.min_rate.requests as f64 {
                let is_shared = self.samples.len() > 1;
                (self.request_rate).follow(if is_shared { rate } else { 0.0 }, now);
            }
            self.name_hot(&settings.min_rate, rate, now);
        }
    }

    fn sums(&self) -> HashMap<u64, Sum> {
        let mut sums = HashMap::<u64, Sum>::new();
        // A client that has all the traffic sees all this for itself.
        let is_needed = self.samples.len() > 1 || self.request_rate() > 0;
        for sample in self.samples.values().filter(|_| is_needed) {
            for report in &sample.contents {
                let sum = sums.entry(report.content).or_default();
                sum.requests += report.requests as f64 / sample.seconds;
                sum.readers += report.readers as f64 / sample.seconds;
                sum.bytes += report.bytes as f64 / sample.seconds;
            }
        }
        sums
    }

    fn name_hot(&mut self, floor: &MinRate, request_rate: f64, now: Millis) {
        let sums = self.sums();
        let load = |sum: &Sum| floor.multiple(sum.readers, sum.bytes);
        let mut rising: Vec<_> = (sums.iter())
            .map(|(&content, sum)| (content, load(sum)))
            .filter(|(content, load)| *load >= 1.0 && !self.hot.contains_key(content))
            .collect();
        rising.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        rising.truncate(MAX_HOT - self.hot.len());
        for &(content, load) in &rising {
            // One round just over the floor may be chance, or a report that came late.
            if load >= 2.0 || self.rising.contains(&content) {
                self.hot.insert(content, Default::default());
            }
        }
        self.rising = rising.into_iter().map(|(content, _)| content).collect();
        self.hot.retain(|content, (share, warm)| {
            if let Some(sum) = sums.get(content).filter(|sum| load(sum) >= COOL) {
                let true_share = sum.requests / request_rate;
                share.follow(true_share.min(SLACK * FULL_SHARE), now);
                *warm = now;
            }
            now.saturating_sub(*warm) < COOL_FOR
        });
    }
}
