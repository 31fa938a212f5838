//! Figures 5 to 12 of "Dynamic server selection using fuzzy inference in content distribution
//! networks". Its servers cache nothing and each request has a user of its own, so the draw here is
//! random, by the fractions that a sidecar would infer from the same readings.

use std::{array, collections::VecDeque, time::Duration};

use hitlane_routing::fuzzy::{self, Reading};
use hitlane_routing::settings::Fuzzy;
use rand::{Rng, RngExt};
use rand_distr::Exp1;

use super::{Findings, Run, Unit};
use crate::{plot::Chart, train::paper_rtt, world::Error};

const ZONES: usize = 4;
const SERVERS: usize = 12;
const SERVICE_TIME: f64 = 0.2;
const QUEUE_LIMIT: usize = 18;
const TOLERANCE: f64 = 5.0;
const EVEN: [f64; ZONES] = [0.25; ZONES];
const UNEVEN: [f64; ZONES] = [0.4, 0.3, 0.2, 0.1];

#[derive(Clone, Copy, PartialEq)]
enum Scheme {
    Fuzzy,
    Static,
    InZone,
    Random,
}

const SCHEMES: [(Scheme, &str); 4] = [
    (Scheme::Fuzzy, "fuzzy"),
    (Scheme::Static, "static"),
    (Scheme::InZone, "in-zone"),
    (Scheme::Random, "random"),
];

impl Scheme {
    /// Each server's odds, from a probe of each zone and the loads as last advertised. Server `s`
    /// is in zone `s % ZONES`.
    fn odds(
        self,
        settings: &Fuzzy,
        probes: [f64; ZONES],
        loads: [f64; SERVERS],
        rng: &mut impl Rng,
    ) -> Vec<f64> {
        let rtt = |server: usize| probes[server % ZONES];
        let best_three = |cost: [f64; SERVERS]| {
            let better = |own: f64| cost.iter().filter(|other| **other < own).count();
            cost.iter().map(|own| f64::from(better(*own) < 3)).collect()
        };
        match self {
            Self::Random => vec![1.0; SERVERS],
            Self::InZone => best_three(array::from_fn(rtt)),
            // The noise breaks ties between the servers of a zone.
            Self::Static => best_three(array::from_fn(|s| {
                loads[s] * SERVICE_TIME + 2.0 * rtt(s) + rng.random::<f64>() * 1e-9
            })),
            Self::Fuzzy => {
                let readings: [_; SERVERS] = array::from_fn(|s| Reading {
                    rtt: Some(rtt(s)),
                    load: Some(loads[s]),
                });
                fuzzy::fractions(settings, &readings)
            }
        }
    }
}

fn draw(odds: &[f64], rng: &mut impl Rng) -> usize {
    let mut left = rng.random::<f64>() * odds.iter().sum::<f64>();
    let drawn = odds.iter().position(|odds| {
        left -= odds;
        left < 0.0
    });
    drawn.unwrap_or(0)
}

#[derive(Clone, Copy, Default)]
struct Measures {
    blocked: f64,
    /// The rest are means over the requests that were served.
    dropped: f64,
    rtt: f64,
    latency: f64,
}

/// Where requests come from, and the seconds between probes of the load.
#[derive(Clone, Copy)]
struct Scenario([f64; ZONES], f64);

fn serve(
    scheme: Scheme,
    scenario: Scenario,
    load: f64,
    requests: u32,
    rng: &mut impl Rng,
) -> Measures {
    let Scenario(demand, probe_every) = scenario;
    let settings = Fuzzy {
        far_rtt: Duration::from_millis(150),
        queue_limit: QUEUE_LIMIT as u32,
        rules: None,
    };
    // When each request at a server will leave.
    let mut queues: [VecDeque<f64>; SERVERS] = Default::default();
    let length_at = |queue: &mut VecDeque<f64>, time: f64| {
        queue.retain(|leaves| *leaves > time);
        queue.len()
    };
    let mut now = 0.0;
    let mut next_probe = 0.0;
    let mut advertised = [0.0; SERVERS];
    let mut sum = Measures::default();
    for _ in 0..requests {
        now += rng.sample::<f64, _>(Exp1) * SERVICE_TIME / (load * SERVERS as f64);
        while next_probe <= now {
            advertised = queues
                .each_mut()
                .map(|queue| length_at(queue, next_probe) as f64);
            next_probe += probe_every;
        }
        let user = draw(&demand, rng);
        let probes = array::from_fn(|zone| paper_rtt(zone.abs_diff(user), rng));
        let server = draw(&scheme.odds(&settings, probes, advertised, rng), rng);
        let queue = &mut queues[server];
        if length_at(queue, now) >= QUEUE_LIMIT {
            sum.blocked += 1.0;
            continue;
        }
        let leaves = queue.back().unwrap_or(&now) + rng.sample::<f64, _>(Exp1) * SERVICE_TIME;
        queue.push_back(leaves);
        let rtt = paper_rtt((server % ZONES).abs_diff(user), rng);
        let latency = leaves - now + 2.0 * rtt;
        sum.rtt += rtt;
        sum.latency += latency;
        sum.dropped += f64::from(latency > TOLERANCE);
    }
    let served = f64::from(requests) - sum.blocked;
    Measures {
        blocked: sum.blocked / f64::from(requests),
        dropped: sum.dropped / served,
        rtt: sum.rtt / served,
        latency: sum.latency / served,
    }
}

