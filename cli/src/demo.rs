//! `hitlane demo`: a scale-out and a rolling restart under load, behind five policies at once, all on loopback.
//!
//! ```text
//!             ┌─ round robin ──────────────────► caches ─► origin
//!             ├─ plain hashing ────────────────► caches ─► origin
//! requests ───┼─ hashing with slow start ──────► caches ─► origin
//!             ├─ sidecars (xDS ◄─► planner) ───► caches ─► origin
//!             └─ the same, with fill ──────────► caches ─► origin
//! ```

mod lane;
mod screen;
mod setup;
mod summary;

use lane::{Lane, Policy, Sample, Second};
use screen::Screen;
use setup::{CACHES_AFTER, STEADY_SECONDS, SURGE, Setup};
use summary::Summary;

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, ensure};
use futures::future::join_all;
use hitlane_sim::workload::Zipf;
use tokio::time::{Instant, sleep_until};

use crate::output;

/// The popularity of objects on the web is close to Zipf's law with this exponent.
const SKEW: f64 = 0.8;

/// Requests that warm the first caches, and requests in one handoff, in multiples of a cache's size.
/// They keep the run in proportion at any rate.
const WARM_UP_IN_CACHES: usize = 26;

/// More would only make the figures smoother.
const MAX_RATE: usize = 5000;

/// If the machine becomes busy, warming is cut short so that the whole takes about a minute.
const LONGEST_WARM_UP: Duration = Duration::from_secs(12);

const SECOND: Duration = Duration::from_secs(1);

/// The command line of `hitlane demo`.
#[derive(clap::Args)]
pub struct Args {
    /// Requests a second to each pool [default: what this machine can carry, up to 5000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(100..=100_000))]
    rate: Option<u32>,
    /// Hitlane's spec.handoff.duration, and the length of the slow start; the caches are sized to suit it
    #[arg(long, value_name = "DURATION", default_value = "20s", value_parser = handoff)]
    handoff: Duration,
    #[command(flatten)]
    style: crate::output::Style,
    /// Also draw the hit ratio and the origin's load into this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn handoff(text: &str) -> anyhow::Result<Duration> {
    let duration = humantime::parse_duration(text)?;
    ensure!(
        (5..=300).contains(&duration.as_secs()),
        "expected from 5s to 5m"
    );
    Ok(duration)
}

/// The five pools, and the requests that each of them gets.
struct Race {
    lanes: Vec<Lane>,
    objects: Zipf,
}

/// Runs the race, and prints it as it goes.
pub async fn run(args: Args) -> anyhow::Result<()> {
    let rate = match args.rate {
        Some(rate) => rate as usize,
        None => sustainable_rate().await?,
    };
    let setup = Setup::new(rate, args.handoff);
    let screen = Screen::new(!args.style.is_json());
    screen.introduce(&setup)?;
    let mut race = Race::start(&setup).await?;
    race.warm_up(&setup, &screen).await?;

    screen.heading()?;
    let mut seconds = Vec::new();
    for ago in (0..STEADY_SECONDS as i32).rev() {
        let second = Second {
            time: f64::from(-ago),
            ..race.second(rate, Instant::now()).await
        };
        screen.second(&second, false)?;
        seconds.push(second);
    }
    screen.scale_out()?;
    for lane in &mut race.lanes {
        lane.scale_out()?;
    }
    let scaled = Instant::now();
    let mut calm = 0;
    while calm < STEADY_SECONDS {
        let second = race.second(rate, scaled).await;
        calm += usize::from(second.handoff.is_none());
        screen.second(&second, true)?;
        seconds.push(second);
    }

    let restart = race.restart(&setup, &screen, scaled).await?;

    let summary = Summary::new(setup, &seconds, &restart);
    if args.style.is_json() {
        output::print_json(&summary)
    } else {
        output::print(&summary)
    }?;
    if let Some(path) = &args.svg {
        std::fs::write(path, summary::svg(&seconds, &restart))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let failure = (seconds.iter().chain(&restart))
        .flat_map(|second| &second.samples)
        .find_map(|sample| sample.tally.first_failure.as_ref());
    failure.map_or(Ok(()), |failure| {
        Err(anyhow::anyhow!("a request failed: {failure}"))
    })
}

/// Measures a short race, and leaves room for other programs.
async fn sustainable_rate() -> anyhow::Result<usize> {
    const BATCH: usize = 200;
    let mut race = Race::start(&Setup::new(BATCH, 20 * SECOND)).await?;
    let start = Instant::now();
    let mut sent = 0;
    while start.elapsed() < SECOND {
        race.send(BATCH).await;
        sent += BATCH;
    }
    let rate = (0.8 * sent as f64 / start.elapsed().as_secs_f64()) as usize;
    Ok((rate / 100 * 100).clamp(200, MAX_RATE))
}

impl Race {
    async fn start(setup: &Setup) -> anyhow::Result<Self> {
        let mut lanes = Vec::new();
        for policy in Policy::ALL {
            lanes.push(Lane::start(policy, setup).await?);
        }
        Ok(Self {
            lanes,
            objects: Zipf::new(setup.site_objects, SKEW, 1),
        })
    }

    /// Sends the next `count` requests to every pool.
    async fn send(&mut self, count: usize) -> Vec<Sample> {
        let paths: Vec<_> = self
            .objects
            .by_ref()
            .take(count)
            .map(|object| format!("/object/{object}"))
            .collect();
        join_all(self.lanes.iter().map(|lane| lane.send(&paths))).await
    }

    async fn warm_up(&mut self, setup: &Setup, screen: &Screen) -> anyhow::Result<()> {
        let bar = screen.warming(WARM_UP_IN_CACHES)?;
        let deadline = Instant::now() + LONGEST_WARM_UP.max(setup.handoff / 2);
        for _ in (0..WARM_UP_IN_CACHES).take_while(|_| Instant::now() < deadline) {
            self.send(setup.cache_objects).await;
            bar.inc(1);
        }
        bar.finish_and_clear();
        Ok(())
    }

    /// Replaces every cache of every pool. Each step waits for the last one's caches to drain, as a rollout does.
    async fn restart(
        &mut self,
        setup: &Setup,
        screen: &Screen,
        scaled: Instant,
    ) -> anyhow::Result<Vec<Second>> {
        let mut seconds = Vec::new();
        let mut pass = async |race: &mut Self| {
            let second = race.second(setup.rate, scaled).await;
            screen.second(&second, false)?;
            seconds.push(second);
            anyhow::Ok(())
        };
        for first in (0..CACHES_AFTER).step_by(SURGE) {
            screen.replacement(first..first + SURGE)?;
            for lane in &mut self.lanes {
                lane.replace(first..first + SURGE, setup).await?;
            }
            let began = Instant::now();
            while !self.lanes.iter().all(Lane::is_drained) {
                ensure!(began.elapsed() < 60 * SECOND, "a cache has not drained");
                pass(self).await?;
            }
            self.lanes.iter_mut().for_each(Lane::stop_replaced);
        }
        for _ in 0..STEADY_SECONDS {
            pass(self).await?;
        }
        Ok(seconds)
    }

    async fn second(&mut self, rate: usize, scaled: Instant) -> Second {
        let end = Instant::now() + SECOND;
        let samples = self.send(rate).await;
        sleep_until(end).await;
        let handoff = self.lanes.iter().find_map(Lane::handoff);
        Second {
            time: scaled.elapsed().as_secs_f64(),
            samples,
            handoff,
        }
    }
}
