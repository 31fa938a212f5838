//! A day in a cache tier's life, in minutes: real Varnishes behind each router go through a scale-out, a rolling
//! restart, a hot object and a scale-in. All tiers run side by side, and get the same requests at the same moments.

mod pods;
mod router;
mod tier;
mod traffic;

use std::ops::Range;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use hitlane_sim::plot::{Chart, sheet};

use crate::proxy::RAMP;
use crate::table;
use pods::{LARGE, SMALL};
use router::Policy;
use tier::Tier;
use traffic::{Counts, RATE, WINDOW};

const PLOT: &str = "docs/plots/day.svg";

/// A member is replaced this often, in seconds. So every router has one spare pod for as long as its ramp takes.
const STEP: u32 = RAMP + 2;

/// In seconds from the first request. What comes before them warms the caches.
const STEADY: Range<u32> = 70..90;
const SCALE_OUT: Range<u32> = 90..150;
const RESTART: Range<u32> = 150..310;
const HOT: Range<u32> = 310..330;
const SCALE_IN: Range<u32> = 330..390;
const DAY: Range<u32> = STEADY.start..SCALE_IN.end;

const PHASES: [(&str, Range<u32>); 6] = [
    ("Steady", STEADY),
    ("Scale-out", SCALE_OUT),
    ("Rolling restart", RESTART),
    ("Hot object", HOT),
    ("Scale-in", SCALE_IN),
    ("The whole day", DAY),
];

pub fn run() -> Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let _entered = runtime.enter();
    let tiers = Policy::ALL.map(Tier::start).into_iter();
    let mut tiers = tiers.collect::<Result<Vec<_>>>()?;
    let targets = tiers.iter().map(Tier::target).collect();
    let start = Instant::now();
    let traffic = runtime.spawn(traffic::send(targets, DAY.end, HOT));
    for quarter in (0..4 * DAY.end).take_while(|_| !traffic.is_finished()) {
        sleep(
            (start + Duration::from_millis(250) * quarter)
                .saturating_duration_since(Instant::now()),
        );
        for tier in &mut tiers {
            if let Some((joining, leaving)) = change(quarter / 4).filter(|_| quarter % 4 == 0) {
                tier.change(joining, leaving)?;
            }
            tier.tend()?;
        }
    }
    let counts = runtime.block_on(traffic)??;
    report(&counts);
    Ok(std::fs::write(PLOT, plot(&counts))?)
}

/// The pods that join and that leave in this second.
fn change(second: u32) -> Option<(Range<usize>, Range<usize>)> {
    let mut steps = RESTART.step_by(STEP as usize).take(LARGE);
    if second == SCALE_OUT.start {
        Some((SMALL..LARGE, 0..0))
    } else if second == SCALE_IN.start {
        Some((0..0, LARGE + SMALL..2 * LARGE))
    } else {
        let old = steps.position(|it| it == second)?;
        Some((LARGE + old..LARGE + old + 1, old..old + 1))
    }
}

/// For each window of `phase`, the tier's origin fetches above those of the one cache, which is the first.
fn excess(counts: &[Counts], tier: usize, phase: Range<u32>) -> impl Iterator<Item = i64> {
    windows(phase).map(move |it| counts[tier].fetches[it] as i64 - counts[0].fetches[it] as i64)
}

fn windows(phase: Range<u32>) -> Range<usize> {
    (phase.start / WINDOW) as usize..(phase.end / WINDOW) as usize
}

fn share(fetches: f64) -> f64 {
    fetches / f64::from(RATE * WINDOW)
}

fn report(counts: &[Counts]) {
    let tiers = || 1..counts.len();
    let fetched: u64 = counts[0].fetches[windows(DAY)].iter().sum();
    let requests = RATE * (DAY.end - DAY.start);
    println!(
        "The one cache fetched {fetched} times for {requests} requests, and failed {}.",
        counts[0].failed
    );
    table::head("Origin fetches above one cache's", &Policy::ALL[1..]);
    for (title, phase) in PHASES {
        table::row(
            title,
            tiers().map(|it| excess(counts, it, phase.clone()).sum::<i64>()),
        );
    }
    let worst = |tier| 100.0 * share(excess(counts, tier, DAY).max().unwrap_or(0) as f64);
    table::row(
        &format!("Worst {WINDOW} s, in points of origin load"),
        tiers().map(|it| format!("{:.1}", worst(it))),
    );
    table::row("Failed requests", tiers().map(|it| counts[it].failed));
}

fn plot(counts: &[Counts]) -> String {
    let seconds = || {
        DAY.step_by(WINDOW as usize)
            .map(|it| f64::from(it + WINDOW - DAY.start))
    };
    let marked = |chart: Chart| {
        let marks = [
            ("Out", SCALE_OUT),
            ("Rolling restart", RESTART),
            ("Hot", HOT),
            ("In", SCALE_IN),
        ];
        (marks.iter()).fold(chart, |chart, it| {
            chart.mark(f64::from(it.1.start - DAY.start), it.0)
        })
    };
    let mut load = Chart::lines(
        "Origin load above one cache's",
        "Seconds",
        "Fetches per request",
    )
    .percent();
    let mut sum = Chart::lines(
        "Origin fetches above one cache's",
        "Seconds",
        "Fetches so far",
    );
    for (tier, policy) in Policy::ALL.iter().enumerate().skip(1) {
        let each = || excess(counts, tier, DAY).map(|it| it as f64);
        let so_far = each().scan(0.0, |sum, more| {
            *sum += more;
            Some(*sum)
        });
        load = load.line(&policy.to_string(), seconds().zip(each().map(share)));
        sum = sum.line(&policy.to_string(), seconds().zip(so_far));
    }
    sheet(&[marked(load), marked(sum)])
}
