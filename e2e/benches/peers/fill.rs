//! What a hint and a fill add to a request, on two real Varnishes with an origin that takes no time.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane::harness::Client;
use tempfile::TempDir;

use crate::members::Members;
use crate::proxy::{Kind, Member, Proxy};
use crate::{process, table, varnish};

const ROUNDS: usize = 5;

/// A folder of the origin's, the size of its objects, and how many a case asks for.
const SIZES: [(&str, &str, usize); 2] = [("small", "1 KiB", 1000), ("large", "1 MiB", 100)];

const CASES: [&str; 5] = [
    "A miss",
    "A hit",
    "A fill",
    "A hit with a hint",
    "A miss with a hint that finds nothing",
];

/// The median time of a request, and the CPU for one, in microseconds.
type Cost = [f64; 2];

pub async fn run() -> Result<()> {
    let origin = Members::start(4)?;
    for (folder, size, count) in SIZES {
        let paths = moving(&origin.list[..2], folder, 2 * count).await?;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(round(origin.list[0].address, &paths).await?);
        }
        table::head(size, ["Time (µs)", "CPU (µs)"]);
        for (index, case) in CASES.iter().enumerate() {
            let median = |part: usize| table::quartiles(rounds.iter().map(|it| it[index][part]))[1];
            table::row(case, [0, 1].map(|part| format!("{:.0}", median(part))));
        }
    }
    Ok(())
}

/// Paths that go to the second member of two. A drain would move them all, but also transfer them before any fill.
async fn moving(members: &[Member], folder: &str, count: usize) -> Result<Vec<String>> {
    let proxy = Proxy::start(Kind::Hitlane { fill: false }, members)?;
    let (client, mut paths) = (Client::new(), Vec::new());
    for path in (0..).map(|n| format!("/{folder}/{n}")) {
        if paths.len() == count {
            break;
        } else if client.get(proxy.address, &path).await?.server() == Some("m1") {
            paths.push(path);
        }
    }
    Ok(paths)
}

async fn round(origin: SocketAddr, paths: &[String]) -> Result<[Cost; CASES.len()]> {
    let (first, second) = paths.split_at(paths.len() / 2);
    let files = TempDir::new()?;
    let addresses = [process::free_address()?, process::free_address()?];
    let caches = [
        varnish::start(&files, addresses[0], origin)?,
        varnish::start(&files, addresses[1], origin)?,
    ];
    let members = |are_both: bool| {
        addresses.map(|address| Member {
            address,
            in_service: are_both || address == addresses[0],
        })
    };
    let proxy = Proxy::start(Kind::Hitlane { fill: true }, &members(false))?;
    let client = Client::new();
    let cpu = || anyhow::Ok(proxy.cpu_with_operator()? + caches[0].cpu()? + caches[1].cpu()?);
    let measure = async |paths: &[String]| {
        let before = cpu()?;
        let mut times = Vec::new();
        for path in paths {
            let asked = Instant::now();
            ensure!(client.get(proxy.address, path).await?.status == 200);
            times.push(asked.elapsed().as_secs_f64() * 1e6);
        }
        let used = (cpu()? - before).as_secs_f64() * 1e6 / paths.len() as f64;
        anyhow::Ok([table::quartiles(times)[1], used])
    };

    let miss = measure(first).await?;
    let hit = measure(first).await?;
    proxy.set_members(&members(true))?;
    tokio::time::sleep(Duration::from_secs(4)).await;
    let fill = measure(first).await?;
    let hinted_hit = measure(first).await?;
    let copy = client.get(proxy.address, &first[0]).await?;
    let age = copy.header("age").and_then(|age| age.parse::<u32>().ok());
    ensure!(
        copy.server() == Some("m1") && age >= Some(3),
        "nothing was filled: {:?}",
        copy.headers
    );
    Ok([miss, hit, fill, hinted_hit, measure(second).await?])
}