/// Each scheme's outcome at each load, in the order of [`SCHEMES`]. The last load is 0.9.
type Sweep = [Vec<(f64, Measures)>; SCHEMES.len()];

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let requests = run.size(100_000, 15_000);
    let loads: &[f64] = run.size(&[0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9], &[0.1, 0.9]);
    let mut step = run.steps(3 * loads.len());
    let [even, uneven, stale] = [
        Scenario(EVEN, 1.0),
        Scenario(UNEVEN, 1.0),
        Scenario(EVEN, 2.0),
    ]
    .map(|scenario| {
        let mut sweep = Sweep::default();
        for &load in loads {
            for ((scheme, _), points) in SCHEMES.into_iter().zip(&mut sweep) {
                points.push((
                    load,
                    serve(scheme, scenario, load, requests, &mut run.rng(0)),
                ));
            }
            step();
        }
        sweep
    });
    let mut findings = Findings::new(format!(
        "12 servers in 4 zones; 200 ms mean service; queues of 18; the shipped rule base; {requests} requests a point; figures at load 0.9"
    ));
    note_figures(&mut findings, &even, &uneven, &stale);

    let chart = |title: &str, label: &str, sweep: &Sweep, of: &dyn Fn(&Measures) -> f64| {
        let line = |chart: Chart, ((_, name), points): (&(Scheme, &str), &Vec<(f64, Measures)>)| {
            chart.line(
                name,
                points.iter().map(|(load, outcome)| (*load, of(outcome))),
            )
        };
        SCHEMES
            .iter()
            .zip(sweep)
            .fold(Chart::lines(title, "load", label), line)
    };
    for (first, demand, sweep) in [(5, "even", &even), (8, "uneven", &uneven)] {
        let title =
            |offset: u8, what: &str| format!("Figure {}: {what}, {demand} demand", first + offset);
        let random = sweep[3][0].1.rtt;
        findings.charts.extend([
            chart(&title(0, "blocking"), "requests", sweep, &|outcome| {
                outcome.blocked
            })
            .percent(),
            chart(
                &title(1, "network load"),
                "round trip, against random",
                sweep,
                &|outcome| outcome.rtt / random,
            )
            .percent(),
            chart(&title(2, "latency"), "seconds", sweep, &|outcome| {
                outcome.latency
            }),
        ]);
    }
    let by_probing = |title: &str, label: &str, of: fn(&Measures) -> f64| {
        let lines = [
            ("fuzzy, 1 s", &even[0]),
            ("static, 1 s", &even[1]),
            ("fuzzy, 2 s", &stale[0]),
            ("static, 2 s", &stale[1]),
        ];
        lines.into_iter().fold(
            Chart::lines(title, "load", label),
            |chart, (name, points)| {
                chart.line(
                    name,
                    points.iter().map(|(load, outcome)| (*load, of(outcome))),
                )
            },
        )
    };
    findings.charts.extend([
        by_probing(
            "Figure 11: blocking, by the time between probes",
            "requests",
            |outcome| outcome.blocked,
        )
        .percent(),
        by_probing(
            "Figure 12: latency, by the time between probes",
            "seconds",
            |outcome| outcome.latency,
        ),
    ]);
    Ok(findings)
}

fn note_figures(findings: &mut Findings, even: &Sweep, uneven: &Sweep, stale: &Sweep) {
    let busy = |sweep: &Sweep, scheme: usize| {
        sweep[scheme]
            .last()
            .map_or_else(Measures::default, |point| point.1)
    };
    let mut note =
        |what: &str, unit: Unit, value: &dyn Fn(usize) -> f64, paper: &[Option<&'static str>]| {
            for (scheme, paper) in paper.iter().enumerate() {
                findings.note(
                    format!("{what}: {}", SCHEMES[scheme].1),
                    value(scheme),
                    unit,
                    *paper,
                );
            }
        };
    note(
        "Blocking",
        Unit::Fraction,
        &|s| busy(even, s).blocked,
        &["0.5%", "1.5%", "2.5%", "2.5%"].map(Some),
    );
    note(
        "Blocking, 2 s probes",
        Unit::Fraction,
        &|s| busy(stale, s).blocked,
        &["3.6%", "13%"].map(Some),
    );
    note(
        "Blocking, uneven demand",
        Unit::Fraction,
        &|s| busy(uneven, s).blocked,
        &[Some("least"), None, Some("9%"), None],
    );
    note(
        "Latency",
        Unit::Seconds,
        &|s| busy(even, s).latency,
        &[Some("least"), None, None, None],
    );
    note(
        "Network load",
        Unit::Fraction,
        &|s| busy(even, s).rtt / busy(even, 3).rtt,
        &[Some("under static"), None, Some("least")],
    );
    note(
        "Dropped",
        Unit::Fraction,
        &|s| busy(even, s).dropped,
        &["0%", "under 0.5%", "under 0.5%", "under 0.5%"].map(Some),
    );
}
