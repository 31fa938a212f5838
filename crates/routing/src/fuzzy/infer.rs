//! From members' readings to their usable fractions.

use std::cell::LazyCell;

use super::RuleBase;
use crate::settings::Fuzzy;

/// A member whose likelihood is within this share of the best is as good as the best. Equal members
/// then route exactly as they do without fuzzy selection, whatever the noise.
const AS_GOOD: f64 = 0.9;

/// Likelihoods are learnt from ranks, so an average member's is over half the best one's, and a
/// draw in plain proportion would hardly prefer anyone. This power takes half to a tenth.
const CONTRAST: i32 = 4;

/// When the mean load is above this share of the queue limit, loads are judged against the mean.
/// All would otherwise be "extremely loaded", which tells them apart no more.
const HIGHEST_MEAN_LOAD: f64 = 0.4;

/// What is known of a member. Either part may be missing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// The measured round trip, in seconds.
    pub rtt: Option<f64>,
    /// The advertised number of requests in flight.
    pub load: Option<f64>,
}

/// How much of its share each member should get: 1 for the best, down to 0.
pub fn fractions(settings: &Fuzzy, readings: &[Reading]) -> Vec<f64> {
    let rules = settings.rules.clone().unwrap_or_else(RuleBase::shipped);
    let nearest = readings
        .iter()
        .filter_map(|reading| reading.rtt)
        .fold(f64::MAX, f64::min);
    let mean_load = readings
        .iter()
        .filter_map(|reading| reading.load)
        .sum::<f64>()
        / readings.len() as f64;
    let full = f64::from(settings.queue_limit).max(mean_load / HIGHEST_MEAN_LOAD);
    let likelihood = |reading: &Reading, with_rtt: bool| {
        let excess = reading.rtt.filter(|_| with_rtt).map(|rtt| rtt - nearest);
        let rtt = excess.map(|excess| scale_rtt(excess / settings.far_rtt.as_secs_f64()));
        rules.likelihood(rtt, reading.load.map(|load| load / full))
    };
    let likelihoods: Vec<_> = readings
        .iter()
        .map(|reading| likelihood(reading, true))
        .collect();
    let members = || readings.iter().zip(likelihoods.iter().copied());
    // Like is compared with like, or a member would be shunned for not having been measured yet.
    let best_measured = members()
        .filter(|(reading, _)| reading.rtt.is_some())
        .map(|(_, own)| own)
        .fold(0.0, f64::max);
    let best_by_load = LazyCell::new(|| {
        readings
            .iter()
            .map(|reading| likelihood(reading, false))
            .fold(0.0, f64::max)
    });
    let fraction = |(reading, own): (&Reading, f64)| {
        let good = AS_GOOD * reading.rtt.map_or_else(|| *best_by_load, |_| best_measured);
        if own >= good {
            1.0
        } else {
            (own / good).powi(CONTRAST)
        }
    };
    members().map(fraction).collect()
}

/// From far round trips beyond the nearest member to the rules' scale, on which one is a half.
pub fn scale_rtt(excess: f64) -> f64 {
    excess / (1.0 + excess)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beside_a_good_member(rtt: Option<f64>, load: Option<f64>) -> f64 {
        let good = Reading {
            rtt: Some(0.001),
            load: load.and(Some(1.0)),
        };
        fractions(&Fuzzy::default(), &[good, Reading { rtt, load }])[1]
    }

    #[test]
    fn noise_moves_nothing() {
        assert_eq!(beside_a_good_member(Some(0.004), Some(3.0)), 1.0);
        assert_eq!(beside_a_good_member(None, Some(1.0)), 1.0);
        assert_eq!(beside_a_good_member(None, None), 1.0);
    }

    #[test]
    fn either_measurement_alone_turns_traffic_away() {
        assert!(beside_a_good_member(Some(0.2), None) < 0.01);
        assert!(beside_a_good_member(None, Some(50.0)) < 0.01);
    }

    #[test]
    fn a_slower_or_busier_member_gets_no_more_but_for_the_ripple_of_gaussians() {
        let at = |rtt: u32, load: u32| {
            beside_a_good_member(Some(f64::from(rtt) / 500.0), Some(f64::from(load)))
        };
        for (rtt, load) in (0..200).flat_map(|rtt| (0..100).map(move |load| (rtt, load))) {
            let own = at(rtt, load);
            let slower = at(rtt + 1, load);
            let busier = at(rtt, load + 1);
            assert!(
                slower.max(busier) <= own + 0.05,
                "{rtt} {load}: {own} {slower} {busier}"
            );
        }
    }

    #[test]
    fn a_pool_far_past_its_queue_limit_still_tells_members_apart() {
        let readings = [1000.0, 1000.0, 1000.0, 3000.0].map(|load| Reading {
            rtt: None,
            load: Some(load),
        });
        let fractions = fractions(&Fuzzy::default(), &readings);
        assert!(
            fractions[..3] == [1.0; 3] && fractions[3] < 0.01,
            "{fractions:?}"
        );
    }
}
