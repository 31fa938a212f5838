//! Sums reports into the figures that status shows.

use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::{Counts, MemberSpec, Millis, TrafficReport, settings::Signal, signal::Source};

const PERIOD: Millis = 5_000;

/// Ratios cover the last minute that had traffic, so an idle pool keeps its last figures.
const RATIO_PERIODS: usize = 12;

/// Rates cover the last 20 seconds: twice the longest wait between a client's reports.
const RATE_PERIODS: u64 = 4;

/// The recent traffic of a pool or a member.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Traffic {
    /// The counts of the last minute that had traffic.
    pub counts: Counts,
    /// Of those, the requests that came from another zone.
    pub cross_zone_requests: u64,
    /// The bytes that went to another zone.
    pub cross_zone_bytes: u64,
    /// Requests a second, over the last 20 seconds.
    pub request_rate: f64,
    /// Of those, the requests that came from another zone.
    pub cross_zone_request_rate: f64,
    /// Bytes a second that went to another zone.
    pub cross_zone_byte_rate: f64,
    /// The requests of the clients that read each of [`Source::ALL`] as the hit signal.
    pub requests_by_signal: [u64; Source::ALL.len()],
}

impl Traffic {
    /// The hit ratio, unless there was no hit and no miss.
    pub fn hit_ratio(&self) -> Option<f64> {
        self.counts.hit_ratio()
    }

    /// Whether answers came and never said hit or miss.
    pub fn lacks_signal(&self) -> bool {
        self.counts.unknown > 0 && self.hit_ratio().is_none()
    }

    /// The header by which responses said hit or miss, if any did. Where clients have found
    /// different ones, it is that of most requests.
    pub fn header<'a>(&self, signal: &'a Signal) -> Option<&'a str> {
        let counted = Source::ALL.into_iter().zip(self.requests_by_signal);
        let most = counted
            .filter(|&(_, count)| count > 0)
            .max_by_key(|&(_, count)| count);
        self.hit_ratio()
            .and(signal.header(most.map(|(source, _)| source)))
    }

    fn add(&mut self, tally: &Tally, per_second: f64) {
        for (sum, more) in self.requests_by_signal.iter_mut().zip(tally.by_signal) {
            *sum = sum.saturating_add(more);
        }
        self.counts.add(&tally.all);
        self.cross_zone_requests = self
            .cross_zone_requests
            .saturating_add(tally.cross_zone.requests);
        self.cross_zone_bytes = self.cross_zone_bytes.saturating_add(tally.cross_zone.bytes);
        self.request_rate += tally.all.requests as f64 * per_second;
        self.cross_zone_request_rate += tally.cross_zone.requests as f64 * per_second;
        self.cross_zone_byte_rate += tally.cross_zone.bytes as f64 * per_second;
    }
}

/// What status says of a pool's traffic.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stats {
    /// The clients that are reporting.
    pub clients: usize,
    /// The whole pool.
    pub pool: Traffic,
    /// Each member that had traffic.
    pub members: BTreeMap<String, Traffic>,
    /// When a client last reported traffic.
    pub reported: Option<Millis>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    all: Counts,
    cross_zone: Counts,
    by_signal: [u64; Source::ALL.len()],
}

#[derive(Debug, Default)]
struct Period {
    number: u64,
    pool: Tally,
    members: HashMap<String, Tally>,
}

#[derive(Debug, Default)]
pub(super) struct TrafficStats {
    /// The members and their zones. Other names count for the pool only, which bounds the tables.
    zones: HashMap<String, Option<String>>,
    periods: VecDeque<Period>,
    first_report: Option<Millis>,
    last_answer: Option<Millis>,
    last_error: Option<Millis>,
}

impl TrafficStats {
    pub(super) fn track(&mut self, members: &[MemberSpec]) {
        let is_known = |spec: &MemberSpec| self.zones.get(&spec.name) == Some(&spec.zone);
        if self.zones.len() != members.len() || !members.iter().all(is_known) {
            self.zones = members
                .iter()
                .map(|spec| (spec.name.clone(), spec.zone.clone()))
                .collect();
        }
    }

    pub(super) fn record(&mut self, report: &TrafficReport, now: Millis) {
        self.first_report.get_or_insert(now);
        let any = |test: fn(&Counts) -> bool| report.members.iter().any(|m| test(&m.counts));
        if any(|counts| counts.errors > 0) {
            self.last_error = Some(now);
        }
        if !any(|counts| counts.requests > 0 || counts.bytes > 0) {
            return;
        }
        self.last_answer = Some(now);
        let number = now / PERIOD;
        if self.periods.back().is_none_or(|last| last.number != number) {
            self.periods.push_back(Period {
                number,
                ..Period::default()
            });
            self.periods
                .retain(|period| number.abs_diff(period.number) <= RATIO_PERIODS as u64);
        }
        let Some(period) = self.periods.back_mut() else {
            return;
        };
        for (index, member) in report.members.iter().enumerate() {
            let zone = self.zones.get(&member.name);
            let crosses =
                matches!((&report.zone, zone), (Some(client), Some(Some(zone))) if client != zone);
            let own = zone.map(|_| period.members.entry(member.name.clone()).or_default());
            for tally in own.into_iter().chain([&mut period.pool]) {
                tally.all.add(&member.counts);
                if let Some(&Some(source)) = report.signals.get(index) {
                    let sum = &mut tally.by_signal[source as usize];
                    *sum = sum.saturating_add(member.counts.requests);
                }
                if crosses {
                    tally.cross_zone.add(&member.counts);
                }
            }
        }
    }

    pub(super) fn is_unanswered(&self, now: Millis) -> bool {
        let is_recent = |at: Millis| now.saturating_sub(at) < RATE_PERIODS * PERIOD;
        self.last_error.is_some_and(is_recent) && !self.last_answer.is_some_and(is_recent)
    }

    pub(super) fn stats(&self, clients: usize, now: Millis) -> Stats {
        let oldest = (now / PERIOD).saturating_sub(RATE_PERIODS);
        // The first report is about the second before it.
        let start = (oldest * PERIOD).max(self.first_report.unwrap_or(now).saturating_sub(1000));
        let per_second = 1000.0 / now.saturating_sub(start).max(1000) as f64;
        let mut stats = Stats {
            clients,
            reported: self.last_answer,
            ..Stats::default()
        };
        for period in &self.periods {
            let per_second = if period.number >= oldest {
                per_second
            } else {
                0.0
            };
            stats.pool.add(&period.pool, per_second);
            for (name, tally) in period
                .members
                .iter()
                .filter(|(name, _)| self.zones.contains_key(*name))
            {
                stats
                    .members
                    .entry(name.clone())
                    .or_default()
                    .add(tally, per_second);
            }
        }
        stats
    }
}
