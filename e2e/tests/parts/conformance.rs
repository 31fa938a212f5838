//! The public HTTP caching test suite (npm `http-cache-tests`), against Varnish with and without
//! the sidecar. The sidecar should change no result.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{command, run};
use hitlane_e2e::sandboxed;
use serde_json::Value;

use crate::cache::{self, FIRST};
use crate::hitlane::{Local, SIDECAR, sidecar};
use crate::sandbox::{Process, path};

/// Each test's result: `true`, or why it failed.
fn results(suite: &str, address: &str) -> Result<BTreeMap<String, Value>> {
    let mut client = command("node --no-warnings cli.mjs");
    client
        .current_dir(suite)
        .env("npm_config_base", format!("http://{address}"));
    Ok(serde_json::from_str(&run(
        client.env("npm_package_config_id", ""),
        "",
    )?)?)
}

#[sandboxed]
fn the_sidecar_changes_no_result_of_the_caching_suite() -> Result<()> {
    let suite = std::env::var("HITLANE_E2E_CACHE_TESTS").context("HITLANE_E2E_CACHE_TESTS")?;
    let mut origin = command("node server/server.mjs");
    origin
        .current_dir(&suite)
        .env("npm_config_pidfile", path("origin.pid"));
    origin
        .env("npm_config_protocol", "http")
        .env("npm_config_port", "80");
    let _origin = Process::start("origin", &mut origin, "127.0.0.1:80")?;
    // The suite opens a hundred connections at once, and Varnish drops what it cannot queue, or
    // what a busy machine is slow to send on.
    let _varnish = cache::varnish(
        "-p default_ttl=0 -p default_grace=0 -p default_keep=3600 -p thread_queue_limit=1000 \
             -p timeout_idle=60",
    )?;
    let _local = Local::with_one_member("{}")?;
    let _sidecar = sidecar("assets")?;

    // Each run makes up URLs of its own, so the two can share the cache and their waiting.
    let (direct, proxied) = std::thread::scope(|threads| {
        let direct = threads.spawn(|| results(&suite, FIRST));
        let proxied = results(&suite, SIDECAR);
        (direct.join().expect("no panic"), proxied)
    });
    let direct = direct?;
    let proxied = proxied?;
    let passed =
        |results: &BTreeMap<_, Value>| results.values().filter(|result| **result == true).count();
    let alone = passed(&direct);
    let behind = passed(&proxied);
    println!(
        "  of {} tests, Varnish passes {alone} alone and {behind} behind the sidecar",
        direct.len()
    );
    // The suite's own record for Varnish is 188: it also asks for much that is optional.
    ensure!(
        direct.keys().eq(proxied.keys()) && alone >= 180,
        "the suite did not run properly"
    );

    let differences: Vec<_> = direct
        .iter()
        .filter(|&(test, result)| (*result == true) != (proxied[test] == true))
        .map(|(test, result)| format!("{test}: {result} alone, {} behind", proxied[test]))
        .collect();
    ensure!(differences.is_empty(), "{}", differences.join("\n"));
    Ok(())
}
