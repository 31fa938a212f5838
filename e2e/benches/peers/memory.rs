//! The sidecar's memory under what would make it grow, if anything did.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::command::output;

use crate::members::{HUGE, Members};
use crate::process::{request, serves};
use crate::proxy::{Kind, Proxy};
use crate::{table, wrk};

const URLS: f64 = 10_000_000.0;
const STALLED: usize = 1000;
const CROWD: usize = 4090;

/// The most megabytes under any load, and what a thousand stalled clients may add to that.
const BOUND: f64 = 25.0;
const STALLED_BOUND: f64 = BOUND + 50.0;

/// Half of the chart's limit for a sidecar.
const CROWD_BOUND: f64 = 134.0;

/// Memory is flat if its peak grows by no more than this from early in a load to its end.
const GROWTH: f64 = 1.2;

pub fn run() -> Result<()> {
    let members = Members::start(4)?;
    table::head("Peak resident memory (MB)", ["Early", "At the end"]);
    let compare = |title: &str,
                   bound: f64,
                   early: &dyn Fn(SocketAddr) -> Result<()>,
                   rest: &dyn Fn(SocketAddr) -> Result<()>| {
        let proxy = Proxy::start(Kind::Hitlane { fill: false }, &members.list)?;
        let after = |load: &dyn Fn(SocketAddr) -> Result<()>| {
            load(proxy.address).and_then(|()| proxy.process.megabytes("VmHWM"))
        };
        let peaks @ [early, last] = [after(early)?, after(rest)?];
        table::row(title, peaks.map(|megabytes| format!("{megabytes:.1}")));
        ensure!(
            last <= bound.min(early * GROWTH),
            "memory is not flat: {title}"
        );
        anyhow::Ok(())
    };
    compare(
        "Distinct URLs: 200,000, then ten million",
        BOUND,
        &|at| distinct(at, 200_000.0),
        &|at| distinct(at, URLS),
    )?;
    for (form, path) in [("with a length", "/huge/"), ("in chunks", "/chunked/")] {
        compare(
            &format!("One body {form}: 1 MiB, then 5 GB"),
            BOUND,
            &|at| download(at, "/large/", 1 << 20),
            &|at| download(at, path, HUGE),
        )?;
        compare(
            &format!("1,000 stalled clients of bodies {form}: after 5 s, then 20 s"),
            STALLED_BOUND,
            &|at| stall(at, path, 5),
            &|at| stall(at, path, 20),
        )?;
    }
    crowd(&members)
}

/// Clients with long cookies wait for one URL, and then give up.
fn crowd(members: &Members) -> Result<()> {
    let proxy = Proxy::start(Kind::Hitlane { fill: false }, &members.list)?;
    let cookie = "c".repeat(30_000);
    let head = format!("GET /stuck HTTP/1.1\r\nHost: shop.example\r\nCookie: {cookie}\r\n\r\n");
    let mut clients = Vec::new();
    for _ in 0..CROWD {
        let mut client = TcpStream::connect(proxy.address)?;
        client.write_all(head.as_bytes())?;
        clients.push(client);
    }
    std::thread::sleep(Duration::from_secs(3));
    ensure!(serves(proxy.address), "the crowd keeps others out");
    drop(clients);
    std::thread::sleep(Duration::from_secs(8));
    let megabytes = |field| proxy.process.megabytes(field);
    let figures @ [peak, left] = [megabytes("VmHWM")?, megabytes("VmRSS")?];
    table::head("Resident memory (MB)", ["At the peak", "Afterwards"]);
    let title = "4,090 clients wait for one URL, with 30 KB of cookies each";
    table::row(title, figures.map(|megabytes| format!("{megabytes:.1}")));
    ensure!(peak <= CROWD_BOUND && left <= BOUND, "memory is kept");
    Ok(())
}

fn distinct(address: SocketAddr, urls: f64) -> Result<()> {
    let mut sent = 0.0;
    while sent < urls {
        sent += wrk::run(
            address,
            "/small/",
            if urls < URLS { 1 } else { 10 },
            "distinct",
        )?
        .requests;
    }
    Ok(())
}

fn download(address: SocketAddr, path: &str, size: u64) -> Result<()> {
    let curl = "curl -sSf --max-time 300 -o /dev/null -w %{size_download}";
    let got = output(&format!("{curl} http://{address}{path}"))?;
    ensure!(got == size.to_string(), "{path} had {got} bytes");
    Ok(())
}

/// Clients that ask for 5 GB each, and read only its start.
fn stall(address: SocketAddr, path: &str, seconds: u64) -> Result<()> {
    let mut clients = Vec::new();
    for number in 0..STALLED {
        let mut client = request(address, &format!("{path}{number}"))?;
        let mut status = [0; 12];
        client.read_exact(&mut status)?;
        ensure!(status == *b"HTTP/1.1 200", "a client was refused");
        clients.push(client);
    }
    std::thread::sleep(Duration::from_secs(seconds));
    Ok(())
}
