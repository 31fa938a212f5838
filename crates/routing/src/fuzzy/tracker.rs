//! One client's measurements of each member, and the usable fractions that it draws from them.

use std::time::Duration;

use super::{Reading, fractions};
use crate::{Millis, Table, settings::Fuzzy, table::steering::keep_measured};

/// How often fractions are inferred anew.
const TICK: Millis = 250;

/// The time constants of a fraction, in seconds. Load is seen two or three seconds late, so a
/// member that got its traffic back as fast as it lost it would be swamped before anyone knew.
const FALL: f64 = 3.0;
const RISE: f64 = 15.0;

/// The time constant of a round trip, in seconds, and the fewest answers that make one.
const RTT_MEMORY: f64 = 1.0;
const LEAST_ANSWERS: f64 = 4.0;

/// A round trip or a load counts as missing once it is this old.
const STALE: Millis = 60_000;

/// Lines are rebuilt when a fraction has moved by this share of itself.
const DEAD_BAND: f64 = 0.03;

#[derive(Clone, Copy)]
struct Track {
    /// The mean of logarithms, which one stalled answer hardly moves.
    log_rtt: f64,
    answers: f64,
    heard: Millis,
    fraction: f64,
}

const UNKNOWN: Track = Track {
    log_rtt: 0.0,
    answers: 0.0,
    heard: 0,
    fraction: 1.0,
};

pub(crate) struct Tracker {
    /// Both in the order of the table's members.
    tracks: Vec<Track>,
    in_use: Vec<f64>,
    ticked: Option<Millis>,
    /// The advertised load's stamp, and when this client first saw it. The clocks differ.
    advert: (Millis, Millis),
}

impl Tracker {
    pub fn new(table: &Table) -> Self {
        let members = table.members().len();
        Self {
            tracks: vec![UNKNOWN; members],
            in_use: vec![1.0; members],
            ticked: None,
            advert: (0, 0),
        }
    }

    /// Keeps what is known of the members that are in both tables, at the same address.
    pub fn update(&mut self, old: &Table, new: &Table) {
        let kept = (0..).zip(new.members()).map(|(index, member)| {
            let before = old
                .position(new.id(index))
                .filter(|&at| old.members()[at].address == member.address);
            before.map_or((UNKNOWN, 1.0), |at| (self.tracks[at], self.in_use[at]))
        });
        (self.tracks, self.in_use) = kept.unzip();
    }

    /// The usable fraction of each member.
    pub fn fractions(&self) -> &[f64] {
        &self.in_use
    }

    /// Takes in the time to an answer that the origin had no part in.
    pub fn measure(&mut self, member: usize, rtt: Duration, now: Millis) {
        let track = &mut self.tracks[member];
        if now.saturating_sub(track.heard) > STALE {
            track.answers = 0.0;
        }
        track.answers += 1.0;
        track.log_rtt += (rtt.as_secs_f64().max(1e-6).ln() - track.log_rtt) / track.answers;
        track.heard = now;
    }

    /// Infers the fractions anew if it is time, and says whether they changed.
    pub fn tick(
        &mut self,
        settings: &Fuzzy,
        table: &Table,
        usable: impl Fn(u32) -> bool,
        now: Millis,
    ) -> bool {
        let elapsed = now.saturating_sub(*self.ticked.get_or_insert(now));
        if elapsed < TICK {
            return false;
        }
        self.ticked = Some(now);
        let steering = &table.spec().steering;
        if self.advert.0 != steering.as_of {
            self.advert = (steering.as_of, now);
        }
        let fresh = |time: Millis| now.saturating_sub(time) <= STALE;
        // A member that cannot be used must not be the best one, against which all are judged.
        let holders = table.line().holders().iter().map(|holder| holder.member);
        let rivals: Vec<_> = holders
            .filter(|&index| usable(index))
            .map(|index| index as usize)
            .collect();
        let reading = |&index: &usize| {
            let track = &self.tracks[index];
            let load = steering
                .load
                .get(&table.members()[index].name)
                .copied()
                .unwrap_or(0);
            Reading {
                rtt: (track.answers >= LEAST_ANSWERS && fresh(track.heard))
                    .then(|| track.log_rtt.exp()),
                load: (steering.load.is_empty() || fresh(self.advert.1)).then_some(f64::from(load)),
            }
        };
        let mut targets = fractions(settings, &rivals.iter().map(reading).collect::<Vec<_>>());
        keep_measured(&mut targets);

        let left = |time_constant: f64| (elapsed as f64 / -1000.0 / time_constant).exp();
        let mut changed = false;
        for (index, target) in rivals.into_iter().zip(targets) {
            let track = &mut self.tracks[index];
            track.answers =
                (track.answers * left(RTT_MEMORY)).max(track.answers.min(LEAST_ANSWERS));
            let gap =
                (track.fraction - target) * left(if target < track.fraction { FALL } else { RISE });
            let whole = target == 1.0 && gap > -DEAD_BAND;
            track.fraction = if whole { 1.0 } else { target + gap };
            let in_use = &mut self.in_use[index];
            if (track.fraction - *in_use).abs() > if whole { 0.0 } else { DEAD_BAND * *in_use } {
                (*in_use, changed) = (track.fraction, true);
            }
        }
        changed
    }
}
