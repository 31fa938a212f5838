//! The operator's side: merges the clients' samples by time, keeps the sample bounded, and estimates.

use std::collections::VecDeque;

use super::calibration::{Calibration, Curve, Window};
use super::culprits::Culprits;
use super::estimate::{Culprit, Estimate, Given, Misses, State};
use super::lifetimes::{TICKS_A_SECOND, Tick};
use super::model::Model;
use super::rates::Rates;
use super::sample::{MAX_SAMPLES, Sample, is_sampled};
use super::scan::Scans;
use super::tally::Tally;
use crate::report::GROUPS;
use crate::{Counts, Millis, TrafficReport, millis, report_interval};

/// Samples a second. Above the first the sample is thinned, and below the second it may be widened.
const MAX_RATE: f64 = 1500.0;
const LOW_RATE: f64 = 150.0;

/// It is widened, and begun again, when the caches have held fewer of its objects for this long.
const FEWEST_HELD: usize = 128;
const SPARSE_FOR: Millis = 600_000;

const MAX_WAITING: usize = 24_576;

/// Estimates cover so many periods. One ends when it has enough samples, within these times.
const PERIODS: usize = 6;
const PERIOD_SAMPLES: std::ops::Range<f64> = 120.0..2000.0;
const PERIOD: std::ops::Range<Millis> = 5_000..600_000;

/// A miss within this part of the pool's size was no eviction, though members differ and the sample errs.
const SURELY_HELD: f64 = 0.6;

const ESTIMATE_EVERY: Millis = 5_000;

/// A full pool's curve waits this long for twice its size to be known.
const WHOLE_CURVE_WITHIN: Millis = 90_000;

#[derive(Debug)]
struct Period {
    start: Millis,
    depth: f64,
    is_steady: bool,
    /// By group of clients.
    tallies: Box<[Tally; GROUPS]>,
    culprits: Culprits,
}

/// One pool's sample.
#[derive(Debug, Default)]
pub(crate) struct Sizer {
    given: Option<Given>,
    model: Model,
    /// When the model's clock began.
    epoch: Option<Millis>,
    /// With their groups, and their times on the operator's clock.
    waiting: Vec<(Sample, usize)>,
    /// The samples since a moment.
    arrivals: (Millis, u32),
    dense_at: Millis,
    periods: VecDeque<Period>,
    closed_samples: f64,
    servers: u32,
    /// The bytes to be fetched before the pool is in balance at this size.
    unfilled: f64,
    /// By the group that is left out. The last has them all.
    calibrations: [Calibration; GROUPS + 1],
    scans: Scans,
    rates: Rates,
    sampled_at: Millis,
    has_news: bool,
    estimated_at: Millis,
    full_since: Option<Millis>,
    estimate: Estimate,
}

impl Sizer {
    pub(crate) fn give(&mut self, given: Given) {
        match self.given.replace(given) {
            None => {
                self.model = Model::at_level(given.level);
                self.calibrations = [Calibration::of(given.member_bytes.map(|it| it as f64)); _];
            }
            Some(old) if old.member_size != given.member_size => {
                self.calibrations = Default::default();
                self.unsettle(given.member_size.map(|it| it as f64));
            }
            Some(old) => self.has_news |= old.min_gain != given.min_gain,
        }
    }

    pub(crate) fn level(&self) -> u8 {
        self.model.level()
    }

    pub(crate) fn estimate(&self) -> &Estimate {
        &self.estimate
    }

    pub(crate) fn record(
        &mut self,
        client: &str,
        group: usize,
        report: &TrafficReport,
        now: Millis,
    ) {
        let mut counts = Counts::default();
        report.members.iter().for_each(|it| counts.add(&it.counts));
        self.rates.record(client, counts.requests);
        let Some((sampled, period)) = report.sampled.as_ref().zip(self.periods.back_mut()) else {
            return;
        };
        period.tallies[group].counts.add(&counts);
        period.culprits.add(&sampled.culprits, counts.requests);
        (self.sampled_at, self.has_news) = (now, true);
        let level = self.model.level();
        if sampled.samples.len() == MAX_SAMPLES {
            let lost = (counts.requests >> level).saturating_sub(MAX_SAMPLES as u64);
            self.arrivals.1 = (self.arrivals.1).saturating_add(lost.try_into().unwrap_or(u32::MAX));
        }
        for sample in sampled.samples.iter().filter(|it| is_sampled(it.id, level)) {
            self.arrivals.1 = self.arrivals.1.saturating_add(1);
            let time = now.saturating_sub(sample.time);
            if self.waiting.len() < MAX_WAITING {
                self.waiting.push((Sample { time, ..*sample }, group));
            }
        }
    }

