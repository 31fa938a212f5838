//! Envoy on xDS alone.

use anyhow::{Result, ensure};
use hitlane_e2e::{sandboxed, until, until_true};

use crate::cache;
use crate::envoy::{self, ENVOY, accepted_everything, await_hosts};
use crate::hitlane::{Local, server};
use crate::sandbox::{edit, read};
use crate::web::{Origin, count, get, owners, send};

const CLUSTER: &str = "default/assets";
const A: (&str, &str) = ("127.0.0.11", "100 east HEALTHY");
const B: (&str, &str) = ("127.0.0.12", "100 east HEALTHY");
const C: (&str, &str) = ("127.0.0.13", "200 west HEALTHY");
const BRISK: &str = "spec: {handoff: {duration: 3s}}";

#[sandboxed]
fn keys_follow_weights_and_stay_with_a_member_that_moves() -> Result<()> {
    let _origin = Origin::start()?;
    let [_a, b, _c] = cache::three_members()?;
    let mut local = Local::start(&read("examples/envoy/pool.yaml")?)?;
    let _envoy = envoy::start("hashing.yaml")?;
    await_hosts(CLUSTER, &[A, B, C])?;
    let before = owners(ENVOY, 600)?;
    for (member, share) in [("a", 150), ("b", 150), ("c", 300)] {
        let keys = count(&before, member);
        ensure!(keys.abs_diff(share) < 45, "{member} has {keys} keys of 600");
    }

    // No request fails between the crash and the news of it.
    drop(b);
    ensure!(count(&owners(ENVOY, 100)?, "b") == 0);
    await_hosts(CLUSTER, &[A, ("127.0.0.12", "1 east UNHEALTHY"), C])?;

    let _b = cache::member("b", "[::1]:8080")?;
    local.edit("spec: {}", BRISK)?;
    local.edit("127.0.0.12:8080", "[::1]:8080")?;
    await_hosts(CLUSTER, &[A, C, ("::1", B.1)])?;
    ensure!(owners(ENVOY, 600)? == before, "keys moved with the address");

    local.edit("weight: 200", "weight: 200, drain: true")?;
    await_hosts(
        CLUSTER,
        &[A, ("127.0.0.13", "1 west DRAINING"), ("::1", B.1)],
    )?;
    ensure!(
        count(&owners(ENVOY, 100)?, "c") == 0,
        "a drained member has keys"
    );
    ensure!(
        envoy::sum("cluster_modified")? == 0,
        "the cluster lost its connections"
    );
    accepted_everything()
}

#[sandboxed]
fn a_newcomer_gets_its_weight_in_steps() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _newcomer = cache::member("d", "127.0.0.14:8080")?;
    let pool = read("examples/envoy/pool.yaml")?;
    let pool = edit(&pool, "spec: {}", "spec: {handoff: {duration: 15s}}")?;
    let mut local = Local::start(&pool)?;
    let _envoy = envoy::start("hashing.yaml")?;
    await_hosts(CLUSTER, &[A, B, C])?;
    local.set(pool + &server("d", "127.0.0.14:8080"))?;
    let mut weights = Vec::new();
    until_true("it has its whole weight", || {
        let host = envoy::hosts(CLUSTER)?.remove("127.0.0.14");
        let weight = host.and_then(|it| it.strip_suffix(" - HEALTHY")?.parse::<u32>().ok());
        weights.extend(weight);
        Ok(weight == Some(100))
    })?;
    weights.dedup();
    ensure!(weights.is_sorted() && weights.len() > 5, "{weights:?}");
    accepted_everything()
}

#[sandboxed]
fn named_members_an_empty_pool_and_an_absent_operator_are_no_trouble() -> Result<()> {
    let _origin = Origin::start()?;
    let _members = cache::three_members()?;
    let _named = cache::member("d", "127.0.0.14:8080")?;
    let pool = edit(&read("examples/envoy/pool.yaml")?, "spec: {}", BRISK)?;
    let mut local = Local::start(&pool)?;
    let _envoy = envoy::start("hashing.yaml")?;
    await_hosts(CLUSTER, &[A, B, C])?;
    let before = owners(ENVOY, 200)?;

    local.set(pool.clone() + &server("d", "named.test:8080"))?;
    await_hosts(CLUSTER, &[A, B, C, ("127.0.0.14", "100 - HEALTHY")])?;
    ensure!(
        count(&owners(ENVOY, 200)?, "d") > 15,
        "the named member has no keys"
    );

    local.set(pool.split("---").next().unwrap_or_default().to_owned())?;
    await_hosts(CLUSTER, &[])?;
    ensure!(send(ENVOY, "GET", "/", &[("host", "shop.example")])?.status == 503);

    local.set(pool.clone())?;
    await_hosts(CLUSTER, &[A, B, C])?;
    drop(local);
    ensure!(owners(ENVOY, 200)? == before, "keys moved");
    let _local = Local::start(&edit(&pool, "weight: 200", "weight: 300")?)?;
    await_hosts(CLUSTER, &[A, B, (C.0, "300 west HEALTHY")])?;
    accepted_everything()
}

#[sandboxed]
fn https_members_are_verified() -> Result<()> {
    let pem = cache::certificate()?;
    let listen = cache::listen_with_tls(cache::FIRST);
    let _origin = Origin::start()?;
    let _a = cache::nginx("a", cache::FIRST, &listen)?;

    let spec = format!("{{tls: {{caPem: {pem}, serverName: cache.test}}}}");
    let mut local = Local::with_one_member(&spec)?;
    let _envoy = envoy::start("hashing.yaml")?;
    get(ENVOY, "/objects/1")?;

    local.edit("serverName: cache.test", "serverName: other.test")?;
    until_true("Envoy refuses the certificate", || {
        Ok(get(ENVOY, "/objects/1").is_err() && envoy::sum("fail_verify_san")? > 0)
    })?;
    local.edit(", serverName: other.test", "")?;
    until("Envoy takes the address in the certificate", || {
        get(ENVOY, "/objects/1")
    })?;
    accepted_everything()
}
