//! The demo's result.

use std::collections::BTreeMap;
use std::fmt;

use console::style;
use hitlane_sim::plot::{Chart, sheet};
use indicatif::HumanCount;
use serde::Serialize;

use super::{CACHES_AFTER, CACHES_BEFORE, Policy, STEADY_SECONDS, Sample, Second, Setup};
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
    failures: u64,
}

/// A figure before the scale-out, in its worst second since, and at the end.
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
    pub fn new(setup: Setup, seconds: &[Second]) -> Self {
        let figures = |(lane, policy)| {
            let samples: Vec<_> = seconds.iter().map(|second| &second.samples[lane]).collect();
            (policy, Figures::new(&samples))
        };
        Self {
            setup,
            policies: Policy::ALL.into_iter().enumerate().map(figures).collect(),
        }
    }
}

impl Figures {
    fn new(samples: &[&Sample]) -> Self {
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
            requests: samples.iter().map(|sample| sample.tally.requests).sum(),
            failures: samples.iter().map(|sample| sample.tally.failures).sum(),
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
            row("Hit ratio before", |figures| {
                percent(figures.hit_ratio.before)
            }),
            row("  lowest while scaling", |figures| {
                percent(figures.hit_ratio.worst)
            }),
            row("  at the end", |figures| percent(figures.hit_ratio.after)),
            row("Origin load before", |figures| {
                percent(figures.origin_ratio.before)
            }),
            row("  highest while scaling", |figures| {
                percent(figures.origin_ratio.worst)
            }),
            row("  at the end", |figures| {
                percent(figures.origin_ratio.after)
            }),
            row("Busiest cache / mean", |figures| {
                format!("{:.2}", figures.peak_to_mean)
            }),
            row("Failed requests", |figures| figures.failures.to_string()),
        ];
        let header: Vec<_> = std::iter::once("")
            .chain(Policy::ALL.map(Policy::title))
            .collect();
        let [turns, ring, hitlane, with_fill] = Policy::ALL.map(|policy| &self.policies[&policy]);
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

        let times = turns.origin_ratio.after / hitlane.origin_ratio.after;
        let [ring, hitlane] = [ring, hitlane]
            .map(|figures| 100.0 * (figures.hit_ratio.before - figures.hit_ratio.worst).max(0.0));
        writeln!(
            f,
            "With {CACHES_AFTER} caches, round robin loads the origin {times:.1} times as much as Hitlane."
        )?;
        writeln!(
            f,
            "In its worst second, plain hashing lost {ring:.1} points of hit ratio; Hitlane {hitlane:.1}."
        )?;
        writeln!(
            f,
            "The price: Hitlane takes the length of its handoff to put the new caches to use."
        )?;
        writeln!(
            f,
            "With fill it uses them at once, and origin load rose by at most {:.1} points.",
            100.0 * (with_fill.origin_ratio.worst - with_fill.origin_ratio.before).max(0.0)
        )?;
        writeln!(f, "A fill is not counted as a hit.")?;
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
pub(super) fn svg(seconds: &[Second]) -> String {
    let chart = |title, unit, value: fn(&Sample) -> f64| {
        let chart = Chart::lines(title, "Seconds", unit)
            .percent()
            .mark(0.0, &format!("{CACHES_BEFORE} to {CACHES_AFTER} caches"));
        Policy::ALL.iter().enumerate().rev().fold(
            chart.y_range(0.0, 1.0),
            |chart, (lane, policy)| {
                chart.line(
                    policy.title(),
                    seconds
                        .iter()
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