    /// Call it about once a second.
    pub(crate) fn update(&mut self, servers: u32, clients: usize, now: Millis) {
        if std::mem::replace(&mut self.servers, servers) != servers {
            self.unsettle(self.calibrations[GROUPS].member_bytes);
        }
        let round = millis(report_interval(clients));
        self.bound_rate(round, now);
        self.roll(now);
        self.model_until(now.saturating_sub(round * 5 / 4), now);
        if self.has_news && now.abs_diff(self.estimated_at) >= ESTIMATE_EVERY {
            (self.has_news, self.estimated_at) = (false, now);
            self.estimate = self.work_out(now);
        }
        self.estimate.request_rate = self.rates.rate(now);
    }

    /// The pool's bytes, by a member's if that is known, and else by where hits end.
    fn capacity(&self, member_bytes: Option<f64>) -> Option<f64> {
        let total = member_bytes.map(|it| it * f64::from(self.servers));
        total.or(self.model.edge)
    }

    /// Former owners' copies take room until the pool has turned over once.
    fn unsettle(&mut self, member_bytes: Option<f64>) {
        if self.model.depth() > 0.0 {
            self.unfilled = self.capacity(member_bytes).unwrap_or(0.0);
            self.model.surely_held = None;
            self.periods.clear();
        }
    }

    fn bound_rate(&mut self, round: Millis, now: Millis) {
        let (since, count) = self.arrivals;
        if now.abs_diff(since)
            < if count as usize >= MAX_WAITING {
                1000
            } else {
                2 * round
            }
        {
            return;
        }
        self.arrivals = (now, 0);
        let rate = f64::from(count) * 1000.0 / now.abs_diff(since) as f64;
        let capacity = self.capacity(self.calibrations[GROUPS].member_bytes);
        let held = self.model.objects_within(capacity.unwrap_or(f64::INFINITY));
        if rate > MAX_RATE {
            self.model.thin(libm::log2(rate / MAX_RATE).ceil() as u8);
        }
        if since == 0 || count == 0 && held > 0 || rate > LOW_RATE || held >= FEWEST_HELD {
            self.dense_at = now;
        } else if self.level() > 0 && now.saturating_sub(self.dense_at) >= SPARSE_FOR {
            self.model = Model::at_level(self.level().saturating_sub(2));
            (self.dense_at, self.scans) = (now, Scans::default());
            self.periods.clear();
        }
    }

    fn roll(&mut self, now: Millis) {
        if let Some(last) = self.periods.back() {
            let length = now.saturating_sub(last.start);
            let samples: f64 = last.tallies.iter().map(|it| it.samples).sum();
            // The first periods are short, so that a quiet pool soon leaves its cold start behind.
            let enough = (self.closed_samples / PERIODS as f64)
                .clamp(PERIOD_SAMPLES.start, PERIOD_SAMPLES.end);
            let is_over = length >= PERIOD.end || length >= PERIOD.start && samples >= enough;
            if !is_over || last.tallies.iter().all(|it| it.counts.requests == 0) {
                return;
            }
            self.closed_samples += samples;
            self.scans.close(&last.tallies.iter().sum(), length);
        }
        self.periods
            .drain(..(self.periods.len() + 1).saturating_sub(PERIODS));
        self.periods.push_back(Period {
            start: now,
            depth: self.model.depth(),
            is_steady: self.unfilled <= 0.0,
            tallies: Box::default(),
            culprits: Culprits::default(),
        });
    }

    /// Every client has reported up to `due`.
    fn model_until(&mut self, due: Millis, now: Millis) {
        let Some(period) = self.periods.back_mut() else {
            return;
        };
        let epoch = *self.epoch.get_or_insert(now);
        self.waiting.sort_by_key(|it| it.0.time);
        let ready = self.waiting.partition_point(|it| it.0.time <= due);
        for (sample, group) in self.waiting.drain(..ready) {
            let tick = sample.time.saturating_sub(epoch) * u64::from(TICKS_A_SECOND) / 1000;
            let tick = tick.min(u64::from(Tick::MAX - 1)) as Tick;
            self.unfilled -= self
                .model
                .request(&sample, tick, &mut period.tallies[group]);
        }
    }

