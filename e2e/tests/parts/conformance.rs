//! The public HTTP caching test suite (npm `http-cache-tests`), against a plain cache and against Hitlane.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use hitlane_caches::managed::Engine;
use hitlane_e2e::command::{command, run};
use hitlane_e2e::sandboxed;
use serde_json::Value;

use crate::cache::{self, FIRST};
use crate::fill::on_both_caches;
use crate::hitlane::{Local, SIDECAR, sidecar};
use crate::sandbox::{Process, path};
use crate::tier::{Tier, VARNISH_FLAGS};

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

/// The suite's folder, and its origin on this port.
fn start_suite(port: &str) -> Result<(String, Process)> {
    let suite = std::env::var("HITLANE_E2E_CACHE_TESTS").context("HITLANE_E2E_CACHE_TESTS")?;
    let mut origin = command("node server/server.mjs");
    origin
        .current_dir(&suite)
        .env("npm_config_pidfile", path("origin.pid"));
    origin
        .env("npm_config_protocol", "http")
        .env("npm_config_port", port);
    let origin = Process::start("origin", &mut origin, &format!("127.0.0.1:{port}"))?;
    Ok((suite, origin))
}

/// Each run makes up URLs of its own, so the two can share a cache and their waiting.
fn side_by_side(suite: &str, plain: &str) -> Result<[BTreeMap<String, Value>; 2]> {
    std::thread::scope(|threads| {
        let direct = threads.spawn(|| results(suite, plain));
        let proxied = results(suite, SIDECAR)?;
        Ok([direct.join().expect("no panic")?, proxied])
    })
}

fn passed(results: &BTreeMap<String, Value>) -> usize {
    results.values().filter(|result| **result == true).count()
}

/// These optional tests want a stored response for a request with credentials. A managed pool gives none.
const SHARING: [&str; 4] = [
    "other-authorization-must-revalidate",
    "other-authorization-public",
    "other-authorization-smaxage",
    "other-cookie",
];

/// nginx keeps a response that expires now until the second ends, so it passes this only if its clock ticks meanwhile.
const BY_CHANCE: &str = "freshness-expires-present";

on_both_caches!(in managed: VARNISH, NGINX: a_managed_pool_does_no_worse_than_its_plain_engine);

fn a_managed_pool_does_no_worse_than_its_plain_engine(engine: Engine) -> Result<()> {
    const PLAIN: &str = "127.0.0.20:8080";
    let (suite, _origin) = start_suite("8000")?;
    let _plain = match engine {
        Engine::Varnish => {
            let vcl = r#"vcl 4.1; backend default { .host = "127.0.0.1:8000"; }"#;
            cache::varnish_with("plain", PLAIN, vcl, VARNISH_FLAGS)?
        }
        Engine::Nginx => {
            let edits = [
                ("server origin;", "server origin:8000;"),
                ("include /etc", "# /etc"),
            ];
            cache::nginx_with("plain", PLAIN, &edits)?
        }
    };
    let _tier = Tier::before("origin:8000", engine, "", "", "")?;
    let [plain, managed] = side_by_side(&suite, PLAIN)?;
    let is_kept = |test: &str| {
        managed[test] == true
            || (engine == Engine::Nginx && (SHARING.contains(&test) || test == BY_CHANCE))
    };
    let lost = (plain.iter()).filter(|&(test, result)| *result == true && !is_kept(test));
    let lost = Vec::from_iter(lost.map(|(test, _)| format!("{test}: {}", managed[test])));
    let (plain, managed) = (passed(&plain), passed(&managed));
    println!("  {engine:?} passes {plain} tests alone, and {managed} in a managed pool");
    ensure!(
        plain >= 150 && managed >= plain && lost.is_empty(),
        "{}",
        lost.join("\n")
    );
    Ok(())
}

#[sandboxed]
fn the_sidecar_changes_no_result_of_the_caching_suite() -> Result<()> {
    let (suite, _origin) = start_suite("80")?;
    // The suite opens a hundred connections at once, and Varnish drops what it cannot queue, or
    // what a busy machine is slow to send on.
    let _varnish = cache::varnish(
        "-p default_ttl=0 -p default_grace=0 -p default_keep=3600 -p thread_queue_limit=1000 \
             -p timeout_idle=60",
    )?;
    let _local = Local::with_one_member("{}")?;
    let _sidecar = sidecar("assets")?;

    let [direct, proxied] = side_by_side(&suite, FIRST)?;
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
