//! Real Varnish, set up for fill and purges.

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::{Context, Result};
use hitlane_e2e::command::output;
use tempfile::TempDir;

use crate::process::{self, LOAD_CORE, Process};
use crate::proxy::AGENT;

const PURGING: &str = r#"sub vcl_recv { if (req.method == "PURGE") { return (purge); } }"#;

fn folder(files: &TempDir, address: SocketAddr) -> PathBuf {
    files.path().join(address.port().to_string())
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
    let fill = output(&format!("hitlane cache-config varnish --fill {AGENT}"))?;
    let ip = origin.ip();
    let port = origin.port();
    let work = folder(files, address);
    let vcl = work.with_extension("vcl");
    fs::write(
        &vcl,
        format!(
            "vcl 4.1; backend origin {{ .host = \"{ip}\"; .port = \"{port}\"; }}\n{fill}\n{PURGING}"
        ),
    )?;
    let line = format!(
        "varnishd -F -j none -T none -s malloc,512m -a {address} -f {} -n {}",
        vcl.display(),
        work.display()
    );
    let process = Process::start(LOAD_CORE, &line)?;
    process::wait("Varnish", || process::serves(address))?;
    Ok(process)
}