    /// Over all periods, without the group `left_out`.
    fn tally(&self, left_out: usize) -> Tally {
        let tallies = self
            .periods
            .iter()
            .flat_map(|it| it.tallies.iter().enumerate());
        tallies.filter(|it| it.0 != left_out).map(|it| it.1).sum()
    }

    fn work_out(&mut self, now: Millis) -> Estimate {
        let (given, servers) = (self.given.unwrap_or_default(), self.servers);
        let window = Window {
            servers,
            is_steady: self.periods.iter().all(|it| it.is_steady),
            depth: (self.periods.iter().map(|it| it.depth)).fold(self.model.depth(), f64::min),
            length: (self.periods.front()).map_or(0, |it| now.saturating_sub(it.start)),
            least_bytes: given.member_size.unwrap_or(0) as f64 / 2.0,
        };
        let tallies: [Tally; GROUPS + 1] = std::array::from_fn(|it| self.tally(it));
        let [partial @ .., curve]: [Option<Curve>; GROUPS + 1] =
            std::array::from_fn(|it| self.calibrations[it].curve(&tallies[it], &window, now));
        let all = &tallies[GROUPS];
        self.model.edge = all.edge().or(self.model.edge);
        // The latest periods show at once that the caches hold less.
        let latest: Tally = (self
            .periods
            .iter()
            .rev()
            .take(2)
            .flat_map(|it| it.tallies.iter()))
        .sum();
        let edges = all
            .edge()
            .zip(latest.edge())
            .filter(|_| self.unfilled <= 0.0);
        self.model.surely_held = edges.map(|it| SURELY_HELD * it.0.min(it.1));
        let mut culprits = Culprits::default();
        self.periods
            .iter()
            .for_each(|it| culprits.add(&it.culprits, u64::MAX));
        let mut estimate = Estimate {
            at: self.sampled_at,
            servers,
            member_bytes: self.calibrations[GROUPS].member_bytes.map(|it| it as u64),
            misses: Misses::of(all, window.is_steady),
            culprits: Culprit::all(culprits, all),
            ..Estimate::default()
        };
        let Some(curve) = curve else {
            return estimate;
        };
        if !curve.is_full {
            (self.full_since, estimate.state) = (None, State::NotFull);
        }
        let has_waited = curve.is_full
            && now.saturating_sub(*self.full_since.get_or_insert(now)) >= WHOLE_CURVE_WITHIN;
        if curve.hit_ratios.len() < 2 * servers as usize && !has_waited {
            estimate.ceiling = (!curve.is_calibrated).then_some(curve.ceiling);
            return estimate;
        }
        let is_scanned =
            (self.periods.back()).is_some_and(|it| self.scans.is_recent(&it.tallies.iter().sum()));
        // A group that has too little to go by abstains. One that has yet to see far enough holds the size.
        let agreed = |min_gain: f64| {
            let own = curve.advise(servers, min_gain)?;
            let advice = (partial.iter().flatten())
                .map(|it| it.advise(servers, min_gain).unwrap_or(servers));
            let (least, most) = advice.fold((own, own), |all, it| (all.0.min(it), all.1.max(it)));
            Some(if is_scanned {
                servers
            } else {
                servers.clamp(least, most)
            })
        };
        estimate.recommended = agreed(given.min_gain);
        estimate.ample = agreed(given.min_gain / 2.0);
        let apart = (curve.advise(servers, given.min_gain)).map(|it| it.abs_diff(servers));
        estimate.state = match estimate.state {
            _ if is_scanned => State::Scan,
            _ if estimate.recommended == Some(servers) && apart > Some(1 + servers / 4) => {
                State::Disputed
            }
            _ if curve.is_futile => State::Futile,
            _ if curve.is_full => State::Full,
            state => state,
        };
        estimate.ceiling = Some(curve.ceiling);
        estimate.curve = estimate.points(&curve);
        estimate
    }
}
