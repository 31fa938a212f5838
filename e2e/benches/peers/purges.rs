//! Bursts of purges over eight real Varnishes, and what they do to reads.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use hitlane::harness::Client;
use tempfile::TempDir;
use tokio::time::sleep;

use crate::members::Members;
use crate::proxy::{Kind, Member, Proxy};
use crate::{latency::reading, process, table, varnish};

const MEMBERS: usize = 8;

/// The purges, how many are sent at once, whether a member is down, and whether the pool has fill.
type Case = (usize, usize, bool, bool);

const CASES: [(&str, Case); 8] = [
    ("10,000", (10_000, 16, false, false)),
    ("10,000, one at a time", (10_000, 1, false, false)),
    ("10,000, 256 at a time", (10_000, 256, false, false)),
    ("10,000, with fill", (10_000, 16, false, true)),
    ("10,000, a member down", (10_000, 16, true, false)),
    ("The same, one at a time", (10_000, 1, true, false)),
    ("100,000", (100_000, 16, false, false)),
    ("100,000, a member down", (100_000, 16, true, false)),
];

pub async fn run() -> Result<()> {
    let origin = Members::start(4)?;
    let columns = [
        "Purges a second",
        "Lost",
        "Reads' p99 before (ms)",
        "During (ms)",
        "Catching up (s)",
    ];
    table::head("Purges", columns);
    for (title, case) in CASES {
        table::row(title, measure(origin.list[0].address, case).await?);
    }
    Ok(())
}

async fn measure(origin: SocketAddr, case: Case) -> Result<[String; 5]> {
    let (count, at_once, is_down, fill) = case;
    let files = TempDir::new()?;
    let client = &Client::new();
    let mut members = Vec::new();
    let mut caches = Vec::new();
    for _ in 0..MEMBERS {
        let address = process::free_address()?;
        caches.push(varnish::start(&files, address, origin)?);
        members.push(Member {
            address,
            in_service: true,
        });
    }
    let proxy = Proxy::start(Kind::Hitlane { fill }, &members)?;
    let front = proxy.address;
    caches.truncate(MEMBERS - usize::from(is_down));
    let before = reading(front, sleep(Duration::from_secs(5))).await?.0;

    let purge = |n: usize| async move {
        let path = format!(
            "/catalogue/{:016x}.html",
            (n as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        );
        let answer = client.send("PURGE", front, &path).await?;
        let body = String::from_utf8_lossy(&answer.body);
        let is_queued = body.contains("queued") && !body.contains("failed");
        ensure!(
            if is_down {
                is_queued
            } else {
                answer.status == 200
            },
            "{body}"
        );
        Ok(())
    };
    let burst = async {
        let started = Instant::now();
        let purges = stream::iter(0..count).map(purge).buffer_unordered(at_once);
        purges.try_collect::<()>().await.map(|()| started.elapsed())
    };
    let (during, took) = reading(front, burst).await?;

    let mut catching_up = String::new();
    if is_down {
        caches.push(varnish::start(
            &files,
            members[MEMBERS - 1].address,
            origin,
        )?);
        let started = Instant::now();
        let name = format!("m{}", MEMBERS - 1);
        let mut paths = (0..).map(|n| format!("/small/{n}"));
        while client
            .get(front, &paths.next().unwrap_or_default())
            .await?
            .server()
            != Some(&name)
        {
            ensure!(started.elapsed() < Duration::from_secs(120), "it stays out");
            sleep(Duration::from_millis(2)).await;
        }
        catching_up = format!("{:.1}", started.elapsed().as_secs_f64());
    }
    // Varnish's threads add to its counters when they fall idle.
    sleep(Duration::from_secs(6)).await;
    let lost = |it: &Member| Ok(count.saturating_sub(varnish::purges(&files, it.address)?));
    Ok([
        format!("{:.0}", count as f64 / took?.as_secs_f64()),
        members.iter().map(lost).sum::<Result<usize>>()?.to_string(),
        format!("{before:.1}"),
        format!("{during:.1}"),
        catching_up,
    ])
}
