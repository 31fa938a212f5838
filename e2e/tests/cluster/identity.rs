//! A member is never its address: what it is for each kind of workload and family of IP.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::{Fetch, Load};
use hitlane_e2e::{Layout, Scenario, Stack, api, manifests, scenario, until};
use serde_json::json;

/// The example's Varnish pods as another kind of workload, named `varnish`.
fn apply_caches_as(s: &Scenario, kind: &str, replicas: usize) -> Result<()> {
    let [config, _, stateful] = manifests::varnish(replicas, 16, 7)?;
    let mut workload = manifests::deployment("varnish", replicas, &stateful["spec"]["template"]);
    workload["kind"] = json!(kind);
    if kind == "DaemonSet" {
        workload["spec"]
            .as_object_mut()
            .context("no spec")?
            .remove("replicas");
    }
    s.apply(&[&manifests::origin()[..], &[config, workload]].concat())
}

fn apply_pool_and_client(s: &Scenario) -> Result<()> {
    s.apply(&[
        manifests::pool_of("varnish"),
        manifests::clients("client", 1, "varnish"),
    ])
}

/// The keys that share an owner, whatever it is called.
fn groups(owners: &[String]) -> BTreeSet<Vec<usize>> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for (key, owner) in owners.iter().enumerate() {
        keys.entry(owner).or_default().push(key);
    }
    keys.into_values().collect()
}

#[scenario("deployment")]
fn a_deployments_new_pod_inherits_the_keys_of_the_one_it_replaces(s: &Scenario) -> Result<()> {
    apply_caches_as(s, "Deployment", 3)?;
    let pods = s.ready_pods("app=varnish", 3)?;
    apply_pool_and_client(s)?;
    let stack = Stack::find(s, 3, 1)?;
    let before = stack.agreed_owners(3)?;
    stack.start_load(&Load::default())?;

    let victim = api::name(&pods[1]);
    s.delete("pods", victim)?;
    s.ready_pods("app=varnish", 3)?;
    s.settled("varnish", 3)?;
    until(
        "only the deleted pod's keys have moved, all to one heir",
        || {
            let after = stack.clients[0].owners(before.len())?;
            ensure!(
                groups(&after) == groups(&before),
                "the keys are grouped otherwise"
            );
            let moved: BTreeSet<_> = before
                .iter()
                .zip(&after)
                .filter(|(old, new)| old != new)
                .collect();
            ensure!(
                moved.len() == 1 && moved.iter().all(|(old, _)| *old == victim),
                "{moved:?}"
            );
            Ok(())
        },
    )?;
    stack.finish_load().map(drop)
}

#[scenario("daemonset")]
fn own_node_a_daemon_sets_member_is_its_node(s: &Scenario) -> Result<()> {
    apply_caches_as(s, "DaemonSet", 1)?;
    let old = s.ready_pods("app=varnish", 1)?.remove(0);
    // A second member, so that there is somewhere else for keys to go.
    let [_, _, mut other] = manifests::varnish(1, 16, 0)?;
    other["metadata"]["name"] = json!("other");
    s.apply(&[other])?;
    s.ready_pods("app=varnish", 2)?;
    apply_pool_and_client(s)?;
    let stack = Stack::find(s, 2, 1)?;
    let owners = stack.agreed_owners(2)?;
    assert!(owners.contains(&"varnish-node".to_owned()), "{owners:?}");
    s.patch_member("varnish-node", json!({"zone": "by-hand"}))?;
    stack.start_load(&Load::default())?;

    s.delete("pods", api::name(&old))?;
    s.ready_pods("app=varnish", 2)?;
    let member = until("the member has its new pod", || {
        let member = s.await_phase("varnish-node", "Active")?;
        ensure!(
            member["status"]["pod"] != api::name(&old),
            "it has the old one"
        );
        Ok(member)
    })?;
    assert_eq!(
        member["status"]["zone"], "by-hand",
        "the user's edit outlives the pod"
    );
    stack.await_owners(&owners)?;
    stack.finish_load().map(drop)
}

#[scenario("dual-stack")]
fn own_node_a_dual_stack_pod_counts_once_and_keeps_its_keys_over_ipv6(s: &Scenario) -> Result<()> {
    let stack = Stack::start(s, &Layout::default().caches(2).clients(1))?;
    let owners = stack.agreed_owners(2)?;
    let client = &stack.clients[0];
    // Varnish tells the origin which address a request came from.
    let await_source = |prefix: &str| {
        until(&format!("requests come from {prefix}"), || {
            let echo = client.fetch(Fetch::get("/echo"))?.body;
            ensure!(
                echo.contains(&format!("x-forwarded-for: {prefix}")),
                "{echo}"
            );
            Ok(())
        })
    };
    await_source("10.244.")?;

    s.patch_pool("varnish", json!({"ipFamily": "IPv6"}))?;
    await_source("fd00:244:")?;
    s.settled("varnish", 2)?;
    stack.await_owners(&owners)?;

    // Members that users write: an IPv6 address, and a name. The origin stands in for a cache.
    let origin = &s.list("pods", "app=origin")?[0];
    let ip = origin["status"]["podIPs"][1]["ip"]
        .as_str()
        .context("no second address")?;
    let name = format!("origin.{}.svc.cluster.local:80", s.namespace());
    s.apply(&[
        manifests::server("by-address", "varnish", &format!("[{ip}]:8080")),
        manifests::server("by-name", "varnish", &name),
    ])?;
    s.settled("varnish", 4)?;
    stack.agreed_owners(4).map(drop)
}
