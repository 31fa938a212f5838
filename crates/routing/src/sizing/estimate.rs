//! What sizing is given, and what it finds.

use super::advice::MIN_GAIN;
use super::calibration::Curve;
use super::culprits::{Cause, Culprits};
use super::tally::{Miss, Tally};
use crate::Millis;

const FEWEST_REQUESTS: f64 = 200.0;

/// A culprit that costs a smaller share of requests is not named.
const NOTICEABLE: f64 = 0.02;

/// What is known of a pool beside its traffic.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Given {
    /// See [`super::advise`].
    pub min_gain: f64,
    /// The size that each cache is configured with.
    pub member_size: Option<u64>,
    /// The [`Estimate::member_bytes`] that was stored.
    pub member_bytes: Option<u64>,
    /// The [`crate::Steering::sample_level`] that was stored.
    pub level: u8,
}

impl Default for Given {
    fn default() -> Self {
        Self {
            min_gain: MIN_GAIN,
            member_size: None,
            member_bytes: None,
            level: 0,
        }
    }
}

/// How much an estimate knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// There has been too little traffic for a curve.
    #[default]
    Measuring,
    /// The pool evicts nothing that is asked for again.
    NotFull,
    /// It does.
    Full,
    /// More members have held no more.
    Futile,
    /// The advice stands still until a scan has passed.
    Scan,
    /// It stands still because only some of the clients bear the curve out.
    Disputed,
}

/// The shares of all requests that reach the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Misses {
    /// Nobody has asked for the object before, as far as the sample remembers.
    pub first: f64,
    /// More memory would have held it.
    pub evicted: f64,
    /// It has expired, or been purged.
    pub expired: f64,
    /// No cache stores it, or it is a write.
    pub uncacheable: f64,
}

/// Something that a user can mend.
#[derive(Clone, Debug, PartialEq)]
pub struct Culprit {
    /// What kind of thing.
    pub cause: Cause,
    /// The parameters, cookies or headers.
    pub names: Vec<String>,
    /// The share of all requests that it sends to the origin, at least.
    pub gain: f64,
}

/// What a pool's recent traffic shows.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Estimate {
    /// When the last sample came.
    pub at: Millis,
    /// The members that served then.
    pub servers: u32,
    /// How much it knows.
    pub state: State,
    /// The hit ratio at some of the sizes that are known.
    pub curve: Vec<(u32, f64)>,
    /// The hit ratio with no limit on memory.
    pub ceiling: Option<f64>,
    /// The size to have. It differs from `servers` only if that still holds with any one client left out.
    pub recommended: Option<u32>,
    /// The same for half the gain. Shrinking goes by this, so that it does not undo growth.
    pub ample: Option<u32>,
    /// What one member holds, as the sample counts bytes.
    pub member_bytes: Option<u64>,
    /// Why requests reach the origin.
    pub misses: Option<Misses>,
    /// The worst first.
    pub culprits: Vec<Culprit>,
    /// Requests a second.
    pub request_rate: Option<f64>,
}

impl Misses {
    pub(super) fn of(tally: &Tally, is_steady: bool) -> Option<Self> {
        let (missed, sampled) = (tally.counts.misses as f64, tally.misses.iter().sum::<f64>());
        let is_telling = sampled > 0.0 || missed < tally.requests() / 100.0;
        let share =
            |it: Miss| tally.misses[it as usize] / sampled.max(1.0) * missed / tally.requests();
        // With no edge to the hits, what has missed was dropped for another reason.
        let is_evicting = !is_steady || tally.edge().is_none() || tally.capacity().is_some();
        let evicted = share(Miss::Evicted) * f64::from(is_evicting);
        (is_telling && tally.requests() >= FEWEST_REQUESTS).then(|| Self {
            first: share(Miss::First),
            evicted,
            expired: share(Miss::Expired) + share(Miss::Evicted) - evicted,
            uncacheable: 1.0 - tally.judged() / tally.requests() + share(Miss::Unstored),
        })
    }
}

impl Culprit {
    pub(super) fn all(culprits: Culprits, tally: &Tally) -> Vec<Self> {
        let all = culprits.0.into_iter().map(|(cause, blame)| {
            let names = blame.names.into_iter();
            let usual = names.filter(|it| it.1 >= (blame.requests / 10).max(3));
            Self {
                cause,
                names: usual.map(|it| it.0).take(8).collect(),
                gain: (blame.requests as f64 / tally.requests()).min(1.0),
            }
        });
        let is_telling = tally.requests() >= FEWEST_REQUESTS;
        let mut all = Vec::from_iter(all.filter(|it| is_telling && it.gain >= NOTICEABLE));
        all.sort_by(|a, b| b.gain.total_cmp(&a.gain));
        all
    }
}

impl Estimate {
    /// The points of `curve` that are worth showing.
    pub(super) fn points(&self, curve: &Curve) -> Vec<(u32, f64)> {
        let n = self.servers;
        let quarters = [1, 2, 3, 4, 6, 8, 12, 16].map(|it| n * it / 4);
        let near = [n.div_ceil(2), n - 1, n + 1, self.recommended.unwrap_or(n)];
        let is_shown = |size: &u32| {
            (quarters.contains(size) || near.contains(size)) && (curve.is_calibrated || *size >= n)
        };
        let points = (1..).zip(curve.hit_ratios.iter().copied());
        points.filter(|it| is_shown(&it.0)).collect()
    }
}
