//! What a hint and a fill add to a request, on two real Varnishes with an origin that takes no time.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane::harness::Client;
use tempfile::TempDir;

use crate::members::Members;
use crate::proxy::{Kind, Member, Proxy};
use crate::{process, table, varnish};

const ROUNDS: usize = 7;

/// A folder of the origin's, the size of its objects, and how many a case asks for.
const SIZES: [(&str, &str, usize); 2] = [("small", "1 KiB", 2000), ("large", "1 MiB", 100)];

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
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(round(origin.list[0].address, folder, count).await?);
        }
        table::head(size, ["Time (µs)", "CPU (µs)"]);
        for (index, case) in CASES.iter().enumerate() {
            let median = |part: usize| table::quartiles(rounds.iter().map(|it| it[index][part]))[1];
            table::row(case, [0, 1].map(|part| format!("{:.0}", median(part))));
        }
    }
    Ok(())
}

async fn round(origin: SocketAddr, folder: &str, count: usize) -> Result<[Cost; CASES.len()]> {
    let files = TempDir::new()?;
    let addresses = [process::free_address()?, process::free_address()?];
    let caches = [
        varnish::start(&files, addresses[0], origin)?,
        varnish::start(&files, addresses[1], origin)?,
    ];
    let members = |serving| {
        addresses.map(|address| Member {
            address,
            in_service: address == serving,
        })
    };
    let proxy = Proxy::start(Kind::Hitlane { fill: true }, &members(addresses[0]))?;
    let client = Client::new();
    let cpu = || anyhow::Ok(proxy.cpu_with_operator()? + caches[0].cpu()? + caches[1].cpu()?);
    let measure = async |set: &str| {
        let before = cpu()?;
        let mut times = Vec::new();
        for path in (0..count).map(|n| format!("/{folder}/{set}{n}")) {
            let asked = Instant::now();
            ensure!(client.get(proxy.address, &path).await?.status == 200);
            times.push(asked.elapsed().as_secs_f64() * 1e6);
        }
        let used = (cpu()? - before).as_secs_f64() * 1e6 / count as f64;
        anyhow::Ok([table::quartiles(times)[1], used])
    };

    let miss = measure("a").await?;
    let hit = measure("a").await?;
    proxy.set_members(&members(addresses[1]))?;
    tokio::time::sleep(Duration::from_secs(4)).await;
    let fill = measure("a").await?;
    let hinted_hit = measure("a").await?;
    let copy = client
        .get(proxy.address, &format!("/{folder}/a{}", count - 1))
        .await?;
    let age = copy.header("age").and_then(|age| age.parse::<u32>().ok());
    ensure!(
        copy.server() == Some("m1") && age >= Some(3),
        "nothing was filled: {:?}",
        copy.headers
    );
    Ok([miss, hit, fill, hinted_hit, measure("b").await?])
}
