//! Training examples, generated as in section 4.2 of the paper: twelve servers in four zones are
//! ranked by the latency that a request would really see, which the inputs only hint at.

use hitlane_routing::fuzzy::scale_rtt;
use rand::{Rng, RngExt};

use super::Training;

const ZONES: usize = 4;
const SERVERS: usize = 12;
/// The likelihood of each rank: the best is very likely, the next two likely, and so on.
const BY_RANK: [f64; SERVERS] = [
    1.0, 0.75, 0.75, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25, 0.0, 0.0, 0.0,
];
/// The mean of [`paper_rtt`] three zones away, which [`Training::far_rtt`] stands in for.
const PAPER_FAR_RTT: f64 = 0.150;
/// How old an advertised load can be, in service times: the paper probes every 1 s, or five.
const MAX_AGE: f64 = 5.0;
/// The load on every server. Were it to vary, a long queue would be a sign that the others are long
/// too, and the rules would learn to like it.
const INTENSITY: f64 = 0.7;
/// The paper has no sick servers, and rules would never learn to leave one. Here this share of
/// them is slow, by up to [`WORST_TROUBLE`] far round trips.
const TROUBLED: f64 = 0.1;
const WORST_TROUBLE: f64 = 20.0;

/// Scaled inputs, and the likelihood that they should give.
pub(super) struct Example {
    pub rtt: f64,
    pub load: f64,
    pub likelihood: f64,
}

/// A round trip in seconds to a server `zones_away`: the truncated normals of section 4.1.
pub fn paper_rtt(zones_away: usize, rng: &mut impl Rng) -> f64 {
    let k = zones_away as f64;
    let (mean, deviation, range) = match zones_away {
        0 => (10.0, 10.0, 5.0..50.0),
        _ => (50.0 * k, 20.0 * k, 10.0 * k..100.0 * k),
    };
    // Rejection needs only libm, whose results are the same on every platform.
    loop {
        let rtt: f64 = rng.random_range(range.clone());
        let distance = (rtt - mean) / deviation;
        if rng.random::<f64>() < libm::exp(-distance * distance / 2.0) {
            return rtt / 1000.0;
        }
    }
}

/// One example for each server, from one request.
pub(super) fn request(training: &Training, rng: &mut impl Rng) -> [Example; SERVERS] {
    let client = rng.random_range(0..ZONES);
    let paths: [_; SERVERS] = std::array::from_fn(|server| {
        let trouble = if rng.random_bool(TROUBLED) {
            WORST_TROUBLE * rng.random::<f64>()
        } else {
            0.0
        };
        // The measurement and the request see different draws of the same path.
        [(); 2]
            .map(|()| paper_rtt((server % ZONES).abs_diff(client), rng) / PAPER_FAR_RTT + trouble)
    });
    let nearest = paths
        .iter()
        .map(|[measured, _]| *measured)
        .fold(f64::MAX, f64::min);
    let mut servers = paths.map(|[measured, real]| {
        let (advertised, waiting) = queue(training.queue_limit, rng);
        let work: f64 = (0..waiting).map(|_| exponential(rng)).sum();
        let example = Example {
            rtt: scale_rtt(measured - nearest),
            load: f64::from(advertised) / f64::from(training.queue_limit),
            likelihood: 0.0,
        };
        let rtt = real * training.far_rtt.as_secs_f64();
        (
            work * training.service_time.as_secs_f64() + 2.0 * rtt,
            example,
        )
    });
    servers.sort_by(|a, b| a.0.total_cmp(&b.0));
    for ((_, example), likelihood) in servers.iter_mut().zip(BY_RANK) {
        example.likelihood = likelihood;
    }
    servers.map(|(_, example)| example)
}

/// The length of an M/M/1/B queue when it was last advertised, and now.
fn queue(limit: u32, rng: &mut impl Rng) -> (u32, u32) {
    let advertised = ((exponential(rng) / -libm::log(INTENSITY)) as u32) % (limit + 1);
    let mut waiting = advertised;
    let mut events = rng.random_range(0.0..MAX_AGE) * (1.0 + INTENSITY) - exponential(rng);
    while events > 0.0 {
        let arrival = rng.random_bool(INTENSITY / (1.0 + INTENSITY));
        waiting = if arrival {
            limit.min(waiting + 1)
        } else {
            waiting.saturating_sub(1)
        };
        events -= exponential(rng);
    }
    (advertised, waiting)
}

fn exponential(rng: &mut impl Rng) -> f64 {
    -libm::log(1.0 - rng.random::<f64>())
}
