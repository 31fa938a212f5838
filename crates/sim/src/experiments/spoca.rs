//! The claims of the SPOCA paper, on its video library scaled down.

use std::{ops::Range, time::Duration};

use hitlane_routing::settings::{Hot, HotMode};
use hitlane_routing::{Millis, Plan, RequestKind, Router, Settings};

use super::measures::{highest, mean, share};
use super::pool::{Call, grown_table, table};
use super::{Findings, Run};
use crate::lru::Lru;
use crate::plot::Chart;
use crate::workload::{Zipf, key_of};
use crate::world::Error;

const DAY: Millis = 86_400_000;
/// The times that are measured. Disks take weeks to fill, and memory takes minutes.
const FOR_DISKS: Range<Millis> = 16 * DAY..19 * DAY;
const FOR_MEMORY: Range<Millis> = DAY / 48..DAY / 16;
const POOLS: [usize; 4] = [8, 16, 32, 90];

/// The paper's library, with everything but time divided by one factor.
struct Library {
    videos: usize,
    daily_requests: u64,
    disk: u64,
    memory: u64,
    skew: f64,
    seed: u64,
}

struct Measures {
    misses: f64,
    memory_hits: f64,
    /// The busiest server's requests over the mean.
    imbalance: f64,
}

impl Library {
    /// The paper gives no skew, so this is the one at which a day has its 800,000 different videos.
    fn new(divisor: u64, seed: u64) -> Self {
        let videos = 20_000_000 / divisor;
        let daily_requests = 30_000_000 / divisor;
        let different = |skew: f64| {
            let weights: Vec<_> = (1..=videos).map(|rank| (rank as f64).powf(-skew)).collect();
            let requests = daily_requests as f64 / weights.iter().sum::<f64>();
            weights
                .iter()
                .map(|weight| -(-requests * weight).exp_m1())
                .sum::<f64>()
        };
        let mut low = 0.5_f64;
        let mut high = 2.5;
        for _ in 0..10 {
            let skew = low.midpoint(high);
            *(if different(skew) > (800_000 / divisor) as f64 {
                &mut low
            } else {
                &mut high
            }) = skew;
        }
        Self {
            videos: videos as usize,
            daily_requests,
            disk: 100_000 / divisor,
            memory: 500 / divisor,
            skew: low,
            seed,
        }
    }

    /// Serves it through one router with these settings, or else by round robin.
    fn serve(
        &self,
        servers: usize,
        hot: Option<Hot>,
        measured: Range<Millis>,
    ) -> Result<Measures, Error> {
        let table = hot
            .map(|hot| {
                table(
                    Settings {
                        hot,
                        ..Settings::default()
                    },
                    vec![100; servers],
                )
            })
            .transpose()?;
        let mut router = table.map(|table| Router::new(table, None, self.seed));
        let mut caches: Vec<_> = (0..servers)
            .map(|_| (Lru::new(self.memory), Lru::new(self.disk)))
            .collect();
        let mut misses = 0.0;
        let mut memory_hits = 0.0;
        let mut loads = vec![0.0; servers];
        let requests = 0..measured.end * self.daily_requests / DAY;
        for (turn, video) in requests.zip(Zipf::new(self.videos, self.skew, self.seed)) {
            let now = turn * DAY / self.daily_requests;
            let mut holds = |server: usize| {
                let (memory, disk) = &mut caches[server];
                let on_disk = disk.request(video, 1);
                if now >= measured.start {
                    misses += f64::from(!on_disk);
                    memory_hits += f64::from(memory.request(video, 1));
                    loads[server] += 1.0;
                }
                on_disk
            };
            let Some(router) = &mut router else {
                holds(turn as usize % servers);
                continue;
            };
            if let Some(mut call) = Call::start(router, key_of(video), RequestKind::Read, now) {
                call.finish(router, now, holds);
            }
        }
        let requests: f64 = loads.iter().sum();
        let imbalance = highest(loads.iter().copied()) / mean(loads);
        Ok(Measures {
            misses: misses / requests,
            memory_hits: memory_hits / requests,
            imbalance,
        })
    }
}

fn window(seconds: u64) -> Option<Hot> {
    Some(Hot {
        min_rate: Default::default(),
        mode: HotMode::PopularityWindow,
        window: Duration::from_secs(seconds),
    })
}

