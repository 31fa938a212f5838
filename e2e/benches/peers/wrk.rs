//! Full load, from wrk.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::process::{LOAD_CORE, Process};

/// Short beside the time in which a VM's speed drifts, and long beside a request.
pub const TURN: Duration = Duration::from_millis(100);

/// Those of a load, unless it says otherwise.
pub const CONNECTIONS: u32 = 64;

/// How many URLs a load repeats, unless it says otherwise.
pub const URLS: u32 = 10_000;

/// What one run of wrk got.
pub struct Load {
    pub requests: f64,
    pub bytes: f64,
    pub p99: Duration,
}

/// Loads `address` over 64 connections. See conf/paths.lua for `mode`.
pub fn run(address: SocketAddr, path: &str, seconds: u32, mode: &str) -> Result<Load> {
    finish(start(address, path, seconds, mode, CONNECTIONS)?)
}

/// Loads `address` over so many connections.
pub fn crowd(address: SocketAddr, path: &str, seconds: u32, connections: u32) -> Result<Load> {
    finish(start(address, path, seconds, "repeat", connections)?)
}

/// Loads each address for about `seconds` in all, in short turns, so that all meet the same machine.
pub fn in_turns(
    addresses: &[SocketAddr],
    path: &str,
    urls: u32,
    seconds: u32,
) -> Result<Vec<Load>> {
    let seconds = seconds * addresses.len() as u32;
    let mut runs = Vec::new();
    for &address in addresses {
        let run = start(address, path, seconds, &urls.to_string(), CONNECTIONS)?;
        sleep(TURN);
        run.signal("STOP")?;
        runs.push(run);
    }
    let end = Instant::now() + Duration::from_secs(seconds.into());
    while Instant::now() < end {
        for run in &runs {
            run.signal("CONT")?;
            sleep(TURN);
            run.signal("STOP")?;
        }
    }
    let resume = |run: Process| run.signal("CONT").and_then(|()| finish(run));
    runs.into_iter().map(resume).collect()
}

fn start(
    address: SocketAddr,
    path: &str,
    seconds: u32,
    mode: &str,
    connections: u32,
) -> Result<Process> {
    let script = "e2e/benches/peers/conf/paths.lua";
    let flags = format!("-t1 -c{connections} --timeout=10s -d{seconds}s -s {script}");
    let line = format!("wrk {flags} http://{address}{path} {mode}");
    Process::start_piped(LOAD_CORE, &line)
}

fn finish(mut run: Process) -> Result<Load> {
    let output = run.output()?;
    let totals = output
        .lines()
        .find_map(|line| line.strip_prefix("total "))
        .context("wrk printed no total")?;
    let totals: Vec<f64> = totals
        .split(' ')
        .map(str::parse)
        .collect::<Result<_, _>>()?;
    ensure!(
        totals[0] > 0.0 && totals[2] == 0.0,
        "requests failed: {output}"
    );
    Ok(Load {
        requests: totals[0],
        bytes: totals[1],
        p99: Duration::from_micros(totals[3] as u64),
    })
}
