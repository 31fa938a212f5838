//! The examples, applied as they are.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use hitlane_e2e::command::{checkout, run};
use hitlane_e2e::{Scenario, api, release, scenario, until};
use serde_json::json;

/// Waits until the example's own clients have made traffic and had hits.
pub fn await_hits(s: &Scenario, pool: &str, clients: usize) -> Result<()> {
    until("the pool reports hits", || {
        let status = &s.get("contentpools", pool)?["status"];
        let busy =
            status["hitRatio"].as_f64() > Some(0.05) && status["requestRate"].as_f64() > Some(0.0);
        ensure!(busy && status["clients"] == clients, "status is {status}");
        Ok(())
    })
}

/// The examples' clients print only failures. They have some if they start before the origin does,
/// so tests look for new ones after the first hits.
fn failures(s: &Scenario, selector: &str) -> Result<String> {
    s.kubectl(&["logs", "-l", selector, "-c", "client", "--tail=-1"])
}

#[scenario("varnish")]
fn the_varnish_example_shows_hit_ratios_and_scales(s: &Scenario) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/varnish/"])?;
    s.settled("varnish", 4)?;
    await_hits(s, "varnish", 2)?;
    let at_start = failures(s, "app=client")?;
    let shown = s.kubectl(&["get", "contentpools,cacheservers"])?;
    println!("{shown}");
    for word in [
        "READY",
        "CLIENTS",
        "HIT RATIO",
        "SHARE",
        "0.25",
        "varnish-3",
        "Active",
    ] {
        assert!(shown.contains(word), "no {word}");
    }

    s.kubectl(&["scale", "statefulset", "varnish", "--replicas=6"])?;
    for member in s.settled("varnish", 6)? {
        let share = member["status"]["share"].as_f64().context("no share")?;
        assert!(share > 0.1, "{} has {share}", api::name(&member));
    }
    assert_eq!(failures(s, "app=client")?, at_start);
    Ok(())
}

#[scenario("nginx")]
fn the_nginx_example_works_as_an_http_proxy(s: &Scenario) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/nginx/"])?;
    s.settled("nginx", 3)?;
    await_hits(s, "nginx", 1)?;
    s.await_condition("nginx", "Fill", "True", "Every member can fill")?;
    let at_start = failures(s, "app=nginx-client")?;
    let curl = [
        "exec",
        "deployment/nginx-client",
        "-c",
        "client",
        "--",
        "curl",
        "-sI",
    ];
    let head = || {
        s.kubectl(&[&curl[..], &["http://origin/new"]].concat())
            .map(|it| it.to_lowercase())
    };
    let first = head()?;
    let second = head()?;
    assert!(
        first.contains("x-cache: miss") && first.contains("hitlane-server: nginx-"),
        "{first}"
    );
    assert!(second.contains("x-cache: hit"), "{second}");
    let purge = s.kubectl(&[&curl[..], &["-XPURGE", "http://origin/new"]].concat())?;
    assert!(purge.starts_with("HTTP/1.1 200"), "{purge}");
    assert!(head()?.contains("x-cache: miss"));
    assert_eq!(failures(s, "app=nginx-client")?, at_start);
    Ok(())
}

#[scenario("models")]
fn the_models_example_has_stripes_and_fill_and_names_a_cache_with_other_slices(
    s: &Scenario,
) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/models/"])?;
    s.settled("models", 3)?;
    await_hits(s, "models", 1)?;
    let at_start = failures(s, "app=models-client")?;
    s.await_condition("models", "Stripes", "Striped", "No member")?;
    s.await_condition("models", "Fill", "True", "Every member can fill")?;
    s.patch("configmaps", "models", &json!({"data": {"slice.conf": "location /blobs/model.bin { slice 1m; proxy_pass http://blobs/model.bin; proxy_set_header Host blobs; }"}}))?;
    s.await_condition(
        "models",
        "Stripes",
        "OtherSize",
        "stores slices of 1048576 bytes",
    )?;
    assert_eq!(failures(s, "app=models-client")?, at_start);
    Ok(())
}

/// The example is applied the moment that Helm returns, when the operator is not yet ready.
#[scenario("package")]
fn exclusive_own_node_a_packaged_chart_installs_on_an_empty_cluster(s: &Scenario) -> Result<()> {
    let elsewhere = tempfile::tempdir()?;
    let mut package = Command::new("helm");
    run(
        package
            .arg("package")
            .arg(checkout(release::CHART))
            .current_dir(&elsewhere),
        "",
    )?;
    let chart = elsewhere
        .path()
        .join(format!("hitlane-{}.tgz", env!("CARGO_PKG_VERSION")));

    release::uninstall()?;
    let crds = [
        "crd/contentpools.hitlane.dev",
        "crd/cacheservers.hitlane.dev",
    ];
    s.kubectl(&[&["delete"], &crds[..]].concat())?;
    release::kubectl(&["delete", "secrets,configmaps,leases", "--all"])?;

    release::helm(&["install", release::NAME, &chart.to_string_lossy()])?;
    s.kubectl(&["apply", "-f", "examples/varnish/"])?;
    let clients = s.ready_pods("app=client", 2)?;
    assert!(clients.iter().all(api::has_sidecar));
    await_hits(s, "varnish", 2)
}
