//! What outlives the operator.

use anyhow::{Context, Result, ensure};
use hitlane_e2e::testbed::Load;
use hitlane_e2e::{
    Client, Layout, Scenario, Stack, api, manifests, release, scenario, until, until_true,
};
use serde_json::json;

#[scenario("restart")]
fn exclusive_a_restart_moves_no_key_and_a_handoff_carries_on(s: &Scenario) -> Result<()> {
    let handoff = |duration: &str| json!({"handoff": {"duration": duration}});
    let stack = Stack::start(s, &Layout::default().caches(2).pool(handoff("1h")))?;
    let of_two = stack.agreed_owners(2)?;
    let load = |rate| stack.start_load(&Load::default().objects(200).rate(rate));

    // The first step is made at once, and the next would come after minutes.
    load(250)?;
    stack.await_requests(1500)?;
    s.scale("statefulsets", "varnish", 3)?;
    until("the newcomer has some keys", || {
        let table = stack.clients[0].owners(of_two.len())?;
        ensure!(
            table.iter().any(|owner| owner == "varnish-2"),
            "it has none"
        );
        Ok(())
    })?;
    stack.finish_load()?;
    load(2)?;

    release::stop_operator()?;
    let midway = stack.agreed_owners(3)?;
    // With nobody to inject it, a labelled pod does not start at all.
    s.apply(&[manifests::clients("late", 1, "varnish")])?;
    until_true("the pod is refused", || {
        let late = s.get("deployments", "late")?;
        let refusal = api::condition(&late, "ReplicaFailure")["message"].as_str();
        Ok(refusal.context("no refusal")?.contains("hitlane"))
    })?;
    assert_eq!(s.list("pods", "app=late")?.len(), 0);

    release::restore()?;
    // This sidecar has had its table from the new operator alone.
    let late = Client::find(s, "app=late", 1)?.remove(0);
    until("the new operator leads", || {
        let clients = &s.get("contentpools", "varnish")?["status"]["clients"];
        ensure!(clients == 3, "it counts {clients} clients");
        Ok(())
    })?;
    assert_eq!(late.owners(midway.len())?, midway);
    assert_eq!(stack.agreed_owners(3)?, midway);
    s.await_phase("varnish-2", "Warming")?;
    let progress = || anyhow::Ok(s.get("cacheservers", "varnish-2")?["status"]["progress"].take());
    until("its status says how far it has come", || {
        let progress = progress()?;
        let percent = progress
            .as_str()
            .and_then(|text| text.strip_suffix('%')?.parse().ok());
        ensure!(matches!(percent, Some(1..100_u8)), "it says {progress}");
        Ok(())
    })?;

    s.patch_pool("varnish", handoff("3s"))?;
    s.settled("varnish", 3)?;
    assert_eq!(progress()?, json!(null));
    let end = stack.agreed_owners(3)?;
    assert_ne!(end, midway);
    for ((old, midway), end) in of_two.iter().zip(&midway).zip(&end) {
        assert!(
            end == midway || (midway == old && end == "varnish-2"),
            "{old}, {midway}, {end}"
        );
    }
    stack.finish_load().map(drop)
}
