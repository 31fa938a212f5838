//! Large files through four caches with links of one speed: in stripes, whole, and by nginx's `hash`.

use std::io::Read;
use std::net::SocketAddr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::command::output;

use crate::proxy::{Kind, Proxy};
use crate::shaped::{self, Caches};
use crate::{process, table};

const MIB: u64 = 1 << 20;

/// Each member's link, in Mbit/s. All four together leave the two cores some room.
const LINK: u32 = 500;

const FILE: u64 = 1024 * MIB;

/// A stripe's owner depends on the file's name, so each round has a file of its own.
const ROUNDS: usize = 3;

/// With no limit a download is short, and the machine's pauses weigh more.
const REPEATS: usize = 5;

const KINDS: [Kind; 4] = [
    Kind::Nginx,
    Kind::Hitlane { fill: false },
    Kind::Striped(1),
    Kind::Striped(8),
];

pub fn run() -> Result<()> {
    shaped::make_links()?;
    speed()?;
    origin_load()?;
    memory()
}

fn start(kind: Kind, capacity: u64) -> Result<(Caches, Proxy)> {
    let stripe = if let Kind::Striped(size) = kind {
        size
    } else {
        1
    };
    let caches = Caches::start(stripe, capacity)?;
    let proxy = Proxy::start(kind, &caches.list)?;
    Ok((caches, proxy))
}

/// Reads a response with a body of so many bytes. Its head is shorter than any file.
fn download(address: SocketAddr, name: &str, bytes: u64) -> Result<()> {
    let mut socket = process::request(address, &format!("/{name}"))?;
    let mut buffer = vec![0; MIB as usize];
    let count = socket.read(&mut buffer)?;
    let head = buffer[..count].windows(4).position(|it| it == b"\r\n\r\n");
    ensure!(buffer.starts_with(b"HTTP/1.1 200"), "{name} has no 200");
    let mut got = (count - head.map_or(0, |end| end + 4)) as u64;
    while got < bytes {
        let count = socket.read(&mut buffer)?;
        ensure!(count > 0, "{name} ends after {got} bytes");
        got += count as u64;
    }
    Ok(())
}

fn speed() -> Result<()> {
    let shaped = format!("MB/s at {LINK} Mbit/s a member");
    let most = "The most links' worth that its owners allow";
    table::head(
        "One warm download",
        [
            &shaped,
            "CPU a MiB (µs)",
            most,
            "MB/s with no limit",
            "CPU a MiB (µs)",
        ],
    );
    for kind in KINDS {
        let (caches, proxy) = start(kind, 4096)?;
        let mut rounds = Vec::new();
        for name in (0..ROUNDS).map(|round| format!("warm{round}")) {
            caches.put(&name, FILE)?;
            shaped::shape(None)?;
            download(proxy.address, &name, FILE)?;
            // The disk's writing would be in the way.
            output("sync")?;
            let before = shaped::received()?;
            let mut free = vec![timed(&proxy, &name)?];
            let sent = Vec::from_iter(
                shaped::received()?
                    .iter()
                    .zip(before)
                    .map(|(now, before)| now - before),
            );
            let most = sent.iter().sum::<f64>() / sent.iter().copied().fold(0.0, f64::max);
            for _ in 1..REPEATS {
                free.push(timed(&proxy, &name)?);
            }
            shaped::shape(Some(LINK))?;
            let [speed, cpu] = timed(&proxy, &name)?;
            let free = |part: usize| table::quartiles(free.iter().map(|it| it[part]))[1];
            rounds.push([speed, cpu, most, free(0), free(1)]);
        }
        let median = |part: usize| table::quartiles(rounds.iter().map(|it| it[part]))[1];
        let cell = |part| format!("{:.1$}", median(part), if part == 2 { 2 } else { 0 });
        table::row(&kind.to_string(), (0..5).map(cell));
    }
    Ok(())
}

/// One download's MB/s, and the proxy's CPU for a MiB in microseconds.
fn timed(proxy: &Proxy, name: &str) -> Result<[f64; 2]> {
    let before = proxy.process.cpu()?;
    let began = Instant::now();
    download(proxy.address, name, FILE)?;
    let took = began.elapsed();
    let cpu = proxy.process.cpu()? - before;
    Ok([
        FILE as f64 / 1e6 / took.as_secs_f64(),
        cpu.as_secs_f64() * 1e6 / (FILE / MIB) as f64,
    ])
}

fn origin_load() -> Result<()> {
    const READERS: usize = 20;
    const CAPACITY: u64 = 256;
    table::head(
        "Copies that the origin sends",
        ["20 cold readers", "Second read of twice a member's size"],
    );
    for kind in KINDS {
        let (caches, proxy) = start(kind, CAPACITY)?;
        let shared = CAPACITY / 2 * MIB;
        let large = 2 * CAPACITY * MIB;
        shaped::shape(Some(LINK))?;
        caches.put("shared", shared)?;
        thread::scope(|scope| {
            let readers =
                [(); READERS].map(|()| scope.spawn(|| download(proxy.address, "shared", shared)));
            readers.into_iter().try_for_each(|it| {
                it.join()
                    .unwrap_or_else(|_| anyhow::bail!("a reader has panicked"))
            })
        })?;
        let cold = caches.take_sent()? as f64 / shared as f64;

        shaped::shape(None)?;
        caches.put("large", large)?;
        download(proxy.address, "large", large)?;
        // nginx looks at its cache's size every ten seconds.
        thread::sleep(Duration::from_secs(12));
        caches.take_sent()?;
        download(proxy.address, "large", large)?;
        let second = caches.take_sent()? as f64 / large as f64;
        table::row(
            &kind.to_string(),
            [cold, second].map(|it| format!("{it:.2}")),
        );
    }
    Ok(())
}

fn memory() -> Result<()> {
    const STALLED: usize = 200;
    table::head("The sidecar with stripes of 8 MiB", ["Peak memory (MB)"]);
    let (caches, idle) = start(Kind::Striped(8), 1024)?;
    let row = |case: &str, proxy: Proxy| {
        table::row(case, [format!("{:.0}", proxy.process.megabytes("VmHWM")?)]);
        anyhow::Ok(())
    };
    row("Idle", idle)?;
    // Members that are slower than the client make it read ahead as far as it may.
    shaped::shape(Some(2 * LINK))?;
    for gigabytes in [1, 10] {
        let proxy = Proxy::start(Kind::Striped(8), &caches.list)?;
        let name = format!("{gigabytes}GB");
        caches.put(&name, gigabytes * 1_000_000_000)?;
        download(proxy.address, &name, gigabytes * 1_000_000_000)?;
        row(&format!("One download of {gigabytes} GB"), proxy)?;
    }
    let proxy = Proxy::start(Kind::Striped(8), &caches.list)?;
    let stalled = (0..STALLED).map(|_| process::request(proxy.address, "/1GB"));
    let _stalled: Vec<_> = stalled.collect::<Result<_, _>>()?;
    thread::sleep(Duration::from_secs(20));
    download(proxy.address, "1GB", 1_000_000_000)?;
    row("200 stalled downloads, and one that runs", proxy)
}
