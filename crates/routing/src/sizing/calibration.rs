//! From a tally to a curve, by way of what one member holds.
//!
//! That is found from where the hits end, and not from the caches' settings, so it takes in their overhead and policy.

use super::advice::advise;
use super::tally::{Miss, Tally};
use crate::Millis;
use crate::table::MAX_MEMBERS;

const FEWEST_SAMPLES: f64 = 500.0;

/// A size that the sample has yet to fill is known all the same if first requests are this rare, or if the older
/// half of the sample adds this few hits.
const FEW_FIRST: f64 = 0.015;
const FEW_HITS: f64 = 0.002;

/// Growth that has not helped is tried again after a day.
const FUTILE_FOR: Millis = 86_400_000;

/// nginx's cache manager sleeps for ten seconds, so a pool of any size is over `max_size` by half of that time's misses.
const NGINX_OVERSHOOTS: f64 = 5_000.0;

/// What a tally was taken of.
pub(super) struct Window {
    pub servers: u32,
    /// Whether the pool has had this size all along, and has had time to fill it.
    pub is_steady: bool,
    /// See [`super::model::Model::depth`], at its start.
    pub depth: f64,
    pub length: Millis,
    /// What a member surely holds.
    pub least_bytes: f64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Calibration {
    pub member_bytes: Option<f64>,
    /// The members and their bytes before the pool began to grow.
    before: Option<(u32, f64)>,
    /// Set if more members have held no more: caches drop what is idle, as nginx's `inactive` does. With the most
    /// that the pool has held since, and when that ends.
    futile: Option<(f64, Millis)>,
}

/// The hit ratio by size.
pub(super) struct Curve {
    /// From one member to the largest known size.
    pub hit_ratios: Vec<f64>,
    pub ceiling: f64,
    /// Whether the pool evicts what is asked for again.
    pub is_full: bool,
    pub is_futile: bool,
    /// Otherwise the smaller sizes would do at least this well.
    pub is_calibrated: bool,
    /// The share of requests that are hits, fills or misses.
    judged: f64,
}

impl Calibration {
    pub(super) fn of(member_bytes: Option<f64>) -> Self {
        Self {
            member_bytes,
            ..Self::default()
        }
    }

    fn calibrate(&mut self, capacity: f64, servers: u32, now: Millis) {
        self.futile
            .take_if(|it| now >= it.1 || capacity > 1.25 * it.0);
        if self.futile.is_some() {
            return;
        }
        let bytes = capacity / f64::from(servers);
        self.member_bytes = Some(bytes);
        match self.before {
            // A smaller step is lost in the noise.
            Some((before, _)) if before < servers && 2 * servers < 3 * before => {}
            Some((before, each))
                if before < servers
                    && capacity
                        < each * (f64::from(before) + f64::from(servers - before) / 3.0) =>
            {
                self.futile = Some((capacity, now + FUTILE_FOR));
                self.member_bytes = Some(each);
            }
            _ => self.before = Some((servers, bytes)),
        }
    }

    /// `None` while there is too little to go by.
    pub(super) fn curve(&mut self, tally: &Tally, window: &Window, now: Millis) -> Option<Curve> {
        if tally.samples < FEWEST_SAMPLES || window.servers == 0 {
            return None;
        }
        let servers = f64::from(window.servers);
        let bounds = tally.capacity();
        let overshoot = tally.nginx_bytes * NGINX_OVERSHOOTS / window.length.max(1) as f64;
        let overshoot = overshoot.min(bounds.map_or(0.0, |it| it.0 / 2.0));
        let expected = self.member_bytes.map(|it| it * servers + overshoot);
        let capacity = bounds
            .map(|(least, most)| expected.unwrap_or((least * most).sqrt()).clamp(least, most));
        let least = tally.edge().map(|it| it / servers);
        match capacity {
            None if !window.is_steady
                && tally.misses[Miss::Evicted as usize] > FEW_FIRST * tally.judged() =>
            {
                return None;
            }
            _ if !window.is_steady => {}
            Some(capacity) => self.calibrate(capacity - overshoot, window.servers, now),
            // The members have been made larger.
            None => _ = self.member_bytes.take_if(|it| least > Some(1.3 * *it)),
        }
        let least = least.map(|it| it.max(window.least_bytes));
        let each = self.member_bytes.or(least.filter(|_| capacity.is_none()))?;
        // With no hit at all, the pool holds less than any request needs.
        let real = capacity.or(expected.filter(|_| least.is_none()));
        let real = real.unwrap_or(f64::INFINITY);
        let limit = self
            .futile
            .map_or(f64::INFINITY, |it| real.min(it.0 + overshoot));
        let hit_ratio = |bytes: f64| {
            let missed = tally.counts.misses as f64 / tally.judged();
            (1.0 - missed - tally.more_misses(bytes.min(limit), real)).clamp(0.0, 1.0)
        };
        let has_room = real.is_infinite() && (window.is_steady || expected.is_none());
        let is_all_known = tally.misses[Miss::First as usize] < FEW_FIRST * tally.judged()
            || (window.depth > 0.0
                && tally.more_misses(window.depth / 2.0, f64::INFINITY) < FEW_HITS);
        let sizes = (1..=(4 * window.servers + 4).min(MAX_MEMBERS as u32)).map(f64::from);
        let known = sizes.take_while(|it| is_all_known || it * each <= window.depth);
        let hit_ratios = known.scan(0.0_f64, |best, it| {
            let bytes = if has_room && it >= servers {
                f64::INFINITY
            } else {
                it * each + overshoot
            };
            *best = best.max(hit_ratio(bytes));
            Some(*best)
        });
        let hit_ratios: Vec<f64> = hit_ratios.collect();
        Some(Curve {
            ceiling: hit_ratio(f64::INFINITY).max(*hit_ratios.last().unwrap_or(&0.0)),
            hit_ratios,
            is_full: capacity.is_some(),
            is_futile: self.futile.is_some(),
            is_calibrated: self.member_bytes.is_some(),
            judged: tally.judged() / tally.requests(),
        })
    }
}

impl Curve {
    /// `None` unless it reaches past the pool's size.
    pub(super) fn advise(&self, servers: u32, min_gain: f64) -> Option<u32> {
        let loads = self.hit_ratios.iter().map(|it| self.judged * (1.0 - it));
        let reaches = self.hit_ratios.len() > (servers as usize).min(MAX_MEMBERS - 1);
        advise((1..).zip(loads), min_gain).filter(|_| reaches)
    }
}
