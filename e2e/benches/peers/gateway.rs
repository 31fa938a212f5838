//! A gateway with its default two threads under 5,000 busy connections, beside HAProxy and nginx with as many.

use anyhow::Result;

use crate::members::Members;
use crate::proxy::{Kind, Proxy, Role};
use crate::{table, wrk};

const KINDS: [Kind; 3] = [
    Kind::Hitlane { fill: true },
    Kind::Haproxy { bounded: false },
    Kind::Nginx,
];
const ROUNDS: usize = 7;
const SECONDS: u32 = 5;
const CONNECTIONS: u32 = 5000;

/// Each with whether more is better.
const MEASURES: [(&str, bool); 4] = [
    ("Requests a second (thousands)", true),
    ("CPU a request (µs)", false),
    ("p99 latency (ms)", false),
    ("Peak resident memory (MB)", false),
];

pub fn run() -> Result<()> {
    let members = Members::start(4)?;
    let mut rounds = Vec::new();
    for number in 0..ROUNDS {
        let mut round = [[0.0; MEASURES.len()]; KINDS.len()];
        for kind in (number..number + KINDS.len()).map(|it| it % KINDS.len()) {
            round[kind] = measure(KINDS[kind], &members)?;
        }
        rounds.push(round);
    }
    let columns = KINDS.map(|kind| kind.to_string()).into_iter();
    table::head(
        &format!("Median of {ROUNDS} rounds"),
        columns.chain(["Hitlane / best peer".into()]),
    );
    for (measure, (title, is_more_better)) in MEASURES.into_iter().enumerate() {
        let of = |kind: usize| rounds.iter().map(move |round| round[kind][measure]);
        let medians = [0, 1, 2].map(|kind| table::quartiles(of(kind))[1]);
        let best = if (medians[1] > medians[2]) == is_more_better {
            1
        } else {
            2
        };
        let cells = medians.iter().map(|median| format!("{median:.1}"));
        table::row(title, cells.chain([table::ratio(of(0), of(best))]));
    }
    Ok(())
}

fn measure(kind: Kind, members: &Members) -> Result<[f64; MEASURES.len()]> {
    let proxy = Proxy::start_as(Role::Gateway, kind, &members.list)?;
    let before = proxy.process.cpu()?;
    let load = wrk::crowd(proxy.address, "/small/", SECONDS, CONNECTIONS)?;
    let cpu = proxy.process.cpu()? - before;
    Ok([
        load.requests / f64::from(SECONDS) / 1e3,
        cpu.as_secs_f64() * 1e6 / load.requests,
        load.p99.as_secs_f64() * 1e3,
        proxy.process.all_megabytes("VmHWM")?,
    ])
}
