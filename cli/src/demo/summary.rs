//! The demo's result.

use std::{collections::BTreeMap, fmt};

use console::style;
use hitlane_sim::plot::{Chart, sheet};
use indicatif::HumanCount;
use serde::Serialize;

use super::lane::{Policy, Sample, Second};
use super::setup::{CACHES_AFTER, CACHES_BEFORE, STEADY_SECONDS, Setup};
use crate::output::{self, percent};

/// Below this many requests a second, chance is a large part of the worst second.
const SMOOTH_RATE: usize = 2500;

#[derive(Serialize)]
pub(super) struct Summary {
    setup: Setup,
    policies: BTreeMap<Policy, Figures>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Figures {
    hit_ratio: Course,
    /// Origin fetches per request, as the origin counted them.
    origin_ratio: Course,
    /// The busiest cache's requests over the mean, before the scale-out.
    peak_to_mean: f64,
    requests: u64,
    /// All that the origin got from the scale-out to the restart.
    origin_fetches: u64,
    restart: Restart,
    failures: u64,
}

/// The origin's load from the start of the rolling restart to the end.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Restart {
    worst_origin_ratio: f64,
    origin_fetches: u64,
}

/// A figure before the scale-out, in its worst second since, and once it is over.
#[derive(Serialize)]
struct Course {
    before: f64,
    worst: f64,
    after: f64,
}

fn hit_ratio(sample: &Sample) -> f64 {
    sample.tally.hit_ratio()
}

impl Summary {
    pub fn new(setup: Setup, scale_out: &[Second], restart: &[Second]) -> Self {
        let figures = |(lane, policy)| {
            let [scale_out, restart] = [scale_out, restart]
                .map(|seconds| Vec::from_iter(seconds.iter().map(|it| &it.samples[lane])));
            (policy, Figures::new(&scale_out, &restart))
        };
        Self {
            setup,
            policies: Policy::ALL.into_iter().enumerate().map(figures).collect(),
        }
    }

    /// Sets Hitlane beside whichever kind of hashing did better, measure by measure.
    fn conclude(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of = |policy| &self.policies[&policy];
        let times =
            of(Policy::RoundRobin).origin_ratio.after / of(Policy::Hitlane).origin_ratio.after;
        writeln!(
            f,
            "With {CACHES_AFTER} caches, round robin loads the origin {times:.1} times as much as Hitlane."
        )?;
        let measures: [(_, Measure); 3] = [
            ("Fetches in the scale-out", |it| it.origin_fetches as f64),
            ("Its highest origin load", |it| it.origin_ratio.worst),
            ("Fetches in the restart", |it| {
                it.restart.origin_fetches as f64
            }),
        ];
        for (title, measure) in measures {
            let [plain, slow] = [Policy::PlainHashing, Policy::SlowStart];
            let peer = if measure(of(plain)) < measure(of(slow)) {
                plain
            } else {
                slow
            };
            let [without, with] = [Policy::Hitlane, Policy::HitlaneWithFill]
                .map(|policy| difference(measure(of(policy)), measure(of(peer))));
            let peer = peer.title().to_lowercase();
            writeln!(
                f,
                "{title}, against {peer}, the better peer:\n  Hitlane {without}, with fill {with}."
            )?;
        }
        writeln!(f, "A fill is not a hit.")
    }
}

type Measure = fn(&Figures) -> f64;

fn difference(ours: f64, theirs: f64) -> String {
    match (100.0 * (ours / theirs - 1.0)).round() {
        more if more > 0.0 => format!("{more}% more"),
        less if less < 0.0 => format!("{}% less", -less),
        _ => "the same".into(),
    }
}

