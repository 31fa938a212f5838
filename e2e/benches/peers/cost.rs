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
const ROUNDS: usize = 21;
const SECONDS: u32 = 2;

const MEASURES: [&str; 7] = [
    "CPU a request, 1 KiB answers (µs)",
    "CPU a MiB, 1 MiB answers (µs)",
    "p99 latency at half load (µs)",
    "Resident memory, idle (MB)",
    "Peak resident memory after the 1 KiB load (MB)",
    "Peak resident memory after the 1 MiB load (MB)",
    "Start to first answer (ms)",
];
const SMALL_CPU: usize = 0;
const LARGE_CPU: usize = 1;
const P99: usize = 2;
const IDLE: usize = 3;
const SMALL_PEAK: usize = 4;
const LARGE_PEAK: usize = 5;
const START: usize = 6;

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

    let mut rounds = Vec::new();
    for number in 0..ROUNDS {
        eprintln!("round {} of {ROUNDS}", number + 1);
        rounds.push(round(number, &members, rate)?);
    }

    let ratios = ["Hitlane / best peer".into(), "Hitlane / Envoy".into()];
    table::head(
        &format!("Median of {ROUNDS} rounds"),
        KINDS.map(|kind| kind.to_string()).into_iter().chain(ratios),
    );
    for (measure, title) in MEASURES.iter().enumerate() {
        let median =
            |kind: usize| table::quartiles(rounds.iter().map(|round| round[kind][measure]))[1];
        let ratio = |peer: usize| {
            let [low, middle, high] = table::quartiles(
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

/// Starts every proxy afresh, and gives them each load in turn. The machine's speed drifts, so the
/// figures that are compared are taken close together, and in another order in each round.
fn round(
    number: usize,
    members: &Members,
    rate: f64,
) -> Result<[[f64; MEASURES.len()]; KINDS.len()]> {
    let mut proxies = Vec::new();
    for index in (number..number + KINDS.len()).map(|index| index % KINDS.len()) {
        proxies.push((index, Proxy::start(KINDS[index], &members.list)?));
    }
    if number / KINDS.len() % 2 == 1 {
        proxies.reverse();
    }
    let mut results = [[0.0; MEASURES.len()]; KINDS.len()];
    let mut take = |measure: usize, of: &dyn Fn(&Proxy) -> Result<f64>| {
        for (index, proxy) in &proxies {
            results[*index][measure] = of(proxy)?;
        }
        anyhow::Ok(())
    };
    let micros = |duration: Duration| duration.as_secs_f64() * 1e6;
    let cpu_for = |proxy: &Proxy, path: &str| {
        let before = proxy.process.cpu()?;
        let load = wrk(proxy.address, path, SECONDS, "repeat")?;
        anyhow::Ok((micros(proxy.process.cpu()? - before), load))
    };
    let peak = |proxy: &Proxy| proxy.process.megabytes("VmHWM");

    take(START, &|proxy| Ok(micros(proxy.start_up) / 1000.0))?;
    // Long enough for the sidecar to have reported.
    std::thread::sleep(Duration::from_millis(1200));
    take(IDLE, &|proxy| proxy.process.megabytes("VmRSS"))?;
    take(SMALL_CPU, &|proxy| {
        cpu_for(proxy, "/small/").map(|(cpu, load)| cpu / load.requests)
    })?;
    take(SMALL_PEAK, &peak)?;
    take(P99, &|proxy| {
        latency::p99(proxy.address, rate, Duration::from_secs(1)).map(micros)
    })?;
    take(LARGE_CPU, &|proxy| {
        cpu_for(proxy, "/large/").map(|(cpu, load)| cpu / load.bytes * f64::from(1 << 20))
    })?;
    take(LARGE_PEAK, &peak)?;
    Ok(results)
}
