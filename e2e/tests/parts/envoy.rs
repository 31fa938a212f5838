//! Stock Envoy, run from an example, and what its admin port says.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::{command::command, until};
use serde_json::Value;

use crate::{sandbox::Process, web::get};

/// Where the examples listen.
pub const ENVOY: &str = "127.0.0.1:10000";
const ADMIN: &str = "127.0.0.1:9901";

pub fn start(example: &str) -> Result<Process> {
    start_with(&Path::new("examples/envoy").join(example))
}

pub fn start_with(bootstrap: &Path) -> Result<Process> {
    let mut envoy = command("envoy --concurrency 1 --disable-hot-restart -l warn -c");
    let envoy = Process::start("envoy", envoy.arg(bootstrap), ENVOY)?;
    until("Envoy is ready", || get(ADMIN, "/ready"))?;
    Ok(envoy)
}

/// Waits until a cluster's hosts, by address, are as `expected`: `WEIGHT ZONE HEALTH`.
pub fn await_hosts(cluster: &str, expected: &[(&str, &str)]) -> Result<()> {
    until("Envoy has the members", || {
        let hosts = hosts(cluster)?;
        let hosts: Vec<_> = hosts
            .iter()
            .map(|(at, host)| (at.as_str(), host.as_str()))
            .collect();
        ensure!(hosts == expected, "it has {hosts:?}");
        ensure!(sum("warming_clusters")? == 0, "a cluster is warming");
        Ok(())
    })
}

/// By address: `WEIGHT ZONE HEALTH`.
pub fn hosts(cluster: &str) -> Result<BTreeMap<String, String>> {
    let all: Value = serde_json::from_str(&get(ADMIN, "/clusters?format=json")?.body)?;
    let mut clusters = all["cluster_statuses"].as_array().into_iter().flatten();
    let cluster = clusters
        .find(|status| status["name"] == cluster)
        .context("no such cluster")?;
    let text = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    let hosts = cluster["host_statuses"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|host| {
            let zone = &host["locality"]["zone"];
            let health = &host["health_status"]["eds_health_status"];
            let address = text(&host["address"]["socket_address"]["address"]);
            (
                address,
                format!("{} {} {}", host["weight"], text(zone), text(health)),
            )
        });
    Ok(hosts.collect())
}

/// The sum of the statistics whose names end so. There must be one.
pub fn sum(suffix: &str) -> Result<u64> {
    let stats = get(ADMIN, &format!("/stats?filter={suffix}$"))?.body;
    ensure!(!stats.trim().is_empty(), "Envoy has no statistic {suffix}");
    stats
        .lines()
        .map(|line| Ok(line.rsplit(' ').next().unwrap_or_default().parse::<u64>()?))
        .sum()
}

/// Fails if Envoy has refused anything, or was sent a deprecated field.
pub fn accepted_everything() -> Result<()> {
    ensure!(sum("cds.update_success")? > 0, "Envoy has had no update");
    ensure!(sum("update_rejected")? == 0, "Envoy sent a NACK");
    ensure!(
        sum("deprecated_feature_use")? == 0,
        "a deprecated field is in use"
    );
    Ok(())
}