impl Figures {
    fn new(samples: &[&Sample], restart: &[&Sample]) -> Self {
        let all = || samples.iter().chain(restart);
        let (before, since) = samples.split_at(STEADY_SECONDS);
        let course = |value: fn(&Sample) -> f64, worse: fn(f64, f64) -> f64| {
            let mean = |samples: &[&Sample]| {
                samples.iter().map(|sample| value(sample)).sum::<f64>() / samples.len() as f64
            };
            Course {
                before: mean(before),
                worst: since
                    .iter()
                    .map(|sample| value(sample))
                    .fold(f64::NAN, worse),
                after: mean(&since[since.len() - STEADY_SECONDS..]),
            }
        };
        let loads = (0..CACHES_BEFORE)
            .map(|cache| before.iter().map(|sample| sample.loads[cache]).sum::<u64>() as f64);
        Self {
            hit_ratio: course(hit_ratio, f64::min),
            origin_ratio: course(Sample::origin_ratio, f64::max),
            peak_to_mean: loads.clone().fold(0.0, f64::max) / loads.sum::<f64>()
                * CACHES_BEFORE as f64,
            requests: all().map(|sample| sample.tally.requests).sum(),
            origin_fetches: since.iter().map(|sample| sample.fetches).sum(),
            restart: Restart {
                worst_origin_ratio: restart
                    .iter()
                    .map(|it| it.origin_ratio())
                    .fold(0.0, f64::max),
                origin_fetches: restart.iter().map(|it| it.fetches).sum(),
            },
            failures: all().map(|sample| sample.tally.failures).sum(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |title: &str, cell: fn(&Figures) -> String| {
            std::iter::once(title.to_owned())
                .chain(self.policies.values().map(cell))
                .collect::<Vec<_>>()
        };
        let rows = [
            row("Hit ratio", |_| String::new()),
            row("  before", |figures| percent(figures.hit_ratio.before)),
            row("  lowest", |figures| percent(figures.hit_ratio.worst)),
            row("  scaled out", |figures| percent(figures.hit_ratio.after)),
            row("Origin load", |_| String::new()),
            row("  before", |figures| percent(figures.origin_ratio.before)),
            row("  highest", |figures| percent(figures.origin_ratio.worst)),
            row("  scaled out", |figures| {
                percent(figures.origin_ratio.after)
            }),
            row("Origin fetches", |figures| {
                HumanCount(figures.origin_fetches).to_string()
            }),
            row("In the restart", |_| String::new()),
            row("  highest load", |it| {
                percent(it.restart.worst_origin_ratio)
            }),
            row("  fetches", |it| {
                HumanCount(it.restart.origin_fetches).to_string()
            }),
            row("Peak/mean load", |figures| {
                format!("{:.2}", figures.peak_to_mean)
            }),
            row("Failed requests", |figures| figures.failures.to_string()),
        ];
        let header: Vec<_> = std::iter::once("")
            .chain(Policy::ALL.map(Policy::title))
            .collect();
        let hitlane = &self.policies[&Policy::Hitlane];
        writeln!(
            f,
            "\n{}",
            style(format_args!(
                "Measured over {} requests to each pool",
                HumanCount(hitlane.requests)
            ))
            .bold()
        )?;
        writeln!(f, "{}\n", output::table(&header, rows))?;

        self.conclude(f)?;
        if self.setup.rate < SMOOTH_RATE {
            let noise = 100.0 / (self.setup.rate as f64).sqrt();
            writeln!(
                f,
                "At this rate one second's figure can be off by {noise:.0} points by chance alone."
            )?;
        }
        write!(
            f,
            "Try your own traffic: hitlane replay access.log --servers 8 --cache-size 1Gi"
        )
    }
}

/// The hit ratio and the origin's load through the run, side by side.
pub(super) fn svg(scale_out: &[Second], restart: &[Second]) -> String {
    let restarted = scale_out.last().map_or(0.0, |it| it.time);
    let chart = |title, unit, value: fn(&Sample) -> f64| {
        let chart = Chart::lines(title, "Seconds", unit)
            .percent()
            .mark(0.0, &format!("{CACHES_BEFORE} to {CACHES_AFTER} caches"))
            .mark(restarted, "Restart");
        Policy::ALL.iter().enumerate().rev().fold(
            chart.y_range(0.0, 1.0),
            |chart, (lane, policy)| {
                chart.line(
                    policy.title(),
                    (scale_out.iter().chain(restart))
                        .map(|second| (second.time, value(&second.samples[lane]))),
                )
            },
        )
    };
    sheet(&[
        chart("Hit ratio", "Hits per request", hit_ratio),
        chart("Origin load", "Fetches per request", Sample::origin_ratio),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::harness::Tally;

    #[test]
    fn each_measure_is_set_against_the_peer_that_did_better_at_it() {
        let second = |fetches: [u64; 5]| Second {
            time: 0.0,
            samples: (fetches.into_iter())
                .map(|fetches| Sample {
                    tally: Tally {
                        requests: 100,
                        ..Tally::default()
                    },
                    fetches,
                    loads: vec![1; CACHES_AFTER],
                })
                .collect(),
            handoff: None,
        };
        let mut run = vec![[99; 5]; STEADY_SECONDS];
        run.push([60, 40, 25, 30, 25]);
        run.extend([[60, 15, 25, 20, 10]; 4]);
        let seconds: Vec<_> = run.into_iter().map(second).collect();
        let text = Summary::new(
            Setup::new(100, super::super::SECOND),
            &seconds,
            &[second([90, 50, 60, 55, 20])],
        )
        .to_string();
        for line in [
            "restart, against plain hashing, the better peer:\n  Hitlane 10% more, with fill 60% less.",
            "scale-out, against plain hashing, the better peer:\n  Hitlane 10% more, with fill 35% less.",
            "load, against slow start, the better peer:\n  Hitlane 20% more, with fill the same.",
        ] {
            assert!(text.contains(line), "{text}");
        }
    }
}
