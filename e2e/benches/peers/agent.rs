//! What an agent costs and how fast it transfers, on two real Varnishes and two real nginxes.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use hitlane::harness::Client;
use hitlane_routing::fill::transfer::AT_ONCE;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::latency::reading;
use crate::members::Members;
use crate::process::{self, Process};
use crate::proxy::{AGENT_ADMIN, Kind, Member, Proxy};
use crate::{nginx, table, varnish};

type Start = fn(&TempDir, SocketAddr, SocketAddr) -> Result<Process>;

/// Each with what its agent logs once it has started.
const ENGINES: [(&str, Start, &str); 2] = [
    ("Varnish", varnish::start, "member m0 can fill"),
    ("nginx", nginx::start, "the files of member m0 are indexed"),
];

/// A folder of the origin's, the size of its objects in KiB, and how many are moved.
const SIZES: [(&str, usize, usize); 2] = [("small", 1, 50_000), ("large", 1024, 400)];

/// `m0` serves, and `m1` is drained.
struct Pair {
    proxy: Proxy,
    addresses: [SocketAddr; 2],
    _caches: [Process; 2],
    _files: TempDir,
}

impl Pair {
    fn start(cache: Start, origin: SocketAddr) -> Result<Self> {
        let files = TempDir::new()?;
        let addresses = [process::free_address()?, process::free_address()?];
        let [first, second] = addresses.map(|it| cache(&files, it, origin));
        let caches = [first?, second?];
        let proxy = Proxy::start(Kind::Hitlane { fill: true }, &members(addresses, 0))?;
        await_log(&proxy, "member m0 can fill")?;
        await_log(&proxy, "member m1 can fill")?;
        Ok(Self {
            proxy,
            addresses,
            _caches: caches,
            _files: files,
        })
    }

    /// Drains `m0`. Gives the objects that were transferred, and the time from the first byte to the last object.
    async fn transfer(&self) -> Result<(f64, Duration)> {
        self.proxy.set_members(&members(self.addresses, 1))?;
        let client = Client::new();
        let (mut first, mut last) = (None, (0.0, Instant::now()));
        while !self.proxy.operator_log()?.contains("member m0 is drained") {
            ensure!(last.1.elapsed() < Duration::from_secs(60), "it has stalled");
            sleep(Duration::from_millis(20)).await;
            let metrics = client.get(AGENT_ADMIN.parse()?, "/metrics").await?.body;
            let value = |name: &str| {
                let line = str::from_utf8(&metrics)
                    .ok()?
                    .lines()
                    .find(|it| it.starts_with(name))?;
                line.rsplit(' ').next()?.parse::<f64>().ok()
            };
            if value("hitlane_sidecar_fill_bytes_total") > Some(0.0) {
                first.get_or_insert_with(Instant::now);
            }
            if let Some(moved) =
                value("hitlane_sidecar_transferred_objects_total").filter(|it| *it > last.0)
            {
                last = (moved, Instant::now());
            }
        }
        Ok((last.0, last.1 - first.context("nothing has moved")?))
    }
}

fn members(addresses: [SocketAddr; 2], serving: usize) -> [Member; 2] {
    addresses.map(|address| Member {
        address,
        in_service: address == addresses[serving],
    })
}

fn await_log(proxy: &Proxy, text: &str) -> Result<()> {
    process::wait(text, || {
        proxy.operator_log().is_ok_and(|it| it.contains(text))
    })
}

/// Gives the objects that it has read in a second.
async fn read(address: SocketAddr, folder: &str, objects: Range<usize>) -> Result<f64> {
    let (client, count, started) = (&Client::new(), objects.len(), Instant::now());
    let get = |n| async move {
        let response = client
            .get(address, &format!("/{folder}/catalogue/{n}.html"))
            .await?;
        ensure!(response.status == 200);
        Ok(())
    };
    stream::iter(objects)
        .map(get)
        .buffer_unordered(AT_ONCE)
        .try_collect::<()>()
        .await?;
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

pub async fn run() -> Result<()> {
    let origin = Members::start(4)?;
    let address = origin.list[0].address;
    let columns = [
        "Objects a second",
        "MB/s",
        "A plain client's objects a second",
        "Readers' p99 before (ms)",
        "During (ms)",
    ];
    table::head("Transfer", columns);
    for (name, cache, _) in ENGINES {
        for (folder, size, count) in SIZES {
            let rates = rates(cache, address, folder, size, count).await?;
            table::row(&format!("{name}, {size} KiB"), rates);
        }
    }
    table::head("Objects", ["Peak memory (MB)", "Start (s)"]);
    for (name, cache, ready) in ENGINES {
        sizes(cache, address, name, ready).await?;
    }
    Ok(())
}

async fn rates(
    cache: Start,
    origin: SocketAddr,
    folder: &str,
    size: usize,
    count: usize,
) -> Result<[String; 5]> {
    let pair = Pair::start(cache, origin)?;
    read(pair.proxy.address, folder, 0..count).await?;
    let plain = read(pair.addresses[0], folder, 0..count).await?;
    let (moved, took) = pair.transfer().await?;
    ensure!(moved >= count as f64, "only {moved} have moved");
    let rate = moved / took.as_secs_f64();
    drop(pair);

    let pair = Pair::start(cache, origin)?;
    let front = pair.proxy.address;
    read(front, folder, 0..count).await?;
    let before = reading(front, sleep(Duration::from_secs(12))).await?.0;
    let (during, transferred) = reading(front, pair.transfer()).await?;
    transferred?;
    Ok([
        format!("{rate:.0}"),
        format!("{:.0}", rate * size as f64 * 1024e-6),
        format!("{plain:.0}"),
        format!("{before:.1}"),
        format!("{during:.1}"),
    ])
}

/// The index keeps the entries of objects that Varnish has evicted, so the cache need not hold them all.
async fn sizes(cache: Start, origin: SocketAddr, name: &str, ready: &str) -> Result<()> {
    let mut pair = Pair::start(cache, origin)?;
    let mut known = 0;
    for count in [0, 100_000, 1_000_000] {
        read(pair.proxy.address, "small", known..count).await?;
        known = count;
        sleep(Duration::from_secs(2)).await;
        let peak = (pair.proxy.operator.as_ref())
            .context("it runs")?
            .megabytes("VmHWM")?;
        let started = pair.proxy.restart_operator()?;
        await_log(&pair.proxy, ready)?;
        let start = started.elapsed().as_secs_f64();
        table::row(
            &format!("{name}, {count}"),
            [format!("{peak:.0}"), format!("{start:.2}")],
        );
    }
    Ok(())
}
