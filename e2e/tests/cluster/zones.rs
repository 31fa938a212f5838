//! Zones from the node's label, and the examples of the four strategies that go beyond hit ratio.

use std::{collections::BTreeSet, process::Command};

use anyhow::{Result, ensure};
use hitlane_e2e::command::run;
use hitlane_e2e::testbed::{Fetch, Load};
use hitlane_e2e::{Client, Layout, Scenario, Stack, manifests, scenario, until};
use serde_json::json;

pub const LABEL: &str = "topology.kubernetes.io/zone";

/// Takes the label off the node again, however the test ends.
pub struct NodeZone<'a>(pub &'a Scenario);

impl Drop for NodeZone<'_> {
    fn drop(&mut self) {
        let _ = self
            .0
            .kubectl(&["label", "nodes", "--all", &format!("{LABEL}-")]);
    }
}

#[scenario("zones")]
fn exclusive_own_node_zones_come_from_the_node_and_every_strategy_routes(
    s: &Scenario,
) -> Result<()> {
    let _zone = NodeZone(s);
    s.kubectl(&[
        "label",
        "nodes",
        "--all",
        "--overwrite",
        &format!("{LABEL}=near"),
    ])?;
    let stack = Stack::start(s, &Layout::default().clients(1))?;
    let mut remote = manifests::clients("remote", 1, "varnish");
    remote["spec"]["template"]["metadata"]["annotations"]["hitlane.dev/zone"] = json!("far");
    s.apply(&[remote])?;
    s.kubectl(&["annotate", "pod", "varnish-2", "hitlane.dev/zone=far"])?;
    until("the members have their zones", || {
        let members = s.list("cacheservers", "")?;
        let zones: Vec<_> = members
            .iter()
            .map(|member| &member["status"]["zone"])
            .collect();
        ensure!(zones == ["near", "near", "far"], "they are {zones:?}");
        Ok(())
    })?;
    let near = &stack.clients[0];
    let far = &Client::find(s, "app=remote", 1)?[0];

    stack.start_load(&Load::default().rate(60))?;
    cross_zone_traffic_shows(s)?;
    s.patch_pool("varnish", json!({"locality": {"mode": "Always"}}))?;
    await_servers(near, &["varnish-0", "varnish-1"])?;
    await_servers(far, &["varnish-2"])?;
    zebra_serves_repeats_locally(s, far)?;
    for example in ["max-bit-rate", "fuzzy", "lyapunov"] {
        apply(s, example)?;
        await_servers(far, &["varnish-0", "varnish-1", "varnish-2"])?;
        if example == "fuzzy" {
            give_own_rules(s)?;
        }
        stack.await_requests(150)?;
    }
    lyapunov_keeps_a_member_within_its_capacity(s, &stack)?;
    stack.finish_load().map(drop)
}

/// Applies an example, and waits until the operator has accepted it.
fn apply(s: &Scenario, example: &str) -> Result<()> {
    s.kubectl(&["apply", "-f", &format!("examples/{example}/")])?;
    s.await_condition("varnish", "Accepted", "True", "")
}

/// As docs/design/strategies.md has it.
fn give_own_rules(s: &Scenario) -> Result<()> {
    let rules = run(
        Command::new("hitlane").args(["train", "--service-time=5ms", "--far-rtt=20ms"]),
        "",
    )?;
    let patch = run(
        Command::new("jq").args(["-Rs", "{spec: {selection: {fuzzy: {rules: .}}}}"]),
        &rules,
    )?;
    s.kubectl(&[
        "patch",
        "contentpool",
        "varnish",
        "--type=merge",
        "-p",
        &patch,
    ])?;
    s.await_condition("varnish", "Accepted", "True", "")
}

pub fn await_servers(client: &Client, expected: &[&str]) -> Result<()> {
    until(&format!("{} uses {expected:?}", client.pod()), || {
        let servers: BTreeSet<_> = client.owners(60)?.into_iter().collect();
        ensure!(servers.iter().eq(expected), "it uses {servers:?}");
        Ok(())
    })
}

/// A third of the near client's requests go to the one far member.
fn cross_zone_traffic_shows(s: &Scenario) -> Result<()> {
    until("status shows the cross-zone traffic", || {
        let crossed = &s.get("contentpools", "varnish")?["status"]["crossZone"];
        let is_a_third = |field: &str| {
            crossed[field]
                .as_f64()
                .is_some_and(|ratio| (0.2..0.5).contains(&ratio))
        };
        let flows = crossed["byteRate"].as_f64() > Some(0.0);
        ensure!(
            is_a_third("requestRatio") && is_a_third("byteRatio") && flows,
            "it is {crossed}"
        );
        println!("crossZone: {crossed}");
        Ok(())
    })
}

fn zebra_serves_repeats_locally(s: &Scenario, far: &Client) -> Result<()> {
    apply(s, "zebra")?;
    let mut round = 0;
    until(
        "first requests go home, and repeats stay in the zone",
        || {
            round += 1;
            let servers = || -> Result<BTreeSet<_>> {
                let answers = far
                    .fetch_all((0..40).map(|key| Fetch::get(&format!("/owners/{round}-{key}"))))?;
                Ok(answers
                    .iter()
                    .filter_map(|answer| answer.server().map(str::to_owned))
                    .collect())
            };
            let first = servers()?;
            let again = servers()?;
            ensure!(
                first.len() == 3 && again.iter().eq(["varnish-2"]),
                "{first:?}, then {again:?}"
            );
            Ok(())
        },
    )
}

/// The member's fair share of the load is 20 requests a second.
fn lyapunov_keeps_a_member_within_its_capacity(s: &Scenario, stack: &Stack) -> Result<()> {
    s.patch_member("varnish-0", json!({"capacity": 4}))?;
    until("varnish-0 gets under a tenth of the load", || {
        let count = || -> Result<(u64, u64)> {
            let summary = stack.progress()?;
            Ok((summary.servers["varnish-0"], summary.requests))
        };
        let before = count()?;
        stack.await_requests(300)?;
        let after = count()?;
        let own = after.0 - before.0;
        let all = after.1 - before.1;
        ensure!(own * 10 < all, "it got {own} of {all}");
        println!("with a capacity of 4, varnish-0 got {own} of {all} requests");
        Ok(())
    })
}
