//! CPU a request where the proxy's own work weighs most: short responses with few headers, from
//! members that cost almost nothing. It covers both builds of the sidecar, and Unix sockets.

use anyhow::Result;

use crate::members::Members;
use crate::proxy::{Kind, Proxy};
use crate::{client, table, wrk};

/// The sidecar's two builds, and then the peers.
const KINDS: [Kind; 4] = [
    Kind::Hitlane { fill: true },
    Kind::Unguided,
    Kind::Haproxy { bounded: false },
    Kind::Nginx,
];
const ROUNDS: usize = 11;
const SECONDS: u32 = 1;
const MEMBERS: usize = 8;
const URLS: u32 = 20_000;
const PATH: &str = "/bare/";

const LOADS: [&str; 3] = [
    "wrk, over TCP",
    "The benchmark's client, over TCP",
    "The same, over a Unix socket",
];

pub fn run() -> Result<()> {
    let members = Members::start(MEMBERS)?;
    let rounds = (0..ROUNDS).map(|number| round(number, &members));
    let rounds: Vec<_> = rounds.collect::<Result<_>>()?;
    let ratios = [0, 1].map(|ours| format!("{} / best peer", KINDS[ours]));
    table::head(
        &format!("CPU a request (µs), median of {ROUNDS} rounds"),
        KINDS.map(|kind| kind.to_string()).into_iter().chain(ratios),
    );
    for (load, title) in LOADS.iter().enumerate() {
        let of = |kind: usize| rounds.iter().map(move |round| round[load][kind]);
        let medians: Vec<_> = (0..KINDS.len())
            .map(|kind| table::quartiles(of(kind))[1])
            .collect();
        let best = if medians[2] < medians[3] { 2 } else { 3 };
        let ratios = [0, 1].map(|ours| table::ratio(of(ours), of(best)));
        let medians = medians.iter().map(|median| format!("{median:.1}"));
        table::row(title, medians.chain(ratios));
    }
    Ok(())
}

/// Starts every proxy afresh, and has them take turns under each load.
fn round(number: usize, members: &Members) -> Result<[Vec<f64>; LOADS.len()]> {
    eprintln!("round {} of {ROUNDS}", number + 1);
    let proxies = KINDS.map(|kind| Proxy::start(kind, &members.list));
    let mut proxies = proxies.into_iter().collect::<Result<Vec<_>>>()?;
    let shift = number % KINDS.len();
    proxies.rotate_left(shift);
    let addresses: Vec<_> = proxies.iter().map(|proxy| proxy.address).collect();
    let sockets: Vec<_> = proxies.iter().map(Proxy::socket).collect();
    let cpu = || -> Result<Vec<_>> { proxies.iter().map(|proxy| proxy.process.cpu()).collect() };
    let measure = |load: &dyn Fn() -> Result<Vec<f64>>| -> Result<Vec<f64>> {
        let before = cpu()?;
        let requests = load()?;
        let after = cpu()?;
        let mut micros: Vec<_> = (0..KINDS.len())
            .map(|at| (after[at] - before[at]).as_secs_f64() * 1e6 / requests[at])
            .collect();
        micros.rotate_right(shift);
        Ok(micros)
    };
    Ok([
        measure(&|| {
            let loads = wrk::in_turns(&addresses, PATH, URLS, 2 * SECONDS)?;
            Ok(loads.iter().map(|load| load.requests).collect())
        })?,
        measure(&|| client::in_turns(&addresses, PATH, URLS, SECONDS))?,
        measure(&|| client::in_turns(&sockets, PATH, URLS, SECONDS))?,
    ])
}
