//! The real `hitlane-sidecar` beside HAProxy, nginx and Envoy. Run it with `e2e/bench`, which gives
//! it the programs and a network of its own.

mod agent;
mod client;
mod cost;
mod day;
mod fill;
mod gateway;
mod latency;
mod members;
mod memory;
mod nginx;
mod process;
mod proxy;
mod purges;
mod quality;
mod shaped;
mod small;
mod stripes;
mod table;
mod varnish;
mod wrk;

use anyhow::{Result, bail};
use client::runtime;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.first().map(String::as_str) {
        Some("cost") => cost::run(),
        Some("day") => day::run(),
        Some("gateway") => gateway::run(),
        Some("small") => small::run(),
        Some("memory") => memory::run(),
        Some("stripes") => stripes::run(),
        Some("quality") => runtime()?.block_on(quality::run()),
        Some("fill") => runtime()?.block_on(fill::run()),
        Some("agent") => runtime()?.block_on(agent::run()),
        Some("purges") => runtime()?.block_on(purges::run()),
        _ => bail!("run this with e2e/bench"),
    }
}
