//! Four cold caches join eight warm ones.

use std::time::Duration;

use hitlane_routing::Settings;

use super::measures::{highest, lowest, mean};
use super::{Findings, Run};
use crate::lru::Lru;
use crate::plot::Chart;
use crate::workload::{Zipf, key_of};
use crate::world::{Error, World};

const OBJECTS: usize = 200_000;
const CAPACITY: u64 = 10_000;
const RATE: usize = 2_000;
/// Seconds: of each point, before the first point, and from there to the scale-out.
const WINDOW: usize = 5;
const WARM_UP: usize = 250;
const JOIN: usize = 60;

enum Pool {
    RoundRobin(Vec<Lru>),
    Hitlane(Box<World>),
}

impl Pool {
    fn hitlane(handoff: Duration, has_fill: bool, seed: u64) -> Result<Self, Error> {
        let mut settings = Settings::default();
        settings.handoff.duration = handoff;
        settings.fill = has_fill.then(Default::default);
        Ok(Self::Hitlane(
            World::uniform(settings, 8, CAPACITY, 4, seed)?.into(),
        ))
    }

    /// One second's hit ratio, and origin fetches for each request.
    fn second(&mut self, objects: &mut Zipf, grow: bool) -> Result<(f64, f64), Error> {
        let requests = objects.take(RATE).enumerate();
        let mut hits = 0;
        let mut fetches = 0;
        match self {
            Self::RoundRobin(caches) => {
                caches.extend((0..4).filter(|_| grow).map(|_| Lru::new(CAPACITY)));
                for (turn, object) in requests {
                    let turn = turn % caches.len();
                    *(if caches[turn].request(object, 1) {
                        &mut hits
                    } else {
                        &mut fetches
                    }) += 1;
                }
            }
            Self::Hitlane(world) => {
                for _ in (0..4).filter(|_| grow) {
                    world.add_cache(CAPACITY)?;
                }
                world.tick(Duration::from_secs(1))?;
                for served in
                    requests.filter_map(|(turn, object)| world.request(turn % 4, key_of(object), 1))
                {
                    hits += u64::from(served.hit);
                    fetches += served.fetches;
                }
            }
        }
        Ok((hits as f64 / RATE as f64, fetches as f64 / RATE as f64))
    }
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let mut findings = Findings::new(format!(
        "8 caches of {CAPACITY} objects become 12; Zipf 0.8 over {OBJECTS} objects at {RATE} requests a second; windows of {WINDOW} s"
    ));
    let mut chart = Chart::lines("Hit ratio while 8 caches become 12", "seconds", "hit ratio")
        .percent()
        .y_range(0.2, 0.9)
        .mark(JOIN as f64, "4 cold caches join");
    let mut loads = Chart::lines(
        "Origin load while 8 caches become 12",
        "seconds",
        "fetches a request",
    )
    .percent()
    .y_range(0.1, 0.8)
    .mark(JOIN as f64, "4 cold caches join");
    let pools = [
        (
            "Hitlane",
            Pool::hitlane(Settings::default().handoff.duration, false, run.seed)?,
        ),
        (
            "Hitlane with fill",
            Pool::hitlane(Settings::default().handoff.duration, true, run.seed)?,
        ),
        (
            "hashing, switched at once",
            Pool::hitlane(Duration::ZERO, false, run.seed)?,
        ),
        (
            "round robin",
            Pool::RoundRobin((0..8).map(|_| Lru::new(CAPACITY)).collect()),
        ),
    ];
    let mut step = run.steps(pools.len());
    for (name, mut pool) in pools {
        let mut objects = Zipf::new(OBJECTS, 0.8, run.seed_of(0));
        let seconds = (0..WARM_UP + JOIN + run.size(420, 60))
            .map(|second| pool.second(&mut objects, second == WARM_UP + JOIN))
            .collect::<Result<Vec<_>, _>>()?;
        let windows = || seconds[WARM_UP..].chunks(WINDOW);
        let hits: Vec<_> = windows()
            .map(|window| mean(window.iter().map(|second| second.0)))
            .collect();
        let origin = || windows().map(|window| mean(window.iter().map(|second| second.1)));
        let (before, after) = hits.split_at(JOIN / WINDOW);
        for (what, value) in [
            ("hit ratio before", mean(before.iter().copied())),
            ("lowest hit ratio after", lowest(after.iter().copied())),
            (
                "hit ratio at the end",
                mean(after.iter().rev().take(4).copied()),
            ),
            ("highest origin load", highest(origin())),
        ] {
            findings.fraction(format!("{name}: {what}"), value, None);
        }
        let times = || (1..).map(|window| (window * WINDOW) as f64);
        chart = chart.line(name, times().zip(hits));
        loads = loads.line(name, times().zip(origin()));
        step();
    }
    findings.charts.extend([chart, loads]);
    Ok(findings)
}
