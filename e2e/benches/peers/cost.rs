//! What each proxy costs: CPU, latency, memory and time to start.

use std::time::Duration;

use anyhow::{Context, Result};

use crate::members::Members;
use crate::proxy::{Kind, Proxy};
use crate::{latency, table, wrk};

const KINDS: [Kind; 4] = [
    Kind::Hitlane { fill: true },
    Kind::Haproxy { bounded: false },
    Kind::Nginx,
    Kind::Envoy { bounded: false },
];
const ROUNDS: usize = 21;
const SECONDS: u32 = 2;

/// A round's p99 is the median of this many windows. A VM is paused for milliseconds every second
/// or so, and in one long window that pause would be the p99 of every proxy.
const WINDOWS: usize = 5;
const WINDOW: Duration = Duration::from_millis(200);

const MEASURES: [&str; 7] = [
    "CPU a request, 1 KiB responses (µs)",
    "CPU a MiB, 1 MiB responses (µs)",
    "p99 latency at half load (µs)",
    "Resident memory, idle (MB)",
    "Peak resident memory after the 1 KiB load (MB)",
    "Peak resident memory after the 1 MiB load (MB)",
    "Start to first response (ms)",
];
const SMALL_CPU: usize = 0;
const LARGE_CPU: usize = 1;
const P99: usize = 2;
const IDLE: usize = 3;
const SMALL_PEAK: usize = 4;
const LARGE_PEAK: usize = 5;
const START: usize = 6;

pub fn run() -> Result<()> {
    let members = Members::start(4)?;
    let mut most = 0f64;
    for kind in &KINDS[1..3] {
        let proxy = Proxy::start(*kind, &members.list)?;
        most = most.max(
            wrk::run(proxy.address, "/small/", SECONDS, "repeat")?.requests / f64::from(SECONDS),
        );
    }
    let rate = (most / 2000.0).round() * 1000.0;
    println!(
        "Half load is {rate} requests a second: half of what the faster of HAProxy and nginx carries."
    );

    let mut rounds = Vec::new();
    let before = ticks()?;
    for number in 0..ROUNDS {
        eprintln!("round {} of {ROUNDS}", number + 1);
        rounds.push(round(number, &members, rate)?);
    }

    let after = ticks()?;
    let stolen = 100.0 * (after.stolen - before.stolen) / (after.all - before.all);
    println!("The host took the cores away for {stolen:.1}% of the time, which adds to every p99.");

    let ratios = ["Hitlane / best peer".into(), "Hitlane / Envoy".into()];
    table::head(
        &format!("Median of {ROUNDS} rounds"),
        KINDS.map(|kind| kind.to_string()).into_iter().chain(ratios),
    );
    for (measure, title) in MEASURES.iter().enumerate() {
        let of = |kind: usize| rounds.iter().map(move |round| round[kind][measure]);
        let median = |kind: usize| table::quartiles(of(kind))[1];
        let ratio = |peer: usize| table::ratio(of(0), of(peer));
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

/// The time of all cores since the machine started.
struct Ticks {
    all: f64,
    /// The part in which a VM's host ran something else.
    stolen: f64,
}

fn ticks() -> Result<Ticks> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    // The eighth is steal, and those after it are parts of the first two.
    let fields = stat.split_whitespace().skip(1).take(8).map(str::parse);
    let fields: Vec<f64> = fields.collect::<Result<_, _>>()?;
    Ok(Ticks {
        all: fields.iter().sum(),
        stolen: *fields.last().context("/proc/stat is empty")?,
    })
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
    let mut note = |measure: usize, values: Vec<f64>| {
        for ((index, _), value) in proxies.iter().zip(values) {
            results[*index][measure] = value;
        }
    };
    let each = |of: &dyn Fn(&Proxy) -> Result<f64>| -> Result<Vec<f64>> {
        proxies.iter().map(|(_, proxy)| of(proxy)).collect()
    };
    let micros = |duration: Duration| duration.as_secs_f64() * 1e6;
    let cpu = |proxy: &Proxy| proxy.process.cpu().map(micros);
    let peak = |proxy: &Proxy| proxy.process.megabytes("VmHWM");

    note(START, each(&|proxy| Ok(micros(proxy.start_up) / 1000.0))?);
    // Long enough for the sidecar to have reported.
    std::thread::sleep(Duration::from_millis(1200));
    note(IDLE, each(&|proxy| proxy.process.megabytes("VmRSS"))?);

    let addresses: Vec<_> = proxies.iter().map(|(_, proxy)| proxy.address).collect();
    let before = each(&cpu)?;
    let loads = wrk::in_turns(&addresses, "/small/", wrk::URLS, SECONDS)?;
    let after = each(&cpu)?;
    let per_request = |at: usize| (after[at] - before[at]) / loads[at].requests;
    note(SMALL_CPU, (0..KINDS.len()).map(per_request).collect());
    note(SMALL_PEAK, each(&peak)?);

    let window = |_| each(&|proxy| latency::p99(proxy.address, rate, WINDOW).map(micros));
    let windows: Vec<_> = (0..WINDOWS).map(window).collect::<Result<_>>()?;
    let median = |at: usize| table::quartiles(windows.iter().map(|window| window[at]))[1];
    note(P99, (0..KINDS.len()).map(median).collect());

    let per_mebibyte = |proxy: &Proxy| {
        let before = cpu(proxy)?;
        let load = wrk::run(proxy.address, "/large/", SECONDS, "repeat")?;
        Ok((cpu(proxy)? - before) / load.bytes * f64::from(1 << 20))
    };
    note(LARGE_CPU, each(&per_mebibyte)?);
    note(LARGE_PEAK, each(&peak)?);
    Ok(results)
}
