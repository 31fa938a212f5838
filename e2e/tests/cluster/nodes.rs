//! Two nodes in two zones, each with its own kubelet and network, and the loss of one.

mod faulty_kubelet;

use std::{process::Command, time::Instant};

use anyhow::{Result, ensure};
use hitlane_e2e::command::{checkout, run};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Scenario, Stack, manifests, scenario, until, until_true};
use serde_json::json;

use crate::zones::{LABEL, NodeZone, await_servers};

fn second_node(args: &[&str]) -> Result<()> {
    run(Command::new(checkout("e2e/node/second")).args(args), "").map(drop)
}

/// Takes the second node out of the cluster, however the test ends.
struct SecondNode<'a>(&'a Scenario);

impl Drop for SecondNode<'_> {
    fn drop(&mut self) {
        let removed =
            second_node(&["stop"]).and_then(|()| self.0.kubectl(&["delete", "node/second"]));
        if let Err(error) = removed {
            eprintln!("{error:#}");
        }
    }
}

#[scenario("nodes")]
fn slow_exclusive_own_node_a_daemon_set_spans_zones_and_outlives_a_node(
    s: &Scenario,
) -> Result<()> {
    let _undo = (SecondNode(s), NodeZone(s));
    second_node(&["start"])?;
    for (node, zone) in [("node", "near"), ("second", "far")] {
        s.kubectl(&["label", "node", node, &format!("{LABEL}={zone}")])?;
    }
    let on = |node: &str, mut workload: serde_json::Value| {
        workload["spec"]["template"]["spec"]["nodeSelector"] =
            json!({"kubernetes.io/hostname": node});
        workload
    };
    let [service, origin] = manifests::origin();
    let [config, _, mut caches] = manifests::varnish(0, 16, 1)?;
    caches["kind"] = json!("DaemonSet");
    caches["spec"] =
        json!({"selector": caches["spec"]["selector"], "template": caches["spec"]["template"]});
    s.apply(&[service, on("node", origin), config, caches])?;
    s.ready_pods("app=varnish", 2)?;
    s.apply(&[
        manifests::pool_of("varnish"),
        on("node", manifests::clients("client", 1, "varnish")),
        on("second", manifests::clients("remote", 1, "varnish")),
    ])?;
    let stack = Stack::find(s, 2, 1)?;
    let remote = || anyhow::Ok(hitlane_e2e::Client::find(s, "app=remote", 1)?.remove(0));
    let owners = stack.agreed_owners(2)?;
    assert_eq!(remote()?.owners(owners.len())?, owners);
    stack.start_load(&Load::default())?;

    let locality = |mode: &str| s.patch_pool("varnish", json!({"locality": {"mode": mode}}));
    locality("Always")?;
    await_servers(&stack.clients[0], &["varnish-node"])?;
    await_servers(&remote()?, &["varnish-second"])?;
    s.patch_pool("varnish", json!({"locality": null}))?;
    stack.await_owners(&owners)?;

    second_node(&["stop"])?;
    let lost = Instant::now();
    await_servers(&stack.clients[0], &["varnish-node"])?;
    println!("the sidecar does without the node: {:.1?}", lost.elapsed());
    s.await_phase("varnish-second", "Down")?;
    println!("its member is Down: {:.1?}", lost.elapsed());

    second_node(&["start"])?;
    s.settled("varnish", 2)?;
    stack.await_owners(&owners)?;
    until_true("the node's own client is back", || {
        Ok(remote()?.owners(owners.len())? == owners)
    })?;
    stack.finish_load().map(drop)
}
