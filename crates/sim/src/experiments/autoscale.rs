//! One day of a shop, under three ways of choosing the pool's size.

use std::ops::Range;
use std::time::Duration;

use hitlane_routing::Settings;
use hitlane_routing::sizing::{Autoscaler, Estimate, Limits};
use rand::{RngExt, rngs::Xoshiro256PlusPlus};

use super::{Findings, Run};
use crate::lru::Object;
use crate::plot::Chart;
use crate::workload::{Zipf, key_of};
use crate::world::{Error, Lifetimes, World};

const CAPACITY: u64 = 2_000;
const CATALOGUE: usize = 7_000;
const SALE: usize = 12_000;
const LIFETIME: u64 = 4 * 3_600_000;

/// In hours.
const CRAWL: Range<f64> = 3.0..5.0;
const DEPLOY: f64 = 11.0;
const PEAK: Range<f64> = 18.0..21.0;

/// What the peak needs, and the request rate for each member that comes to that.
const PEAK_SIZE: u32 = 10;
const RATE_EACH: f64 = 6.5;

const STEP: Duration = Duration::from_secs(5);
const POINTS: usize = 96;

#[derive(Clone, Copy, PartialEq)]
enum Policy {
    Curve,
    Fixed(u32),
    RequestRate,
}

struct Visitors {
    catalogue: Zipf,
    sale: Zipf,
    rng: Xoshiro256PlusPlus,
    crawled: u64,
}

/// Requests a second: for the catalogue, for the sale, and by a crawler.
fn rates(hour: f64) -> [f64; 3] {
    let usual = if (7.0..23.0).contains(&hour) {
        20.0
    } else {
        10.0
    };
    let during = |hours: Range<f64>| if hours.contains(&hour) { 40.0 } else { 0.0 };
    [usual, during(PEAK), during(CRAWL)]
}

impl Visitors {
    /// A deploy gives every object a new URL.
    fn object(&mut self, hour: f64) -> u64 {
        let [usual, sale, crawl] = rates(hour);
        let draw = self.rng.random_range(0.0..usual + sale + crawl);
        let (kind, number) = match draw {
            _ if draw < usual => (0, self.catalogue.next()),
            _ if draw < usual + sale => (1, self.sale.next()),
            _ => {
                self.crawled += 1;
                (2, Some(self.crawled))
            }
        };
        number.unwrap_or(0) << 3 | kind << 1 | u64::from(hour >= DEPLOY)
    }
}

/// Each step's members, requests and origin fetches.
fn day(policy: Policy, run: &Run<'_>) -> Result<Vec<[f64; 3]>, Error> {
    let settings = Settings {
        fill: Some(Default::default()),
        ..Settings::default()
    };
    let mut size = match policy {
        Policy::Fixed(size) => size,
        _ => 4,
    };
    let mut world = World::uniform(settings, size as usize, CAPACITY, 4, run.seed)?;
    world.sampling = (policy == Policy::Curve).then_some(Lifetimes::Told);
    let limits = Limits {
        min: 2,
        max: 16,
        max_request_rate: (policy == Policy::RequestRate).then_some(RATE_EACH),
        shrink_after: 600_000,
    };
    let mut autoscaler = Autoscaler::default();
    let mut visitors = Visitors {
        catalogue: Zipf::new(CATALOGUE, 0.7, run.seed_of(0)),
        sale: Zipf::new(SALE, 0.4, run.seed_of(1)),
        rng: run.rng(2),
        crawled: 0,
    };
    let mut steps = Vec::new();
    for step in 0..86_400 / STEP.as_secs() {
        let hour = (step * STEP.as_secs()) as f64 / 3600.0;
        let requests = (rates(hour).iter().sum::<f64>() * STEP.as_secs_f64()) as u32;
        let mut fetches = 0;
        for turn in 0..requests {
            world.wait(STEP / requests);
            let id = visitors.object(hour);
            let object = Object {
                lifetime: LIFETIME,
                ..Object::lasting(id, 1)
            };
            let served = world.request_object(turn as usize % 4, key_of(id), object);
            fetches += served.map_or(1, |it| it.fetches);
        }
        world.tick(Duration::ZERO)?;
        steps.push([size.into(), requests.into(), fetches as f64]);
        let estimate = match policy {
            Policy::Fixed(_) => continue,
            Policy::Curve => world.control.estimate().clone(),
            // With no curve, any size is ample.
            Policy::RequestRate => Estimate {
                ample: Some(1),
                ..world.control.estimate().clone()
            },
        };
        if let Some(step) = autoscaler.step(size, &estimate, &limits, world.now()) {
            size = step.to;
            world.resize(size as usize, CAPACITY)?;
        }
    }
    Ok(steps)
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let mut findings = Findings::new(format!(
        "Members of {CAPACITY} objects; Zipf 0.7 over {CATALOGUE} at 10 to 20 requests a second; a crawl from 3 to 5 h, \
         new URLs at 11 h, and a sale of {SALE} more objects from 18 to 21 h, each crowd at 40 a second"
    ));
    let marked = |chart: Chart| {
        (chart.mark(CRAWL.start, "crawl").mark(DEPLOY, "deploy")).mark(PEAK.start, "peak")
    };
    let mut sizes = marked(Chart::lines("Members through a day", "hours", "members"));
    let mut loads = marked(Chart::lines(
        "Origin load through a day",
        "hours",
        "fetches a second",
    ));
    let policies = [
        ("autoscale", Policy::Curve),
        ("by request rate", Policy::RequestRate),
        ("fixed for the peak", Policy::Fixed(PEAK_SIZE)),
        ("fixed for the day", Policy::Fixed(4)),
    ];
    let policies = &policies[..run.size(4, 2)];
    let mut done = run.steps(policies.len());
    for &(name, policy) in policies {
        let steps = day(policy, run)?;
        let mean = |steps: &[[f64; 3]], of: usize| {
            steps.iter().map(|it| it[of]).sum::<f64>() / steps.len() as f64
        };
        let changes = steps.windows(2).filter(|it| it[0][0] != it[1][0]).count();
        let at = |hour: f64| (hour / 24.0 * steps.len() as f64) as usize;
        let most = |hours: Range<f64>| {
            steps[at(hours.start)..at(hours.end)]
                .iter()
                .fold(0.0, |most, it| it[0].max(most))
        };
        findings.number(
            format!("{name}: member-hours"),
            24.0 * mean(&steps, 0),
            None,
        );
        findings.fraction(
            format!("{name}: origin load"),
            mean(&steps, 2) / mean(&steps, 1),
            None,
        );
        findings.number(format!("{name}: changes of size"), changes as f64, None);
        findings.number(
            format!("{name}: most members in the crawl"),
            most(CRAWL),
            None,
        );
        findings.number(
            format!("{name}: most members at the peak"),
            most(PEAK),
            None,
        );
        let line = |of: usize, scale: f64| {
            let times = (1..).map(|it| f64::from(it) * 24.0 / POINTS as f64);
            times.zip(
                steps
                    .chunks(steps.len() / POINTS)
                    .map(move |it| mean(it, of) / scale),
            )
        };
        sizes = sizes.line(name, line(0, 1.0));
        loads = loads.line(name, line(2, STEP.as_secs_f64()));
        done();
    }
    findings.charts.extend([sizes, loads]);
    Ok(findings)
}
