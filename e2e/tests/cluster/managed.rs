//! Caches and gateways that the operator runs.

mod autoscale;
mod changes;
mod outage;
mod ownership;
mod surroundings;

use std::{thread::sleep, time::Duration};

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::{Fetch, Load};
use hitlane_e2e::{
    Client, Origin, Scenario, Stack, api, manifests, scenario, until, until_true, until_within,
};
use serde_json::{Value, json};

const GATEWAY: &str = "http://shop";
const CACHES: &str = "hitlane.dev/cache=shop";
const OBJECTS: u64 = 1000;

/// The pool `shop` with two members and these fields of `cache`. Its pods share a small node with many others.
pub fn shop(mut cache: Value) -> Value {
    let small = |name| {
        let container = json!({"name": name, "resources": {"requests": {"cpu": "5m"}}});
        json!({"spec": {"securityContext": {"runAsUser": 1_000_620_000}, "containers": [container]}})
    };
    (cache["replicas"], cache["size"]) = (json!(2), json!("32Mi"));
    cache["podTemplate"] = small("cache");
    let gateway = json!({"replicas": 1, "podTemplate": small("gateway")});
    manifests::pool(
        "shop",
        &json!({"origin": {"url": "http://origin"}, "cache": cache, "gateway": gateway}),
    )
}

fn await_deployed(s: &Scenario) -> Result<()> {
    s.await_condition("shop", "Deployed", "True", "")
}

/// Starts an origin and a client with no sidecar, and fills the pool.
fn warm(s: &Scenario) -> Result<Stack> {
    s.apply(&manifests::origin())?;
    s.apply(&[manifests::deployment(
        "client",
        1,
        &manifests::testbed_pod("client", &["client"]),
    )])?;
    let stack = Stack {
        origin: Origin::find(s)?,
        clients: Client::find(s, "app=client", 1)?,
    };
    await_deployed(s)?;
    s.await_condition("shop", "Fill", "True", "")?;
    until("the pool serves", || read_all(&stack))?;
    Ok(stack)
}

/// Says how many objects the origin has sent for this.
fn read_all(stack: &Stack) -> Result<u64> {
    let before = stack.origin.fetches()?;
    for response in
        stack.clients[0].fetch_all((1..=OBJECTS).map(|n| Fetch::object(n).via(GATEWAY)))?
    {
        ensure!(response.status == 200, "{response:?}");
    }
    Ok(stack.origin.fetches()? - before)
}

/// Runs `change` under a load with a long tail. No GET may fail, and under 1% may be fetched again.
fn unnoticed(stack: &Stack, what: &str, change: impl FnOnce() -> Result<()>) -> Result<()> {
    let before = stack.origin.fetches()?;
    stack.start_load(
        &Load::default()
            .via(GATEWAY.into())
            .objects(OBJECTS as u32)
            .skew(0.8)
            .rate(10),
    )?;
    stack.await_requests(1)?;
    change().with_context(|| what.to_owned())?;
    stack.finish_load().with_context(|| what.to_owned())?;
    read_all(stack)?;
    let again = stack.origin.fetches()? - before;
    println!("{what}: {again} of {OBJECTS} objects were fetched again");
    ensure!(again < OBJECTS / 100, "{what}: {again} were fetched again");
    Ok(())
}

fn names(s: &Scenario) -> Result<Vec<String>> {
    Ok(s.list("pods", CACHES)?
        .iter()
        .map(|it| api::name(it).into())
        .collect())
}

/// Waits until `count` pods have replaced the `old` ones, with one extra at most.
fn await_replaced(s: &Scenario, old: &[String], count: usize) -> Result<()> {
    let mut most = 0;
    until_within(Duration::from_secs(400), "the pods are replaced", || {
        let pods = s.list("pods", CACHES)?;
        let running = pods.iter().filter(|it| {
            !["Succeeded", "Failed"]
                .iter()
                .any(|end| it["status"]["phase"] == *end)
        });
        most = most.max(running.count());
        let names = Vec::from_iter(pods.iter().map(api::name));
        ensure!(
            names.len() == count && !old.iter().any(|it| names.contains(&&**it)),
            "{names:?}"
        );
        Ok(())
    })?;
    ensure!(most <= count + 1, "there were {most} pods");
    await_deployed(s)
}

#[scenario("shop")]
fn the_example_is_a_whole_tier(s: &Scenario) -> Result<()> {
    s.kubectl(&["apply", "-f", "examples/shop/"])?;
    await_deployed(s)?;
    s.settled("shop", 3)?;
    crate::examples::await_hits(s, "shop", 2)?;
    s.await_condition("shop", "Fill", "True", "")?;
    let report = crate::plugin::text(s, &["check"])?;
    ensure!(report.contains("All is well"), "{report}");
    Ok(())
}
