//! How well each proxy routes, over exact LRU caches: one run a proxy, through five situations.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Result, ensure};
use hitlane::harness::{Cache, Client, Origin};
use hitlane_sim::workload::Zipf;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, sleep_until};

use crate::proxy::{AGENT, Kind, Member, Proxy, RAMP};
use crate::table;

const KINDS: [Kind; 7] = [
    Kind::Hitlane { fill: true },
    Kind::Hitlane { fill: false },
    Kind::Haproxy { bounded: false },
    Kind::Haproxy { bounded: true },
    Kind::Nginx,
    Kind::Envoy { bounded: false },
    Kind::Envoy { bounded: true },
];

const OBJECTS: usize = 60_000;
const CACHE_OBJECTS: usize = 3_000;

/// The pool's size before and after it is scaled. Peak load is relative to the mean at this size.
const SMALL_POOL: usize = 8;

const CONCURRENCY: usize = 64;

/// A window is one second of this many requests.
const WINDOW: usize = 10_000;

const SITUATIONS: [&str; 5] = [
    "Steady",
    "One URL is half the traffic",
    "A member changes address",
    "Scale out, 8 to 12",
    "Scale in, 12 to 8",
];

/// The worst of each measure over a situation's windows, and the sum of their origin fetches.
#[derive(Clone, Copy)]
struct Measures {
    hit: f64,
    origin: f64,
    peak: f64,
    fetches: u64,
}

type Show = fn(&Measures) -> String;

pub async fn run() -> Result<()> {
    let mut outcomes = Vec::new();
    for kind in KINDS {
        eprintln!("{kind}");
        outcomes.push(situations(kind).await?);
    }
    let measures: [(_, Show); 4] = [
        ("Hit ratio, worst window (%)", |outcome| {
            format!("{:.1}", outcome.hit * 100.0)
        }),
        ("Origin load, worst window (%)", |outcome| {
            format!("{:.1}", outcome.origin * 100.0)
        }),
        ("Origin fetches in all (thousands)", |outcome| {
            format!("{:.1}", outcome.fetches as f64 / 1000.0)
        }),
        ("Peak/mean load, worst window", |outcome| {
            format!("{:.2}", outcome.peak)
        }),
    ];
    for (title, show) in measures {
        table::head(title, KINDS);
        for (index, situation) in SITUATIONS.iter().enumerate() {
            table::row(
                situation,
                outcomes.iter().map(|outcomes| show(&outcomes[index])),
            );
        }
    }
    Ok(())
}

async fn situations(kind: Kind) -> Result<[Measures; SITUATIONS.len()]> {
    let origin = Origin::start().await?;
    let caches = Cache::start_many(&origin, 12, CACHE_OBJECTS).await?;
    if kind == (Kind::Hitlane { fill: true }) {
        let listener = AGENT.parse()?;
        caches.iter().for_each(|cache| cache.fill_through(listener));
    }
    let member = |(index, cache): (usize, &Cache)| Member {
        address: cache.address(),
        in_service: index < SMALL_POOL,
    };
    let mut members: Vec<_> = caches.iter().enumerate().map(member).collect();
    let initial = members.clone();
    // The caches run on this thread, and the proxy needs them to start.
    let proxy = tokio::task::spawn_blocking(move || Proxy::start(kind, &initial)).await??;
    let mut run = Run {
        address: proxy.address,
        client: Client::new(),
        objects: Zipf::new(OBJECTS, 0.8, 1),
        origin,
        caches,
    };

    run.windows(12, false).await?;
    let steady = run.windows(4, false).await?;
    // The first window gives any proxy time to notice.
    run.windows(1, true).await?;
    let hot = run.windows(3, true).await?;
    run.windows(3, false).await?;

    members[0].address = another_address(members[0].address).await?;
    proxy.set_members(&members)?;
    let moved = run.windows(4, false).await?;
    let mut scaled = Vec::new();
    for in_service in [true, false] {
        members[SMALL_POOL..]
            .iter_mut()
            .for_each(|member| member.in_service = in_service);
        proxy.set_members(&members)?;
        scaled.push(run.windows(RAMP + 5, false).await?);
    }
    let idle: Vec<_> = run.caches[SMALL_POOL..].iter().map(Cache::counts).collect();
    run.windows(1, false).await?;
    let changed = idle
        .iter()
        .zip(&run.caches[SMALL_POOL..])
        .all(|(before, cache)| before.requests > 0 && before.requests == cache.counts().requests);
    ensure!(changed, "{kind} did not follow the changes of members");
    tokio::task::spawn_blocking(|| drop(proxy)).await?;
    Ok([steady, hot, moved, scaled[0], scaled[1]])
}

struct Run {
    address: SocketAddr,
    client: Client,
    objects: Zipf,
    origin: Origin,
    caches: Vec<Cache>,
}

impl Run {
    async fn windows(&mut self, count: u32, with_hot_url: bool) -> Result<Measures> {
        let mut worst = Measures {
            hit: 1.0,
            origin: 0.0,
            peak: 0.0,
            fetches: 0,
        };
        for _ in 0..count {
            let started = Instant::now();
            let fetches = self.origin.fetches();
            let before: Vec<_> = self.caches.iter().map(load).collect();
            let requests = self
                .objects
                .by_ref()
                .take(WINDOW)
                .enumerate()
                .map(|(index, object)| {
                    (
                        self.address,
                        if with_hot_url && index % 2 == 0 {
                            "/hot".into()
                        } else {
                            format!("/objects/{object}")
                        },
                    )
                });
            let tally = self.client.load(CONCURRENCY, requests).await;
            ensure!(
                tally.failures <= CONCURRENCY as u64 * 2,
                "requests failed: {:?}",
                tally.first_failure
            );
            if let Some(failure) = &tally.first_failure {
                eprintln!(
                    "  {} requests failed, the first with: {failure}",
                    tally.failures
                );
            }
            let busiest = self
                .caches
                .iter()
                .zip(before)
                .map(|(cache, before)| load(cache) - before)
                .max();
            worst.hit = worst.hit.min(tally.hit_ratio());
            let fetches = self.origin.fetches() - fetches;
            worst.fetches += fetches;
            worst.origin = worst.origin.max(fetches as f64 / WINDOW as f64);
            worst.peak = worst
                .peak
                .max(busiest.unwrap_or(0) as f64 * SMALL_POOL as f64 / WINDOW as f64);
            sleep_until(started + Duration::from_secs(1)).await;
        }
        Ok(worst)
    }
}

/// The requests of clients and of other members.
fn load(cache: &Cache) -> u64 {
    cache.counts().requests + cache.counts().raw_requests
}

/// Makes a cache reachable at a second address, with its contents as they are.
async fn another_address(cache: SocketAddr) -> Result<SocketAddr> {
    let listener = TcpListener::bind(("127.0.0.2", cache.port())).await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((mut outer, _)) = listener.accept().await {
            tokio::spawn(async move {
                tokio::io::copy_bidirectional(&mut outer, &mut TcpStream::connect(cache).await?)
                    .await
            });
        }
    });
    Ok(address)
}
