//! What each proxy costs: CPU, latency, memory and time to start.

use std::time::Duration;

use anyhow::Result;

use crate::{
    latency,
    members::Members,
    process::wrk,
    proxy::{Kind, Proxy},
    table,
};

const KINDS: [Kind; 4] = [
    Kind::Hitlane,
    Kind::Haproxy { bounded: false },
    Kind::Nginx,
    Kind::Envoy { bounded: false },
];
const ROUNDS: usize = 5;
const SECONDS: u32 = 3;

const MEASURES: [&str; 7] = [
    "CPU a request, 1 KiB answers (µs)",
    "CPU a MiB, 1 MiB answers (µs)",
    "p99 latency at half load (µs)",
    "Resident memory, idle (MB)",
    "Peak resident memory after the 1 KiB load (MB)",
    "Peak resident memory after the 1 MiB load (MB)",
    "Start to first answer (ms)",
];

pub fn run() -> Result<()> {
    let members = Members::start()?;
    let mut most = 0f64;
    for kind in &KINDS[1..3] {
        let proxy = Proxy::start(*kind, &members.list)?;
        most = most
            .max(wrk(proxy.address, "/small/", SECONDS, "repeat")?.requests / f64::from(SECONDS));
    }
    let rate = (most / 2000.0).round() * 1000.0;
    println!(
        "Half load is {rate} requests a second: half of what the faster of HAProxy and nginx carries."
    );

    // Each round has every proxy, in another order, so that drift in the machine favours none.
    let mut rounds = [[[0.0; MEASURES.len()]; KINDS.len()]; ROUNDS];
    for (round, results) in rounds.iter_mut().enumerate() {
        eprintln!("round {} of {ROUNDS}", round + 1);
        for index in (round..round + KINDS.len()).map(|index| index % KINDS.len()) {
            results[index] = measure(&Proxy::start(KINDS[index], &members.list)?, rate)?;
        }
    }

    let ratios = ["Hitlane / best peer".into(), "Hitlane / Envoy".into()];
    table::head(
        "Median of 5 rounds",
        KINDS.map(|kind| kind.to_string()).into_iter().chain(ratios),
    );
    for (measure, title) in MEASURES.iter().enumerate() {
        let median =
            |kind: usize| table::spread(rounds.iter().map(|round| round[kind][measure]))[1];
        let ratio = |peer: usize| {
            let [low, middle, high] = table::spread(
                rounds
                    .iter()
                    .map(|round| round[0][measure] / round[peer][measure]),
            );
            format!("{middle:.2} ({low:.2} to {high:.2})")
        };
        let best = (1..KINDS.len())
            .min_by(|&a, &b| median(a).total_cmp(&median(b)))
            .unwrap_or(1);
        table::row(
            title,
            (0..KINDS.len())
                .map(|kind| format!("{:.1}", median(kind)))
                .chain([ratio(best), ratio(3)]),
        );
    }
    Ok(())
}

fn measure(proxy: &Proxy, rate: f64) -> Result<[f64; MEASURES.len()]> {
    let micros = |duration: Duration| duration.as_secs_f64() * 1e6;
    let cpu_for = |path: &str| {
        let before = proxy.process.cpu()?;
        let load = wrk(proxy.address, path, SECONDS, "repeat")?;
        anyhow::Ok((
            micros(proxy.process.cpu()? - before),
            load,
            proxy.process.megabytes("VmHWM")?,
        ))
    };
    // Long enough for the sidecar to have reported.
    std::thread::sleep(Duration::from_millis(1200));
    let idle = proxy.process.megabytes("VmRSS")?;
    let (small_cpu, small, small_peak) = cpu_for("/small/")?;
    let p99 = latency::p99(proxy.address, rate, Duration::from_secs(SECONDS.into()))?;
    let (large_cpu, large, large_peak) = cpu_for("/large/")?;
    let per_mib = large_cpu / large.bytes * f64::from(1 << 20);
    Ok([
        small_cpu / small.requests,
        per_mib,
        micros(p99),
        idle,
        small_peak,
        large_peak,
        micros(proxy.start_up) / 1000.0,
    ])
}
