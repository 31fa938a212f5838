//! What some clients' traffic has come to over some time, really and in caches of every size.

use crate::Counts;

/// Four to an octave, from 64 KiB to 64 TiB, and then one with no limit.
pub(super) const SIZES: usize = 122;

/// So many requests must have missed past the edge of the hits, to show that it is one.
const FEWEST_EVICTED: f64 = 30.0;

/// Past the caches' size so few requests hit, and within it at least so many.
const HITS_PAST: f64 = 0.03;
const HITS_WITHIN: f64 = 0.3;

/// The bytes at a place among the sizes.
pub(super) fn bytes_at(place: f64) -> f64 {
    libm::exp2(16.0 + place / 4.0)
}

/// The reverse.
pub(super) fn place_of(bytes: f64) -> f64 {
    ((libm::log2(bytes) - 16.0) * 4.0).clamp(0.0, (SIZES - 1) as f64)
}

/// Why a sampled request has missed.
#[derive(Clone, Copy)]
pub(super) enum Miss {
    First,
    Evicted,
    Expired,
    /// It looks like a miss, and is never stored.
    Unstored,
}

#[derive(Clone, Debug)]
pub(super) struct Tally {
    /// All of the clients' traffic.
    pub counts: Counts,
    pub samples: f64,
    /// The requests that the samples stand for: by [`Miss`], and those that were an object's second.
    pub misses: [f64; 4],
    pub seconds: f64,
    /// The bytes that nginx has added to its disks.
    pub nginx_bytes: f64,
    /// Likewise, those that each size would miss, first requests apart.
    pub modelled: [f64; SIZES],
    /// By the size that they need, the samples that had not expired, and their hits.
    pub fresh: [f64; SIZES],
    pub hits: [f64; SIZES],
}

impl Default for Tally {
    fn default() -> Self {
        Self {
            counts: Counts::default(),
            samples: 0.0,
            misses: [0.0; _],
            seconds: 0.0,
            nginx_bytes: 0.0,
            modelled: [0.0; _],
            fresh: [0.0; _],
            hits: [0.0; _],
        }
    }
}

impl<'a> std::iter::Sum<&'a Self> for Tally {
    fn sum<I: Iterator<Item = &'a Self>>(tallies: I) -> Self {
        let add = |sums: &mut [f64], more: &[f64]| {
            (sums.iter_mut().zip(more)).for_each(|(sum, it)| *sum += it);
        };
        let mut sum = Self::default();
        for tally in tallies {
            sum.counts.add(&tally.counts);
            sum.samples += tally.samples;
            sum.seconds += tally.seconds;
            sum.nginx_bytes += tally.nginx_bytes;
            add(&mut sum.misses, &tally.misses);
            add(&mut sum.modelled, &tally.modelled);
            add(&mut sum.fresh, &tally.fresh);
            add(&mut sum.hits, &tally.hits);
        }
        sum
    }
}

impl Tally {
    /// The hits, fills and misses.
    pub(super) fn judged(&self) -> f64 {
        let counts = &self.counts;
        (counts.hits as f64 + counts.fills as f64 + counts.misses as f64).max(1.0)
    }

    /// The requests that had a hit signal.
    pub(super) fn requests(&self) -> f64 {
        let known = self.counts.requests.saturating_sub(self.counts.unknown);
        self.judged().max(known as f64)
    }

    /// How many more of the judged requests would miss with `bytes` than with `other`.
    ///
    /// The sample's misses are scaled to the real ones, so a hot object in it or out of it does no harm.
    pub(super) fn more_misses(&self, bytes: f64, other: f64) -> f64 {
        let modelled = |bytes| {
            let place = place_of(bytes);
            let (below, above) = (place.floor() as usize, place.ceil() as usize);
            self.modelled[below] + (self.modelled[above] - self.modelled[below]) * place.fract()
        };
        // Few misses say little of the scale.
        let ballast = self.judged() / 100.0;
        let sampled: f64 = self.misses.iter().sum();
        let scale = (self.counts.misses as f64 + ballast) / (sampled + ballast);
        scale.clamp(0.5, 2.0) * (modelled(bytes) - modelled(other)) / self.judged()
    }

    /// The most likely place of the last size at which requests hit. `None` if none do.
    fn edge_place(&self) -> Option<usize> {
        let (mut score, mut best) = (0.0, (0.0, None));
        for (place, (&fresh, &hits)) in self.fresh.iter().zip(&self.hits).enumerate() {
            let likelihood = |p: f64| hits * libm::log(p) + (fresh - hits) * libm::log(1.0 - p);
            let rate = (hits / fresh.max(1.0)).clamp(HITS_WITHIN, 0.99);
            score += likelihood(rate) - likelihood(HITS_PAST);
            if score > best.0 {
                best = (score, Some(place));
            }
        }
        best.1
    }

    /// The pool holds about this much, or more.
    pub(super) fn edge(&self) -> Option<f64> {
        Some(bytes_at(self.edge_place()? as f64 - 0.5))
    }

    /// The least and the most that the pool may hold, if it evicts what is asked for again. They differ where
    /// no request needs a size between them.
    pub(super) fn capacity(&self) -> Option<(f64, f64)> {
        let edge = self.edge_place()?;
        let sum = |counts: &[f64]| counts.iter().sum::<f64>();
        if sum(&self.fresh[edge + 1..]) < FEWEST_EVICTED {
            return None;
        }
        // Purges and variants miss at any size, so the edge is where the hits add up at the rate before it.
        let start = edge.saturating_sub(3);
        let before = start.saturating_sub(6)..start;
        let rate = (sum(&self.hits[before.clone()]) + 5.0) / (sum(&self.fresh[before]) + 5.0);
        let mut left = sum(&self.hits[start..]) / rate;
        for place in start..SIZES {
            if left <= self.fresh[place] {
                let least = place as f64 - 1.0 + left / self.fresh[place].max(1.0);
                let gap = self.fresh[place + 1..].iter().take_while(|it| **it < 2.0);
                return Some((bytes_at(least), bytes_at(least + gap.count() as f64)));
            }
            left -= self.fresh[place];
        }
        None
    }
}
