//! Real Varnish, set up for fill and purges.

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::{Context, Result};
use hitlane_e2e::command::output;
use tempfile::TempDir;

use crate::process::{self, LOAD_CORE, Process};
use crate::proxy::AGENT;

const PURGING: &str = r#"sub vcl_recv { if (req.method == "PURGE") { return (purge); } }"#;

fn folder(files: &TempDir, address: SocketAddr) -> PathBuf {
    files
        .path()
        .join(address.to_string().replace(['.', ':'], "-"))
}

/// How many purges it has carried out since it started.
pub fn purges(files: &TempDir, address: SocketAddr) -> Result<usize> {
    let work = folder(files, address).display().to_string();
    let line = output(&format!("varnishstat -1 -n {work} -f MAIN.n_purges"))?;
    Ok(line
        .split_whitespace()
        .nth(1)
        .context("no count")?
        .parse()?)
}

pub fn start(files: &TempDir, address: SocketAddr, origin: SocketAddr) -> Result<Process> {
    let vcl = vcl(origin, Some(AGENT.parse()?))?;
    run(files, address, LOAD_CORE, &vcl, "-s malloc,512m")
}

/// That of a cache which takes purges, and with an `agent` fills.
pub fn vcl(origin: SocketAddr, agent: Option<SocketAddr>) -> Result<String> {
    let fill = agent.map(|it| output(&format!("hitlane cache-config varnish --fill {it}")));
    let fill = fill.transpose()?.unwrap_or_default();
    Ok(format!(
        "vcl 4.1; {}\n{fill}\n{PURGING}",
        backend("origin", origin)
    ))
}

pub fn backend(name: &str, address: SocketAddr) -> String {
    let (ip, port) = (address.ip(), address.port());
    format!("backend {name} {{ .host = \"{ip}\"; .port = \"{port}\"; }}\n")
}

pub fn run(
    files: &TempDir,
    address: SocketAddr,
    cores: &str,
    vcl: &str,
    flags: &str,
) -> Result<Process> {
    let work = folder(files, address);
    let file = work.with_extension("vcl");
    fs::write(&file, vcl)?;
    let line = format!(
        "varnishd -F -j none -T 127.0.0.1:0 {flags} -a {address} -f {} -n {}",
        file.display(),
        work.display()
    );
    let process = Process::start(cores, &line)?;
    process::wait("Varnish", || process::serves(address))?;
    Ok(process)
}

pub fn tell(files: &TempDir, address: SocketAddr, command: &str) -> Result<()> {
    output(&format!(
        "varnishadm -n {} {command}",
        folder(files, address).display()
    ))
    .map(drop)
}