pub(super) fn run(run: &Run<'_>) -> Result<Findings, Error> {
    let library = Library::new(run.size(100, 500), run.seed_of(0));
    let Library {
        videos,
        daily_requests,
        disk,
        memory,
        skew,
        ..
    } = library;
    let mut findings = Findings::new(format!(
        "{videos} videos, {daily_requests} requests a day, Zipf {skew:.2}; a server holds {disk} on disk and {memory} in memory"
    ));
    let windows: &[u64] = run.size(&[1, 5, 15, 60, 150, 300, 1200], &[5, 150, 1200]);
    let pools = run.size(&POOLS[..], &POOLS[1..3]);
    let mut step = run.steps(pools.len() + windows.len());

    let mut misses = Vec::new();
    for &servers in pools {
        let [round_robin, spoca] = [
            library.serve(servers, None, FOR_DISKS)?,
            library.serve(servers, window(150), FOR_DISKS)?,
        ];
        if servers == 16 {
            findings.fraction("16 servers, round robin: misses", round_robin.misses, "5%");
            findings.fraction("16 servers, SPOCA: misses", spoca.misses, "under 1%");
        }
        findings.number(
            format!("{servers} servers: times fewer misses"),
            round_robin.misses / spoca.misses,
            "5 to 10",
        );
        misses.push([spoca.misses, round_robin.misses]);
        step();
    }
    let chart = Chart::bars(
        "Disk misses",
        "requests",
        pools.iter().map(|servers| format!("{servers} servers")),
    )
    .percent();
    findings.charts.push(
        chart
            .bar("SPOCA", misses.iter().map(|pair| pair[0]))
            .bar("round robin", misses.iter().map(|pair| pair[1])),
    );

    newcomer(run, &mut findings)?;

    // A video is spread only while its owner confirms it every second, so the rate matters here.
    let library = Library::new(run.size(2, 25), run.seed_of(0));
    let round_robin = library.serve(16, None, FOR_MEMORY)?;
    findings.fraction("Round robin: memory hits", round_robin.memory_hits, "45%");
    let mut outcomes = Vec::new();
    for &seconds in windows {
        outcomes.push((seconds, library.serve(16, window(seconds), FOR_MEMORY)?));
        step();
    }
    // The paper's traffic is far under `hot.minRate`.
    let mut no_floor = Hot::default();
    no_floor.min_rate.requests = 0;
    let by_share = library.serve(16, Some(no_floor), FOR_MEMORY)?;
    let named = outcomes
        .iter()
        .filter(|(seconds, _)| [5, 150, 1200].contains(seconds));
    let named = named.map(|(seconds, outcome)| (format!("Window of {seconds} s"), outcome));
    for (name, outcome) in named.chain([("Spread by share".to_owned(), &by_share)]) {
        let claim = (name == "Window of 150 s").then_some("70 to 80%");
        findings.fraction(format!("{name}: memory hits"), outcome.memory_hits, claim);
        findings.number(
            format!("{name}: peak over mean load"),
            outcome.imbalance,
            None,
        );
    }
    let chart = |title: &str, label: &str, of: fn(&Measures) -> f64| {
        Chart::lines(title, "popularity window, seconds", label)
            .log_x()
            .line(
                "popularity window",
                outcomes
                    .iter()
                    .map(|(seconds, outcome)| (*seconds as f64, of(outcome))),
            )
            .line(
                "spread by share",
                outcomes
                    .iter()
                    .map(|(seconds, _)| (*seconds as f64, of(&by_share))),
            )
    };
    findings.charts.extend([
        chart("A longer window costs memory hits", "requests", |outcome| {
            outcome.memory_hits
        })
        .percent(),
        chart(
            "A longer window evens the load",
            "peak over mean load",
            |outcome| outcome.imbalance,
        ),
    ]);
    Ok(findings)
}

fn newcomer(run: &Run<'_>, findings: &mut Findings) -> Result<(), Error> {
    const WEIGHTS: [u32; 6] = [100, 100, 100, 200, 200, 200];
    let mut plan = Plan::default();
    let mut settings = Settings::default();
    settings.handoff.duration = Duration::ZERO;
    let before = grown_table(&mut plan, settings.clone(), WEIGHTS.into_iter().take(5))?;
    let after = grown_table(&mut plan, settings, WEIGHTS)?;
    let owners = (0..run.size(2_000_000, 200_000)).filter_map(|video| {
        let content = key_of(run.seed_of(video << 24)).content;
        before
            .line()
            .owner(content)
            .zip(after.line().owner(content))
    });
    let owners: Vec<_> = owners.collect();
    let taken: Vec<_> = (0..5)
        .map(|server| {
            share(
                owners
                    .iter()
                    .filter(|pair| pair.0 == server)
                    .map(|pair| pair.1 == 5),
            )
        })
        .collect();
    let names = (1..)
        .zip(&WEIGHTS[..5])
        .map(|(server, weight)| format!("server {server} ({weight})"));
    for (name, taken) in names.clone().zip(&taken) {
        findings.fraction(format!("The newcomer takes from {name}"), *taken, "22.2%");
    }
    let shuffled = owners
        .iter()
        .filter(|(old, new)| old != new && *new != 5)
        .count();
    findings.number("Videos that move between old servers", shuffled as f64, "0");
    findings.charts.push(
        Chart::bars(
            "What a newcomer of weight 200 takes",
            "of the server's videos",
            names,
        )
        .percent()
        .bar("taken", taken),
    );
    Ok(())
}
