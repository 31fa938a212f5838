//! Joins and drains with real Varnish.

use std::time::Duration;

use anyhow::{Result, ensure};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{Layout, Scenario, Stack, api, holds_for, manifests, scenario, until};
use serde_json::json;

#[scenario("roll")]
fn a_rolling_restart_of_every_cache_fails_no_get(s: &Scenario) -> Result<()> {
    let stack = Stack::start(s, &Layout::default())?;
    let owners = stack.agreed_owners(3)?;
    let old = s.list("pods", "app=varnish")?;
    stack.start_load(&Load::default())?;
    s.roll("statefulset/varnish")?;
    for (old, new) in old.iter().zip(s.ready_pods("app=varnish", 3)?) {
        assert_ne!(old["metadata"]["uid"], new["metadata"]["uid"]);
    }
    s.settled("varnish", 3)?;
    stack.await_owners(&owners)?;
    stack.finish_load().map(drop)
}

/// Waits until a member has given up every key, and checks that the load then passes it by.
fn await_emptied(s: &Scenario, stack: &Stack, member: &str) -> Result<()> {
    s.await_phase(member, "Draining")?;
    let owners = stack.agreed_owners(2)?;
    assert!(owners.iter().all(|owner| owner != member));
    until("its share is nothing", || {
        let status = &s.get("cacheservers", member)?["status"];
        ensure!(
            status["share"].as_f64() == Some(0.0),
            "its status is {status}"
        );
        Ok(())
    })?;
    stack.await_requests(50)?;
    let answered = || anyhow::Ok(stack.progress()?.servers.get(member).copied());
    let before = answered()?;
    holds_for(Duration::from_secs(2), "it gets no request", || {
        ensure!(answered()? == before);
        Ok(())
    })
}

#[scenario("drain")]
fn a_member_is_emptied_by_drain_and_while_its_pod_terminates(s: &Scenario) -> Result<()> {
    let stack = Stack::start_with(s, &Layout::default().linger(200), |caches| {
        caches["spec"]["template"]["spec"]["terminationGracePeriodSeconds"] = json!(210);
    })?;
    let owners = stack.agreed_owners(3)?;
    stack.start_load(&Load::default())?;

    s.patch_member("varnish-0", json!({"drain": true}))?;
    await_emptied(s, &stack, "varnish-0")?;
    s.patch_member("varnish-0", json!({"drain": false}))?;
    s.settled("varnish", 3)?;
    stack.await_owners(&owners)?;

    s.scale("statefulsets", "varnish", 2)?;
    await_emptied(s, &stack, "varnish-2")?;
    let pod = s.get("pods", "varnish-2")?;
    assert!(pod["status"]["containerStatuses"][0]["state"]["running"].is_object());
    stack.finish_load().map(drop)
}

#[scenario("weights")]
fn weights_follow_memory_limits_unless_the_user_says_otherwise(s: &Scenario) -> Result<()> {
    let pool = json!({"weights": {"fromMemoryLimit": true}, "handoff": {"duration": "0s"}});
    let stack = Stack::start(s, &Layout::default().caches(1).clients(1).pool(pool))?;
    let [_, _, mut large] = manifests::varnish(1, 16, 0)?;
    large["metadata"]["name"] = json!("large");
    large["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"] =
        json!("768Mi");
    s.apply(&[large])?;

    let await_share = |weight: u32, share: f64| {
        until(&format!("large-0 has {share} of the keys"), || {
            let members = s.settled("varnish", 2)?;
            let large = &members[0];
            ensure!(
                api::name(large) == "large-0" && large["status"]["weight"] == weight,
                "{large}"
            );
            let owners = stack.clients[0].owners(600)?;
            let measured = owners.iter().filter(|owner| *owner == "large-0").count() as f64 / 600.0;
            // Four standard deviations.
            ensure!((measured - share).abs() < 0.08, "it has {measured}");
            Ok(())
        })
    };
    // The example's limit is 256Mi.
    await_share(768, 0.75)?;
    s.patch_member("large-0", json!({"weight": 128}))?;
    await_share(128, 1.0 / 3.0)
}
